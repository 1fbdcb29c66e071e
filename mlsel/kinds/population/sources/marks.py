"""Marked animals: recaptures, as in the Cormack-Jolly-Seber model, and Seber's dead recoveries.

A cohort is the animals released together. Where each is next found is multinomial. One of uncertain
age or sex is a random one of those alive that it might be, at each release.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, Multinomial
from mlsel.kinds.population.model.classes import Coverage, Frame
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.processes import SURVIVAL
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.marks import read_marks
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.kinds.recapture.readers.releases import NEVER, searched

from .source import (
    Cleaned,
    Conflict,
    Context,
    File,
    Reading,
    Source,
    Steady,
    in_nearby_years,
    resized,
)

_COHORT = ["area", "year", "sex", "youngest", "oldest", "last_year", "unsearched"]


class Marks(Source):
    gives_level = True
    conflict = Conflict(
        "marked animals die", "more often", "less often", "they leave, or lose their marks"
    )
    rate: ClassVar[str]  # the chance of a find
    dead: ClassVar[bool]  # whether it is the dead that are found

    def __init__(self, table: pd.DataFrame, frame: Frame, life: LifeCycle) -> None:
        self.frame, self.life = frame, life
        self.table = table = table[table["year"].isin(frame.years)].reset_index(drop=True)
        grouped = table.groupby(_COHORT)
        cohorts = grouped["n"].sum().reset_index()
        order = np.argsort(frame.locate(cohorts)[0], kind="stable")
        self.cohorts, cohort = (
            cohorts.iloc[order].reset_index(drop=True),
            np.argsort(order)[grouped.ngroup()],
        )
        self.areas, self.times = frame.locate(self.cohorts)
        self.years = np.array(frame.years) + (not self.dead)  # in which a find is recorded
        self.searched = searched(self.cohorts, self.years) * 1.0
        self.found, again = np.zeros(self.searched.shape), table["next_year"].isin(self.years)
        np.add.at(
            self.found,
            (cohort[again], table["next_year"][again] - self.years[0]),
            table["n"][again],
        )
        never = self.cohorts["n"].to_numpy() - self.found.sum(axis=1)
        self.observed = np.column_stack([self.found, never])
        self.n_observations = int(table["n"].sum())
        self._coverage = Coverage(self.areas, self.times, frame.classes.of_rows(self.cohorts))

    @classmethod
    def read(cls, file: File, keys: MarkOptions, reading: Reading) -> Cleaned:
        return read_marks(cls.name, file, keys, reading.extent, reading.classes)

    @classmethod
    def of(cls, keys: MarkOptions, context: Context) -> Self:
        return cls(context.tables[cls.name], context.frame, context.life)

    def observe(self, path: Trajectory) -> Multinomial:
        """Of the year of each animal's next find, or of none."""
        released, by_year = self._coverage, []
        animals, age, unfound = released.of(path.alive), released.age, np.ones(len(released.row))
        for year in range(len(self.years)):
            place, at_large = (..., released.area, year, released.sex), released.year <= year
            hazard = np.exp(path.bias(self.name, released.area, year))
            survival = path.rates[SURVIVAL][*place, age] ** hazard * self.life.continuing[age]
            survival = survival if path.hunting is None else survival * path.spared[*place, age]
            older = np.minimum(age + at_large, len(self.frame.ages) - 1)
            find = path.rates[self.rate][*place, age if self.dead else older]
            find = find * (self.searched[released.row, year] * at_large)
            found = find * (1 - survival if self.dead else survival)
            by_year.append(released.mean(unfound * found, animals))
            missed = survival if self.dead else survival - found
            unfound, age = unfound * np.where(at_large, missed, 1.0), older
        chances = np.stack(by_year, axis=-1)
        never = np.clip(1 - chances.sum(axis=-1, keepdims=True), 1e-15, 1.0)
        return Multinomial(
            self.cohorts["n"].to_numpy(), np.concatenate([chances + TINY, never], -1)
        )

    @property
    def unsearched(self) -> np.ndarray:
        """(areas, T) the years in which no animal could have been found."""
        sought = np.zeros((len(self.frame.areas), len(self.years)))
        np.add.at(
            sought, self.areas, self.searched * (self.times[:, None] <= np.arange(len(self.years)))
        )
        return np.asarray(sought == 0)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """An animal that is found tells roughly as much as half a year of a followed one."""
        finds = super().level_information(frame, steady, others)
        np.add.at(finds, self.areas, self.found)
        return steady.mortality * in_nearby_years(finds) / 2

    def ages_seen(self) -> pd.Series:
        rows = self.table[self.table["youngest"] >= 0]
        waited = (rows["next_year"] - rows["year"]).clip(lower=0)
        return pd.concat([rows["youngest"], rows["youngest"] + waited])

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """The releases stay as they were or, with a new ``total``, keep their shares."""
        finds = self.observe(path)
        tallies = replace(finds, sizes=resized(finds.sizes, total, rng)).draw(rng)
        cohort, year = np.nonzero(tallies)
        rows = self.cohorts.iloc[cohort].assign(
            new=1, next_year=np.append(self.years, NEVER)[year], n=tallies[cohort, year]
        )
        return rows[list(self.table)].reset_index(drop=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Of the finds in each area and year."""
        expected, variance = map(
            path.over_draws, np.broadcast_arrays(*self.observe(path).moments())
        )
        parts = {"observed": self.observed, "expected": expected, "variance": variance}
        columns = pd.Index(self.years, name="year")
        sums = {
            name: pd.DataFrame(tallies[:, :-1], columns=columns)
            .groupby(self.cohorts["area"], sort=False)
            .sum()
            .stack()
            for name, tallies in parts.items()
        }
        table = pd.DataFrame(sums).query("expected > 1e-9").reset_index()
        residual = (table["observed"] - table["expected"]) / np.sqrt(table.pop("variance"))
        return table.assign(residual=residual)

    def dispersion(self, path: Trajectory) -> float:
        return float((self.residuals(path)["residual"] ** 2).mean())


class Recaptures(Marks):
    name, rate, dead = "recaptures", "detection", False


class Recoveries(Marks):
    name, rate, dead = "recoveries", "reporting", True
