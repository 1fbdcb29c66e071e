"""Followed animals: each lives or dies in each interval, at its year's constant hazard."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.distributions import BetaBinomial
from mlsel.kinds.population.model.classes import Coverage, Frame
from mlsel.kinds.population.model.processes import SURVIVAL
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.fates import FateKeys, read_aged_fates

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


class Fates(Source):
    name, extra, optional_extra, gives_level = "fates", "fates", True, True
    conflict: ClassVar[Conflict | None] = Conflict(
        "followed animals die", "more often", "less often", "they are not typical"
    )

    def __init__(self, table: pd.DataFrame, frame: Frame) -> None:
        self.table, self.labels = table, table.drop(columns="deaths")
        self.areas, self.times = frame.locate(table)
        self._coverage = Coverage(self.areas, self.times, frame.classes.of_rows(table))
        self.per_year = int(table["per_year"].iloc[0])
        self.at_risk, self.observed = self._trials(table)
        self.n_observations = round(self.at_risk.sum() / self.per_year)

    def _trials(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """An animal that is removed in an interval has no other fate in it."""
        return (table["at_risk"] - table.get("removed", 0)).to_numpy(), table["deaths"].to_numpy()

    @classmethod
    def read(cls, file: File, keys: FateKeys, reading: Reading) -> Cleaned:
        return read_aged_fates(file, keys, reading.extent, reading.classes, reading.with_causes)

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        return cls(context.tables["fates"], context.frame)

    def _risk(self, path: Trajectory, yearly_escape: np.ndarray) -> np.ndarray:
        """(..., rows) in one interval."""
        rows = self._coverage
        length = np.exp(path.bias(self.name, rows.area, rows.year)) / self.per_year
        return rows.mean(1 - rows.of(yearly_escape) ** length, rows.of(path.alive))

    def observe(self, path: Trajectory) -> BetaBinomial:
        risk = self._risk(path, path.rates[SURVIVAL])
        return BetaBinomial(self.at_risk, risk, self.overdispersion(path))

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """``total`` is in animal-years."""
        at_risk = resized(self.at_risk, total and total * self.per_year, rng)
        deaths = replace(self.observe(path), size=at_risk).draw(rng)
        table = self.table.assign(at_risk=at_risk, deaths=deaths)
        if "removed" in table:  # as many as it takes for those to be left
            spared = (1 - self._risk(path, path.spared)).clip(1e-15, 1)
            taken = rng.negative_binomial(np.maximum(at_risk, 1), spared) * (at_risk > 0)
            table = table.assign(at_risk=at_risk + taken, removed=taken)
        return table[at_risk > 0].reset_index(drop=True)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """That is the number of deaths to be expected."""
        followed = super().level_information(frame, steady, others)
        np.add.at(followed, (self.areas, self.times), self.at_risk / self.per_year)
        return steady.mortality * in_nearby_years(followed) * (followed > 0)

    def ages_seen(self) -> pd.Series:
        return self.table["youngest"]


class RemovedFates(Fates):
    """The followed animals that were removed. Their share of all removals gives the abundance."""

    name, extra, conflict = "removed_fates", "removed fates", None

    def _trials(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["at_risk"].to_numpy(), table["removed"].to_numpy()

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        fates = context.tables.get("fates", pd.DataFrame())
        return super().of(keys, context) if np.any(fates.get("removed", 0)) else None

    def observe(self, path: Trajectory) -> BetaBinomial:
        return BetaBinomial(self.at_risk, self._risk(path, path.spared), self.overdispersion(path))
