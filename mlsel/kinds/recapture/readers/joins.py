"""A study's tables of marked animals. Those that name the same animals are read as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, quoted
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.study.settings import Tables, table_name
from mlsel.tables import identity
from mlsel.tables.dates import read_year
from mlsel.tables.grid import label_key
from mlsel.tables.table import Source, Table
from mlsel.tables.unused import doubt_unused

from . import histories, recaptures, recoveries
from .encounters import Marked
from .letters import NONE, Letters, Setting
from .opening import open_marks, read_tally
from .releases import COLUMNS, read_traits
from .sightings import check_order, encounters_in, from_sightings, last_death_sought, with_areas

RECAPTURES, RECOVERIES = "recaptures", "recoveries"
_NO_RELEASES = pd.DataFrame({name: np.zeros(0, dtype=np.int64) for name in COLUMNS})


def read_marked_animals(
    sections: Mapping[str, MarkOptions],
    sources: Mapping[str, Source],
    setting: Setting,
    used: Mapping[str, Sequence[str]],
) -> Tables:
    """A table that was joined to another keeps its ledger, and has no releases of its own.

    ``used`` has the variables that each kind of table must give.
    """
    tables: Tables = {}
    live, dead = sections.get(RECAPTURES), sections.get(RECOVERIES)
    of_live, of_dead = (list(used.get(name, ())) for name in (RECAPTURES, RECOVERIES))
    marked: Marked | None = None
    if live:
        of_live += of_dead * live.finds_dead
        setting = replace(setting, states=setting.states or live.state_names)
        if live.marked:
            marked = _with_sightings(sources, live, setting, of_live, of_dead, tables)
        else:
            read = recaptures.read_encounters(sources[RECAPTURES], live, setting, of_live, of_dead)
            marked, tables = (read, {}) if isinstance(read, Marked) else (None, {RECAPTURES: read})
    if dead:
        table = recoveries.open_recoveries(sources[RECOVERIES], dead, setting, of_dead)
        if dead.marked:
            if marked and (_positions(table, marked) != NONE).any():
                raise InputError(
                    "[recaptures] and [recoveries] hold the same animals. Remove `marked` from "
                    "[recoveries]; if it has animals that [recaptures] lacks, move it there."
                )
            ringed = read_markings(sources, RECOVERIES, dead, setting, of_dead)
            ringed = _with_deaths(ringed, table, dead, tables, table_name((RECOVERIES, "marked")))
            tables[RECOVERIES] = ringed.releases(of_dead, alive=False)
        elif marked and (joined := _joined(marked, table, dead, setting, of_dead, tables)):
            marked, of_live = joined, of_live + of_dead
        else:
            tables[RECOVERIES] = recoveries.from_table(table, dead, setting, of_dead)
    if marked:
        tables[RECAPTURES] = marked.releases(list(dict.fromkeys(of_live)))
    return {name: tables[name] for name in sorted(tables)}


def read_markings(
    sources: Mapping[str, Source],
    role: str,
    options: MarkOptions,
    setting: Setting,
    used: Sequence[str],
    others: Sequence[str] = (),
) -> Marked:
    own = options.for_markings()
    names = (*recaptures.names_for(own, setting), "year_marked", *others)
    table = open_marks(sources[table_name((role, "marked"))], own, names, used, setting.areas, role)
    histories.refuse_repeats(table)
    traits, letters = read_traits(table, setting.areas), Letters.of(own, setting, role)
    marked = from_sightings(table, own, setting, letters, traits, used)
    table.ledger.unit = "animals"
    table.ledger.notes = [note for note in table.ledger.notes if "`last_year`" not in note]
    return replace(marked, options=options)


def _labels(table: Table) -> np.ndarray:
    return np.asarray(table.recoded("animal").map(label_key, object))


def _positions(table: Table, marked: Marked) -> np.ndarray:
    """The row that describes each row's animal, or NONE."""
    if "animal" not in table or "animal" not in marked.table:
        return np.full(len(table.live), NONE)
    described = np.unique(marked.encounters["position"])
    known = pd.Series(described, _labels(marked.table)[described]).drop("", errors="ignore")
    return np.asarray(known.reindex(_labels(table), fill_value=NONE))


