"""Live recaptures and resightings, with any deaths that the same table records."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source, Table
from mlsel.tables.unused import doubt_unused

from . import histories, m_arrays
from .encounters import Marked
from .histories import NO_SEARCH, SEEN, Histories
from .letters import Letters, Setting
from .opening import open_marks, read_tally
from .releases import cleaned, read_traits, years_text
from .sightings import flags, from_sightings

NAMES = (
    *("ch", "animal", "year", "date", "area", "sex", "age", "n", "freq", "lost", "seen"),
    *m_arrays.NAMES,
)
UNUSED = {
    r"(.* )?(dead|died|death|fate|status|removed|killed|loss(es)?|released|condition)( .*)?": (
        "every animal was taken to be alive, and to be released again. Mark those that died on "
        "capture with 1 in a column `lost`. If rows are of animals that were found dead, mark them "
        "with 1 in a column `dead`, and add live_dead = true"
    ),
    r"(.* )?(detected|detection|observed|present|captured|caught|resighted|encounter)|y": (
        'every row was taken for a sighting. If it says which are, add columns = { seen = "..." }'
    ),
}


def names_for(options: MarkOptions, setting: Setting) -> tuple[str, ...]:
    """Some columns are read only in the designs that have them."""
    asked = {
        "state": options.states or setting.states,
        "dead": options.live_dead,
        "occasion": not options.is_yearly,
    }
    return (*NAMES, *(name for name, wanted in asked.items() if wanted))


def read_recaptures(
    source: Source,
    options: MarkOptions,
    areas: tuple[str, ...] | None = None,
    used: Sequence[str] = (),
) -> tuple[pd.DataFrame, Ledger]:
    """The releases, as ``releases`` describes them, with each individual covariate in ``used``."""
    read = read_encounters(source, options, Setting(areas), used)
    return read.releases(used) if isinstance(read, Marked) else read


def read_encounters(
    source: Source,
    options: MarkOptions,
    setting: Setting,
    used: Sequence[str],
    others: Sequence[str] = (),
) -> Marked | tuple[pd.DataFrame, Ledger]:
    """An m-array follows no animal, and so is cleaned at once. It may have ``others`` too."""
    names = (*names_for(options, setting), *others)
    table = open_marks(source, options, names, used, setting.areas, "recaptures")
    histories.refuse_several_a_year(table, options)
    traits, letters = read_traits(table, setting.areas), Letters.of(options, setting, "recaptures")
    if m_arrays.is_m_array(table):
        found = m_arrays.from_m_array(table, options, dead=False)
        doubt_unused(table, UNUSED)
        return cleaned(table, options, traits, found, used, dead=False)
    if "ch" in table:
        own = histories.of_recaptures(table, options, letters)
    elif histories.occasion_columns(table, options):
        own = histories.from_columns(table, options, letters)
    else:
        if not any(name in table for name in ("animal", "year", "date")):
            table.need("ch", ', nor a column for each year, nor "animal" and "year"')
        marked = from_sightings(table, options, setting, letters, traits, used)
        doubt_unused(table, UNUSED)
        return marked
    marked = _from_histories(table, options, setting, letters, traits, own)
    doubt_unused(table, UNUSED)
    return marked


def _from_histories(
    table: Table,
    options: MarkOptions,
    setting: Setting,
    letters: Letters,
    traits: pd.DataFrame,
    own: Histories,
) -> Marked:
    tally = read_tally(table, signed=True)
    lost, tally = (tally < 0) | flags(table, "lost", False), np.nan_to_num(np.abs(tally))
    table.weigh(tally, "animals")
    table.set_aside(tally == 0, "a tally of 0")
    histories.refuse_repeats(table)
    table.problems.raise_any()
    met = own.codes == SEEN
    table.leave_out(~met.any(axis=1), "never seen, and so never marked")
    if not table.live.any():
        table.close("")
    position, place = np.nonzero(met & table.live[:, None])
    rows = letters.of_numbers(own.letters[position, place])
    dead, last = rows["dead"].to_numpy(), np.diff(position, append=-1) != 0
    misplaced = position[dead & (~last | (np.diff(position, prepend=-1) != 0))]
    table.complain(
        own.column,
        np.isin(np.arange(len(tally)), misplaced),
        "found dead before its marking, or met again after its death. Correct its history",
    )
    table.problems.raise_any()
    if (rows["area"] != "").any() and "area" in table:
        raise InputError(
            f"{table.grid.name} has areas, and so do the letters of `states`. Keep one."
        )
    years = own.first_year + np.arange(met.shape[1] // own.each)
    # A pair's second place is the interval after its occasion. A letter's is the one before.
    year = years[place // own.each] - (dead if own.each == 1 else 0)
    rows = rows.assign(position=position, year=year, lost=lost[position] & last)
    skipped = own.codes == NO_SEARCH
    last_dead, dead_unsearched = None, _skipped(years, skipped[:, own.each - 1 :: own.each])
    if options.finds_dead:
        last_dead = int(years[-1]) - (own.each == 1)
    if options.finds_dead and own.each == 1:
        table.note("A recovery was read as a death in the interval before its occasion.")
    live = _skipped(years, skipped[:, :: own.each])
    of_deaths = last_dead, dead_unsearched if own.each == 2 else ""
    return Marked(
        table, options, setting, letters, traits, tally, rows, int(years[-1]), live, *of_deaths
    )


def _skipped(years: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    examples, pattern = np.unique(np.packbits(skipped, axis=1), True, True, axis=0)[1:]
    return np.array([years_text(years[skipped[row]]) for row in examples], object)[pattern.ravel()]
