"""A cleaned table of any design, in the one form that the models read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .occasions import Occasions
from .options import MarkOptions
from .paths import Paths
from .readers.joins import RECAPTURES
from .readers.releases import AREA_FOUND, DEAD_UNSEARCHED, FOUND_DEAD, LAST_DEAD, NEVER, searched

NEEDS_JOINT = (
    "it needs live and dead encounters of the same animals. Add live_dead = true under "
    "[recaptures], or an `animal` column to both tables."
)


@dataclass(frozen=True, eq=False)
class Sample:
    """Animals that are independent of those in any other table."""

    name: str
    table: pd.DataFrame  # as ``releases`` describes it
    occasions: Occasions

    @classmethod
    def of(
        cls, name: str, table: pd.DataFrame, options: MarkOptions, year_starts: str | None = None
    ) -> Self:
        last = int(_ends(_as_joint(name, table)).max())
        return cls(name, table, Occasions.of(options, table["year"].min(), last, year_starts))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """With the columns of live and dead encounters, and the ``end`` of each one's follow-up."""
        rows = _as_joint(self.name, self.table)
        return rows.assign(end=_ends(rows))

    def joint(self, rows: pd.DataFrame) -> pd.DataFrame:
        return _as_joint(self.name, rows)

    @property
    def is_joint(self) -> bool:
        return FOUND_DEAD in self.table

    @property
    def finds(self) -> str:
        return "live and dead encounters" if self.is_joint else self.name

    @property
    def follows_areas(self) -> bool:
        return AREA_FOUND in self.table

    @property
    def years(self) -> range:
        first = self.occasions.year_of(self.table["year"]).min()
        return range(first, self.occasions.steps["year"].max() + 1)

    def searched(self, rows: pd.DataFrame, dead: bool) -> np.ndarray:
        """(rows, steps) whether a death in each step could be found, or an animal at its end."""
        steps = self.occasions.steps
        if dead:
            sought = rows.assign(last_year=rows[LAST_DEAD], unsearched=rows[DEAD_UNSEARCHED])
            return searched(sought, steps["occasion"].to_numpy())
        return np.asarray(
            searched(rows, steps["occasion"].to_numpy() + 1) & steps["closes"].to_numpy()
        )


def model_of(sample: Sample, paths: Paths) -> str:
    """Its name, for the methods."""
    if len(paths.changes) > 1 or len(paths.moves) > 1:
        return "a multistate model (Brownie et al. 1993)"
    if sample.is_joint:
        return "Burnham's model (Burnham 1993)"
    if sample.name == RECAPTURES:
        return "the Cormack-Jolly-Seber model (Lebreton et al. 1992)"
    return "Seber's model (Seber 1970)"


def _as_joint(name: str, table: pd.DataFrame) -> pd.DataFrame:
    if LAST_DEAD in table:
        return table
    if name == RECAPTURES:
        return table.assign(**{FOUND_DEAD: 0, LAST_DEAD: NEVER, DEAD_UNSEARCHED: ""})
    of_the_dead = {
        FOUND_DEAD: 1 * (table["next_year"] != NEVER),
        LAST_DEAD: table["last_year"],
        DEAD_UNSEARCHED: table["unsearched"],
    }
    return table.assign(**of_the_dead, last_year=NEVER, unsearched="")


def _ends(rows: pd.DataFrame) -> np.ndarray:
    return np.maximum(rows["last_year"].to_numpy(), rows[LAST_DEAD].to_numpy() + 1)
