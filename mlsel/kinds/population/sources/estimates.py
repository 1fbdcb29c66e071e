"""Estimates from elsewhere. Each quantity is a source, so that it can be set beside the others.

A share or a rate is taken as the binomial or Poisson sample that has its standard error. A normal
error would trust a high estimate more than a low one, whose error is larger by the same chance.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, BetaBinomial, Distribution, LogNormal, NegativeBinomial
from mlsel.errors import InputError, counted
from mlsel.kinds.population.model.classes import Frame, summed
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers import estimates
from mlsel.kinds.population.readers.births import UNKNOWN
from mlsel.kinds.population.readers.estimates import EstimateKeys, read_estimates
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.tables.ledger import Ledger

from .source import Cleaned, Conflict, Context, File, Reading, Source, Steady, in_nearby_years


def _conflict(subject: str) -> Conflict:
    return Conflict(
        f"the estimates of {subject} are", "higher", "lower", "they are of other animals"
    )


class Estimates(Source):
    """A row with no year is of the mean over all years, and so has an entry for each."""

    quantity: ClassVar[str]
    includes_removals: bool | None = None

    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        self.table, self.schedule, frame = table, context.schedule, context.frame
        self.labels = table[[name for name in ("area", "year", "day", "sex") if name in table]]
        self.labels = self.labels.assign(
            year=table["year"].mask(table["year"] == UNKNOWN).astype("Int64")
        )
        if (table["youngest"] != UNKNOWN).any():
            self.labels["ages"] = [
                f"{a} to {b}" * (a >= 0)
                for a, b in table[["youngest", "oldest"]].to_numpy().tolist()
            ]
        self.n_observations, years = len(table), len(frame.years) + self.at_a_census
        self.areas, year = frame.locate(table)
        self.dated = table["year"].to_numpy() != UNKNOWN
        self.times = np.where(self.dated, year, (years - 1) // 2)
        self.row, self.year = np.nonzero(
            (self.times[:, None] == range(years)) | ~self.dated[:, None]
        )
        self.area, self._starts = self.areas[self.row], np.searchsorted(self.row, range(len(table)))
        day = table["day"].to_numpy() if "day" in table else np.zeros(len(table))
        self.time = self.year + day[self.row] / YEAR
        self.classes = self._classes(table, frame)
        self.estimate, self.size = table["estimate"].to_numpy(), table["size"].to_numpy()
        self.observed = self.estimate

    def _classes(self, table: pd.DataFrame, frame: Frame) -> np.ndarray:
        return frame.classes.of_rows(table)

    @classmethod
    def read(cls, file: File, keys: EstimateKeys, reading: Reading) -> Cleaned:
        return read_estimates(file, keys, reading.extent, reading.classes)

    @classmethod
    def of(cls, keys: EstimateKeys, context: Context) -> Self | None:
        rows = context.tables["estimates"].query(f"quantity == '{cls.quantity}'")
        source = cls(rows.reset_index(drop=True), context) if len(rows) else None
        if source:
            source.includes_removals = keys.includes_removals
        return source

    @abstractmethod
    def by_entry(self, path: Trajectory) -> np.ndarray:
        """(..., entries) the quantity, in each year of each row."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts, axis=-1) / np.bincount(self.row)

    def value(self, path: Trajectory) -> np.ndarray:
        return self.mean(self.by_entry(path))

    def factor(self, path: Trajectory) -> np.ndarray:
        return np.exp(path.bias(self.name, self.areas, self.times))

    def weighted(self, by_class: np.ndarray, animals: np.ndarray) -> np.ndarray:
        """From two arrays (..., areas, T, 2, A)."""
        place, classes = (
            (..., self.area, self.year, slice(None), slice(None)),
            self.classes[self.row],
        )
        return summed(by_class[place] * (animals[place] + TINY), classes) / summed(
            animals[place] + TINY, classes
        )

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        rows = super().residuals(path)
        rows.insert(len(rows.columns) - 2, "se", self.table["se"])
        return rows.assign(observed=self.estimate, expected=path.over_draws(self.value(path)))

    def dispersion(self, path: Trajectory) -> float:
        return float((self.residuals(path)["residual"] ** 2).mean())

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        return f"{counted(len(self.table), 'outside estimate')} of {self.quantity}"

    def by_year(self, frame: Frame, information: np.ndarray) -> np.ndarray:
        """(areas, T). A mean over all years fixes a constant rate, and so stands in the middle."""
        sums = np.zeros((len(frame.areas), len(frame.years)))
        np.add.at(sums, (self.areas, self.times), information)
        return in_nearby_years(sums) * (sums > 0)


class _OfAShare(Estimates):
    """The sample's events are its deaths."""

    escaped: ClassVar[bool]  # whether the estimate is of those that had none

    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        super().__init__(table, context)
        self.observed = self.size * (1 - self.estimate if self.escaped else self.estimate)

    def observe(self, path: Trajectory) -> BetaBinomial:
        share = self.value(path)
        if self.escaped:
            return BetaBinomial(self.size, 1 - share ** (1 / self.factor(path)), 0.0)
        return BetaBinomial(self.size, 1 - (1 - share) ** self.factor(path), 0.0)

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        size = np.maximum(self.size.round(), 1).astype(np.int64)
        risk = replace(self.observe(path), size=size).draw(rng) / size
        estimate, se = 1 - risk if self.escaped else risk, np.sqrt(risk * (1 - risk) / size)
        return self.table.assign(estimate=estimate, se=se, size=size * 1.0)


