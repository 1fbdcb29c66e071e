"""The study of a table of known fates alone."""

from pathlib import Path

import pandas as pd

from mlsel.errors import listing
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.kinds.known_fate.mark import parse_inp
from mlsel.kinds.known_fate.nests import AGES, NEST_AGE, VISITS
from mlsel.tables import values
from mlsel.tables.choices import Choice
from mlsel.tables.extent import Extent

from .areas import in_order
from .parts import Part, marked
from .search import survival

_DEATHS_PER_PARAMETER = 5
_NO_EXTENT = Extent((0, 1), None)


def holds_nests(part: Part) -> bool:
    table = part.table
    return table is not None and any(name in table for name in VISITS)


def settle_fates(part: Part, used: list[str], extent: Extent = _NO_EXTENT) -> None:
    tell_times_apart(part)
    part.settle(extent, used)


def tell_times_apart(part: Part) -> None:
    table, columns = part.table, part.keys.get("columns", {})
    if table and "duration" in columns and "duration" not in part.sheet.given:
        # "time" is how long each was followed, unless its rows are intervals.
        repeated = "animal" in table and len(table.texts("animal")) < table.live.sum()
        if "at_risk" in table or repeated:
            header = columns.pop("duration")
            if not any(name in table for name in ("interval", "year", "entry")):
                part.add(Choice({"columns": {"interval": header}}, "matched by their names"))


def _has_sexes(part: Part) -> bool:
    """Of every animal, since those of unknown sex would be lost to all the models."""
    if table := part.table:
        known = "sex" in table and not (table.is_blank("sex") & table.live).any()
        return known and set(map(values.sex_code, table.texts("sex"))) == {"F", "M"}
    readable = is_inp(part.sheet.path) and part.rows is not None
    groups = parse_inp(part.sheet.path, None).groups if readable else []
    if sexed := set(map(values.sex_code, groups)) == {"F", "M"}:
        part.keys["groups_are"] = "sex"
    return sexed


def fate_study(part: Part, folder: Path) -> list[str]:
    settle_fates(part, [])
    if _has_sexes(part):
        settle_fates(part, ["sex"])
    rows = part.rows if part.rows is not None else pd.DataFrame({"area": [], "deaths": []})
    table, areas = part.table, set(rows["area"])
    if table and len(areas) > 1:
        listed = [area for area in in_order(table, "area") if area in areas]
        part.add(Choice({"areas": listed}, "put neighbours next to each other"))
    lines = ['likelihood = "known_fate"', *part.lines(folder)]
    aged = bool(table and holds_nests(part) and any(name in table for name in AGES))
    if part.rows is not None and "span" in part.rows:
        lines.append(marked("# nest_days = 30", "the days of one nesting period, for nest success"))
    if table and (unused := table.free_columns().values()):
        lines.append(f"# Other columns, which a formula may use: {listing(unused)}")

    def distinct(name: str) -> int:
        return rows[name].nunique() if name in rows else 0

    widths = {
        "sex": int(distinct("sex") > 1),
        "group": 2 * (len(areas) > 1),
        "season": 2 * (distinct("month") == 12),
        NEST_AGE: int(aged),
        "time": int(max(distinct("year"), distinct("interval")) > 2),
    }
    deaths = int(rows["deaths"].sum())
    if table and (part.is_undecided("fate") or part.is_undecided("died")):
        deaths = max(deaths, table.ledger.rows // 3)  # a guess, until the codes are known
    spare = deaths // _DEATHS_PER_PARAMETER - 1
    # Among intervals, a break would mostly find the last few, in which hardly any are at risk.
    return lines + survival("1", widths, spare, len(areas), breaks="year" in rows)
