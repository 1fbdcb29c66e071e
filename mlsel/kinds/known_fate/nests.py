"""Nests, which are visited now and then, so that a failure is known only to lie between visits."""

from datetime import date

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted
from mlsel.tables import values
from mlsel.tables.dates import census_years, holds_day_numbers, read_days
from mlsel.tables.table import Table

from .animals import (
    ALIVE,
    DEAD,
    MISSING,
    each_interval,
    fate_column,
    read_fate,
    refuse_overlaps,
    require,
    require_fates,
)

VISITS = ("first_found", "last_present", "last_checked")
NEST_AGE = "nest_age"
AGES = ("age_day1", "age_found")  # as RMark has them
_SEASONS_APART = 30  # days with no nest
_NEST_FATES = {
    **dict.fromkeys(("0", "hatched", "fledged", "success", "successful", "active"), ALIVE),
    **dict.fromkeys(("1", "failed", "failure", "depredated", "predated", "destroyed"), DEAD),
}


def _longest_pause(found: np.ndarray, checked: np.ndarray) -> tuple[int, int]:
    """The first day of the year, from 0, and the length of the longest time with no nest."""
    spells = np.unique(np.column_stack([found, np.fmax(found, checked)]).astype(int), axis=0)
    busy = np.zeros(365, dtype=bool)
    for first, last in spells.tolist():
        busy[np.arange(first, min(last, first + 365) + 1) % 365] = True
    days = np.flatnonzero(busy)
    pauses = np.diff(days, append=days[0] + 365) - 1
    return int(days[pauses.argmax()] + 1) % 365, int(pauses.max())


def _season_start(table: Table, found: np.ndarray, checked: np.ndarray) -> str:
    """1 January, unless the season runs across it; then the first of a month with no nest."""
    new_year = np.array([date(int(y), 1, 1).toordinal() for y in census_years(found, None)])
    first, length = _longest_pause(found - new_year, checked - new_year)
    if length < _SEASONS_APART:
        table.ledger.doubts.append(
            "nests were followed all year round, and each season was taken to start on 1 January. "
            'If yours starts on another day, give it under [fates], as year_starts = "07-01".'
        )
    if length < _SEASONS_APART or first == 0 or first + length >= 365:
        return "01-01"
    return date.fromordinal(date(2001, 1, 1).toordinal() + first + length).strftime("%m-01")


def _doubt_days_of_the_year(table: Table, found: np.ndarray, checked: np.ndarray) -> None:
    if np.nanmax(np.fmax(found, checked)) <= 366 + 60 and found.min() < 60 and found.max() > 300:
        first, length = _longest_pause(found - 1, checked - 1)
        if length > 2 * _SEASONS_APART and 0 < first < 365 - length:
            table.ledger.doubts.append(
                f"no nest was followed from day {first + 1} to day {first + length}. If the season "
                "runs across New Year, a trend is reversed: add 365 to the days after it."
            )


def _read_visits(table: Table) -> tuple[list[np.ndarray], np.ndarray]:
    """The days of each nest's season, and those from one season to the next."""
    numbered = holds_day_numbers(table, *VISITS)
    if numbered:
        days = [table.parse(name, lambda text: values.whole_number(text, ".")) for name in VISITS]
    else:
        days = read_days(table, *VISITS)
    table.problems.raise_any()
    found, checked = days[0][table.live], np.fmax(*days[1:])[table.live]
    if numbered:
        if len(found):
            _doubt_days_of_the_year(table, found, checked)
        years = table.column("year").codes if "year" in table else np.zeros(len(table.live))
        return days, 1e6 * years
    start = table.options.year_starts
    if not start:
        start = _season_start(table, found, checked) if len(found) else "01-01"
        table.note(f"Day 1 is {start} in each year; `year_starts` names another day.")
    # Seasons are laid over each other, as they are for MARK.
    firsts = [
        np.nan if np.isnan(year) else date.fromisoformat(f"{year:04.0f}-{start}").toordinal()
        for year in census_years(days[0], start)
    ]
    return [day - firsts + 1 for day in days], np.array(firsts)


