"""Each animal's encounters, whatever table they came from, and the releases that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing
from mlsel.kinds.recapture.occasions import Occasions
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Table

from .letters import Letters, Setting
from .releases import (
    AREA_FOUND,
    DEAD_UNSEARCHED,
    FOUND_DEAD,
    LAST_DEAD,
    NEVER,
    STATE_FOUND,
    STATE_LEFT,
    Found,
    cleaned,
)


@dataclass(frozen=True)
class Marked:
    """A table that describes animals, with all that befell them.

    ``encounters`` has the columns of ``Letters.meanings``, and these.

    ========  =====================================================================================
    position  the row that describes the animal
    year      the occasion of a sighting, or the last one before a death
    lost      whether it was not released again
    ========  =====================================================================================
    """

    table: Table
    options: MarkOptions
    setting: Setting
    letters: Letters
    traits: pd.DataFrame  # by row
    tally: np.ndarray
    encounters: pd.DataFrame
    last_year: int  # of the sightings
    unsearched: np.ndarray | str = ""
    last_dead: int | None = None  # if deaths could be found
    dead_unsearched: np.ndarray | str = ""
    of_the_dead: MarkOptions | None = None  # the keys of their table, if it is another

    def joined(self, encounters: pd.DataFrame, **others: object) -> "Marked":
        together = pd.concat([self.encounters, encounters], ignore_index=True)
        return replace(self, encounters=together, **others)  # type: ignore[arg-type]

    @property
    def markings(self) -> pd.Series:
        """The occasion of each animal's marking, by position."""
        return self.encounters.groupby("position")["year"].min()

    def years_of(self, occasions: pd.Series) -> pd.Series:
        years = self._occasions(self.last_year).year_of(occasions.astype(np.int64))
        return pd.Series(years, occasions.index)

    def releases(self, used: Sequence[str], alive: bool = True) -> tuple[pd.DataFrame, Ledger]:
        """Unless any could be seen ``alive`` again, they take the form of recoveries."""
        every = self.encounters.sort_values(["position", "year", "dead", "lost"], kind="stable")
        rows = every.drop_duplicates(["position", "year", "dead"], keep="last")
        if repeats := len(every) - len(rows):
            within = "a year" if self.options.is_yearly else "an occasion"
            self.table.note(
                f"{counted(repeats, 'further sighting')} within {within} counted as one."
            )
        following, live = rows.shift(-1), ~rows["dead"].to_numpy()
        again = (following["position"] == rows["position"]).to_numpy()[live]
        rows, following = rows[live], following[live]
        position, year = rows["position"].to_numpy(), rows["year"].to_numpy(np.int64)
        n = self.tally[position] * (again | ~rows["lost"].to_numpy())
        if lost := int((self.tally[position] - n).sum()):
            self.table.note(f"{counted(lost, 'animal')} lost on capture, and not released again.")

        def of_next(name: str, otherwise: int | str) -> np.ndarray:
            return np.where(again, following[name], otherwise)

        def by_release(by_row: np.ndarray | str) -> np.ndarray | str:
            return by_row if isinstance(by_row, str) else by_row[position]

        marked = rows.groupby("position")["year"].transform("first").to_numpy(np.int64)
        more: dict[str, object] = {}
        if (rows["state"] != "").any():
            more |= {STATE_LEFT: rows["state"].to_numpy(), STATE_FOUND: of_next("state", "")}
        if (rows["area"] != "").any():
            more["area"] = rows["area"].to_numpy()
            more |= {AREA_FOUND: of_next("area", "")} if rows["area"].nunique() > 1 else {}
        if alive and self.last_dead is not None:
            more[FOUND_DEAD], more[LAST_DEAD] = of_next("dead", 0).astype(np.int64), self.last_dead
            more[DEAD_UNSEARCHED] = by_release(self.dead_unsearched)
        last_dead = NEVER if self.last_dead is None else self.last_dead
        years = self._occasions(max(self.last_year, last_dead + 1)).year_of
        found = Found(
            position,
            year,
            of_next("year", NEVER),
            n,
            since=years(year) - years(marked),
            new=year == marked,
            last_year=self.last_year if alive else last_dead,
            unsearched=by_release(self.unsearched if alive else self.dead_unsearched),
            more=more,
        )
        self._refuse_the_unseen(rows[year > marked])
        traits = self._with_ages(rows[year == marked])
        return cleaned(self.table, self.options, traits, found, used, not alive, self.of_the_dead)

    def _occasions(self, last: int) -> Occasions:
        first, options = int(self.encounters["year"].min()), self.options
        if not options.is_yearly and (options.listed_intervals or last) < last - 1:
            raise InputError(
                f"{self.table.grid.name} needs {counted(last - 1, 'interval')}, but `intervals` or "
                f"`dates` give {options.listed_intervals}. Add the rest."
            )
        return Occasions.of(options, first, last, self.setting.year_starts)

    def _with_ages(self, markings: pd.DataFrame) -> pd.DataFrame:
        told, traits = markings[markings["youngest"] >= 0], self.traits.copy()
        if len(told) and "age" in self.table:
            raise InputError(
                f"{self.table.grid.name} has ages, and so do the letters of `states`. Keep one."
            )
        for name in ("youngest", "oldest"):
            traits.loc[told["position"], name] = told[name].to_numpy(np.int64)
        return traits

    def _refuse_the_unseen(self, sightings: pd.DataFrame) -> None:
        if len(odd := sightings[sightings["state"].isin(self.letters.unseen)]):
            raise InputError(
                f"{self.table.grid.name}, row {listing(self.table.grid.rows[odd['position']], 5)}: "
                f"after its marking, the animal was seen in the state {odd['state'].iloc[0]}, "
                "which `unseen` lists. Correct one of them."
            )
