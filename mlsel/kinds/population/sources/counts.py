"""Counts, with normal or lognormal errors that may carry over from one census to the next."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, Either, LogNormal, NegativeBinomial, Normal, Number
from mlsel.errors import InputError, listing
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.process_keys import Process
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.counts import MEASURES, read_counts
from mlsel.kinds.population.readers.series import covered_by
from mlsel.study.toml import Origin
from mlsel.tables.ledger import Ledger

from .detection import INDEX_SD, CountKeys, detection_of
from .source import Cleaned, Conflict, Context, File, Reading, Sds, Source, Steady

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

    name, of_the_paper, at_a_census, gives_level = "counts", True, True, True
    conflict = Conflict("the counts are", "higher", "lower", "detection changed, or animals moved")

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
        series = map(covered_by, self.names[len(MEASURES) :])
        parts = [frame.classes.select(sex, (youngest, oldest)) for sex, youngest, oldest in series]
        self.parts = np.reshape(parts, (-1, 2 * len(frame.ages))) * 1.0
        self.shares = np.append(
            np.ones(len(MEASURES)), [] if steady is None else self.parts @ steady.ravel()
        )
        self.table, self.keys, self.frame = table, keys, frame
        self.lognormal, n_censuses = keys.errors == "lognormal", len(frame.years) + 1
        self.counts, self.se = np.full((2, len(frame.areas), n_censuses, len(self.names)), np.nan)
        self._rows = (*frame.locate(table), pd.Index(self.names).get_indexer(table["measure"]))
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
        self.observed = self.counts[self.cells]
        self.transformed = np.log(observed) if self.lognormal else observed  # to the errors' scale
        self.prior_sds = self.doubt[self.doubt > 0]
        self.profiled = (~self.given * 1.0) @ self.column  # how many share each fitted variance
        self.measures = np.unique(self.measure).tolist()
        self.n_observations = len(observed)
        self.rows_by_sd = {
            f"{self.names[i]} counts": self.column[:, i] & ~self.given
            for i in np.flatnonzero(self.profiled)
        }
        self.n_profiled = int((self.profiled > 0).sum()) + len(self.measures) * keys.autocorrelated

    @classmethod
    def read(cls, file: File, keys: CountKeys, reading: Reading) -> Cleaned:
        classes = reading.classes if reading.with_process else None
        return read_counts(file, keys, reading.extent, classes, reading.females_only)

    @classmethod
    def of(cls, keys: CountKeys, context: Context) -> Self:
        place = context.frame, context.origin, context.sizes_estimated
        return cls(context.tables[cls.name], keys, *place, context.process, context.steady.shares)

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        runs = ", first-order autoregressive" * self.keys.autocorrelated
        return f"{self.n_observations:,} counts ({self.keys.errors} errors{runs})"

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
        return -self.transformed.sum() * self.lognormal

    @property
    def censused(self) -> np.ndarray:
        """(areas, T + 1)"""
        return np.asarray((~np.isnan(self.counts)).any(axis=2))

    @property
    def sd_names(self) -> list[str]:
        return list(self.rows_by_sd)

    @property
    def is_index(self) -> bool:
        """Whether no series says how many animals there are."""
        return bool((self.doubt[self.measures] == INDEX_SD).all())

    def log_detection(self, fitted: np.ndarray) -> np.ndarray:
        """(..., areas, measures) its fitted part."""
        return np.clip(fitted, -50.0, 50.0) @ np.eye(len(self.names))[self.doubt > 0]

    def counted(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T + 1, measures) with any fitted detection, but not the given."""
        counted = path.counted
        if len(self.parts):
            by_class = path.alive.reshape(*path.alive.shape[:-2], -1)
            counted = np.concatenate([counted, by_class @ self.parts.T], axis=-1)
        if self.parameters:
            counted = counted * np.exp(self.log_detection(path.fitted[self.name]))[..., None, :]
        return counted

    def variance(self, sds: Mapping[str, Number]) -> np.ndarray:
        """(..., n) of each count's error, beside any Poisson part. NaN if its SD is not there."""
        variance = self.given / self.precision
        for name, rows in self.rows_by_sd.items():
            variance = np.where(rows, sds.get(name, np.nan) ** 2, variance)
        return variance

    def about(self, expected: np.ndarray, sds: Mapping[str, Number]) -> Either:
        """Their distribution about these numbers, with no error carried over."""
        large = LogNormal if self.lognormal else Normal
        return Either(self.small, NegativeBinomial, large, (expected, self.variance(sds)))

    def observe(self, path: Trajectory) -> Either:
        bias = np.exp(path.bias(self.name, self.areas, self.times))
        return self.about(np.clip(self.expected(path), TINY, 1 / TINY) * bias, path.sds)

    def log_variance(self, path: Trajectory, sds: Sds) -> np.ndarray:
        """(n,) of ``transformed``, with a negative binomial taken as lognormal."""
        return self.variance(sds) + self.small / (path.over_draws(self.expected(path)) + 0.5)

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
        seen = (self.counts > 0).any(axis=2)
        none = (self.counts[..., [INDEPENDENTS, TOTAL]] == 0).any(axis=2)
        later = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 0
        return np.asarray(np.cumsum(none & ~later, axis=1)[:, :-1] > 0)

    def expected(self, path: Trajectory) -> np.ndarray:
        """(..., n)"""
        return (self.counted(path) * self.detection)[..., *self.cells]

    def predict(self, expected: np.ndarray) -> np.ndarray:
        """On the errors' scale."""
        if self.small.any():  # within 0.01 of the mean of log(count + 1/2), for a Poisson count
            expected = expected + self.small * np.exp(-expected) / 2
        return np.log(expected) if self.lognormal else expected

    def carried(self, rho: np.ndarray) -> np.ndarray:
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
            np.tensordot(errors * before, member, 1)[..., None, :] for errors in (residual, before)
        )
        for reach in (1, 1e-2, 1e-4, 1e-6):
            rhos = np.clip(rho + reach * _RHOS, 0, 1)
            powers = rhos[..., None] ** gaps
            saving = (powers * (2 * products - powers * squares)).sum(axis=-1)
            rho = np.take_along_axis(rhos, saving.argmax(axis=-1, keepdims=True), axis=-1)
        return rho[..., 0]

    def errors(self, path: Trajectory) -> CountErrors:
        expected = path.over_draws(self.expected(path))
        residual = self.transformed - self.predict(expected)
        rho = np.zeros((*residual.shape[:-1], len(self.names)))
        if self.keys.autocorrelated:
            rho = self._best_rho(residual)
            residual = residual - self.carried(rho) * np.roll(residual, 1, axis=-1)
        variance = (residual**2 * ~self.given) @ self.column / np.maximum(self.profiled, 1)
        sd = np.sqrt(np.where(self.given, 1 / self.precision, variance[..., self.measure]))
        return CountErrors(expected, residual, sd, rho)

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

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        """Normal and lognormal counts are neither rounded nor held above 0."""
        noise, expected = path.sds or self.noise(path), self.expected(path)
        drawn, counts = self.about(expected, noise).draw(rng), self.counts.copy()
        carried = self.carried(np.array([noise.get(f"{name} rho", 0.0) for name in self.names]))
        for i in np.flatnonzero(carried):
            if self.lognormal:
                drawn[i] *= (drawn[i - 1] / expected[i - 1]) ** carried[i]
            else:
                drawn[i] += carried[i] * (drawn[i - 1] - expected[i - 1])
        counts[self.cells] = drawn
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
                "observed": self.observed,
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
