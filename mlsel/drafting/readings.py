"""The role of each table, found by trying every kind's reader on it."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from mlsel.errors import InputError, listing, quoted
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.kinds.recapture.keys import OBSERVED_BY
from mlsel.tables.choices import Faults
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key

from .areas import share
from .fates import tell_times_apart
from .guesses import sounds_like
from .parts import Part
from .population import ANY_YEAR, NO_YEAR, has_years
from .roles import CARCASSES, ROLES, Role
from .sheets import Sheet

_STAND_ALONE: tuple[str, ...] = (
    "carcasses",
    "counts",
    *OBSERVED_BY,
    "fates",
    "standing_ages",
    "births",
)
_STAND_ALONE += ("composition", "estimates")
_BY_PLACE = ("effort", "covariates")
_ORDER = (*_STAND_ALONE, "removals", *_BY_PLACE)  # of the sections in a study
_TRAITS = ("area", "sex", "age", "cause", "animal")
_COMMON = ("year", "date", "month", "day", "n")
_CHOSEN = 100  # the merit of a sheet that the user named
_MISTYPED = 0.1  # of the rows, which a reading may pass over
_WHOLE = 2.9  # the merit of a reading that accounts for every column
_TRIES = 4  # at finding those rows


@dataclass(frozen=True)
class Reading:
    role: Role
    merit: float
    whole: bool = False  # whether it read the table, with no guess at a column that it needs
    left: tuple[str, ...] = ()  # the columns that it does not account for
    taken_for: str = ""


def _tried(role: Role, sheet: Sheet, areas: set[str]) -> Part:
    """With any few faulty rows dropped, since a slip does not make it another kind of table."""
    part, headers = Part(role, sheet), sheet.grid.headers if sheet.grid else ()
    across = tuple(header for header in headers if label_key(header) in areas)
    extent = Extent(ANY_YEAR if has_years(part) else NO_YEAR, share([part]) or across or None)
    if role.section == "fates":
        tell_times_apart(part)
    for _ in range(_TRIES):
        part.settle(extent, source=sheet.grid)
        if not isinstance(part.fault, Faults):
            break
        dropped = part.keys.setdefault("drop", {})
        for header, texts in part.fault.cells.items():
            dropped[header] = [*dropped.get(header, []), *texts]
    if part.ledger and "drop" in part.keys:
        lost = sum(rows.count for rows in part.ledger.left_out)
        part.ledger = None if lost > max(1, _MISTYPED * part.ledger.rows) else part.ledger
    return part


def _by_place(role: Role, sheet: Sheet, areas: set[str]) -> Reading:
    """Any table with one row for each year or area, unless its columns are ``areas``."""
    table = Part(role, sheet).table
    keys = [name for name in ("year", "area") if table and name in table]
    if not table or not keys or (role.section == "effort" and "effort" not in table):
        return Reading(role, 0)
    cells = np.column_stack([table.column(name).codes for name in keys])[table.live]
    if len(np.unique(cells, axis=0)) < len(cells):
        return Reading(role, 0)
    if role.section == "covariates":
        free = set(map(label_key, table.free_columns().values()))
        named = re.search(role.called, sheet.name)
        return Reading(role, 3.5 if named else 0 if free & areas else 1.9)
    return Reading(role, 2 + 3 / (1 + len(table.free_columns())), True, (), "the search effort")


def _accounted(part: Part) -> tuple[float, tuple[str, ...]]:
    """The share of the columns that a reading uses, and the rest."""
    if (table := part.table) is None or not part.ledger:
        return 1.0, ()
    headers = {table.header(i) for i in range(len(table.grid.headers))} - {""}
    # A trait counts even where this reading, of one table alone, has no use for it.
    traits = {table.header(name) for name in _TRAITS if name in table}
    used = headers - set(part.ledger.unused_columns) | traits
    used |= {*part.keys.get("ignore", ())} if "classes" in part.keys else set()
    used |= {*part.keys.get("ignore", ())} & {h for h in headers if sounds_like("area", h)}
    if part.role.section == "fates":  # beside other tables, they have ages and causes too
        used |= {h for h in headers if sounds_like("age", h) or sounds_like("cause", h)}
    left = [h for i, h in table.free_columns().items() if h not in used and table.written(i)]
    used -= {table.header(name) for name in table.position if part.is_undecided(name)}
    return len(used) / max(len(headers), 1), tuple(left)


def _telling_headers(role: Role, sheet: Sheet) -> int:
    """How many of its own columns a reader finds, in a table that it cannot read."""
    if (table := Part(role, sheet).table) is None:
        return is_inp(sheet.path) and role.section in ("fates", *OBSERVED_BY)
    timed = "year" in table or "date" in table
    return len(set(table.position) - {*_TRAITS, *_COMMON, *["total"] * (not timed)})


def reading(role: Role, sheet: Sheet, areas: set[str]) -> Reading:
    """A whole one beats any other. Then come the columns used, the file's name and the order."""
    if role.section in _BY_PLACE:
        return _by_place(role, sheet, areas)
    headers = " ".join(sheet.grid.headers if sheet.grid else ()).casefold()
    called = bool(re.search(role.called, sheet.name))
    if role.needs_name:
        called &= not re.search(CARCASSES.called, sheet.name)
        if not (called or re.search(role.proof, headers)):
            return Reading(role, 0)
        called = True
    part = _tried(role, sheet, areas)
    if role.section == "composition" and "classes" not in part.keys:
        return Reading(role, 0)
    merit = 0.1 * called - 0.03 * ("repeats" in part.keys)
    if not part.ledger or part.lacks_a_column:
        # Rows that do not repeat a year are more likely to be counts than animals.
        merit += 0.01 * (role.section == "counts" and bool(part.ledger))
        merit += 0.2 * _telling_headers(role, sheet) - 0.002 * _ORDER.index(role.section)
        return Reading(role, min(0.1 + merit, 1))
    used, left = _accounted(part)
    merit += used - 0.03 * ("recode" in part.keys)
    place = ROLES.index(role) + 1.5 * ("drop" in part.keys)
    return Reading(role, 2 + merit - 0.002 * place, True, left, part.ledger.taken_for)


