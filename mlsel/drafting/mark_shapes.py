"""Whether a table holds recaptures or recoveries of marked animals."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.known_fate.intervals import HISTORY
from mlsel.kinds.known_fate.mark import parse_inp
from mlsel.kinds.recapture.keys import RECAPTURES, RECOVERIES
from mlsel.kinds.recapture.readers.histories import occasion_columns
from mlsel.kinds.recapture.readers.m_arrays import is_m_array
from mlsel.kinds.recapture.readers.opening import holds_matrices
from mlsel.tables import identity, wide
from mlsel.tables.grid import header_key, label_key
from mlsel.tables.table import Table

_FLAGS = {"0", "1", "true", "false", "yes", "no"}
_OF_OTHER_TABLES = {"fate", "died", "deaths", "atrisk", "total", "count", "status", "entry"}
_MISTYPED = 0.1  # of known-fate histories, at most
_SEEN_AGAIN = 0.05  # of the animals in a list of sightings, at least


def _of_histories(texts: Collection[str]) -> str:
    if len(odd := [text for text in texts if not HISTORY.fullmatch(text)]) <= max(
        1, _MISTYPED * len(texts)
    ):
        return "fates"
    once = all(len(text) % 2 == 0 and text[::2].count("1") == 1 for text in texts)
    return RECOVERIES if once and odd else RECAPTURES


def section_of_inp(path: Path) -> str:
    with suppress(InputError):
        if holds_matrices(path):
            return RECOVERIES
        if (inp := parse_inp(path, None, any_history=True)).form == "history":
            return _of_histories({record.fields[0] for record in inp.records})
    return "fates"


def section_of(table: Table) -> str:
    """Where the table's shape leaves no doubt; else nothing."""
    if "ch" in table:
        return _of_histories(table.texts("ch"))
    if {"yearmarked", "yearfound"} <= set(map(header_key, table.grid.headers)):
        return RECOVERIES
    if is_m_array(table):
        # Only the dead are found in the year of their release.
        columns = wide.columns_of(table, wide.header_year)
        year = table.column("year" if "year" in table else 0).map(label_key, object)
        at_once = any(
            (
                table.column(i).map(lambda t: t[:1] in set("123456789"), bool) & (year == str(own))
            ).any()
            for i, own in columns.items()
        )
        return RECOVERIES if at_once else RECAPTURES
    flags = {label_key(text) for i in occasion_columns(table) for text in table.written(i)}
    by_age = "age" in table and len(table.texts("age")) > max(2, table.live.sum() / 3)
    return RECAPTURES * bool(flags and flags <= _FLAGS and not by_age)


def lists_sightings(table: Table) -> bool:
    """Whether named animals come up in several years, with nothing said of their fate."""
    clock = next((name for name in ("year", "date") if name in table), None)
    if not clock or _OF_OTHER_TABLES & set(map(header_key, table.grid.headers)):
        return False
    for position, header in enumerate(table.grid.headers):
        if identity.header_names_animals(header):
            rows = pd.DataFrame(
                {"animal": identity.numbered(table, position), "when": table.column(clock).codes}
            )
            times = rows[rows["animal"] >= 0].groupby("animal")["when"].nunique()
            if len(times) > 2 and (times > 1).mean() > _SEEN_AGAIN:
                return True
    return False