def _placed(table: Table, rows: pd.DataFrame, marked: Marked) -> pd.DataFrame:
    position = _positions(table, marked)
    chosen = marked.table.options.keep or marked.table.options.drop
    if chosen:
        passed_over = np.isin(_labels(table), _labels(marked.table)[~marked.table.live])
        table.set_aside(passed_over & (position == NONE), "its animal was left out")
    unknown = f"not an animal of {marked.table.grid.name}. Correct it, or add its marking there"
    table.complain("animal", position == NONE, unknown)
    marking = marked.markings.reindex(position).to_numpy()
    table.complain("animal", rows["year"] < marking, "met before it was marked. Correct a date")
    if "year_marked" in table:
        told, known = read_year(table, "year_marked"), marked.years_of(marked.markings)
        odd = (told != known.reindex(position).to_numpy()) & ~np.isnan(told) & (position != NONE)
        table.complain("year_marked", odd, _other_year(marked))
    _refuse_tallies(table, position, marked)
    table.problems.raise_any()
    return rows.assign(position=position)


def _other_year(marked: Marked) -> str:
    return f"not its year of marking in {marked.table.grid.name}. Correct one of them"


def _refuse_tallies(table: Table, position: np.ndarray, marked: Marked) -> None:
    """What befell one animal cannot be given to all those of a row."""
    several = (position != NONE) & (marked.tally[position] > 1)
    remedy = f"its row in {marked.table.grid.name} counts several animals. Give each a row"
    table.complain("animal", several, remedy)


def _with_sightings(
    sources: Mapping[str, Source],
    options: MarkOptions,
    setting: Setting,
    used: Sequence[str],
    others: Sequence[str],
    tables: Tables,
) -> Marked:
    marked = read_markings(sources, RECAPTURES, options, setting, used, others)
    names = recaptures.names_for(options, setting)
    table = open_marks(sources[RECAPTURES], options, names, (), setting.areas, RECAPTURES)
    letters = Letters.of(options, setting, RECAPTURES)
    rows, last = encounters_in(table, options, letters, least=marked.last_year)
    rows = _placed(table, rows, marked)
    if "area" in table and "area" in marked.table:
        area, at_marking = read_traits(table, setting.areas)["area"], marked.traits["area"]
        rows = with_areas(table, setting, rows, area, at_marking)
        if (rows["area"] != "").any():
            first = marked.encounters
            first = first.assign(area=at_marking.to_numpy()[first["position"]])
            marked = replace(marked, encounters=first)
    check_order(table, rows, marked.encounters)
    doubt_unused(table, recaptures.UNUSED)
    holds = counted(int(table.live.sum()), "encounter")
    tables[table_name((RECAPTURES, "marked"))] = _NO_RELEASES, table.close(holds)
    last_dead = last_death_sought(options, rows[table.live], last)
    return marked.joined(rows[table.live], letters=letters, last_year=last, last_dead=last_dead)


def _with_deaths(
    marked: Marked, table: Table, options: MarkOptions, tables: Tables, name: str
) -> Marked:
    """The deaths keep the calendar of the markings."""
    calendar = {key: getattr(marked.options, key) for key in ("intervals", "dates")}
    calendar["year_starts"] = options.year_starts or marked.options.year_starts
    calendar["first_year"] = marked.options.first_year
    # As in a table that has both years, the search lasts at least until the last marking.
    least = int(marked.markings.max()) if marked.options.is_yearly else marked.last_year - 1
    own = options.model_copy(update=calendar)
    rows, last = encounters_in(table, own, marked.letters, True, least)
    rows = _placed(table, rows, marked)
    check_order(table, rows, marked.encounters)
    doubt_unused(table, recoveries.UNUSED)
    table.note(f"Its animals are those of {marked.table.grid.name}.")
    deaths = rows[table.live]
    tables[name] = _NO_RELEASES, table.close(counted(len(deaths), "recovery", "recoveries"))
    return marked.joined(deaths, last_dead=last, of_the_dead=options)


