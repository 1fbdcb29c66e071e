"""Counts, with normal or lognormal errors that may carry over from one census to the next."""

from collections.abc import Mapping
from math import lgamma
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip, negative_binomial
from mlsel.compiled.views import as_lanes
from mlsel.errors import InputError, listing
from mlsel.kinds.population.keys import CountKeys
from mlsel.kinds.population.model.arrays import NONE, TINY
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.process_keys import Process
from mlsel.kinds.population.readers.counts import MEASURES
from mlsel.study.toml import Origin

from .source import (
    NO_NUMBERS,
    NO_PLACES,
    Frame,
    Score,
    Sds,
    Slots,
    Source,
    Steady,
    bias_at,
    bias_backward,
    rows_of,
    variance_of,
)
from .tallies import overdispersed_poisson

INDEPENDENTS, PUPS, TOTAL = range(3)
_UNSTATED_ERROR = 0.05  # of a log count, in judging what the counts could tell
_OF_TOTAL_AND_PUPS = (1.0, -1.0), (0.0, 1.0), (1.0, 0.0)
_RHOS = np.linspace(-1, 1, 201)


class CountErrors(NamedTuple):
    """Of each count that is used, or of each column."""

    expected: np.ndarray  # (..., n)
    innovations: np.ndarray  # (..., n) what the count before does not explain
    sd: np.ndarray  # (..., n) of an innovation, on the scale of the errors
    rho: np.ndarray  # (..., 3)


class Censuses(NamedTuple):
    start: np.ndarray = NO_PLACES
    measure: np.ndarray = NO_PLACES
    seen: np.ndarray = NO_NUMBERS
    log_count: np.ndarray = NO_NUMBERS
    detection: np.ndarray = NO_NUMBERS
    variance: np.ndarray = NO_NUMBERS  # on the log scale, where it is given
    sd: np.ndarray = NO_PLACES  # which fitted SD it has; NONE where it is given
    small: np.ndarray = NO_PLACES  # whether it is negative binomial, and not lognormal
    bias: int = 0


@kernel
def observe_counts(data: Any, model: Any, g: int, t: int) -> Lanes:
    low, high = rows_of(data.start, model, g, t)
    density, path, bars = broadcast(0.0), model.path, model.bars
    for i in range(low, high):
        of_total, of_pups = _OF_TOTAL_AND_PUPS[data.measure[i]]
        animals = of_total * as_lanes(path.total)[t, g] + of_pups * as_lanes(path.pups)[t, g]
        animals = clip(animals, TINY, 1 / TINY)
        mean = animals * data.detection[i] * exp(bias_at(model, data.bias, g, t))
        variance = broadcast(data.variance[i])
        if data.sd[i] != NONE:
            variance = variance_of(model, data.sd[i])
        if data.small[i]:
            value, log_bar, variance_bar = negative_binomial(data.seen[i], mean, variance)
        else:
            residual = data.log_count[i] - log(mean)
            log_bar = residual / variance
            value = -0.5 * (residual * log_bar + log(variance))
            variance_bar = 0.5 * (residual * log_bar - 1.0)
        density += value
        if data.sd[i] != NONE:
            as_lanes(bars.log_sds)[data.sd[i]] += 2.0 * variance_bar
        as_lanes(bars.total)[t % 2, g] += of_total * log_bar / animals
        as_lanes(bars.pups)[t % 2, g] += of_pups * log_bar / animals
        bias_backward(model, data.bias, g, t, log_bar)
    return density


