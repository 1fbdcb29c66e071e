"""Counts, with normal or lognormal errors that may carry over from one census to the next."""

from collections.abc import Mapping
from math import lgamma
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing
from mlsel.kinds.population.keys import CountKeys
from mlsel.kinds.population.model.arrays import NONE
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.process_keys import Process
from mlsel.kinds.population.readers.counts import MEASURES
from mlsel.kinds.population.readers.series import covered_by
from mlsel.study.toml import Origin

from .censuses import Censuses
from .detection import INDEX_SD, detection_of
from .source import (
    SEXES,
    Frame,
    Score,
    Sds,
    Sets,
    Slots,
    Source,
    Steady,
)
from .tallies import overdispersed_poisson

INDEPENDENTS, PUPS, TOTAL = range(3)
_UNSTATED_ERROR = 0.05  # of a log count, in judging what the counts could tell
_RHOS = np.linspace(-1, 1, 201)


class CountErrors(NamedTuple):
    """Of each count that is used, or of each column."""

    expected: np.ndarray  # (..., n)
    innovations: np.ndarray  # (..., n) what the count before does not explain
    sd: np.ndarray  # (..., n) of an innovation, on the scale of the errors
    rho: np.ndarray  # (..., 3)


class Counts(Source):
    """Grids are (areas, T + 1, measures). The n counts in use run by column, area and census."""

    name = "counts"

    def __init__(
        self,
        table: pd.DataFrame,
        keys: CountKeys,
        frame: Frame,
        origin: Origin,
        from_first: bool,
        process: Process | None = None,
        steady: np.ndarray | None = None,
    ) -> None:
        """With ``from_first`` the first census is used, and otherwise it only sets the start.

        ``steady`` (2, A) has the rough shares of the animals, for counts of some of them.
        """
        self.names = [*MEASURES, *sorted(set(table["measure"]) - set(MEASURES))]
        self.parts = np.array([_cells(name, frame.ages) for name in self.names[len(MEASURES) :]])
        self.parts = self.parts.reshape(-1, 2 * len(frame.ages))
        self.shares = np.append(
            np.ones(len(MEASURES)), [] if steady is None else self.parts @ steady.ravel()
        )
        self.table, self.keys, self.frame = table, keys, frame
        self.lognormal, n_censuses = keys.errors == "lognormal", len(frame.years) + 1
        self.counts, self.se = np.full((2, len(frame.areas), n_censuses, len(self.names)), np.nan)
        self._rows = (*frame.cells(table), pd.Index(self.names).get_indexer(table["measure"]))
        self.counts[self._rows], self.se[self._rows] = table["count"], table["se"]
        self.detection, self.doubt = detection_of(keys, self.names, n_censuses, origin)
        self.doubt *= np.isin(self.names, table["measure"])
        if self.doubt.any() and not process:
            raise InputError(
                f"{origin.place('counts', 'detection')}: only the state-space model can fit it. "
                "Add a line that says [process], or give a number."
            )
        self.parameters = [f"log detection[{self.names[i]}]" for i in np.flatnonzero(self.doubt)]
        self.used = ~np.isnan(self.counts)
        self.used[:, 0] &= from_first
        if not self.used.any():
            raise InputError(
                f"{origin.place('counts')}: there is no count after the first census. Add some, or "
                "remove [counts]."
            )
        self.measure, area, census = np.nonzero(self.used.transpose(2, 0, 1))
        self.cells = area, census, self.measure
        self.column = self.measure[:, None] == np.arange(len(self.names))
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
            f"{self.names[i]} counts": self.column[:, i] & ~self.given
            for i in np.flatnonzero(self.profiled)
        }
        self.n_profiled = int((self.profiled > 0).sum()) + len(self.measures) * keys.autocorrelated

    def _positive(self, counts: np.ndarray, origin: Origin) -> np.ndarray:
        if self.lognormal and (counts == 0).any():
            area, year, measure = np.argwhere(self.used & (self.counts == 0))[0]
            raise InputError(
                f"{origin.place('counts', 'errors')}: {self.names[measure]} is 0 in area "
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

    @property
    def prior_sds(self) -> np.ndarray:
        return np.asarray(self.doubt[self.doubt > 0])

    @property
    def is_index(self) -> bool:
        """Whether no series says how many animals there are."""
        return bool((self.doubt[self.measures] == INDEX_SD).all())

    def effects(self, slots: Slots) -> np.ndarray:
        return np.where(
            self.doubt > 0, slots.at[self.name].start + np.cumsum(self.doubt > 0) - 1, NONE
        )

    def counted(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T + 1, measures) with any fitted detection, but not the given."""
        found = path.counted
        if len(self.parts):
            cells = path.alive.reshape(*path.alive.shape[:-2], -1)
            found = np.concatenate([found, cells @ self.parts.T], axis=-1)
        if self.parameters:
            effects = path.fitted[self.name] @ np.eye(len(self.names))[self.doubt > 0]
            found = found * np.exp(effects)[..., None, None, :]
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
            effect=self.effects(slots)[self.measure][order],
            parts=Sets.of(self.parts),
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
        return (self.counted(path) * self.detection)[..., *self.cells]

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
        rho, gaps = (
            np.zeros((*residual.shape[:-1], len(MEASURES), 1)),
            np.unique(self.gap[self.gap > 0]),
        )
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
        rho = np.zeros((*residual.shape[:-1], len(self.names)))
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
        return sds | {f"{self.names[i]} rho": float(errors.rho[i]) for i in self.measures}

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
        rho = np.array([noise.get(f"{name} rho", 0.0) for name in self.names])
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
                "measure": np.array(self.names, dtype=object)[measure],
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
        counts, areas = self.counts / self.detection / self.shares, np.array(self.frame.areas)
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


def _cells(name: str, ages: np.ndarray) -> np.ndarray:
    (sex, youngest, oldest), cells = covered_by(name), np.zeros((2, len(ages)))
    cells[SEXES[sex]] = (ages >= youngest) & (ages <= oldest)
    return cells
