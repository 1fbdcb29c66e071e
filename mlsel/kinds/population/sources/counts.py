"""Counts, with normal or lognormal errors that may carry over from one census to the next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, Either, LogNormal, NegativeBinomial, Normal, Number
from mlsel.errors import InputError, listing
from mlsel.kinds.population.model.classes import CLASS_AXES, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.counts import MEASURES, read_counts
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.study.toml import Origin
from mlsel.tables.ledger import Ledger

from .series import (
    INDEPENDENTS,
    INDEX_SD,
    PART,
    PUPS,
    TOTAL,
    CountKeys,
    CountTable,
    cover_of,
    in_units_of,
    series_of,
)
from .source import Cleaned, Conflict, Context, File, Reading, Sds, Source, Steady

ESTIMATED = "abundance"  # the table of those of [estimates], which are counts in all but name
_UNSTATED_ERROR = 0.05  # of a log count, in judging what the counts could tell
_RHOS = np.linspace(-1, 1, 201)


class CountErrors(NamedTuple):
    """Of each count that is used, or of each column."""

    expected: np.ndarray  # (..., n)
    innovations: np.ndarray  # (..., n) what the count before does not explain
    sd: np.ndarray  # (..., n) of an innovation, on the scale of the errors
    rho: np.ndarray  # (..., 3)


def count_tables(context: Context) -> dict[str, CountTable]:
    sections = {k: own for k, own in context.sections.items() if isinstance(own.options, CountKeys)}
    tables = {}
    for number, (name, (_, keys)) in enumerate(sections.items()):
        assert isinstance(keys, CountKeys)
        label = keys.name or (f"table {number + 1}" if number else "")
        origin = replace(context.origin, repeat=number)
        tables[name] = CountTable(context.tables[name], keys, origin, label)
    return tables


class Counts(Source):
    """Grids are (areas, T + 1, series), by the nearest census.

    The n counts in use run by series, area and census.
    """

    name, of_the_paper, at_a_census, gives_level = "counts", True, True, True
    joins_tables = True
    conflict = Conflict("the counts are", "higher", "lower", "detection changed, or animals moved")

    def __init__(
        self,
        tables: Mapping[str, CountTable],
        frame: Frame,
        from_first: bool,
        context: Context | None = None,
    ) -> None:
        """With ``from_first`` the first census is used, and otherwise it only sets the start."""
        (_, keys, origin, _), process = next(iter(tables.values())), context and context.process
        self.series, table = series_of(tables, frame)
        self.names, self.tables = [series.name for series in self.series], tables
        self.kinds = np.array([series.kind for series in self.series])
        self.covers = np.array([cover_of(series.measure, frame) for series in self.series])
        rough = (self.covers * context.steady.shares).sum(axis=CLASS_AXES) if context else 1.0
        self.shares = np.where(self.kinds == PART, rough, 1.0)
        self.table, self.keys, self.frame = table, keys, frame
        self.lognormal, n_censuses = keys.errors == "lognormal", len(frame.years) + 1
        self.counts, self.se = np.full((2, len(frame.areas), n_censuses, len(self.names)), np.nan)
        self._rows = (*frame.locate(table), pd.Index(self.names).get_indexer(table["measure"]))
        self.counts[self._rows], self.se[self._rows] = table["count"], table["se"]
        # Where a series has no count, it has its usual day.
        usual = table.groupby("measure")["day"].median().reindex(self.names, fill_value=0)
        self.days = np.zeros(self.counts.shape) + usual.to_numpy()
        self.days[self._rows] = table["day"]
        self.detection = np.column_stack([series.detection for series in self.series])
        self.doubt = np.array([series.doubt for series in self.series])
        if self.doubt.any() and not process:
            raise InputError(
                f"{origin.place('counts', 'detection')}: only the state-space model can fit it. "
                "Add a line that says [process], or give a number."
            )
        if context and not context.before_format_4:
            corrected = self.counts / self.detection
            self.detection *= in_units_of(corrected, self.series, self.shares, context.rough_sizes)
        fitted = {series.detector: series.doubt for series in self.series if series.doubt}
        self.detectors = {
            name: np.array([series.detector == name for series in self.series]) for name in fitted
        }
        self.parameters = [f"log detection[{name}]" for name in fitted]
        self.prior_sds = np.array(list(fitted.values()))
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
        small[self.kinds == PUPS] |= bool(process and process.demographic)
        self.areas, self.times, self.small = area, census, small[self.measure]
        observed = self._positive(self.counts[self.cells] + self.small / 2, origin)
        se = self.se[self.cells]
        self.given = ~np.isnan(se)
        variance = np.log1p((se / observed) ** 2) if self.lognormal else se**2
        self.precision = 1 / np.where(self.given, variance, 1.0)
        self.observed = self.counts[self.cells]
        self.transformed = np.log(observed) if self.lognormal else observed  # to the errors' scale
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
    def of(cls, keys: Any, context: Context) -> Self | None:
        tables = {
            name: table for name, table in count_tables(context).items() if not table.keys.minimum
        }
        if ESTIMATED in context.tables:
            keys = CountKeys(errors="lognormal")
            tables[ESTIMATED] = CountTable(context.tables[ESTIMATED], keys, context.origin)
        return cls(tables, context.frame, context.sizes_estimated, context) if tables else None

    def as_tables(self, simulated: pd.DataFrame) -> dict[str, pd.DataFrame]:
        rows = simulated.assign(measure=simulated["part"])
        return {
            name: rows[rows["table"] == name][list(real.rows)]
            .astype(real.rows.dtypes)
            .reset_index(drop=True)
            for name, real in self.tables.items()
        }

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        runs = ", first-order autoregressive" * self.keys.autocorrelated
        dated = ", each of the population on its date" * bool(self.days.any())
        what = "counts" + " or estimates of abundance" * (ESTIMATED in self.tables)
        return f"{self.n_observations:,} {what} ({self.keys.errors} errors{runs}{dated})"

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
        member = np.reshape([*self.detectors.values()], (-1, len(self.names)))
        return np.clip(fitted, -50.0, 50.0) @ (member * 1.0)

    def seen(
        self, path: Trajectory, area: np.ndarray, time: np.ndarray, series: np.ndarray
    ) -> np.ndarray:
        """(..., n) with any fitted detection, but not the given."""
        kind = self.kinds[series]
        census = path.at(area, time, by_class=bool((kind == PART).any()))
        counted = census.total * (kind != PUPS) + census.pups * (
            (kind == PUPS) * 1.0 - (kind == INDEPENDENTS)
        )
        if (kind == PART).any():
            parts = (census.alive * self.covers[series]).sum(axis=CLASS_AXES)
            counted = np.where(kind == PART, parts, counted)
        if self.parameters:
            logs = self.log_detection(path.fitted[self.name])
            counted = counted * np.exp(logs[..., np.minimum(area, logs.shape[-2] - 1), series])
        return counted

    def counted(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T + 1, series) as ``seen``. It is NaN on a day outside the years."""
        area, census, series = np.indices(self.days.shape).reshape(3, -1)
        time = census + self.days.ravel() / YEAR
        within = time.clip(0, len(self.frame.years))
        counted = np.where(time == within, self.seen(path, area, within, series), np.nan)
        return counted.reshape(*counted.shape[:-1], *self.days.shape)

    @property
    def exact_times(self) -> np.ndarray:
        """(n,) in years from the first census."""
        return np.asarray(self.times + self.days[self.cells] / YEAR)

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
        each = np.where(self.given & self.lognormal, self.precision, _UNSTATED_ERROR**-2)
        # A first census that only sets the start is a point too.
        (started,) = np.nonzero(self.censused[:, 0] & ~self.used[:, 0].any(axis=1))
        area, time = np.append(self.areas, started), np.append(self.exact_times, 0 * started)
        precision = np.append(each, 0 * started + _UNSTATED_ERROR**-2)
        precision = precision * (area == np.arange(len(frame.areas))[:, None])
        centre = precision @ time / (precision.sum(axis=1) + 1e-300)
        of_slope = (precision * (time - centre[:, None]) ** 2).sum(axis=1, keepdims=True)
        years, counted = np.arange(len(frame.years)), (precision > 0) * 1.0
        between = (counted @ (time[:, None] < years + 1) > 0) & (
            counted @ (time[:, None] > years) > 0
        )
        return np.asarray(between * of_slope * steady.mortality**2)

    @property
    def whole(self) -> np.ndarray:
        """(series,) those that are of every class."""
        return np.isin(self.kinds, (INDEPENDENTS, TOTAL))

    @property
    def empty(self) -> np.ndarray:
        """(areas, T) the years after a census that found no animal, if none was found again."""
        seen = (self.counts > 0).any(axis=2)
        none = (self.counts[..., self.whole] == 0).any(axis=2)
        later = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] > 0
        return np.asarray(np.cumsum(none & ~later, axis=1)[:, :-1] > 0)

    def expected(self, path: Trajectory) -> np.ndarray:
        """(..., n)"""
        seen = self.seen(path, self.areas, self.exact_times, self.measure)
        return seen * self.detection[self.times, self.measure]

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
                **({"day": self.days[self.cells].astype(int)} if self.days.any() else {}),
                "measure": np.array(self.names, dtype=object)[measure],
                "observed": self.observed,
                "se": self.se[self.cells],
                "expected": errors.expected,
                "residual": errors.innovations / errors.sd,
            }
        )

    @property
    def log_sizes(self) -> np.ndarray:
        """(areas, T + 1) roughly, from the counts of each census. NaN where there is none."""
        sizes = np.nan_to_num(self.counts / self.detection / self.shares)
        seen = (sizes > 0) & (self.kinds != PUPS)
        logs = np.log(np.where(seen, sizes, 1)).sum(axis=2) / np.maximum(seen.sum(axis=2), 1)
        return np.where(seen.any(axis=2), logs, np.nan)

    def odd_starts(self) -> list[int]:
        """The areas whose size seems to change threefold in the first year, and not by chance."""
        counts = (self.counts / self.detection)[:, :2, self.whole]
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
