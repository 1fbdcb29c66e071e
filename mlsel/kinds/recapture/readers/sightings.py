"""Tables with a row for each encounter of a named animal."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, counted, listing, quoted
from mlsel.kinds.recapture.options import UNSUPPORTED, MarkOptions
from mlsel.tables import identity, values
from mlsel.tables.dates import census_years, read_days, read_year
from mlsel.tables.grid import label_key
from mlsel.tables.table import Table
from mlsel.tables.unused import headed

from .encounters import Marked
from .letters import NONE, Letters, Setting
from .opening import first_year, last_year, read_tally
from .releases import FILL_IN

_YES = {"0": 0, "no": 0, "false": 0, "1": 1, "yes": 1, "true": 1}
_OF_DEATH = _YES | {"alive": 0, "live": 0, "dead": 1}
_ASTRAY = 0.25  # of the gap between two occasions


def flags(table: Table, name: str, default: bool) -> np.ndarray:
    words = _OF_DEATH if name == "dead" else _YES

    def flag(text: str) -> int:
        if label_key(text) not in words:
            raise values.BadValue('not a yes or a no. Say whether each is "1" or "0"', "recode")
        return words[label_key(text)]

    return table.parse(name, flag, 0) == 1 if name in table else np.full(len(table.live), default)


def occasions_of(table: Table, options: MarkOptions, dead: np.ndarray) -> tuple[str, np.ndarray]:
    """The column that gives them. A death has the last occasion before it."""
    named = "year_found" if dead.any() else "year_marked"
    named = named if named in table else "year"
    if options.dates and "occasion" not in table:
        table.need("date", ' or "occasion"')
        return "date", _by_dates(table, options, dead)
    dated = named in table or "date" in table
    if not options.is_yearly or ("occasion" in table and not dated):
        table.need("occasion", ", for the number of each row's occasion, from 1")
        number = table.parse("occasion", lambda text: values.whole_number(text, "."))
        most = options.listed_intervals + 1 if options.listed_intervals else limits.OCCASIONS
        beyond = (number < 1) | (number > most)
        table.complain("occasion", beyond, f"not one of the occasions, 1 to {most:,}. Correct it")
        table.complain(
            "occasion",
            dead & (number == most),
            "a death has the last occasion before it, and no interval follows this one. Correct "
            "it, or add the time for which deaths were sought to `intervals` or `dates`",
        )
        return "occasion", number + first_year(table, options) - 1
    if "date" not in table or named != "year" or ("year" in table and not options.year_starts):
        table.need(named, ' or "date"')
        return named, read_year(table, named)
    days = read_days(table, "date")[0]
    if not options.year_starts:
        months = {date.fromordinal(int(day)).month for day in np.unique(days[~np.isnan(days)])}
        said = "a season spans the new year, give a day before it starts"
        if dead.any():
            said = "animals were not marked at the new year, give a day before their marking"
        (table.doubt if {12, 1} <= months or dead.any() else table.note)(
            f'Its dates were read as calendar years. If {said}, as year_starts = "09-01".'
        )
    return "date", census_years(days, options.year_starts)


def _by_dates(table: Table, options: MarkOptions, dead: np.ndarray) -> np.ndarray:
    """A sighting belongs to the nearest occasion."""
    days, held = read_days(table, "date")[0], np.array([d.toordinal() for d in options.dates])
    before = np.searchsorted(held, days, "right")
    gap = np.diff(held)[before.clip(1, len(held) - 1) - 1]
    nearest = np.searchsorted((held[1:] + held[:-1]) / 2, days)
    away = np.abs(days - held[nearest]) / gap
    outside = (away > 0.5) & ~dead | dead & (before == 0)
    table.complain("date", outside, "outside the occasions of `dates`. Correct one of them")
    table.leave_out(dead & (days >= held[-1]), "found dead after the last of `dates`")
    if len(astray := np.flatnonzero((away > _ASTRAY) & ~dead & table.live)):
        table.doubt(
            f"the date in row {listing(table.grid.rows[astray], 5)} is far from every one of "
            "`dates`, and was given to the nearest. Check it."
        )
    return np.where(np.isnan(days), np.nan, np.where(dead, before, nearest + 1))


def encounters_in(
    table: Table, options: MarkOptions, letters: Letters, dead: bool = False, least: int = 0
) -> tuple[pd.DataFrame, int]:
    """With a row for each of the table's, and the last occasion of its search.

    Unless the keys say, that is its own last, or ``least`` if that is later.
    """
    table.refuse_lookalikes({"animal": ("id", "tag", "individual", "ring", "band")})
    table.need("animal", ", to link each animal's rows")
    if len(places := list(headed(table, "x|y"))) == 2:
        headers = listing(quoted(table.header(position)) for position in places)
        raise InputError(
            f"{table.grid.name} has coordinates. {UNSUPPORTED}. If that will do for your data, "
            f"add ignore = [{headers}]."
        )
    table.set_aside(~flags(table, "seen", True), "not seen")
    if not dead:
        letters.refuse_other_areas(table)
    rows = _meanings(table, options, letters, flags(table, "dead", dead))
    if options.finds_dead and not dead and "state" not in table:
        table.need("dead", ", to say which rows are of animals that were found dead")
    clock, year = occasions_of(table, options, rows["dead"].to_numpy())
    # In a column that only ticks the dead, a blank is a live animal.
    ticked = (
        not dead
        and "dead" in table
        and (flags(table, "dead", False) | table.is_blank("dead")).all()
    )
    flagged = ("seen",) if ticked else ("seen", "dead")
    for name in ("animal", clock, *(name for name in flagged if name in table)):
        table.complain(name, table.is_blank(name), f"no {name}. {FILL_IN}")
    if options.is_yearly or options.listed_intervals is None:
        last = last_year(table, options, {clock: year}, least)
    else:
        last = options.listed_intervals + 1 - dead
    if "n" in table:
        remedy = "each row is one encounter of one animal. Add this column to `ignore`"
        table.complain("n", read_tally(table) != 1, remedy)
    table.weigh(np.ones(len(year)), "recoveries" if dead else "sightings")
    return rows.assign(year=year, lost=flags(table, "lost", False)), last


def _meanings(
    table: Table, options: MarkOptions, letters: Letters, dead: np.ndarray
) -> pd.DataFrame:
    if "state" not in table or dead.all():
        if options.states and not dead.all():
            table.need("state", ", which `states` describes")
        unsaid = {"state": "", "area": "", "youngest": -1, "oldest": -1}
        return pd.DataFrame({"dead": dead, **unsaid})
    numbers = table.recoded("state").map(letters.number, np.int64)
    known = listing(map(quoted, letters.meanings.index))
    table.complain("state", (numbers == NONE) & ~dead, f"not one of {known}. Correct it")
    rows = letters.of_numbers(numbers)
    rows["dead"] = dead | (rows["dead"] & (numbers != NONE))
    rows.loc[rows["dead"], ["state", "area"]] = ""
    return rows


def check_order(
    table: Table, rows: pd.DataFrame, earlier: pd.DataFrame | None = None, otherwise: str = ""
) -> None:
    """Of a table's encounters, beside ``earlier`` ones. ``otherwise`` is a second remedy."""
    own = rows[table.live].assign(row=np.flatnonzero(table.live))
    every = own if earlier is None else pd.concat([earlier.assign(row=NONE), own])
    every = every.sort_values(["position", "year", "dead", "lost"], kind="stable")
    before = every.shift()
    same, at_once = (every[name] == before[name] for name in ("position", "year"))
    differ = (every["state"] != before["state"]) | (every["area"] != before["area"])
    was_dead, was_lost = (same & (before[name] == 1) for name in ("dead", "lost"))
    faults = {
        "found dead before it was marked": ~same & every["dead"],
        "met again after it was found dead": was_dead,
        "seen after it was lost on capture": was_lost & ~at_once & ~every["dead"],
        "seen in two states or areas at one occasion": same & at_once & differ & ~every["dead"],
    }
    for fault, odd in faults.items():
        at = np.where(every["row"][odd] == NONE, before["row"][odd], every["row"][odd])
        wrong = np.isin(np.arange(len(table.live)), at)
        table.complain("animal", wrong, f"{fault}. Correct one of its rows{otherwise}")
    table.problems.raise_any()


