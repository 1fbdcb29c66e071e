"""Counts that say only that the population was at least so large."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, LowerBound
from mlsel.kinds.population.model.classes import CLASS_AXES, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.tables.ledger import Ledger

from .counts import count_tables
from .series import CountTable, cover_of
from .source import Conflict, Context, Source, years_since


class MinimumCounts(Source):
    name, at_a_census, joins_tables = "minimum_counts", True, True
    has_score_test = False  # a bound's score is far from normal, so it has a check of its own
    conflict = Conflict(
        "the minimum counts are", "higher", "lower", "the other counts miss animals"
    )

    def __init__(self, tables: Mapping[str, CountTable], frame: Frame) -> None:
        self.tables = tables
        parts = (table.rows.assign(table=name) for name, table in tables.items())
        self.table = rows = pd.concat(parts, ignore_index=True).fillna({"day": 0})
        self.labels = rows[[name for name in ("area", "year", "day", "measure") if name in rows]]
        self.areas, self.times = frame.locate(rows)
        self.observed, self.n_observations = rows["count"].to_numpy(), len(rows)
        self._when = years_since(frame, rows)
        self.covers = np.array([cover_of(measure, frame) for measure in rows["measure"]])

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        """With nothing to bound the population from above, they would leave it unbounded."""
        tables = {k: table for k, table in count_tables(context).items() if table.keys.minimum}
        return cls(tables, context.frame) if tables and context.scaled else None

    def observe(self, path: Trajectory) -> LowerBound:
        census, measure = path.at(self.areas, self._when), self.table["measure"].to_numpy()
        animals = (census.alive * self.covers).sum(axis=CLASS_AXES)
        animals = np.where(
            measure == "pups", census.pups, animals - (measure == "independents") * census.pups
        )
        return LowerBound(
            np.maximum(animals, TINY) * np.exp(path.bias(self.name, self.areas, self.times))
        )

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        return self.table.assign(count=self.observe(path).draw(rng))

    def as_tables(self, simulated: pd.DataFrame) -> dict[str, pd.DataFrame]:
        return {
            name: real.rows.assign(count=simulated["count"][simulated["table"] == name].to_numpy())
            for name, real in self.tables.items()
        }

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """What is ``expected`` is the population. Only a count above it has a residual."""
        animals = self.observe(path).limit
        expected = path.over_draws(animals)
        excess = np.maximum(self.observed - expected, 0) / np.sqrt(expected)
        return self.labels.assign(observed=self.observed, expected=expected, residual=excess)

    def dispersion(self, path: Trajectory) -> float:
        return np.nan

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        return f"{self.n_observations:,} minimum counts (as lower bounds)"