def _doubt(chosen: Reading, readings: Sequence[Reading], sheet: Sheet) -> str:
    """Nothing, if this reading alone accounts for the table's columns."""
    role, said = chosen.role, []
    others = [other for other in readings if other.whole and other.role is not role]
    if role.needs_name and re.search(role.called, sheet.name):
        others = [other for other in others if other.role is not CARCASSES]
    if chosen.left:
        said.append(f"this reading makes no use of {listing(map(quoted, chosen.left), 6)}")
    elif chosen.whole:
        others = [other for other in others if not other.left and other.merit > chosen.merit - 0.3]
    elif role.section not in _BY_PLACE:
        said.append("no reader could take it as it stands")
    elif not re.search(role.called, sheet.name):
        said.append("no other reader accounts for it, so it was taken for covariates")
    if others:
        rivals = (f"[{other.role.section}] ({other.taken_for})" for other in others)
        said.append(f"it might be {' or '.join(rivals)}")
    words = " ".join(
        [*(sheet.grid.headers if sheet.grid else ()), sheet.name * (not role.needs_name)]
    )
    if role.proof and role.section != "estimates" and not re.search(role.proof, words.casefold()):
        said.append(
            "its headers do not say whether these animals were found dead ([carcasses]), seen "
            "alive ([standing_ages]) or killed by people ([removals])"
        )
    return "; ".join(said)


def cast(
    sheets: Sequence[Sheet], chosen: Mapping[str, str], known: Mapping[Sheet, str] = {}
) -> list[tuple[Role, Sheet, str]]:
    """The likeliest role of each sheet, with any doubt of it.

    ``chosen`` names some sheets, and the sections of others are ``known``.
    """
    tables = (Part(CARCASSES, sheet).table for sheet in sheets)
    areas = {label_key(text) for t in tables if t and "area" in t for text in t.texts("area")}
    readings = [
        [
            Reading(role, _CHOSEN * float(role.section == known[sheet]))
            if sheet in known
            else reading(role, sheet, areas)
            for role in ROLES
        ]
        for sheet in sheets
    ]
    merit = np.array([[each.merit for each in of_sheet] for of_sheet in readings]).clip(0)
    for j, role in enumerate(ROLES):
        if title := chosen.get(role.section):
            named = [label_key(sheet.title or "") == label_key(title) for sheet in sheets]
            if not any(named):
                titles = listing(sheet.title for sheet in sheets if sheet.title) or "none"
                raise InputError(f"No file has a sheet {quoted(title)}. Their sheets: {titles}.")
            merit[:, j] += _CHOSEN * np.array(named)
    files = [sheet.path for sheet in sheets]
    merit *= 1 - 1e-6 * np.arange(len(sheets))[:, None]  # of two equals, the first
    # A further table of a kind must be read whole, and have no better role.
    places = [j for j, role in enumerate(ROLES) for _ in range(role.most)]
    further = np.diff(places, prepend=-1) == 0
    plain = (merit == merit.max(axis=1, keepdims=True)) & (merit > _WHOLE)
    offered = np.where(further, (merit * plain)[:, places] * (not chosen), merit[:, places])
    # Squares, so that two doubtful roles do not outweigh a plain one.
    pairs = [
        (i, places[k])
        for i, k in zip(*linear_sum_assignment(offered**2, maximize=True), strict=True)
        # A file that no reader takes has a role all the same, but a workbook's notes have none.
        if offered[i, k] > 1.5
        or (files.count(files[i]) == 1 and offered[i, k] > 0 and merit[i].max() < 2)
    ]
    if not any(ROLES[j].section in _STAND_ALONE for _, j in pairs):
        alone = merit[0] * [role.section in _STAND_ALONE for role in ROLES]
        best = int(alone.argmax()) if alone.any() else ROLES.index(CARCASSES)
        # A harvest needs other tables, but is never a census.
        taken = any(ROLES[j].section == "removals" for _, j in pairs)
        pairs = pairs if taken and ROLES[best] is not CARCASSES else [(0, best)]
    return [
        (
            ROLES[j],
            sheets[i],
            "" if merit[i, j] >= _CHOSEN else _doubt(readings[i][j], readings[i], sheets[i]),
        )
        for i, j in sorted(pairs, key=lambda pair: _ORDER.index(ROLES[pair[1]].section))
    ]
