"""The study of marked animals alone."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing
from mlsel.kinds.known_fate.fates import is_inp
from mlsel.kinds.known_fate.mark import parse_inp
from mlsel.kinds.recapture.keys import OBSERVED_BY, RECAPTURES, RECOVERIES
from mlsel.kinds.recapture.readers.opening import crossed_groups
from mlsel.kinds.recapture.readers.releases import FOUND_DEAD, NEVER, OPEN
from mlsel.study.writing import toml_line
from mlsel.tables.choices import UNDECIDED, Choice
from mlsel.tables.encoding import decode, read_bytes
from mlsel.tables.extent import Extent
from mlsel.tables.grid import label_key, natural_order

from .age_codes import ask_about_age_codes
from .parts import Part, marked
from .search import survival

_FOUND_PER_PARAMETER = 10
_BY_AGE = 'always = "I(age >= 1)"'
_COMMENTS = 5  # at the head of a file, which may name its groups
_NO_EXTENT = Extent((0, 1), None)


def settle_marks(part: Part, extent: Extent) -> None:
    ask_about_age_codes(part)
    part.settle(extent)
    unused = part.ledger.unused_columns if part.ledger else ()
    if part.role.section == RECAPTURES and "dead" in map(label_key, unused):
        why = "the column `dead` marks animals found dead. If they died on capture, call it `lost`"
        part.add(Choice({"live_dead": True}, why))
        part.doubt = "" if len(unused) == 1 else part.doubt
        part.settle(extent)
    if is_inp(part.sheet.path) and (crossed := _crossed(part)):
        part.keys.pop("groups", None)
        part.reasons.pop("groups", None)
        part.add(Choice({"groups": crossed}, "each group's sex and area, as the file names them"))
        part.settle(extent)


def _crossed(part: Part) -> list[dict[str, str]]:
    """From the labels of an .inp file's groups, or from a comment that lists as many."""
    path, count = part.sheet.path, len(part.keys.get("groups", ()))
    with suppress(InputError):
        if not count:
            return crossed_groups(parse_inp(path, None, any_history=True).groups)
        text = decode(path.name, read_bytes(path, limits.TABLE_BYTES))[0]
        for comment in text.split("/*", _COMMENTS)[1:]:
            labels = re.split("[,;]", comment.partition("*/")[0].rpartition(":")[2])
            if len(labels) == count and (crossed := crossed_groups(labels)):
                return crossed
    return []


def questions_of_marks(part: Part) -> list[str]:
    """What no table of histories can say for itself."""
    lines, groups = [], part.keys.get("groups", ())
    if UNDECIDED in groups and len(groups) > 3:
        crossed = 'groups = [{ sex = "F", area = "east" }, ...]'
        lines.append(marked("", f"if the groups cross two factors, write {crossed}"))
    if part.keys.get("first_year") == UNDECIDED and "intervals" not in part.keys:
        why = (
            "are the occasions a year apart? If not, give the time between each and the next "
            "here, or give each one's date, as dates = [2021-03-01, 2021-05-01]"
        )
        lines.append(marked("# intervals = { months = [2, 2, 6] }", why))
    elif part.role.section == RECAPTURES and part.table and "date" in part.table:
        why = "each year's sightings are pooled. If it had several sessions, list every one's date"
        lines += [marked("# dates = [2021-03-01, 2021-09-01]", why)] * ("dates" not in part.keys)
    return lines


def mark_study(parts: Mapping[str, Part], folder: Path) -> list[str]:
    lines, read = ['likelihood = "recapture"'], []
    for part in parts.values():
        settle_marks(part, _NO_EXTENT)
        if UNDECIDED in part.keys.get("groups", ()):
            part.add(Choice({"groups_are": "area"}, 'or "sex", or "age" at marking'))
            part.rows = None if part.rows is None else part.rows.assign(area="")
        if part.rows is not None:
            read.append(part.rows)
    whole = len(read) == len(parts)
    read = read[-1:] if any(getattr(part, "sightings", None) for part in parts.values()) else read
    rows = pd.concat(read) if whole else pd.DataFrame(columns=["area", "sex"])
    areas = natural_order(rows["area"].unique())
    if len(areas) > 2:
        next(iter(parts.values())).add(
            Choice({"areas": areas}, "put neighbours next to each other")
        )
    for part in parts.values():
        lines += part.lines(folder) + questions_of_marks(part)
        if part.ledger and (unused := part.ledger.unused_columns):
            lines.append(f"# Other columns, which a formula may use: {listing(unused)}")
        if part.role.section == RECAPTURES:
            lines.append(marked("no_search = []", "list any years in which nobody looked"))
    states = parts[RECAPTURES].keys.get("states", ()) if RECAPTURES in parts else ()
    if not whole:
        return lines + survival("1", {}, 0, 1) + _transitions(states, 0)
    observed = dict.fromkeys([*parts, *[RECOVERIES] * (FOUND_DEAD in rows)])

    # The young of the year seldom survive as adults do, so that is in every model.
    young = (rows["oldest"] == 0).any() and rows["youngest"].min() >= 0
    young &= not ((rows["youngest"] == 0) & rows["oldest"].between(1, OPEN)).any()
    found, years = int(rows["n"][rows["next_year"] != NEVER].sum()), rows["year"].nunique()
    spare = found // _FOUND_PER_PARAMETER - 1 - len(observed) - int(young)
    spare -= len(states) > 1
    widths = {
        "state": max(len(states) - 1, 0),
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
    for name in observed:
        terms = ["state"] * (name == RECAPTURES) + ["sex", "time"]
        optional = [term for term in terms if widths[term] and spare > 1]
        lines += ["", f"[{OBSERVED_BY[name]}]", toml_line("optional", optional)]
        if "time" in optional:
            lines.append(toml_line("time", ["linear", *["annual"] * (spare > years)]))
    if FOUND_DEAD in rows:
        lines += ["", marked("# [fidelity]", "add it if animals may leave the study area for good")]
    return [*lines, *_transitions(states, spare), "", "[selection]", 'criterion = "AICc"']


def _transitions(states: Sequence[str], spare: int) -> list[str]:
    if len(states) < 2:
        return []
    line = toml_line(
        "always" if spare >= len(states) * (len(states) - 1) else "optional", "from:to"
    )
    allowed = f"# {toml_line('allowed', [states[:2]])}"
    return [
        *("", "[transitions]", f"{line}  # each change of state has a chance of its own"),
        marked(allowed, "if some changes cannot happen, list those that can"),
    ]
