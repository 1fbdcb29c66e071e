"""The areas that a study's tables share, in the order in which they give them."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from mlsel.errors import listing
from mlsel.study.writing import toml_line
from mlsel.tables import wide
from mlsel.tables.choices import UNDECIDED, Choice
from mlsel.tables.extent import ONLY_AREA
from mlsel.tables.grid import label_key, natural_order
from mlsel.tables.table import Table

from .guesses import candidates
from .parts import Part


def in_order(table: Table, column: str | int) -> list[str]:
    """As the table lists them, if it does so area by area; else by name and number."""
    spelling = {label_key(text): text for text in reversed(table.texts(column))}
    keys = pd.Series(table.recoded(column).map(label_key, object))[table.live]
    keys = keys[keys != ""]
    years = table.column("year").codes[keys.index] if "year" in table else np.zeros(len(keys))
    by_year = [own for _, own in keys.groupby(years) if own.nunique() == len(spelling)]
    orders = {tuple(key for key, _ in groupby(own)) for own in by_year}
    for order in [tuple(key for key, _ in groupby(keys)), *(orders if len(orders) == 1 else ())]:
        names = [spelling[key] for key in order]
        if len(order) == len(spelling) and names != sorted(names):  # as R puts 10 before 2
            return names
    return natural_order(spelling.values())


def _down(part: Part) -> list[str]:
    """The areas that a table's rows have."""
    if (table := part.table) is None:
        return []
    if part.role.section == "counts" and (years := wide.columns_of(table, wide.header_year)):
        wide.take_corner(table, "area", years)
    return in_order(table, "area") if "area" in table else []


def _across(counts: Part, elsewhere: set[str]) -> list[str]:
    """The headers of counts that have a column for each area."""
    if (table := counts.table) is None or "area" in table:
        return []
    if wide.columns_of(table, wide.header_year):
        return []
    numeric = [table.header(position) for position in candidates(table, "total")]
    numeric = [header for header in numeric if not wide.is_total(header)]
    shared = [header for header in numeric if wide.area_key(header) in elsewhere]
    measured = any(name in table for name in ("total", "independents", "pups"))
    numbered = not measured and all(wide.area_key(header).isdecimal() for header in numeric)
    if len(numeric) > 1 and (len(shared) > 1 or numbered):
        return numeric
    if len(numeric) > 1 and not measured:
        areas = toml_line("areas", numeric)
        why = f"if each column is an area, put {areas} under [population] in place of `total`"
        counts.add(Choice({"columns": {}}, why))
    return []


def share(parts: Sequence[Part]) -> tuple[str, ...] | None:
    """Only counts can tell areas' survival apart. Tables that do not share theirs are pooled."""
    found = {part: _down(part) for part in parts}
    counts = next((part for part in parts if part.role.section == "counts"), None)
    others = [
        part
        for part in parts
        if part.role.section not in ("counts", "covariates")
        and (
            found[part] or part.role.section not in ("births", "effort", "estimates")
        )  # they need no area
    ]
    areas: list[str] = []
    if counts:
        known = {label_key(area): area for part in others for area in found[part]}
        across = _across(counts, set(known))
        areas = found[counts] or [known.get(wide.area_key(header), header) for header in across]
    keys = set(map(label_key, areas))
    if len(areas) > 1 and all(keys & set(map(label_key, found[part])) for part in others):
        for part in others:
            if extra := [area for area in found[part] if label_key(area) not in keys]:
                why = (
                    f"{listing(extra)}: not counted. Give the counted area that holds each "
                    f"({listing(areas)}), or leave their rows out with `drop`"
                )
                part.add(Choice({"recode": {"area": dict.fromkeys(extra, UNDECIDED)}}, why))
        return tuple(areas)

    why = "the tables do not share them" if counts else "there are no counts for each"
    for part in others:
        if len(found[part]) > 1:
            part.ignore("area", f"its areas ({listing(found[part], 6)}) are pooled, since {why}")
    if counts and len(areas) > 1:
        pooled = {"recode": {"area": dict.fromkeys(areas, ONLY_AREA)}}
        counts.add(Choice(pooled, f"its areas are summed, since {why}"))
        for part in others:
            if len(found[part]) == 1:
                part.ignore("area", f"{found[part][0]} is taken for the whole, since {why}")
        return (ONLY_AREA,)
    return None