class Counts(Source):
    """Grids are (areas, T + 1, 3). The n counts in use run by column, then area, then census."""

    name = "counts"

    def __init__(
        self,
        table: pd.DataFrame,
        keys: CountKeys,
        frame: Frame,
        origin: Origin,
        from_first: bool,
        process: Process | None = None,
    ) -> None:
        """With ``from_first`` the first census is used, and otherwise it only sets the start."""
        self.table, self.keys, self.frame = table, keys, frame
        self.lognormal, n_censuses = keys.errors == "lognormal", len(frame.years) + 1
        self.counts, self.se = np.full((2, len(frame.areas), n_censuses, len(MEASURES)), np.nan)
        self._rows = (*frame.cells(table), pd.Index(MEASURES).get_indexer(table["measure"]))
        self.counts[self._rows], self.se[self._rows] = table["count"], table["se"]
        self.detection = _detection(keys, n_censuses, origin)
        self.used = ~np.isnan(self.counts)
        self.used[:, 0] &= from_first
        if not self.used.any():
            raise InputError(
                f"{origin.place('counts')}: there is no count after the first census. Add some, or "
                "remove [counts]."
            )
        self.measure, area, census = np.nonzero(self.used.transpose(2, 0, 1))
        self.cells = area, census, self.measure
        self.column = self.measure[:, None] == np.arange(len(MEASURES))
        follows = (np.diff(area, prepend=-1) == 0) & (np.diff(self.measure, prepend=-1) == 0)
        self.gap = np.diff(census, prepend=0) * follows  # 0 for the first of a series

        # With [process], a column of small numbers is negative binomial, and may be 0.
        small = (self.counts == 0).any(axis=(0, 1)) & bool(process)
        small[PUPS] |= bool(process and process.demographic)
        self.areas, self.times, self.small = area, census, small[self.measure]
        observed = self._positive(self.counts[self.cells] + self.small / 2, origin)
        se = self.se[self.cells]
        self.given = ~np.isnan(se)
        variance = np.log1p((se / observed) ** 2) if self.lognormal else se**2
        self.precision = 1 / np.where(self.given, variance, 1.0)
        self.observed = np.log(observed) if self.lognormal else observed
        self.profiled = (~self.given * 1.0) @ self.column  # how many share each fitted variance
        self.measures = np.unique(self.measure).tolist()
        self.n_observations = len(observed)
        self.rows_by_sd = {
            f"{MEASURES[i]} counts": self.column[:, i] & ~self.given
            for i in np.flatnonzero(self.profiled)
        }
        self.n_profiled = int((self.profiled > 0).sum()) + len(self.measures) * keys.autocorrelated

    def _positive(self, counts: np.ndarray, origin: Origin) -> np.ndarray:
        if self.lognormal and (counts == 0).any():
            area, year, measure = np.argwhere(self.used & (self.counts == 0))[0]
            raise InputError(
                f"{origin.place('counts', 'errors')}: {MEASURES[measure]} is 0 in area "
                f"{self.frame.areas[area]} in {self.frame.years[0] + year}, and has no logarithm. "
                'Use errors = "normal", or merge areas with `recode`.'
            )
        return counts

    @property
    def jacobian(self) -> float:
        """Makes the likelihood a density of counts, and not of their logs."""
        return -self.observed.sum() * self.lognormal

    @property
    def censused(self) -> np.ndarray:
        """(areas, T + 1)"""
        return np.asarray((~np.isnan(self.counts)).any(axis=2))

    @property
    def sd_names(self) -> list[str]:
        return list(self.rows_by_sd)

    @property
    def constant(self) -> float:  # type: ignore[override]
        """Of the compiled log-probability."""
        lognormal = (self.observed + np.log(2 * np.pi) / 2)[~self.small].sum()
        return float(-lognormal - sum(map(lgamma, self.counts[self.cells][self.small] + 1)))

    def sd_slots(self, slots: Slots) -> np.ndarray:
        """(n,) which fitted SD each count has."""
        found: np.ndarray = np.full(len(self.given), NONE)
        for name, rows in self.rows_by_sd.items():
            found[rows] = slots.sd[name]
        return found

    def packed(self, slots: Slots) -> Censuses:
        order, start = slots.filed(self.areas, self.times)
        return Censuses(
            start=start,
            measure=self.measure[order],
            seen=self.counts[self.cells][order],
            log_count=self.observed[order],
            detection=self.detection[self.times, self.measure][order],
            variance=1 / self.precision[order],
            sd=self.sd_slots(slots)[order],
            small=self.small[order].astype(np.int64),
            bias=slots.at["counts bias"].start,
        )

    def log_variance(self, path: Trajectory, sds: Sds) -> np.ndarray:
        """(n,) of ``observed``, with a negative binomial taken as lognormal."""
        variance = self.given / self.precision + self.small / (self.expected(path) + 0.5)
        return variance + sum(rows * sds[name] ** 2 for name, rows in self.rows_by_sd.items())

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """That of a straight line through the logs, for the years between its ends."""
        precision: np.ndarray = np.zeros(self.censused.shape)
        each = np.where(self.given & self.lognormal, self.precision, _UNSTATED_ERROR**-2)
        np.add.at(precision, (self.areas, self.times), each)
        precision[:, 0] += self.censused[:, 0] * (precision[:, 0] == 0) * _UNSTATED_ERROR**-2
        years = np.arange(precision.shape[1])
        centre = precision @ years / (precision.sum(axis=1) + 1e-300)
        of_slope = (precision * (years - centre[:, None]) ** 2).sum(axis=1, keepdims=True)
        so_far = np.cumsum(self.censused, axis=1)
        between = (so_far[:, :-1] > 0) & (so_far[:, :-1] < so_far[:, -1:])
        return np.asarray(between * of_slope * steady.mortality**2)

    @property
    def empty(self) -> np.ndarray:
        """(areas, T) the years after a census that found no animal, if none was found again."""
        found = (self.counts > 0).any(axis=2)
        none = (self.counts[..., [INDEPENDENTS, TOTAL]] == 0).any(axis=2)
        later = np.cumsum(found[:, ::-1], axis=1)[:, ::-1] > 0
        return np.asarray(np.cumsum(none & ~later, axis=1)[:, :-1] > 0)

    def expected(self, path: Trajectory) -> np.ndarray:
        """(..., n)"""
        return (path.counted * self.detection)[..., *self.cells]

    def predict(self, path: Trajectory) -> np.ndarray:
        expected = self.expected(path)
        if self.small.any():  # within 0.01 of the mean of log(count + 1/2), for a Poisson count
            expected = expected + self.small * np.exp(-expected) / 2
        return np.log(expected) if self.lognormal else expected

    def _carried(self, rho: np.ndarray) -> np.ndarray:
        """(..., n) the share of the error before that is still in each count."""
        return rho[..., self.measure] ** self.gap * (self.gap > 0)

    def _best_rho(self, residual: np.ndarray) -> np.ndarray:
        """On ever finer grids, so that 0 and 1 are ordinary values."""
        rho, gaps = np.zeros((*residual.shape[:-1], 3, 1)), np.unique(self.gap[self.gap > 0])
        before = np.roll(residual, 1, axis=-1)
        member = (
            self.precision[:, None, None]
            * self.column[..., None]
            * (self.gap[:, None, None] == gaps)
        )
        products, squares = (
            np.tensordot(own * before, member, 1)[..., None, :] for own in (residual, before)
        )
        for reach in (1, 1e-2, 1e-4, 1e-6):
            rhos = np.clip(rho + reach * _RHOS, 0, 1)
            powers = rhos[..., None] ** gaps
            saving = (powers * (2 * products - powers * squares)).sum(axis=-1)
            rho = np.take_along_axis(rhos, saving.argmax(axis=-1, keepdims=True), axis=-1)
        return rho[..., 0]

    def errors(self, path: Trajectory) -> CountErrors:
        expected = self.expected(path)
        residual = self.observed - self.predict(path)
        rho = np.zeros((*residual.shape[:-1], len(MEASURES)))
        if self.keys.autocorrelated:
            rho = self._best_rho(residual)
            residual = residual - self._carried(rho) * np.roll(residual, 1, axis=-1)
        variance = (residual**2 * ~self.given) @ self.column / np.maximum(self.profiled, 1)
        sd = np.sqrt(np.where(self.given, 1 / self.precision, variance[..., self.measure]))
        return CountErrors(expected, residual, sd, rho)

    def evaluate(self, path: Trajectory) -> tuple[np.ndarray, Score]:
        expected, innovations, sd, rho = self.errors(path)
        loglik = -(np.log(2 * np.pi * sd**2) + (innovations / sd) ** 2).sum(axis=-1) / 2
        pull = innovations / sd**2
        pull = pull - np.roll(self._carried(rho) * pull, -1, axis=-1)
        slopes = np.zeros(path.counted.shape)
        slopes[..., *self.cells] = pull / expected if self.lognormal else pull
        return loglik + self.jacobian, {"counted": slopes * self.detection}

    def dispersion(self, path: Trajectory) -> float:
        """Of the counts with given errors; the others' spread is fitted to them."""
        errors = self.errors(path)
        squares = (errors.innovations / errors.sd)[self.given] ** 2
        return float(squares.mean()) if len(squares) else np.nan

    def noise(self, path: Trajectory) -> dict[str, float]:
        """As fitted: the SD of each column's innovations, unless it is given, and its rho."""
        errors = self.errors(path)
        sds = {name: float(errors.sd[rows][0]) for name, rows in self.rows_by_sd.items()}
        return sds | {f"{MEASURES[i]} rho": float(errors.rho[i]) for i in self.measures}

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
    ) -> pd.DataFrame:
        """Normal and lognormal counts are neither rounded nor held above 0."""
        noise = sds or self.noise(path)
        sd = self.given * self.precision**-0.5 + sum(
            rows * noise[name] for name, rows in self.rows_by_sd.items()
        )
        rho = np.array([noise.get(f"{name} rho", 0.0) for name in MEASURES])
        errors, carried = rng.normal(0, sd), self._carried(rho)
        for i in np.flatnonzero(carried):
            errors[i] += carried[i] * errors[i - 1]
        counts, mean = self.counts.copy(), self.expected(path)
        counts[self.cells] = mean * np.exp(errors) if self.lognormal else mean + errors
        if self.small.any():
            whole = overdispersed_poisson(mean, sd**2, rng)
            counts[self.cells] = np.where(self.small, whole, counts[self.cells])
        new, real = counts[self._rows], self.table
        # With lognormal errors, it is the ratio of a standard error to its count that is given.
        return real.assign(
            count=new,
            se=real["se"]
            * (np.maximum(new, 0.5) / np.maximum(real["count"], 0.5) if self.lognormal else 1),
        )

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        errors, (area, census, measure) = self.errors(path), self.cells
        return pd.DataFrame(
            {
                "area": np.array(self.frame.areas, dtype=object)[area],
                "year": self.frame.years[0] + census,
                "measure": np.array(MEASURES, dtype=object)[measure],
                "observed": self.counts[self.cells],
                "se": self.se[self.cells],
                "expected": errors.expected,
                "residual": errors.innovations / errors.sd,
            }
        )

    def odd_starts(self) -> list[int]:
        """The areas whose size seems to change threefold in the first year, and not by chance."""
        counts = (self.counts / self.detection)[:, :2, [INDEPENDENTS, TOTAL]]
        low, high = counts.min(axis=1), counts.max(axis=1)
        return np.flatnonzero(
            ((high > 3 * low) & (high - low > 5 * high**0.5)).any(axis=1)
        ).tolist()

    def sizes(self, estimated: bool, origin: Origin) -> np.ndarray:
        """(areas,) the first census or, if it is estimated, a start for it."""
        counts, areas = self.counts / self.detection, np.array(self.frame.areas)
        if estimated:
            censuses = np.maximum((~np.isnan(counts)).any(axis=2).sum(axis=1), 1)
            sizes = np.nan_to_num(counts).max(axis=2).sum(axis=1) / censuses
            if not sizes.all():
                raise InputError(
                    f"{origin.place('counts')}: area {listing(areas[sizes == 0])} has no count "
                    "above 0, so its size cannot be estimated. Add surveys, or merge it into a "
                    "neighbour with `recode`."
                )
            return sizes
        first = counts[:, 0]
        sizes = np.where(
            np.isnan(first[:, TOTAL]), first[:, INDEPENDENTS] + first[:, PUPS], first[:, TOTAL]
        )
        if (lacking := ~(sizes > 0)).any():
            raise InputError(
                f"{origin.place('counts')}: area {listing(areas[lacking])} has no first census: a "
                f"count above 0 in {self.frame.years[0]}, as total or as both independents and "
                'pups. Add it, start `years` at a census, or set initial = "estimated" under '
                "[population]."
            )
        return sizes


def _detection(keys: CountKeys, n_censuses: int, origin: Origin) -> np.ndarray:
    given = (
        keys.detection
        if isinstance(keys.detection, dict)
        else dict.fromkeys(MEASURES, keys.detection)
    )
    detection = np.ones((n_censuses, len(MEASURES)))
    for measure, rate in given.items():
        if isinstance(rate, tuple) and len(rate) != n_censuses:
            raise InputError(
                f"{origin.place('counts', 'detection')}: give one rate for each of the "
                f"{n_censuses} censuses, not {len(rate)}."
            )
        detection[:, MEASURES.index(measure)] = rate
    return detection
