"""The sampler's coordinates, fitted to some draws. They change its speed, and never its target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.compiled.lanes import WIDTH, aligned_zeros
from mlsel.kinds.population.model.arrays import NONE, lanes
from mlsel.kinds.population.model.effects import MOST_CORRELATION, Effects
from mlsel.kinds.population.model.parameters import Parameters
from mlsel.kinds.population.process_keys import Gamma
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.quadratic import Quadratic

from .hamiltonian import Formulas

_CENTRING = 0.4  # of an effect's information given all others, since those can move too


def typical(parameters: Parameters, vectors: np.ndarray) -> np.ndarray:
    vector, tails = vectors.mean(axis=0), parameters.scales["tails"]
    vector[tails] = np.exp(np.log(vectors[:, tails]).mean(axis=0))
    return np.asarray(vector)


def effects_of(
    parameters: Parameters, information: np.ndarray, target: np.ndarray, unit: np.ndarray
) -> Effects:
    """``information`` and ``target`` are by effect, and ``unit`` by named SD."""
    process, scales, columns = parameters.process, parameters.scales, parameters.effect_columns
    year, given = parameters.at["year"], parameters.sds_of(np.zeros(parameters.size))
    place = np.full(len(given), NONE)
    place[[parameters.sd_slot[name] for name in parameters.fitted_sds]] = range(
        scales["sds"].start, scales["sds"].stop
    )
    priors = [
        own.shape_and_rate if isinstance(own, Gamma) else (1, 1) for own in parameters.sds.values()
    ]
    correlation = process.priors.year_correlation
    mean = correlation.mean if parameters.fits_correlation else parameters.correlation_of(given)
    return Effects(
        source=parameters.source,
        sd=parameters.effect_sds,
        precision=parameters.prior_sd(given + 1)[columns] ** -2,
        information=information,
        target=target,
        year=np.where((columns >= year.start) & (columns < year.stop), columns - year.start, NONE),
        sd_place=place,
        sd_given=given,
        sd_unit=unit,
        sd_prior=np.array(priors, dtype=float),
        correlation_place=scales["correlation"].start if parameters.fits_correlation else NONE,
        correlation_prior=np.array([mean, correlation.sd], dtype=float),
        tails_place=scales["tails"].start if parameters.has_tails else NONE,
        freedom=process.freedom,
        values=lanes(parameters.size),
        standard=lanes(parameters.years),
    )


@dataclass(frozen=True, eq=False)
class Coordinates:
    quadratic: Quadratic
    vectors: np.ndarray  # (draws, vector)
    fits: Fits

    @property
    def parameters(self) -> Parameters:
        return self.quadratic.model.parameters

    @cached_property
    def middle(self) -> np.ndarray:
        return typical(self.parameters, self.vectors)

    @cached_property
    def effects(self) -> Effects:
        parameters, matrix = self.parameters, self.quadratic.matrix
        free, n = parameters.source != NONE, parameters.n_effects
        diagonal = np.diagonal(matrix, axis1=1, axis2=2)[:, 1:]
        information = _CENTRING * np.bincount(parameters.source[free], diagonal[free])[:n] + 1e-12
        sd = self.priors(self.middle)[1]
        # Where the data would put each effect, were they to pull on it alone.
        target = self.middle[:n] * (1 + 1 / (information * sd**2 + 1e-3))
        return effects_of(parameters, information, target, parameters.sds_of(self.middle) / 2)

    def priors(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., effects) their means and SDs, given the year before."""
        parameters = self.parameters
        given = parameters.prior_sd(np.ones(len(parameters.sds)))[parameters.effect_columns]
        slots = parameters.effect_sds
        sds = np.where(slots == NONE, given, parameters.sds_of(vectors)[..., slots])
        means = np.zeros(sds.shape)
        if parameters.process.year_sd:
            years, whole = (
                parameters.source[0, parameters.at["year"]],
                parameters.year_sds_of(vectors),
            )
            rho = parameters.correlation_of(vectors)[..., None] * (np.arange(len(years)) > 0)
            means[..., years] = rho * np.roll(vectors[..., years] / whole, 1, axis=-1) * whole
            sds[..., years] = whole * np.sqrt(1 - rho**2)
        return means, sds

    def guided(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(..., effects) each is the first of these plus the second times its coordinate."""
        effects, (means, sds) = self.effects, self.priors(vectors)
        pull, plain = sds**2 * effects.information, effects.sd == NONE
        return (
            np.where(plain, 0, (means + effects.target * pull) / (1 + pull)),
            np.where(plain, 1, sds / np.sqrt(1 + pull)),
        )

    def unconstrained(self, vectors: np.ndarray) -> np.ndarray:
        """The x that the model's ``fill_rows`` would turn into these."""
        x, n, scales = vectors.copy(), self.parameters.n_effects, self.parameters.scales
        shift, scale = self.guided(vectors)
        x[:, :n] = (x[:, :n] - shift) / scale
        x[:, scales["correlation"]] *= 1 - 1e-6  # a stored draw may be rounded to the bound
        sds = x[:, scales["sds"]] / self.effects.sd_unit[self.effects.sd_place != NONE]
        x[:, scales["sds"]] = sds + np.log(-np.expm1(-sds))
        x[:, scales["correlation"]] = 2 * np.arctanh(x[:, scales["correlation"]] / MOST_CORRELATION)
        x[:, scales["tails"]] = np.log(x[:, scales["tails"]])
        return x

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

    def formula_spread(self, centre: np.ndarray) -> np.ndarray:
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
