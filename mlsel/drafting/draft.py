"""Files to the text of a study. What they leave open is a marked line, and never a refusal."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from mlsel.errors import InputError
from mlsel.kinds.recapture.keys import OBSERVED_BY
from mlsel.study.settings import table_name
from mlsel.study.toml import MARK
from mlsel.study.writing import toml_line
from mlsel.tables.grid import label_key

from .fates import fate_study, holds_nests
from .joined import find_joined
from .marks import mark_study
from .parts import Part, marked
from .population import population_study
from .readings import cast
from .roles import in_a_population
from .sheets import find_sheets


def draft(
    paths: Sequence[Path], folder: Path, columns: Mapping[str, str], chosen: Mapping[str, str]
) -> str:
    """``folder`` is where the study will stand. ``chosen`` names the sheets of some sections."""
    sheets = find_sheets(paths, columns)
    named = {label_key(title) for title in chosen.values() if title}
    free = [sheet for sheet in sheets if label_key(sheet.title or "") not in named]
    joined = {part.sheet: part for part in find_joined(free)}
    sheets = [own for own in sheets if all(own is not p.markings.sheet for p in joined.values())]
    found = cast(sheets, chosen, {sheet: part.role.section for sheet, part in joined.items()})
    sections = {role.section for role, _, _ in found} - {"covariates", "effort"}
    alone = sections == {"fates"}
    parts: dict[str, Part] = {}
    for role, sheet, doubt in found:
        before = sum(part.role.section == role.section for part in parts.values())
        parts[table_name((role.section, before))] = joined.get(sheet) or Part(
            role if alone else in_a_population(role), sheet, doubt
        )
    reading = [*parts.values(), *(part.markings for part in joined.values())]
    for name, header in columns.items():
        if not any(name in part.sheet.named(part.role) for part in reading):
            raise InputError(
                f"--column {name}={header}: no file has that header, or mlsel reads no such column."
            )
    first = next(iter(parts.values()))
    lines = [
        f"# Read each line, most of all those marked {MARK}. Then: mlsel check THIS_FILE",
        toml_line("title", first.sheet.path.stem),
    ]
    if alone:
        parts = {"fates": first}
        lines += fate_study(first, folder)
    elif sections <= set(OBSERVED_BY):
        parts = {name: part for name, part in parts.items() if name in OBSERVED_BY}
        lines += mark_study(parts, folder)
    else:
        if not {"carcasses", "removals"} & set(parts):
            parts.pop("effort", None)
        if (fates := parts.get("fates")) and holds_nests(fates):
            del parts["fates"]
        lines += population_study(parts, folder)
    used = [part.sheet for part in parts.values()]
    left = [
        marked(
            "",
            f"{sheet} has no part in this study. Add its section, or give it to `mlsel init` alone",
        )
        for sheet in sheets
        if sheet not in used
    ]
    return "\n".join(lines + [""] * bool(left) + left) + "\n"
