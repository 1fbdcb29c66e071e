"""Dates, in one column or in three, and the census years to which they belong."""

import calendar
from contextlib import suppress
from datetime import date, timedelta
from functools import partial

import numpy as np

from mlsel.errors import InputError, quoted

from . import values
from .table import Table

EPOCH = date(1970, 1, 1).toordinal()
# Below 1970's serial, a number is as likely to be R's count of days from 1970.
_SERIALS_FROM = 25569
_LONGEST_MONTH = 31


def part_names(name: str) -> tuple[str, str, str]:
    """The columns that may stand for a date."""
    prefix = "" if name == "date" else f"{name}_"
    return f"{prefix}year", f"{prefix}month", f"{prefix}day"


def has_date(table: Table, name: str) -> bool:
    return name in table or all(part in table for part in part_names(name))


def holds_day_numbers(table: Table, *names: str) -> bool:
    """Whether the columns count days, or other steps, from some start of their own."""
    if not all(name in table for name in names):
        return False
    texts = [text for name in names for text in table.texts(name)]
    counts = [t for t in texts if values.is_number(t) and not values.is_date(t)]
    return 2 * len(counts) > len(texts) and not _holds_serials(texts)


def _holds_serials(texts: list[str]) -> bool:
    return max(map(values.serial, texts), default=0) >= _SERIALS_FROM


def read_days(table: Table, *names: str) -> list[np.ndarray]:
    """Dates as ordinal days. The columns share one order of day and month."""
    texts = [text for name in names if name in table for text in table.texts(name)]
    order: str | None = table.options.date_order
    if order is None:
        proven = values.date_orders(texts)
        order = proven.pop() if len(proven) == 1 else None
    if serials := _holds_serials(texts):
        example = next(text for text in texts if values.serial(text))
        table.note(
            f"Numbers were read as Excel's dates: {quoted(example)} is "
            f"{values.day(example, order, serials)}."
        )

    if short := next(filter(values.has_short_year, texts), None):
        with suppress(values.BadValue):
            table.note(f"Its years have two digits: {quoted(short)} is {values.day(short, order)}.")

    def ordinal(text: str) -> float:
        return float(values.day(text, order, serials).toordinal())

    return [table.parse(n, ordinal) if n in table else _whole_dates(table, n) for n in names]


def is_undated(table: Table, name: str) -> np.ndarray:
    return np.all([table.is_blank(n) for n in ([name] if name in table else part_names(name))], 0)


def _whole_dates(table: Table, name: str) -> np.ndarray:
    for part in part_names(name):
        rows = table.is_blank(part) & ~is_undated(table, name)
        table.complain(part, rows, "blank. Fill it in, if need be with your best estimate")
    return _from_parts(table, name)[0]


def read_year(table: Table, name: str = "year") -> np.ndarray:
    """As it is written."""
    return table.parse(name, partial(values.year, split=table.options.split_year))