def _unlike(
    table: Table, marked: Marked, position: np.ndarray, shared: np.ndarray, agree: np.ndarray
) -> str:
    """Why the names that two tables share are a coincidence, as when both count from 1."""
    if agree[shared].mean() <= identity.MOST:
        return "not their years of marking"
    if "year_found" in table:
        last_seen = marked.years_of(marked.encounters.groupby("position")["year"].max())
        died = read_year(table, "year_found")[shared]
        revived = (died < last_seen.reindex(position).to_numpy()[shared])[~np.isnan(died)]
        if revived.sum() > max(1, (1 - identity.MOST) * len(revived)):
            return "many of its dead are seen alive there later"
    return ""


def _joined(
    marked: Marked,
    table: Table,
    options: MarkOptions,
    setting: Setting,
    used: Sequence[str],
    tables: Tables,
) -> Marked | None:
    """With the deaths of a table of recoveries, unless that is of other animals."""
    if "animal" not in marked.table or not recoveries.names_its_deaths(table):
        return None
    position, clash = _positions(table, marked), ""
    shared = (position != NONE) & table.live
    if marked.last_dead is not None:
        clash = "already records deaths. Keep them in one table"
    if "year_marked" not in table and not clash:
        return _with_deaths(marked, table, options, tables, RECOVERIES)
    if not shared.any():
        return None
    if "year_marked" in table:
        marking = marked.years_of(marked.markings).reindex(position).to_numpy()
        agree = read_year(table, "year_marked") == marking
        if unlike := _unlike(table, marked, position, shared, agree):
            table.doubt(
                f"it shares {counted(int(shared.sum()), 'name')} with {marked.table.grid.name}, "
                f"but {unlike}, so its animals were taken for others."
            )
            return None
        table.complain("year_marked", shared & ~agree, _other_year(marked))
        if not marked.options.is_yearly:
            clash = clash or (
                "its occasions are not years. List only the dead in the other, each with its "
                "`date` or `occasion`, and no year_marked"
            )
    if clash:
        raise InputError(
            f"{marked.table.grid.name} has the animals of {table.grid.name}, and {clash}."
        )
    histories.refuse_repeats(table)
    _refuse_tallies(table, position, marked)
    if "n" in table:
        table.complain("n", shared & (read_tally(table) != 1), "a named animal is one. Correct it")
    died, last = recoveries.years_found(table, options)
    unsaid = {"state": "", "area": "", "youngest": -1, "oldest": -1, "lost": False}
    rows = pd.DataFrame({"position": position, "year": died, "dead": True, **unsaid})
    everyone, table.live = table.live, shared & ~np.isnan(died)
    header = quoted(table.header("animal"))
    others = f"; or, if the two tables hold different animals, add ignore = [{header}]"
    check_order(table, rows, marked.encounters, others)
    deaths, table.live = rows[table.live], everyone
    table.note(f"{counted(int(shared.sum()), 'animal')} were joined to {marked.table.grid.name}.")
    if (everyone & ~shared).any():
        table.set_aside(shared, f"joined to {marked.table.grid.name}")
        rest = options.model_copy(update={"last_year": last})
        tables[RECOVERIES] = recoveries.from_table(table, rest, setting, used, is_remainder=True)
    else:
        tables[RECOVERIES] = (
            _NO_RELEASES,
            table.close(counted(len(deaths), "recovery", "recoveries")),
        )
    return marked.joined(deaths, last_dead=last, of_the_dead=options)
