"""What clearly changed, for whom and where. A report's sentences all rest on this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.inference.intervals import Z
from mlsel.kinds.population.model.formulas import CAUSES
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.posterior.likelihood import StateSpace

from . import estimable


class Change(NamedTuple):
    way: str  # "fell" or "rose"; empty if it is not clear
    row: pd.Series  # the clearest or the largest
    rows: pd.DataFrame  # all that go the same way


def way_of(row: Any, none: float = 0.0) -> str:
    """Empty unless the interval is all on one side."""
    return "fell" if row.upper < none else "rose" if row.lower > none else ""


def matching(table: pd.DataFrame, row: pd.Series, *names: str) -> pd.DataFrame:
    return table[(table[list(names)] == row[list(names)]).all(axis=1)]


def _removal_noise(chances: pd.DataFrame, data: CarcassCount) -> np.ndarray | float:
    """For each change, the SD that it would have from the binomial error of the removals alone.

    Removals are known, so their chance is the share that was taken. That varies from year to year
    even under a steady harvest, and leaves more or fewer animals for the other causes.
    """
    if not (isinstance(data, StateSpace) and data.model.removals):
        return 0.0
    sexes, numbers = len(data.sexes), data.model.removals.numbers[:, [0, -1]]
    taken = (numbers[..., :sexes] + numbers[..., -1:] / sexes)[..., None, None]
    shape = len(data.areas), len(data.years), sexes, len(data.stages), -1
    ends = chances["estimate"].to_numpy().reshape(shape)[:, [0, -1]]
    natural, removed = ends[..., :-1], ends[..., -1:]
    slopes = np.concatenate([natural / (1 - removed), np.ones_like(removed)], axis=-1)
    variances = slopes**2 * removed**2 * (1 - removed) / taken.clip(1)
    return np.sqrt(variances.sum(axis=1)).ravel()


def clear_changes(averaged: Mapping[str, pd.DataFrame], data: CarcassCount) -> pd.DataFrame:
    """The rows of cause_changes.csv whose interval, widened by that error, leaves out 0."""
    table = averaged["cause_changes"].assign(noise=_removal_noise(averaged[CAUSES], data))
    table = estimable.rates(table, data, averaged["stages"])
    change, noise = table["estimate"], table.pop("noise")
    reach = (change - table["lower"].where(change > 0, table["upper"])) * np.sign(change)
    return table[change.abs() > np.hypot(reach.clip(lower=0), Z * noise)]


@dataclass(frozen=True)
class Changes:
    data: CarcassCount
    averaged: Mapping[str, pd.DataFrame]
    typical: Mapping[str, pd.DataFrame]

    @property
    def covariates_at_play(self) -> list[str]:
        """Those of survival that differ between the first year and the last."""
        data = self.data
        used = {
            name for term in data.search.space.terms if not term.rate for name in term.variables
        }
        ends = {
            name: data.covariates[name].to_numpy().reshape(len(data.areas), -1)[:, [0, -1]]
            for name in data.covariates
            if name in used
        }
        return [name for name, values in ends.items() if np.ptp(values, axis=1).any()]

    def known(self, table: pd.DataFrame) -> pd.DataFrame:
        return estimable.rates(table, self.data, self.averaged["stages"]).dropna(subset="estimate")

    def latest(self, name: str) -> pd.DataFrame:
        """The typical rates of the last year that has any, in the areas whose data fix them."""
        table = self.known(self.typical[name])
        table = table[self.data.fixed_years[self.data.frame.locate(table)]]
        return table[table["year"] == table["year"].max()]

    @property
    def survival_was_free(self) -> bool:
        """Where no model lets survival change, the data were never asked."""
        return bool((self.known(self.averaged["changes"])["se"] > 1e-12).any())

    def of_survival(self) -> list[Change]:
        """From the first year to the last: any fall, and any rise."""
        table = self.known(self.averaged["changes"])
        ways = np.array([way_of(row) for row in table.itertuples()], dtype=str)
        return [
            Change(way, rows.loc[(rows["estimate"].abs() / rows["se"]).idxmax()], rows)
            for way in ("fell", "rose")
            if len(rows := table[ways == way])
        ]

    def of_a_cause(self) -> Change | None:
        """The largest, among the clear ones if there are any.

        When one cause takes more, the others are left with fewer to take.
        """
        if CAUSES not in self.averaged:
            return None
        clear = clear_changes(self.averaged, self.data)
        if (rows := clear if len(clear) else self.known(self.averaged["cause_changes"])).empty:
            return None
        row = rows.loc[rows["estimate"].abs().idxmax()]
        same = matching(rows[rows["estimate"] * row["estimate"] >= 0], row, "cause")
        return Change(way_of(row) * bool(len(clear)), row, same)

    def worst_year(self) -> Change | None:
        """A die-off, which typical years leave out. Its rows are all that dropped, in any year."""
        yearly = self.known(self.averaged["stages"])
        gaps = (self.typical["stages"]["lower"][yearly.index] - yearly["upper"]).dropna()
        if not (gaps > 0).any():
            return None
        row = yearly.loc[gaps.idxmax()]
        return Change("fell", row, yearly.loc[gaps.index[gaps > 0]])

    def fallen_areas(self, *years: int) -> pd.DataFrame:
        """The sizes in two years, of the areas whose last interval lies below their first."""
        table = self.averaged["abundance"].set_index("area")
        first, last = (table[table["year"] == year] for year in years)
        sizes = pd.DataFrame({"first": first["estimate"], "last": last["estimate"]})
        return sizes[last["upper"] < first["lower"]]

    def widest_gap(self, across: str) -> tuple[pd.Series, pd.Series] | None:
        """The clearest pair of areas, or of sexes, whose intervals of survival do not overlap."""
        within, pairs = ["stage", "sex" if across == "area" else "area"], []
        for _, rows in self.latest("stages").groupby(within, sort=False):
            low, high = rows.loc[rows["upper"].idxmin()], rows.loc[rows["lower"].idxmax()]
            if high["lower"] > low["upper"]:
                pairs.append(((high["lower"] - low["upper"]) / (high["se"] + low["se"]), low, high))
        return max(pairs, key=lambda pair: pair[0])[1:] if pairs else None
