"""Live recaptures and resightings, with any deaths that the same table records."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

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
    }
    return (*NAMES, "occasion", *(name for name, wanted in asked.items() if wanted))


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
    if "ch" in table or histories.occasion_columns(table, options):
        table.release(*(name for name in ("dead", "occasion") if name not in used))
    if m_arrays.is_m_array(table):
        found = m_arrays.from_m_array(table, options, dead=False)
        doubt_unused(table, UNUSED)
        return cleaned(table, options, traits, found, used, dead=False)
    if "ch" in table:
        own = histories.of_recaptures(table, options, letters)
    elif histories.occasion_columns(table, options):
        own = histories.from_columns(table, options, letters)
    else:
        if not any(name in table for name in ("animal", "year", "date", "occasion")):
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
    letters.refuse_other_areas(table)
    years = own.first_year + np.arange(met.shape[1] // own.each)
    # A pair's second place is the interval after its occasion. A letter's is the one before.
    year = years[place // own.each] - (dead if own.each == 1 else 0)
    rows = rows.assign(position=position, year=year, lost=lost[position] & last)
    skipped = own.codes == NO_SEARCH
    last, of_live = int(years[-1]), skipped[:, :: own.each]
    last_dead, of_dead = last - 1 if options.finds_dead else None, np.zeros_like(of_live)
    if own.each == 2:  # one search may end before the other, and leave dots
        of_dead = skipped[:, 1::2]
        last, last_dead = (
            int(years[~dots[table.live].all(axis=0)].max(initial=years[0] - 1))
            for dots in (of_live, of_dead)
        )
        of_live, of_dead = of_live & (years <= last), of_dead & (years <= last_dead)
    elif options.finds_dead:
        table.note("A recovery was read as a death in the interval before its occasion.")
    searches = last, _skipped(years, of_live), last_dead, _skipped(years, of_dead)
    return Marked(table, options, setting, letters, traits, tally, rows, *searches)


def _skipped(years: np.ndarray, skipped: np.ndarray) -> np.ndarray:
    examples, pattern = np.unique(np.packbits(skipped, axis=1), True, True, axis=0)[1:]
    return np.array([years_text(years[skipped[row]]) for row in examples], object)[pattern.ravel()]