def from_sightings(
    table: Table,
    options: MarkOptions,
    setting: Setting,
    letters: Letters,
    traits: pd.DataFrame,
    used: Sequence[str],
) -> Marked:
    """An animal's first row is its marking, and alone gives its traits."""
    rows, last = encounters_in(table, options, letters)
    animal, year = identity.numbered(table, "animal"), rows["year"].to_numpy()
    table.problems.raise_any()
    if not table.live.any():
        table.close("")  # which says why no row is left
    order = np.lexsort((rows["lost"], rows["dead"], year, animal))
    order = order[table.live[order]]
    starts = np.diff(animal[order], prepend=-2) != 0
    marking = np.arange(len(year))
    marking[order] = order[starts][np.cumsum(starts) - 1]
    rows = with_areas(table, setting, rows.assign(position=marking), traits["area"], traits["area"])
    _reconcile(table, traits, marking, year if options.is_yearly else None, used)
    check_order(table, rows)
    tally, rows = np.ones(len(year)), rows[table.live]
    last_dead = last_death_sought(options, rows, last)
    return Marked(table, options, setting, letters, traits, tally, rows, last, "", last_dead)


def last_death_sought(options: MarkOptions, rows: pd.DataFrame, last: int) -> int | None:
    """Deaths follow an occasion. After the last, only a find or `last_year` shows a search."""
    if not options.finds_dead:
        return None
    return int(rows["year"][rows["dead"]].to_numpy().max(initial=last - (not options.last_year)))


def with_areas(
    table: Table, setting: Setting, rows: pd.DataFrame, area: pd.Series, at_marking: pd.Series
) -> pd.DataFrame:
    """Sightings keep their areas if any animal moves. ``at_marking`` is by position."""
    if "area" not in table:
        return rows
    spelling = {label_key(own): own for own in at_marking.dropna().unique()}
    area = area.replace({own: spelling.get(label_key(own), own) for own in area.dropna().unique()})
    moved = (area.to_numpy() != at_marking.to_numpy()[rows["position"]]) & ~rows["dead"].to_numpy()
    if not setting.moves:
        table.complain(
            "area",
            moved,
            "not the area in which this animal was marked. Add [movement] to the study to follow "
            "its moves, or give each animal its area of marking in every row",
        )
    return rows.assign(area=area.where(~rows["dead"], "")) if (moved & table.live).any() else rows


def _reconcile(
    table: Table,
    traits: pd.DataFrame,
    marking: np.ndarray,
    year: np.ndarray | None,
    used: Sequence[str],
) -> None:
    if "sex" in table:
        sex = traits["sex"].where((traits["sex"] != "U") & table.live)
        known = sex.groupby(marking).transform("first").fillna("U")
        table.complain(
            "sex", (sex.notna() & (sex != known)).to_numpy(), "this animal has two. Correct one"
        )
        late = table.live & (marking == np.arange(len(marking))) & (sex.isna() & (known != "U"))
        if late.any() and "sex" in used:
            table.ledger.doubts.append(
                f"the sex of {counted(int(late.sum()), 'animal')} was not known at marking, and "
                "is taken as unknown. To use a sex that was learnt later would select survivors."
            )
    if "age" in table and year is not None:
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
