"""An outside estimate of the first year's growth rate."""

from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd

from mlsel.distributions import Normal
from mlsel.kinds.population.model.classes import Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import Positive
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import Section

from .source import Conflict, Context, Source, Steady


class GrowthKeys(Section):
    estimate: Positive
    se: Positive


class Growth(Source):
    name, n_observations, of_the_paper, gives_level = "growth", 0, True, True
    conflict = Conflict("the given growth is", "higher", "lower", "it is of other years or animals")

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self.labels, self.observed = table, table[["se"]], table["estimate"].to_numpy()
        self.estimate, self.se = table[["estimate", "se"]].iloc[0]
        self.areas = self.times = np.zeros(1, dtype=int)

    @classmethod
    def of(cls, keys: GrowthKeys, context: Context) -> Self:
        """A replicate brings its own estimate, in place of the study's."""
        return cls(context.tables.get(cls.name, pd.DataFrame([dict(keys)])))

    def observe(self, path: Trajectory) -> Normal:
        return Normal(path.growth + path.bias(self.name, self.areas, self.times), self.se**2)

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        return self.table.assign(estimate=self.observe(path).draw(rng))

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        return (np.arange(len(frame.years))[None] == 0) * (steady.mortality / self.se) ** 2

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        return f"an outside estimate of growth ({self.estimate:g}, SE {self.se:g})"
