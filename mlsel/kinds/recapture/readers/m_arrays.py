"""M-arrays: a row for each year's releases, and a column for each year of the next encounter."""

import re

import numpy as np

from mlsel.errors import InputError, listing
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.tables import wide
from mlsel.tables.dates import read_year
from mlsel.tables.table import Table

from .opening import check_years, read_tally
from .releases import FILL_IN, NEVER, UNSAID, Found, years_text

NAMES = ("released", "never")


def is_m_array(table: Table) -> bool:
    return any(name in table for name in NAMES) and bool(wide.columns_of(table, wide.header_year))


def from_m_array(table: Table, options: MarkOptions, dead: bool) -> Found:
    if not options.is_yearly or options.states or options.live_dead:
        raise InputError(
            f"{table.grid.name} is an m-array, which has no states, no deaths among recaptures and "
            "no intervals but years. Give the animals' histories, or remove those keys."
        )
    columns = wide.years_across(table)
    years = np.array(list(columns.values()))
    if len(set(years)) < len(years):
        raise InputError(f"{table.grid.name} has two columns for one year. Add them together.")
    if "year_marked" in table:
        table.assign("year", table.position["year_marked"])
    wide.take_corner(table, "year", columns)
    table.need("year", ", for the year of release")
    if "n" in table:
        raise InputError(
            f"{table.grid.name} is an m-array, in which {table.header('n')} has no part. Remove "
            "that column, or list it in `ignore`."
        )
    wide.refuse_strays(table, columns, "not a year. Correct it")
    year = read_year(table)
    table.complain("year", table.is_blank("year"), f"no year. {FILL_IN}")
    possible = years >= year[:, None] + (not dead)
    counts = np.column_stack([read_tally(table, position) for position in columns])
    for i, position in enumerate(columns):
        when = "before" if dead else "in or before"
        early = (counts[:, i] > 0) & ~possible[:, i] & ~np.isnan(year)
        table.complain(position, early, f"found {when} the year of release. Move it to its year")
        marked = table.column(position).map(
            lambda text: bool(re.search("[a-z?]", text, re.I)), bool
        )
        table.complain(
            position,
            marked & table.is_blank(position) & possible[:, i],
            "no number. Write 0, and list a year with no search in `no_search`",
        )
    blank = np.isnan(counts) & possible & table.live[:, None]
    if len(empty := years[blank.any(axis=0) & np.isnan(counts[table.live]).all(axis=0)]):
        if not options.no_search:
            table.ledger.doubts.append(
                f"its columns for {listing(empty)} are empty, and were read as 0. List any year "
                "that had no search in `no_search`."
            )
    elif blank.any():
        table.note("Its blank cells were read as 0.")
    counts = np.nan_to_num(counts)
    never = read_tally(table, "never") if "never" in table else None
    if "released" in table:
        rest = read_tally(table, "released") - counts.sum(axis=1)
        table.complain("released", rest < 0, "fewer than were found again. Correct the row")
        if never is not None:
            wrong = (rest != never) & ~np.isnan(rest + never)
            table.complain("never", wrong, "the row does not add up to `released`. Correct it")
        never = rest
    assert never is not None
    last = int(years.max())
    table.complain("year", year > last, "after the last column's year. Correct it")
    table.problems.raise_any()
    first = int(year[table.live].min(initial=last))
    check_years(table, options, first, last)
    skipped = years_text(set(range(first + (not dead), last)) - set(years))
    if skipped:
        table.note(f"It has no column for {skipped}, which were read as years with no search.")
    counts = np.nan_to_num(np.column_stack([counts, never]))
    table.weigh(counts.sum(axis=1), "releases")
    rows, when_found = np.nonzero(counts * table.live[:, None])
    return Found(
        rows,
        year[rows],
        np.append(years, NEVER)[when_found],
        counts[rows, when_found],
        since=0 * rows,
        new=np.full(len(rows), 1 if dead else UNSAID),
        last_year=last,
        unsearched=skipped,
    )
