"""Live recaptures and resightings."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, listing, quoted
from mlsel.tables import identity, values
from mlsel.tables.dates import census_years, read_days, read_year
from mlsel.tables.grid import label_key
from mlsel.tables.ledger import Ledger
from mlsel.tables.table import Source, Table
from mlsel.tables.unused import doubt_unused, headed

from . import histories, m_arrays
from .histories import NO_SEARCH, SEEN, Histories
from .opening import last_year, open_marks, read_tally
from .options import UNSUPPORTED, MarkOptions
from .releases import FILL_IN, NEVER, Found, cleaned, read_traits, years_text

NAMES = (
    *("ch", "animal", "year", "date", "area", "sex", "age", "n", "freq", "lost", "seen"),
    *m_arrays.NAMES,
)
_YES = {"0": 0, "no": 0, "false": 0, "1": 1, "yes": 1, "true": 1}
_UNUSED = {
    r"(.* )?(dead|died|death|fate|status|removed|killed|loss(es)?|released|condition)( .*)?": (
        "every animal was taken to be alive, and to be released again. Mark those that died on "
        "capture with 1 in a column `lost`, and put those found dead under [recoveries]"
    ),
    r"(.* )?(detected|detection|observed|present|captured|caught|resighted|encounter)|y": (
        'every row was taken for a sighting. If it says which are, add columns = { seen = "..." }'
    ),
}


def read_recaptures(
    source: Source,
    options: MarkOptions,
    areas: tuple[str, ...] | None = None,
    used: Sequence[str] = (),
) -> tuple[pd.DataFrame, Ledger]:
    """The releases, as ``releases`` describes them, with each individual covariate in ``used``."""
    table = open_marks(source, options, NAMES, used, areas, "recaptures")
    histories.refuse_several_a_year(table)
    traits = read_traits(table, areas)
    if m_arrays.is_m_array(table):
        found = m_arrays.from_m_array(table, options, dead=False)
    elif "ch" in table:
        found = _from_histories(table, histories.from_strings(table, options))
    elif histories.occasion_columns(table):
        found = _from_histories(table, histories.from_columns(table, options))
    elif "animal" in table or "year" in table or "date" in table:
        found = _from_sightings(table, options, traits, used)
    else:
        table.need("ch", ', nor a column for each year, nor "animal" and "year"')
    doubt_unused(table, _UNUSED)
    return cleaned(table, options, traits, found, used, dead=False)


def _flags(table: Table, name: str, default: bool) -> np.ndarray:
    def flag(text: str) -> int:
        if label_key(text) not in _YES:
            raise values.BadValue('not a yes or a no. Say whether each is "1" or "0"', "recode")
        return _YES[label_key(text)]

    return table.parse(name, flag, 0) == 1 if name in table else np.full(len(table.live), default)


def _note_losses(table: Table, count: float) -> None:
    if count:
        table.note(f"{counted(int(count), 'animal')} lost on capture, and not released again.")


def _from_histories(table: Table, own: Histories) -> Found:
    tally = read_tally(table, signed=True)
    lost, tally = (tally < 0) | _flags(table, "lost", False), np.nan_to_num(np.abs(tally))
    table.weigh(tally, "animals")
    table.set_aside(tally == 0, "a tally of 0")
    histories.refuse_repeats(table)
    table.problems.raise_any()
    seen = own.codes == SEEN
    table.leave_out(~seen.any(axis=1), "never seen, and so never marked")
    position, occasion = np.nonzero(seen & table.live[:, None])
    again = np.diff(position, append=-1) == 0
    since = occasion - seen.argmax(axis=1)[position]
    patterns, pattern = np.unique(np.packbits(own.codes == NO_SEARCH, axis=1), True, True, axis=0)[
        1:
    ]
    years = own.first_year + np.arange(seen.shape[1])
    texts = np.array([years_text(years[own.codes[row] == NO_SEARCH]) for row in patterns], object)
    _note_losses(table, tally[lost & table.live].sum())
    return Found(
        position,
        years[occasion],
        np.where(again, years[np.roll(occasion, -1)], NEVER),
        tally[position] * (again | ~lost[position]),
        since,
        new=since == 0,
        last_year=int(years[-1]),
        unsearched=texts[pattern.ravel()][position],
    )


def _years_seen(table: Table, options: MarkOptions) -> tuple[str, np.ndarray]:
    if "date" not in table or ("year" in table and not options.year_starts):
        table.need("year", ' or "date"')
        return "year", read_year(table)
    days = read_days(table, "date")[0]
    if not options.year_starts:
        months = {date.fromordinal(int(day)).month for day in np.unique(days[~np.isnan(days)])}
        (table.doubt if {12, 1} <= months else table.note)(
            "Its dates were read as calendar years. If a season spans the new year, give a day "
            'before it starts, as year_starts = "09-01".'
        )
    return "date", census_years(days, options.year_starts)


def _from_sightings(
    table: Table, options: MarkOptions, traits: pd.DataFrame, used: Sequence[str]
) -> Found:
    """An animal's first row is its marking, and alone gives its traits."""
    table.refuse_lookalikes({"animal": ("id", "tag", "individual", "ring", "band")})
    table.need("animal", ", to link each animal's sightings")
    if len(places := list(headed(table, "x|y"))) == 2:
        headers = listing(quoted(table.header(position)) for position in places)
        raise InputError(
            f"{table.grid.name} has coordinates. {UNSUPPORTED}. If that will do for your data, "
            f"add ignore = [{headers}]."
        )
    clock, year = _years_seen(table, options)
    for name in ("animal", clock, *["seen"] * ("seen" in table)):
        table.complain(name, table.is_blank(name), f"no {name}. {FILL_IN}")
    last = last_year(table, options, {clock: year})
    table.set_aside(~_flags(table, "seen", True), "not seen")
    if "n" in table:
        remedy = "each row is one sighting of one animal. Add this column to `ignore`"
        table.complain("n", read_tally(table) != 1, remedy)
    lost, animal = _flags(table, "lost", False), identity.numbered(table, "animal")
    table.problems.raise_any()
    table.weigh(np.ones(len(year)), "sightings")

    order = np.lexsort((lost, year, animal))
    order = order[table.live[order]]
    starts = np.diff(animal[order], prepend=-2) != 0
    marking = np.arange(len(year))
    marking[order] = order[starts][np.cumsum(starts) - 1]
    later = identity.repeats(animal, year + lost / 2)
    after = np.zeros(len(year), dtype=bool)
    after[later[0][lost[later[1]] & (year[later[0]] > year[later[1]])]] = True
    table.complain("animal", after, "seen after it was lost on capture. Correct one of its rows")
    _reconcile(table, traits, marking, year, used)

    ends = np.roll(starts, -1) | (np.diff(year[order], append=0) != 0)  # of an animal's year
    if repeats := int((~ends).sum()):
        table.note(f"{counted(repeats, 'further sighting')} within a year counted as one.")
    rows = order[ends]
    again, since = np.diff(animal[rows], append=-2) == 0, year[rows] - year[marking[rows]]
    _note_losses(table, lost[rows].sum())
    return Found(
        marking[rows],
        year[rows],
        np.where(again, np.roll(year[rows], -1), NEVER),
        1 - lost[rows],
        since.astype(np.int64),
        new=since == 0,
        last_year=last,
    )


