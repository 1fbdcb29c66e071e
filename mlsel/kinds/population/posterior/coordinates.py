"""The sampler's coordinates, fitted to some draws. They change its speed, and never its target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros, lanes
from mlsel.compiled.replay import Replay
from mlsel.kinds.population.model.parameters import NONE, YEAR, Parameters
from mlsel.kinds.population.model.process_keys import MOST_CORRELATION, Gamma
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.quadratic import Quadratic

from .effects import Effects, Messages
from .hamiltonian import Formulas
from .messages import messages_of


def typical(parameters: Parameters, vectors: np.ndarray) -> np.ndarray:
    vector, tails = vectors.mean(axis=0), parameters.scales["tails"]
    vector[tails] = np.exp(np.log(vectors[:, tails]).mean(axis=0))
    return np.asarray(vector)


def with_typical_sds(parameters: Parameters, vectors: np.ndarray) -> np.ndarray:
    """Or one draw whose counts are all but exact would swamp the others' information."""
    vectors, sds = vectors.copy(), parameters.scales["sds"]
    vectors[:, sds] = vectors[:, sds].mean(axis=0)
    return vectors


@dataclass(frozen=True, eq=False)
class Coordinates:
    quadratic: Quadratic
    replay: Replay  # of the model's density
    vectors: np.ndarray  # (draws, vector)
    fits: Fits
    settled: bool  # whether the draws have the posterior's spread

    @property
    def parameters(self) -> Parameters:
        return self.quadratic.model.parameters

    @cached_property
    def middle(self) -> np.ndarray:
        return typical(self.parameters, self.vectors)

    @cached_property
    def effects(self) -> Effects:
        parameters, n = self.parameters, self.parameters.n_effects
        process, scales, columns = parameters.process, parameters.scales, parameters.effect_columns
        year, given = parameters.at[YEAR], parameters.sds_of(np.zeros(parameters.size))
        priors = [
            own.shape_and_rate if isinstance(own, Gamma) else (1, 1)
            for own in parameters.sds.values()
        ]
        correlation = process.priors.year_correlation
        mean = correlation.mean if parameters.fits_correlation else parameters.correlation_of(given)
        # A few draws tell the scales' spread only roughly.
        x = self._unconstrained(self.vectors)
        trust = len(x) / (len(x) + 20) * self.settled
        is_year = (columns >= year.start) & (columns < year.stop)
        return Effects(
            messages=self._messages(),
            sd=parameters.effect_sds,
            given_sd=parameters.prior_sd(given)[columns],
            year=np.where(is_year, columns - year.start, NONE),
            centre=x.mean(axis=0),
            spread=(x.std(axis=0) + 1e-3) ** trust * 0.5 ** (1 - trust),
            sd_place=parameters.sd_source,
            sd_given=given,
            sd_unit=parameters.sds_of(self.middle) / 2,
            sd_prior=np.array(priors, dtype=float),
            correlation_place=scales["correlation"].start if parameters.fits_correlation else NONE,
            correlation_prior=np.array([mean, correlation.sd], dtype=float),
            tails_place=scales["tails"].start if parameters.has_tails else NONE,
            freedom=process.freedom,
            values=self.replay.values[1 : 1 + parameters.size],
            bars=self.replay.slopes[1 : 1 + parameters.size],
            scale_bars=lanes(x.shape[1]),
            sds=lanes(len(given), 2),
            standard=lanes(parameters.years),
            drawn=lanes(n, 2),
        )

    def _messages(self) -> Messages:
        spread, first = self.vectors.std(axis=0), self.parameters.scales["tails"].stop
        spread[first:] = self._formula_spread(self.middle[first:])
        slopes, sds = self._priors(self.middle)
        if not self.settled:
            spread[: len(sds)], spread[first:] = sds.clip(max=1), 1
        return messages_of(self.quadratic, slopes, sds, self.middle, spread)

    def _priors(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(effects,) each one's slope on the next year's, and its SD given that."""
        parameters = self.parameters
        sds = parameters.prior_sd(parameters.sds_of(vector))[parameters.effect_columns]
        slopes = np.zeros(len(sds))
        if parameters.process.year_sd:
            years = parameters.source[0, parameters.at[YEAR]]
            whole = parameters.year_sds_of(vector)
            rho = parameters.correlation_of(vector) * (years < years[-1])
            slopes[years] = rho * whole / np.roll(whole, -1)
            sds[years] = whole * np.sqrt(1 - rho**2)
        return slopes, sds

    def _unconstrained(self, vectors: np.ndarray) -> np.ndarray:
        """(draws, scales)"""
        sds, correlation, tails = (vectors[:, own] for own in self.parameters.scales.values())
        sds = 2 * sds / self.middle[self.parameters.scales["sds"]]
        # A stored draw may be rounded to the bound.
        correlation = 2 * np.arctanh(correlation * (1 - 1e-6) / MOST_CORRELATION)
        return np.hstack([sds + np.log(-np.expm1(-sds)), correlation, np.log(tails)])

    def of_effects(self, vector: np.ndarray) -> np.ndarray:
        """The q that ``fill_effects`` would turn into a vector's effects and scales."""
        effects, said, (slopes, sds) = self.effects, self.effects.messages, self._priors(vector)
        owner = np.repeat(np.arange(len(sds)), np.diff(said.start))
        score = said.score - np.bincount(owner, said.weight * vector[said.column], len(sds))
        means, years = np.zeros(len(sds)), np.flatnonzero(effects.year != NONE)
        means[years] = slopes[years] * np.roll(vector[years], -1)
        kept = 1 / (1 + sds**2 * said.information)
        innovations = (vector[: len(sds)] - means) / sds
        q = (innovations - sds * kept * (score - said.information * means)) / np.sqrt(kept)
        return np.append(q, (self._unconstrained(vector[None]) - effects.centre) / effects.spread)

    @cached_property
    def solutions(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """For each fit: its values by unit, each area's unit, and the log volume of its q."""
        fits, found = self.fits, {}
        (level,) = Marginal.at(fits.marginal.data, self.quadratic, self.middle).levels
        for number, scores in enumerate(fits.scores):
            _, grouping, position = fits.places[
                rows := np.flatnonzero(fits.places[:, 0] == number)
            ].T
            solved = scores.solved(level, grouping, position, 0 * rows)
            for i, (row, volume) in enumerate(zip(rows, solved.log_volumes, strict=True)):
                values, unit = solved.by_unit(i)
                found[int(row)] = values[:, 1:], unit, volume
        return [found[row] for row in range(len(found))]

    def formulas(self, log_weights: np.ndarray) -> Formulas:
        values, units, volumes = zip(*self.solutions, strict=True)
        blocks = np.array([-(-own[..., 0].size // WIDTH) for own in values])
        widths = np.array([own.shape[2] for own in values])
        stops = np.cumsum(blocks * widths)
        columns = aligned_zeros(stops[-1] * WIDTH)
        for own, stop, count, width in zip(values, stops, blocks, widths, strict=True):
            room = columns[(stop - count * width) * WIDTH : stop * WIDTH].reshape(width, -1)
            room[:, : own[..., 0].size] = own.reshape(-1, width).T
        return Formulas(
            start=stops - blocks * widths,
            blocks=blocks,
            width=widths - 1,
            place=np.array(units, dtype=np.int64) * values[0].shape[1],
            columns=columns,
            log_weight=log_weights + np.array(volumes),
            scratch=aligned_zeros(blocks.max() * WIDTH),
        )

    def _formula_spread(self, centre: np.ndarray) -> np.ndarray:
        """(areas * F,) the root mean square distance of the fits' values from a centre."""
        variance = np.zeros((self.parameters.areas, self.parameters.formula.stop))
        for (values, unit, _), weight in zip(self.solutions, self.fits.weights, strict=True):
            gaps = values[unit, :, 0] - centre.reshape(variance.shape)
            variance += weight * (gaps**2 + (values[..., 1:] ** 2).sum(axis=2)[unit])
        return np.sqrt(variance.ravel())

    def of_formula(self, fit: int, vector: np.ndarray) -> np.ndarray:
        """The q of a fit that comes nearest to a vector's formula."""
        values, unit, _ = self.solutions[fit]
        columns = values[unit].reshape(-1, values.shape[2])
        return np.linalg.lstsq(columns[:, 1:], vector[-len(columns) :] - columns[:, 0])[0]
