"""The causes of the deaths whose cause is known, given each one's year, area, sex and age.

So neither the chance of finding the dead nor that of knowing a cause may depend on the cause.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.distributions import Multinomial
from mlsel.kinds.population.model.classes import Coverage, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.causes import CELL
from mlsel.tables.grid import natural_order

from .source import Context, Source


class Causes(Source):
    name = "causes"

    def __init__(self, table: pd.DataFrame, frame: Frame) -> None:
        self.table, self.frame, self.names = table, frame, natural_order(table["cause"].unique())
        self.areas, self.times = frame.locate(table)
        self.n_observations, grouped = int(table["n"].sum()), table.groupby(["source", *CELL])
        self.labels = grouped["n"].sum().reset_index()
        self.observed = np.zeros((len(self.labels), len(self.names)))
        cause = pd.Index(self.names).get_indexer(table["cause"])
        np.add.at(self.observed, (grouped.ngroup(), cause), table["n"])

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self:
        return cls(context.tables[cls.name], context.frame)

    def observe(self, path: Trajectory, deaths: pd.DataFrame | None = None) -> Multinomial:
        deaths = self.labels if deaths is None else deaths
        rows = Coverage(*self.frame.locate(deaths), self.frame.classes.of_rows(deaths))
        by_cause = rows.of(np.moveaxis(path.rates[self.name], -3, 0))
        shares = np.moveaxis(rows.mean(by_cause, rows.of(path.deaths)), 0, -1)
        return Multinomial(deaths["n"].to_numpy(), shares)

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, deaths: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        deaths = self.labels if deaths is None else deaths
        tallies = self.observe(path, deaths).draw(rng) if len(deaths) else np.zeros((0, 0), int)
        row, cause = np.nonzero(tallies)
        drawn = deaths.iloc[row].assign(cause=np.array(self.names)[cause], n=tallies[row, cause])
        return drawn[list(self.table)].reset_index(drop=True)

    def diagnosed(
        self,
        rng: np.random.Generator,
        real: Mapping[str, pd.DataFrame],
        simulated: Mapping[str, pd.DataFrame],
    ) -> pd.DataFrame:
        """Of new deaths, the same share as of the real ones."""
        parts = []
        for name, known in self.table.groupby("source")["n"].sum().items():
            then, now = (
                tables[str(name)].rename(columns={"deaths": "n"}) for tables in (real, simulated)
            )
            n = rng.binomial(now["n"], min(known / then["n"].sum(), 1))
            parts.append(now[CELL].assign(source=name, n=n)[n > 0])
        return pd.concat(parts, ignore_index=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """By year and cause."""
        expected, causes = path.over_draws(self.observe(path).moments()[0]), pd.Index(self.names)
        sums = {
            name: pd.DataFrame(tallies, columns=causes.rename("cause"))
            .groupby(self.labels["year"])
            .sum()
            .stack()
            for name, tallies in (("observed", self.observed.astype(int)), ("expected", expected))
        }
        table = pd.DataFrame(sums).reset_index()
        return table.assign(
            residual=(table["observed"] - table["expected"]) / table["expected"] ** 0.5
        )
