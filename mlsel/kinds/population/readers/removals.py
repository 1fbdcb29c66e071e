"""What a table of removals has beside its animals: their hunt, its dates, and their reporting."""

from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from mlsel import limits
from mlsel.errors import InputError, listing
from mlsel.kinds.population.model.rate_keys import Estimated
from mlsel.tables import values
from mlsel.tables.dates import days_on
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.options import DayOfYear
from mlsel.tables.table import Source, Table

from .carcasses import REMOVED, read_carcasses
from .classes import ClassOptions
from .survey_days import YEAR, census_day

NAMES = ("hunt", "reported", "cv", "se")
ALL_YEAR = "all year"
_BULK = 0.05, 0.95  # of a hunt's dated animals, between which it is open
_LEEWAY = 30  # days
_DOUBLED = 1.5  # times the kill of the years around it
Share = Annotated[float, Field(gt=0, le=1)]


class RemovalKeys(ClassOptions):
    beyond_reading = ("reported", "cv")

    during: tuple[DayOfYear, DayOfYear] | Literal["all year"] | None = None
    reported: Annotated[
        Share | tuple[Share, ...] | Estimated | str, Field(union_mode="left_to_right")
    ] = 1.0
    cv: Annotated[float, Field(ge=0, le=2)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on and self.during:
            raise ValueError("give `on` or `during`, not both")
        return self


def _hunts(table: Table) -> np.ndarray:
    spelling = {label_key(text): text for text in reversed(table.texts("hunt"))}
    if len(spelling) > limits.TABLES:
        table.doubt(
            f"its {len(spelling)} hunts were taken as one. To keep up to {limits.TABLES} kinds of "
            "hunt apart, merge them with `recode`."
        )
        spelling = {}
    table.doubt_spellings("hunt")
    return table.recoded("hunt").map(lambda text: spelling.get(label_key(text), ""), object)


def _columns(keys: RemovalKeys, table: Table) -> dict[str, np.ndarray]:
    columns = {"hunt": _hunts(table)} if "hunt" in table else {}
    numeric = [name for name in NAMES[1:] if name in table]
    with table.unread():
        words = [name for name in numeric if not any(map(values.is_number, table.texts(name)))]
    table.release(*set(words) - set(table.options.columns))
    decimal = table.decimal(numeric := [name for name in numeric if name in table])
    given = {name: table.parse(name, partial(values.amount, decimal=decimal)) for name in numeric}
    if (reported := given.get("reported")) is not None:
        table.complain(
            "reported", ~((reported > 0) & (reported <= 1)), "not a share above 0. Write 80% as 0.8"
        )
        if keys.reported != 1 and not isinstance(keys.reported, str):
            raise InputError(
                f"{table.grid.name} has a column `reported`, and the study gives that key too. "
                "Remove the key, or `ignore` the column."
            )
        columns["reported"] = reported
    if "se" in given:
        table.need("n", ", though it has `se`")
        numbers = table.parse("n", partial(values.amount, decimal=table.decimal(["n"], whole=True)))
        columns["cv"] = given["se"] / np.maximum(numbers, 1)
    elif "cv" in given:
        table.complain("cv", given["cv"] > 2, "too large for a CV. Write 10% as 0.1")
        columns["cv"] = given["cv"]
    if "cv" in columns and np.isnan(columns["cv"][table.live]).any():
        table.note(f"Rows with no error have the CV of the key `cv`, {keys.cv:g}.")
        columns["cv"] = np.nan_to_num(columns["cv"], nan=keys.cv)
    return columns


def _with_seasons(
    keys: RemovalKeys, extent: Extent, table: Table, cells: pd.DataFrame
) -> pd.DataFrame:
    """With the days from the census on which each hunt ``opens`` and ``closes``, unless it is 0."""
    ordinal, cells, starts = (
        cells["ordinal"],
        cells.drop(columns="ordinal"),
        census_day(table, extent),
    )
    if keys.during == ALL_YEAR:
        return cells.assign(opens=0.0, closes=YEAR)
    if isinstance(keys.during, tuple) or keys.on:
        assert starts
        days = keys.during or (keys.on, keys.on)
        census, opens, closes = (
            days_on(np.array([2001.0]), str(day))[0] for day in (starts, *days)
        )
        opens, closes = (opens - census) % 365, (closes - census) % 365 + bool(keys.during)
        if closes < opens:
            raise InputError(
                f"{table.grid.name}: its season runs across the census day, {starts}. Give the "
                "parts before and after that as two [[removals]]."
            )
        since = ordinal - days_on(cells["year"].to_numpy(float), starts)
        astray = cells["n"][(since < opens - _LEEWAY) | (since > closes + _LEEWAY)].sum()
        if astray > (1 - np.ptp(_BULK)) * cells["n"].sum():
            table.doubt(
                f"{astray:,.0f} of its animals are dated outside the season that the study gives. "
                f"Correct `{'during' if keys.during else 'on'}`, or remove it to use the dates."
            )
        return cells.assign(opens=opens, closes=closes)
    if not starts or ordinal.isna().all():
        return cells
    days = ordinal - days_on(cells["year"].to_numpy(float), starts)
    cells = cells.assign(opens=0.0, closes=0.0)
    hunts = cells["hunt"] if "hunt" in cells else 0 * cells["opens"]
    for hunt in hunts[days.notna() & (cells["n"] > 0)].unique():
        dated = (hunts == hunt) & days.notna() & (cells["n"] > 0)
        ends = np.quantile(days[dated], _BULK, weights=cells["n"][dated], method="inverted_cdf")
        cells.loc[hunts == hunt, ["opens", "closes"]] = ends
        table.note(
            f"By its dates, the hunt{f' “{hunt}”' * bool(hunt)} lasts from {ends[0]:.0f} to "
            f"{ends[1]:.0f} days after the census. `during` gives another season."
        )
    return cells


def _name_gaps(rows: pd.DataFrame, ledger: Ledger) -> None:
    """A mistyped year leaves a gap, beside a year that has the kill of two."""
    kill = rows[rows["n"] > 0].groupby("year")["n"].sum()
    gaps = [year for year in range(*kill.index[[0, -1]]) if year not in kill] if len(kill) else []
    if gaps:
        ledger.notes.append(f"It lists no animal in {listing(gaps, 5)}, and so no harvest there.")
    for gap, year in ((gap, gap + side) for gap in gaps for side in (-1, 1)):
        around = kill.reindex([other for other in range(gap - 2, gap + 3) if other != year])
        if around.count() == len(around) - 1 and kill.get(year, 0) > _DOUBLED * around.mean():
            ledger.doubts.append(
                f"{gap} has no harvest, and {year} has {kill[year] / around.mean():.1f} times "
                f"that of the years around it. If some rows of {year} are of {gap}, correct them."
            )


def read_removals(
    source: Source, keys: RemovalKeys, extent: Extent, classes: tuple[int, int]
) -> tuple[pd.DataFrame, Ledger]:
    """A row that gives only a year is of the calendar year in which its season opens."""
    options = (
        keys.model_copy(update={"on": keys.during[0]}) if isinstance(keys.during, tuple) else keys
    )
    if isinstance(keys.reported, str):
        options = options.model_copy(
            update={"columns": {"reported": keys.reported, **keys.columns}}
        )
    sample = REMOVED._replace(
        names=NAMES, columns=partial(_columns, keys), timed=partial(_with_seasons, keys, extent)
    )
    rows, ledger = read_carcasses(source, options, extent, *classes, sample)
    if isinstance(keys.reported, tuple) and len(keys.reported) != (years := np.ptp(extent.years)):
        raise InputError(
            f"{ledger.source}: `reported` needs a share for each of the {years} survival years, "
            f"and has {len(keys.reported)}."
        )
    _name_gaps(rows, ledger)
    return rows, ledger