def _from_parts(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day that each row allows, since a month or day may be blank."""
    names, parsers = part_names(name), (values.year, values.month, values.day_of_month)
    parts = [
        table.parse(part, parser) if part in table else np.zeros(len(table.live))
        for part, parser in zip(names, parsers, strict=True)
    ]
    distinct, inverse = np.unique(
        np.nan_to_num(np.column_stack(parts)).astype(int), axis=0, return_inverse=True
    )
    spans, impossible = np.full((len(distinct), 2), np.nan), np.zeros(len(distinct), dtype=bool)
    for i, (year, month, day) in enumerate(distinct.tolist()):
        length = calendar.monthrange(year or 2000, month or 12)[1]
        impossible[i] = day > length
        if year and not impossible[i]:
            first, last = date(year, month or 1, day or 1), date(year, month or 12, day or length)
            spans[i] = first.toordinal(), last.toordinal()
    if impossible.any():
        table.complain(names[2], impossible[inverse], "past the end of its month. Correct it")
    return spans[inverse, 0], spans[inverse, 1]


def is_dated(table: Table, year_starts: str | None) -> bool:
    """Whether `date` gives the year."""
    named = table.options.columns
    prefers_date = "year" not in named and bool(
        "date" in named or year_starts or table.options.year_starts
    )
    return "date" in table and ("year" not in table or prefers_date)


def census_years(days: np.ndarray, year_starts: str | None, lead: int = 0) -> np.ndarray:
    """The year of the last census day up to ``lead`` days on."""
    distinct, inverse = np.unique(days, return_inverse=True)

    def census_year(ordinal: float) -> float:
        day = date.fromordinal(int(ordinal)) + timedelta(
            lead if year_starts and ordinal < 3e6 else 0
        )
        return day.year - (day.strftime("%m-%d") < (year_starts or ""))

    return np.array([np.nan if np.isnan(day) else census_year(day) for day in distinct])[inverse]


def days_on(years: np.ndarray, day: str) -> np.ndarray:
    """The ordinal of one day, such as "05-01", in each of these years."""
    distinct, inverse = np.unique(years, return_inverse=True)
    month, number = map(int, day.split("-"))
    days = [date(int(y), month, number).toordinal() if 0 < y < 9999 else np.nan for y in distinct]
    return np.array(days, dtype=float)[inverse]


def stated_day(table: Table, year_starts: str | None) -> str | None:
    """The key `on`."""
    on: str | None = getattr(table.options, "on", None)
    if on and not (table.options.year_starts or year_starts):
        raise InputError(
            f'{table.grid.name}: on = "{on}" needs the day of the census. Give it under '
            '[population], as year_starts = "05-01".'
        )
    return on


def read_years(
    table: Table, year_starts: str | None, lead: int = 0, needed: bool = False
) -> np.ndarray:
    return read_times(table, year_starts, lead, needed)[0]


def read_times(
    table: Table, year_starts: str | None, lead: int = 0, needed: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's census year; and its ordinal day, where that and the census day are known.

    A `year` is the calendar's if it has a month, or a day by `on`. A row that cannot be placed is
    left out, unless every row is ``needed``.
    """
    year_starts = table.options.year_starts or year_starts
    years_of = partial(census_years, year_starts=year_starts, lead=lead)
    on, unknown = stated_day(table, year_starts), np.full(len(table.live), np.nan)
    if is_dated(table, year_starts):
        days = read_days(table, "date")[0]
        if on and "year" in table:
            days = np.where(np.isnan(days), days_on(read_year(table), on), days)
        if not year_starts:
            table.ledger.doubts.append(
                "its dates were read as calendar years, as if the census were on 1 January. Give "
                'the census day under [population], as year_starts = "05-01".'
            )
        return years_of(days), days if year_starts else unknown
    if not year_starts or "month" not in table or any(map(values.split_year, table.texts("year"))):
        years = read_year(table)
        return (years_of(days := days_on(years, on)), days) if on else (years, unknown)
    earliest, latest = _from_parts(table, "date")
    if on:
        whole_year = latest - earliest > _LONGEST_MONTH
        stated = days_on(census_years(earliest, None), on)
        earliest, latest = (np.where(whole_year, stated, days) for days in (earliest, latest))
    first, last = years_of(earliest), years_of(latest)
    if needed:
        table.complain("month", first < last, "needed to place it in a year. Give your best guess")
    table.leave_out(
        (first < last) & (not needed), "its month or day is needed to place it in a year"
    )
    month = quoted(table.header("month"))
    if "day" in table or "month" in table.options.columns:
        table.note(
            f"Its years were read as calendar years, and placed by their months around "
            f"{year_starts}. If they are census years already, add ignore = [{month}]."
        )
    else:  # a month alone may be only a remark, beside a census year
        table.ledger.doubts.append(
            f"its years were read as calendar years, and placed by their months around "
            f"{year_starts}. If so, add columns = {{ month = {month} }}; if they are census "
            f"years already, add ignore = [{month}]."
        )
    return first, np.where(latest - earliest > _LONGEST_MONTH, np.nan, (earliest + latest) // 2)