class SurvivalEstimates(_OfAShare):
    name, quantity, escaped, gives_level = "survival_estimates", estimates.SURVIVAL, True, True
    conflict = _conflict("survival")

    def by_entry(self, path: Trajectory) -> np.ndarray:
        if self.includes_removals:
            return self.weighted(path.rates[SURVIVAL] * path.spared, path.alive)
        return self.weighted(path.rates[SURVIVAL], path.present)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        return steady.mortality * self.by_year(frame, self.size)

    def ages_seen(self) -> pd.Series:
        return self.table["youngest"][self.table["youngest"] != UNKNOWN]


class HarvestEstimates(_OfAShare):
    name, quantity, escaped = "harvest_estimates", estimates.HARVEST, False
    conflict = _conflict("the harvest rate")

    def by_entry(self, path: Trajectory) -> np.ndarray:
        return self.weighted(path.harvest_rate, path.alive)


class _OfARate(Estimates):
    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        super().__init__(table, context)
        self.observed = self.size * self.estimate

    def observe(self, path: Trajectory) -> NegativeBinomial:
        return NegativeBinomial(self.size * self.value(path) * self.factor(path), 0.0)

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        events = self.observe(path).draw(rng)
        return self.table.assign(estimate=events / self.size, se=np.sqrt(events) / self.size)


class FecundityEstimates(_OfARate):
    """Of females of unknown age, those old enough to breed."""

    name, quantity, conflict = "fecundity_estimates", estimates.FECUNDITY, _conflict("fecundity")

    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        super().__init__(table, context)
        usual = self.classes[:, 0] @ self.schedule / self.classes[:, 0].sum(axis=1)
        if not usual.all():
            raise InputError(
                f"{context.origin.place('estimates')}: a fecundity is of ages to which "
                "[reproduction] gives no young. Correct its `ages`, or `first_age` and `births`."
            )
        self.rough_level = float((self.observed.sum() + 0.5) / (self.size @ usual))

    def _classes(self, table: pd.DataFrame, frame: Frame) -> np.ndarray:
        youngest = table["youngest"].replace(UNKNOWN, int(frame.ages[self.schedule > 0][0]))
        return frame.classes.of_rows(table.assign(sex="F", youngest=youngest))

    def by_entry(self, path: Trajectory) -> np.ndarray:
        return self.weighted(path.rates[FECUNDITY] * self.schedule, path.present)


class RatioEstimates(_OfARate):
    name, quantity, at_a_census = "ratio_estimates", estimates.RATIO, True
    conflict = _conflict("ratios")

    def __init__(self, table: pd.DataFrame, context: Context) -> None:
        super().__init__(table, context)
        second = table[["to_sex", "to_youngest", "to_oldest"]].rename(columns=lambda name: name[3:])
        self._to = context.frame.classes.of_rows(second)
        self.covers = np.concatenate([self.classes, self._to])

    def by_entry(self, path: Trajectory) -> np.ndarray:
        alive = path.at(self.area, self.time).alive
        return summed(alive, self.classes[self.row]) / summed(alive, self._to[self.row])

    def ages_seen(self) -> pd.Series:
        return self.table["youngest"][self.time[self._starts] % 1 > 0].clip(lower=0)


class _OfANumber(Estimates):
    def observe(self, path: Trajectory) -> Distribution:
        variance = np.log1p((self.table["se"].to_numpy() / self.estimate) ** 2)
        return LogNormal(self.value(path) * self.factor(path), variance)

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        drawn = self.observe(path).draw(rng)
        return self.table.assign(estimate=drawn, se=self.table["se"] * drawn / self.estimate)


class GrowthEstimates(_OfANumber):
    """Each census over the last. Over all years, it is the geometric mean."""

    name, quantity, gives_level = "growth_estimates", estimates.GROWTH, True
    conflict = _conflict("growth")

    def by_entry(self, path: Trajectory) -> np.ndarray:
        now, later = (path.at(self.area, self.year + step).alive for step in (0, 1))
        return np.log(summed(later, self.classes[self.row]) / summed(now, self.classes[self.row]))

    def value(self, path: Trajectory) -> np.ndarray:
        return np.exp(super().value(path))

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        return self.by_year(frame, (steady.mortality / self.table["se"].to_numpy()) ** 2)


class MeanAbundance(_OfANumber):
    """Only with no year. Those of one year are counts."""

    name, quantity, at_a_census = "abundance_estimates", estimates.ABUNDANCE, True
    conflict = _conflict("abundance")

    def by_entry(self, path: Trajectory) -> np.ndarray:
        return summed(path.at(self.area, self.time).alive, self.classes[self.row])


KINDS = (
    *(SurvivalEstimates, FecundityEstimates, RatioEstimates),
    *(GrowthEstimates, HarvestEstimates, MeanAbundance),
)
