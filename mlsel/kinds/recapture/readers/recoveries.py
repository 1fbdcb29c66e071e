"""Recoveries of dead marked animals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.tables.dates import read_year
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source, Table
from mlsel.tables.unused import doubt_unused

from . import histories, m_arrays
from .histories import NO_SEARCH, SEEN
from .letters import Letters, Setting
from .opening import last_year, open_marks, read_tally
from .releases import FILL_IN, NEVER, STATE_LEFT, Found, cleaned, read_traits, years_text

NAMES = (
    *(
        "year_marked",
        "year_found",
        "ch",
        "animal",
        "year",
        "date",
        "area",
        "sex",
        "age",
        "n",
        "freq",
    ),
    *m_arrays.NAMES,
)
UNUSED = {
    r"(.* )?(alive|dead|fate|status|condition)( .*)?": "every animal that was found was taken to "
    "be dead. Leave year_found blank for one that was only found alive"
}


def read_recoveries(
    source: Source,
    options: MarkOptions,
    areas: tuple[str, ...] | None = None,
    used: Sequence[str] = (),
) -> tuple[pd.DataFrame, Ledger]:
    """The releases, as ``releases`` describes them, with each individual covariate in ``used``."""
    setting = Setting(areas)
    return from_table(open_recoveries(source, options, setting, used), options, setting, used)


def open_recoveries(
    source: Source, options: MarkOptions, setting: Setting, used: Sequence[str]
) -> Table:
    if options.live_dead or options.unseen or options.states:
        key = next(key for key in ("live_dead", "unseen", "states") if getattr(options, key))
        raise InputError(
            f"[recoveries] cannot take `{key}`. Move it, with the file, to [recaptures]."
        )
    names = (*NAMES, "occasion", *["state"] * bool(setting.states))
    return open_marks(source, options, names, used, setting.areas, "recoveries")


def names_its_deaths(table: Table) -> bool:
    """Whether it has a row for each animal, with its name and the time of its death."""
    timed = any(name in table for name in ("year_found", "year", "date", "occasion"))
    return timed and "animal" in table and "ch" not in table


def from_table(
    table: Table,
    options: MarkOptions,
    setting: Setting,
    used: Sequence[str],
    is_remainder: bool = False,
) -> tuple[pd.DataFrame, Ledger]:
    table.release(*(name for name in ("date", "occasion") if name not in used))
    traits = read_traits(table, setting.areas)
    if m_arrays.is_m_array(table):
        found = m_arrays.from_m_array(table, options, dead=True)
    else:
        tally = np.nan_to_num(read_tally(table))
        table.problems.raise_any()
        table.weigh(tally, "animals")
        table.set_aside(tally == 0, "a tally of 0")
        histories.refuse_repeats(table)
        wide = "year_marked" not in table and histories.occasion_columns(table, options)
        shape = _from_pairs if "ch" in table else _from_columns if wide else _from_years
        found = shape(table, options, tally)
    if "state" in table and setting.states:
        state = table.labels("state", setting.states, "not one of the study's states. Correct it")
        table.complain("state", table.is_blank("state"), f"no state at marking. {FILL_IN}")
        found = replace(found, more={STATE_LEFT: np.array(setting.states)[state[found.position]]})
    doubt_unused(table, UNUSED)
    found = replace(found, is_remainder=is_remainder)
    return cleaned(table, options, traits, found, used, dead=True)


def _released_once(
    table: Table,
    marked: np.ndarray,
    died: np.ndarray,
    tally: np.ndarray,
    last: int,
    unsearched: np.ndarray,
) -> Found:
    table.problems.raise_any()
    rows = np.flatnonzero(table.live)
    ones = np.ones(len(rows), dtype=np.int64)
    return Found(
        rows, marked[rows], died[rows], tally[rows], 0 * ones, ones, last, unsearched[rows]
    )


def _from_years(table: Table, options: MarkOptions, tally: np.ndarray) -> Found:
    if not options.is_yearly:
        raise InputError(f"{table.grid.name} names its years. Remove `intervals` or `dates`.")
    joined = (
        '. If it holds only the animals that were found, add marked = "...", the table of all that '
        "were marked, and name the column that links them as `animal` in both"
    )
    table.need("year_marked", f' or "ch"{joined}')
    died, last = years_found(table, options)
    none, marked = np.full(len(tally), "", dtype=object), read_year(table, "year_marked")
    return _released_once(table, marked, np.nan_to_num(died, nan=NEVER), tally, last, none)


def years_found(table: Table, options: MarkOptions) -> tuple[np.ndarray, int]:
    """NaN for an animal that never was; and the last year of the search."""
    table.need("year_found", ", for the survival year of death")
    years = {name: read_year(table, name) for name in ("year_marked", "year_found")}
    marked, died = years.values()
    table.complain("year_marked", table.is_blank("year_marked"), f"no year. {FILL_IN}")
    table.complain("year_found", died < marked, "before the year of marking. Correct one of them")
    table.complain(
        "year_found",
        table.column("year_found").map(lambda t: t.casefold() in ("?", "unk", "unknown"), bool),
        "unclear. Leave it blank if the animal was never found, or else give your best estimate",
    )
    return died, last_year(table, options, years)


def _from_columns(table: Table, options: MarkOptions, tally: np.ndarray) -> Found:
    """A column for each occasion: 1 at marking, and 1 at the occasion that follows the death."""
    own = histories.from_columns(table, options, Letters.of(options, Setting(), "recoveries"))
    ones, years = own.codes == SEEN, own.first_year + np.arange(own.codes.shape[1])
    table.complain(
        own.column,
        ones.sum(axis=1) > 2,
        "the row has over two 1s. Write 1 at marking, and 1 at the occasion after the death. "
        "Animals that were seen alive belong under [recaptures]",
    )
    table.leave_out(~ones.any(axis=1), "never marked")
    marked, latest = years[ones.argmax(axis=1)], (ones * years).max(axis=1)
    table.set_aside(marked == years[-1], "marked at the last occasion")
    table.note("An animal's second 1 was read as a death in the year before that occasion.")
    texts = np.array([years_text(years[row] - 1) for row in own.codes == NO_SEARCH], dtype=object)
    died = np.where(latest > marked, latest - 1, NEVER)
    return _released_once(table, marked, died, tally, int(years[-2]), texts)


def _from_pairs(table: Table, options: MarkOptions, tally: np.ndarray) -> Found:
    """MARK's LD pairs: 1 first in the year of marking, and 1 second in the year of death."""
    own = histories.from_strings(table, options, Letters.of(options, Setting(), "recoveries"), 2)
    live, dead = own.codes[:, ::2] == SEEN, own.codes[:, 1::2] == SEEN
    years = own.first_year + np.arange(live.shape[1])
    marked = years[live.argmax(axis=1)]
    died = np.where(dead.any(axis=1), years[dead.argmax(axis=1)], NEVER)
    table.complain(
        "ch",
        live.sum(axis=1) > 1,
        "alive at several occasions. Put the table under [recaptures], with live_dead = true; or, "
        "if every fate is known, under [fates]",
    )
    table.complain(
        "ch",
        ~live.any(axis=1) | (dead.sum(axis=1) > 1) | ((died != NEVER) & (died < marked)),
        "not one marking and at most one later death. Write a pair for each year: 10 marked, 01 "
        "found dead, 11 both, 00 neither",
    )
    texts = np.full(len(tally), "", dtype=object)
    for row in np.flatnonzero((skipped := own.codes[:, 1::2] == NO_SEARCH).any(axis=1)):
        texts[row] = years_text(years[skipped[row]])
    return _released_once(table, marked, died, tally, int(years[-1]), texts)
