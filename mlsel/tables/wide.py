"""Tables with a column for each year, age, sex or area."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mlsel import limits
from mlsel.errors import InputError, quoted

from . import values
from .choices import UNDECIDED, Choice, Question
from .extent import Extent
from .grid import HeaderScore, header_key, label_key, tidy
from .options import TableOptions
from .table import Table

_TOTALS = {"total", "totals", "sum", "all", "grandtotal", "rowtotal", "allyears", "allages"}


def header_year(header: str) -> int | None:
    found = re.fullmatch(r"(?:x|y|year|yr)?[ _.]?([12][0-9]{3})(?:\.0)?", tidy(header).casefold())
    return int(found[1]) if found else values.split_year(tidy(header))


def years_across(table: Table) -> dict[int, int]:
    """The columns that are headed by a year, or by two."""
    years = columns_of(table, header_year)
    for position in years:
        if values.split_year(header := table.header(position)):
            try:
                years[position] = int(values.year(header, table.options.split_year))
            except values.BadValue as fault:
                choice = Choice({"split_year": UNDECIDED}, f"{quoted(header)} is {fault}")
                raise Question(f"{table.grid.name}: {choice.why}.", [choice]) from None
    return years


def header_age(header: str) -> tuple[float, float] | None:
    """``3``, ``Age 3``, ``3-5`` and ``10+``; or R's ``X3``, ``X3.5`` and ``X10.`` for them."""
    text = tidy(header).casefold()
    if renamed := re.fullmatch(r"(?:x|age[_.]?)([0-9]+)\.([0-9]*)", text):
        text = f"{renamed[1]}-{renamed[2]}" if renamed[2] else f"{renamed[1]}+"
    text = re.sub(r"^(x|ages?)[ _.]?", "", text).replace("plus", "+").replace("_", "")
    try:
        return values.age(text, ".", limits.AGE_CLASSES)
    except values.BadValue:
        return None


def area_key(header: str) -> str:
    """``Area 3``, and R's ``X3``, are area 3."""
    return re.sub(r"^(x(?=[0-9])|area[ _.]?)", "", label_key(header))


def header_area(header: str, options: TableOptions, extent: Extent) -> int | None:
    index = {label_key(area): i for i, area in enumerate(extent.areas or ())}
    for old, new in options.recode.get("area", {}).items():
        if label_key(new) in index:
            index[label_key(old)] = index[label_key(new)]
    index = {header_key(key): position for key, position in index.items()} | index
    spellings = (label_key(header), area_key(header), header_key(header))
    return next((index[key] for key in spellings if key in index), None)


def or_wide(named: HeaderScore) -> HeaderScore:
    """A run of years or ages marks a header too, after a corner that is no number."""

    def score(row: Sequence[str]) -> int:
        years = [year for cell in row[:100] if (year := header_year(cell))]
        if len(years) > 1 and set(np.diff(years)) in ({1}, {-1}):
            return named(row) + 1
        if not row or values.is_number(tidy(row[0])):
            return named(row)
        ages = [age[0] for cell in row[:12] if (age := header_age(cell))]
        cornered = not row[0].strip() and len(years) > 1 and min(np.diff(years)) > 0
        rising = len(ages) > 2 and not years and ages[:3] in ([0, 1, 2], [1, 2, 3])
        return named(row) + bool(cornered or rising)

    return score


def columns_of(table: Table, read: Callable[[str], Any]) -> dict[int, Any]:
    """The free columns whose headers can be read so."""
    found = {i: read(header) for i, header in table.free_columns().items()}
    return {i: key for i, key in found.items() if key is not None}


def take_corner(table: Table, name: str, columns: Mapping[int, Any]) -> None:
    """The labels down the side of a matrix need no header."""
    if name not in table and (corner := min(columns) - 1) >= 0 and table.is_free(corner):
        header = header_key(table.header(corner))
        if re.fullmatch(f"|x|unnamed0|rownames|.*(age.*year|year.*age).*|{name}.*", header):
            table.assign(name, corner)
            table.note(f"The labels down its side were read as the {name}.")


def refuse_strays(table: Table, columns: Mapping[int, Any], remedy: str) -> None:
    """A column of numbers whose header cannot be read would be lost."""
    free = table.free_columns()
    row_names = not table.is_free(1) and table.header(1) != ""  # as R writes them
    for position, column in enumerate(table.grid.columns):
        header = table.header(position)
        if position in columns or not any(text.strip()[:1].isdigit() for text in column.texts):
            continue
        if not header and table.is_free(position) and not (position == 0 and row_names):
            raise InputError(
                f"{table.grid.name}: column {position + 1} has numbers but no header. Give it one "
                '("Total" is passed over).'
            )
        if position in free and not is_total(header):
            raise InputError(
                f"{table.grid.name}: the header {quoted(header)} is {remedy}, or add ignore = "
                f"[{quoted(header)}]."
            )


def is_total(header: str) -> bool:
    return header_key(header) in _TOTALS
