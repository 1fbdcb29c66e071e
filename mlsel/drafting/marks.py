"""The study of marked animals alone."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from mlsel.errors import listing
from mlsel.kinds.recapture.keys import OBSERVED_BY, RECAPTURES
from mlsel.kinds.recapture.readers.releases import NEVER, OPEN
from mlsel.study.writing import toml_line
from mlsel.tables.choices import Choice
from mlsel.tables.extent import Extent
from mlsel.tables.grid import natural_order

from .age_codes import ask_about_age_codes
from .parts import Part, marked
from .search import survival

_FOUND_PER_PARAMETER = 10
_BY_AGE = 'always = "I(age >= 1)"'
_NO_EXTENT = Extent((0, 1), None)


def mark_study(parts: Mapping[str, Part], folder: Path) -> list[str]:
    lines, read = ['likelihood = "recapture"'], []
    for part in parts.values():
        ask_about_age_codes(part)
        part.settle(_NO_EXTENT)
        if "groups" in part.keys:
            part.add(Choice({"groups_are": "area"}, 'or "sex", or "age" at marking'))
            part.rows = None if part.rows is None else part.rows.assign(area="")
        if part.rows is not None:
            read.append(part.rows)
    whole = len(read) == len(parts)
    rows = pd.concat(read) if whole else pd.DataFrame(columns=["area", "sex"])
    areas = natural_order(rows["area"].unique())
    if len(areas) > 2:
        next(iter(parts.values())).add(
            Choice({"areas": areas}, "put neighbours next to each other")
        )
    for part in parts.values():
        lines += part.lines(folder)
        if part.ledger and (unused := part.ledger.unused_columns):
            lines.append(f"# Other columns, which a formula may use: {listing(unused)}")
        if part.role.section == RECAPTURES:
            lines.append(marked("no_search = []", "list any years in which nobody looked"))
    if not whole:
        return lines + survival("1", {}, 0, 1)

    # The young of the year seldom survive as adults do, so that is in every model.
    young = (rows["oldest"] == 0).any() and rows["youngest"].min() >= 0
    young &= not ((rows["youngest"] == 0) & rows["oldest"].between(1, OPEN)).any()
    found, years = int(rows["n"][rows["next_year"] != NEVER].sum()), rows["year"].nunique()
    spare = found // _FOUND_PER_PARAMETER - 1 - len(parts) - int(young)
    widths = {
        "sex": int(set(rows["sex"]) == {"F", "M"}),
        "group": 2 * (len(areas) > 1),
        "time": int(years > 3),
    }
    lines += survival("I(age >= 1)" if young else "1", widths, spare, len(areas))
    if any(part.is_undecided("age") for part in parts.values()):
        lines.append(marked("", f"if some were marked as young, write {_BY_AGE}"))
    elif (rows["oldest"] == 0).any() and not young:
        why = "some ages at marking are blank, or span 0 and 1, so no formula has age"
        lines.append(
            marked(
                "",
                f"{why}. Give every age, and write {_BY_AGE}",
            )
        )
    spare -= sum(widths.values())
    for name in parts:
        optional = [term for term in ("sex", "time") if widths[term] and spare > 1]
        lines += ["", f"[{OBSERVED_BY[name]}]", toml_line("optional", optional)]
        if "time" in optional:
            lines.append(toml_line("time", ["linear", *["annual"] * (spare > years)]))
    return [*lines, "", "[selection]", 'criterion = "AICc"']