def _reconcile(
    table: Table, traits: pd.DataFrame, marking: np.ndarray, year: np.ndarray, used: Sequence[str]
) -> None:
    if "area" in table:
        area = traits["area"].to_numpy()
        table.complain(
            "area",
            area != area[marking],
            f"not the area in which this animal was marked. {UNSUPPORTED}. Give each animal its "
            "area of marking in every row, or add this column to `ignore`",
        )
    if "sex" in table:
        sex = traits["sex"].where((traits["sex"] != "U") & table.live)
        known = sex.groupby(marking).transform("first").fillna("U")
        table.complain(
            "sex", (sex.notna() & (sex != known)).to_numpy(), "this animal has two. Correct one"
        )
        late = table.live & (marking == np.arange(len(year))) & (sex.isna() & (known != "U"))
        if late.any() and "sex" in used:
            table.ledger.doubts.append(
                f"the sex of {counted(int(late.sum()), 'animal')} was not known at marking, and "
                "is taken as unknown. To use a sex that was learnt later would select survivors."
            )
    if "age" in table:
        since = year - year[marking]
        youngest, oldest = traits["youngest"].to_numpy(), traits["oldest"].to_numpy()
        told = (youngest >= 0) & (youngest[marking] >= 0) & table.live
        at_marking = (youngest == youngest[marking]) & (oldest == oldest[marking])
        grown = (youngest <= oldest[marking] + since) & (oldest >= youngest[marking] + since)
        if len(odd := np.flatnonzero(told & ~at_marking & ~grown)):
            table.ledger.doubts.append(
                f"the age in row {listing(table.grid.rows[odd], 5)} does not follow from the "
                "animal's age at marking, which alone was used. Check them."
            )
