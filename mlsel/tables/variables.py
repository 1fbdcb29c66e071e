"""Columns that a formula names: each a number or a category."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from mlsel.errors import counted

from . import values
from .grid import label_key
from .ledger import Ledger
from .options import Labels, TableOptions
from .table import Source, Table, header_score, read_grid


class VariableOptions(TableOptions):
    categories: Labels = ()  # columns of labels that look like numbers


def read_variable(table: Table, name: str, category: bool | None = None) -> pd.Series:
    """Floats or labels; NaN where blank. Unless told, it holds labels only if none is a number."""
    table.need(name, ", which the study uses")
    column = table.recoded(name)
    texts = [column.texts[code] for code in pd.unique(column.codes[table.live])]
    remedy = (
        "not a number, as others in its column are. Correct it, declare it in `missing`, or, if "
        "the column holds labels, list it in `categories`"
        if category is None
        else f"not a number. Correct it, or `recode` the labels to numbers and use factor({name})"
    )
    if category is None:
        category = not any(map(values.is_number, texts))
    if category:
        table.doubt_spellings(name)
        spelling = {label_key(text): text for text in reversed(texts) if text}
        return pd.Series(column.map(lambda text: spelling.get(label_key(text)), object))
    decimal = table.decimal([name])

    def number(text: str) -> float:
        if not values.is_number(text):
            raise values.BadValue(remedy)
        return values.number(text, decimal)

    numbers = table.parse(name, number).astype(float)
    table.refuse_sentinels(name, numbers, np.zeros(len(numbers)))
    coded = column.map(lambda text: bool(re.fullmatch("-9+", text)), bool)
    others = numbers[table.live & ~coded & ~np.isnan(numbers)]
    if len(others):
        table.complain(
            name,
            coded & ((others.min() >= 0) | (numbers < 3 * others.min())),
            "looks like a code for a missing value. Declare it with missing = [...], or end it "
            "with .0 if it is a true number",
        )
    return pd.Series(numbers)


def read_variables(table: Table, names: Iterable[str], categories: Collection[str]) -> pd.DataFrame:
    """A row that lacks any of them is left out, so that every model sees the same rows."""
    found = {name: read_variable(table, name, name in categories or None) for name in names}
    for name in found:
        table.leave_out(table.is_blank(name), f"no {name}")
    return pd.DataFrame(found, index=range(len(table.live)))


def read_rows(
    source: Source, options: VariableOptions, names: Collection[str]
) -> tuple[pd.DataFrame, Ledger]:
    """The named columns, with the number of each row as the index."""
    table = Table(read_grid(source, options, header_score(names, options), "data"), options, names)
    table.set_aside_other_rows(list(names))
    frame = read_variables(table, names, options.categories).set_axis(table.grid.rows)[table.live]
    return frame, table.close(counted(len(frame), "observation"))