def nest_ages(table: Table, steps: pd.DataFrame) -> pd.Series:
    """On the first day of each step. A nest with no age is left out."""
    if not any(name in table for name in AGES):
        table.need("age_found", ' or "age_day1", from which nest_age is built')
    on_day_1 = "age_day1" in table and holds_day_numbers(table, *VISITS)
    if not on_day_1 and "age_found" not in table:
        raise InputError(
            f"{table.grid.name} has dates, so it does not say which day AgeDay1 is of. Give each "
            "nest's age when it was found, as age_found."
        )
    name = AGES[not on_day_1]
    given = table.parse(name, lambda text: values.number(text, table.options.decimal or "."))
    table.leave_out(table.is_blank(name), f"no {name}")
    found = steps.groupby("position")["interval"].transform("min")
    ages = given[steps["position"]] + steps["interval"] - (1 if on_day_1 else found)
    unborn = np.isin(np.arange(len(given)), steps["position"][ages < 0])
    table.complain(name, unborn, "makes the nest's age negative when it was found. Correct it")
    return pd.Series(ages)


def from_nests(table: Table) -> pd.DataFrame:
    """Interval d runs from day d to the next. A failure is one row, with a ``span`` of days."""
    name = fate_column(table)
    require(table, *VISITS[:2])
    table.need("last_checked")
    fate, ((found, present, checked), season) = read_fate(table, _NEST_FATES), _read_visits(table)
    failed = fate == DEAD
    require_fates(table, fate)
    table.complain(
        "last_present",
        present < found,
        "before it was found. Correct one of them or, after New Year, add 365 to a day's number",
    )
    table.complain("last_checked", checked < present, "before it was last present. Correct one")
    table.complain(
        "last_checked",
        failed & table.is_blank("last_checked"),
        "blank. Keep the row, and give the day on which it was found to have failed",
    )
    table.complain(
        name,
        failed & (checked == present),
        "a failure, but the nest was present when last checked. Correct its days or, if 1 means "
        f'success, add recode = {{ {name} = {{ "0" = "dead", "1" = "alive" }} }}',
    )
    # Nests are often numbered anew in each area.
    season = season + (1e9 * table.column("area").codes if "area" in table else 0)
    refuse_overlaps(table, season + found + 0.5, season + present, np.zeros(len(fate), dtype=bool))
    table.problems.raise_any()
    if unknown := int((table.live & (fate == MISSING)).sum()):
        table.note(f"Of unknown fate, and censored when last present: {unknown:,}.")
    table.leave_out(~failed & (present == found), "followed for no day")
    if late := int((table.live & (fate == ALIVE) & (checked > present)).sum()):
        table.note(f"{counted(late, 'nest')} that did not fail counted only until last present.")
    table.note(
        "Its intervals are days. The Kaplan-Meier table alone puts each failure midway between "
        "its two visits."
    )
    position, day = each_interval(table, found, present - 1, "days")
    lost = np.flatnonzero(table.live & failed)
    lived = {"position": position, "interval": day, "span": 1, "died": 0}
    died = {"position": lost, "interval": present[lost], "span": (checked - present)[lost]}
    return pd.concat(
        [pd.DataFrame(lived), pd.DataFrame(died | {"died": 1})], ignore_index=True
    ).astype(np.int64)


def each_day(fates: pd.DataFrame) -> pd.DataFrame:
    """A row for each day of each row's span, under the index of that row."""
    if "span" not in fates:
        return fates
    days = fates.loc[fates.index.repeat(fates["span"])]
    passed = days.groupby(level=0).cumcount().to_numpy()
    return days.assign(**{n: days[n] + passed for n in ("interval", NEST_AGE) if n in days})
