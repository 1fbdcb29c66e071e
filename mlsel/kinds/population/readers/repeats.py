"""Aged animals that have several rows: teeth of one carcass, or a living animal in each year."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.errors import counted, listing, quoted
from mlsel.tables import identity
from mlsel.tables.choices import Choice, OtherKind, Question
from mlsel.tables.table import Table

_READINGS_APART = 2  # years, by which two readings of one animal's age may well differ
_MOSTLY_OLDER = 0.6  # of an animal's later years; rounding leaves some ages as they were


@dataclass(frozen=True)
class _Repeats:
    cells: pd.DataFrame  # a row for each of the table's
    animal: np.ndarray

    def _agree(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        year, sex, age = (self.cells[name].to_numpy() for name in ("year", "sex", "youngest"))
        passed = year[later] - year[earlier]
        gap = np.abs(age[later] - age[earlier] - passed)
        alike = (sex[later] == sex[earlier]) | (sex[later] == "U") | (sex[earlier] == "U")
        return np.asarray(alike & np.where(passed == 0, ~(gap > _READINGS_APART), gap == 0))

    @cached_property
    def _pairs(self) -> pd.DataFrame:
        year = self.cells["year"].fillna(0).to_numpy()
        later, earlier = identity.repeats(self.animal, year)
        # In place of the earlier row, any other of its year.
        order = np.lexsort((np.random.default_rng(0).random(len(year)), year))
        stranger = np.empty(len(year), dtype=np.int64)
        stranger[np.argsort(year, kind="stable")] = order
        return pd.DataFrame(
            {
                "row": later,
                "same_year": year[later] == year[earlier],
                "agree": self._agree(later, earlier),
                "by_chance": self._agree(later, stranger[earlier]),
            }
        )

    def of(self, same_year: bool) -> pd.DataFrame:
        return self._pairs[self._pairs["same_year"] == same_year]

    def are_clear(self, same_year: bool, plain: bool = False) -> bool:
        own = self.of(same_year)
        likely = own["agree"].mean() >= (identity.MOST if same_year else _MOSTLY_OLDER)
        chance = own["agree"].to_numpy(), own["by_chance"].to_numpy()
        return bool(likely and (plain or identity.beyond_chance(*chance)))


def _refuse_the_living(table: Table, column: str | int, found: _Repeats) -> None:
    header, rows = quoted(table.header(column)), table.grid.rows[found.of(False)["row"]]
    raise OtherKind(
        f"{table.grid.name}: the animals named under {header} come back a year older (row "
        f"{listing(np.sort(rows), 5)}), so they were alive. Give the table as [fates] if it says "
        f"which died, or else as [standing_ages]. If that column names no animals, add ignore = "
        f"[{header}]."
    )


def _question_repeats(table: Table, cells: pd.DataFrame, living: bool) -> None:
    for position, animal in identity.named_by_headers(table):
        found, header = _Repeats(cells, animal), quoted(table.header(position))
        older = found.are_clear(same_year=False)
        if older and not living:
            _refuse_the_living(table, position, found)
        if older or found.are_clear(same_year=True, plain=True):
            rows = np.sort(table.grid.rows[pd.concat(map(found.of, (True, False)))["row"]])
            why = "some animals seem to have several rows"
            raise Question(
                f"{table.grid.name}: {header} seems to name animals, and repeats in row "
                f"{listing(rows, 5)}. To count each once, add columns = {{ animal = {header} }}. "
                f"If every row is another animal, add ignore = [{header}].",
                [Choice({"columns": {"animal": table.header(position)}}, why)],
            )


def each_animal_once(table: Table, cells: pd.DataFrame, living: bool) -> pd.DataFrame:
    """An animal's rows of one year become one, whose ages span those of them all."""
    if "animal" not in table:
        _question_repeats(table, cells, living)
        return cells
    table.doubt_spellings("animal")
    found = _Repeats(cells, animal := identity.numbered(table, "animal"))
    if found.are_clear(same_year=False):
        if not living:
            _refuse_the_living(table, "animal", found)
        table.ledger.doubts.append(
            f"{counted(len(found.of(False)), 'row')} repeat an animal of an earlier year. Each "
            "year is taken as a new random sample, so the intervals are too narrow. If you know "
            "which of the animals died, [fates] uses them rightly."
        )
    alone = np.where(animal < 0, -1 - np.arange(len(animal)), animal)
    known = cells.assign(sex=cells["sex"].mask(cells["sex"] == "U"))
    own = known.groupby([alone, cells["year"].fillna(0)])
    table.complain(
        "animal",
        own["sex"].transform("nunique").to_numpy() > 1,
        "one animal, but of both sexes. Correct its sex, or its name",
    )
    merged = cells.assign(
        sex=own["sex"].transform("first").fillna("U"),
        area=own["area"].transform("max"),
        youngest=own["youngest"].transform("min"),
        oldest=own["oldest"].transform("max"),
    )
    table.set_aside(own.cumcount().to_numpy() > 0, "merged with another row of its animal")
    return merged
