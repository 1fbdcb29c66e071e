"""Years that do not follow the calendar, and intervals that are numbered anew in each year."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from mlsel.errors import quoted
from mlsel.tables.choices import UNDECIDED, Choice, Question
from mlsel.tables.dates import read_year
from mlsel.tables.table import Table
from mlsel.tables.variables import VariableOptions

from .animals import number_animals, require

WITHIN = "within"  # in place of the month: an interval of the row's own year, from 1
MID_MONTH = 15


class Clock(VariableOptions):
    intervals_per_year: Annotated[int, Field(ge=1, le=366)] | None = None

    @property
    def restarts(self) -> bool:
        """Whether times start again in each row's year."""
        return self.intervals_per_year is not None


def first_month(year_starts: str | None) -> int:
    """From 1 to 13. A month belongs to the year that holds most of it."""
    month, day = map(int, (year_starts or "01-01").split("-"))
    return month + (day > MID_MONTH)


def in_survival_years(steps: pd.DataFrame, year_starts: str | None) -> pd.DataFrame:
    return steps.assign(year=steps["year"] - (steps["month"] < first_month(year_starts)))


def years_passed(table: Table, name: str, ends: np.ndarray) -> np.ndarray | None:
    """Where times restart, the intervals from year 0 to each row's year. Else None."""
    keys = table.options
    assert isinstance(keys, Clock)
    if not (keys.intervals_per_year and keys.restarts and "year" in table):
        return None
    require(table, "year")
    table.complain(
        name,
        ends > keys.intervals_per_year,
        f"past the {keys.intervals_per_year} intervals of a year. Correct it, or that number",
    )
    return read_year(table) * keys.intervals_per_year


def question_restarts(table: Table, name: str, first: np.ndarray, last: np.ndarray) -> None:
    """For animals whose spells overlap, but only between years."""
    if "year" not in table or "animal" not in table:
        return
    spells = {"animal": number_animals(table), "year": table.column("year").codes}
    rows = pd.DataFrame(spells | {"first": first, "last": last})[table.live].sort_values("first")
    overall, yearly = (
        (rows["first"] <= rows.groupby(by)["last"].shift()).sum() for by in ("animal", [*spells])
    )
    if overall > 2 * yearly:
        most = rows["last"].max()
        count = next((own for own in (12, 52, 53, 365, 366) if 0.6 * own < most <= own), UNDECIDED)
        raise Question(
            f"{table.grid.name}: the times under {quoted(table.header(name))} seem to start again "
            "in each row's year. If so, say how many make a year under [fates], as "
            "intervals_per_year = 12 for months.",
            [Choice({"intervals_per_year": count}, "the times seem to start again each year")],
        )


def by_own_year(table: Table, steps: pd.DataFrame) -> pd.DataFrame:
    """From intervals that are counted from year 0."""
    assert isinstance(table.options, Clock)
    year, within = divmod(steps.pop("interval") - 1, table.options.intervals_per_year or 1)
    return steps.assign(year=year, **{WITHIN: within + 1})


def on_a_clock(steps: pd.DataFrame, keys: Clock) -> pd.DataFrame:
    """For fates alone: by year and month, by year, or by interval."""
    if WITHIN not in steps:
        return in_survival_years(steps, keys.year_starts) if "month" in steps else steps
    within = steps.pop(WITHIN)
    if keys.intervals_per_year == 12:
        return steps.assign(month=(first_month(keys.year_starts) + within - 2) % 12 + 1)
    years = steps.pop("year")
    return steps.assign(interval=(years - years.min()) * (keys.intervals_per_year or 1) + within)
