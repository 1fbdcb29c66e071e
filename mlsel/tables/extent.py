"""The years and areas of a study, against which its tables are read."""

from dataclasses import dataclass

import numpy as np

from mlsel.errors import InputError, listing, quoted, suggestion

from .grid import label_key
from .table import Table

ONLY_AREA = "all"


@dataclass(frozen=True)
class Extent:
    years: tuple[int, int]  # the first and last census
    areas: tuple[str, ...] | None
    year_starts: str | None = None
    hunted: bool = False  # whether animals are removed, so that a few weeks can change their number
    states: tuple[str, ...] = ()

    @property
    def area_names(self) -> tuple[str, ...]:
        return self.areas or (ONLY_AREA,)

    @property
    def unlisted(self) -> str:
        return (
            f"not one of the study's areas ({listing(self.area_names)}). Add it to `areas`, "
            "or `recode` it into one of them. `drop` only animals of another population"
        )


def read_areas(table: Table, areas: tuple[str, ...] | None) -> np.ndarray:
    """Each row's position among the areas; -1 where it has none."""
    if areas and len(areas) > 1:
        table.need("area", ", though the study lists areas")
    if "area" not in table:
        return np.zeros(len(table.live), dtype=int)
    if areas:
        return table.labels("area", areas, Extent((0, 0), areas).unlisted)
    column = table.recoded("area")
    found = {
        label_key(column.texts[code]): column.texts[code]
        for code in np.unique(column.codes[table.live])
    }
    found.pop("", None)
    if len(found) > 1:
        raise InputError(
            f"{table.grid.name} has several areas ({listing(map(quoted, found.values()))}), but "
            "the study lists none. List them in order in `areas`, or pool them with `recode`."
        )
    return np.zeros(len(table.live), dtype=int)


def read_states(table: Table, states: tuple[str, ...], key: str | None) -> np.ndarray:
    """Each row's state, or the key's where it has none; blank for any."""
    known = {label_key(state): state for state in states}
    if key and label_key(key) not in known:
        remedy = suggestion(key, states) if states else "List `states` under [population]."
        raise InputError(f"{table.grid.name}: the population has no state {quoted(key)}. {remedy}")
    found = np.full(len(table.live), -1)
    if states and "state" in table:
        remedy = f"not one of the study's states ({listing(states)}). Correct it, or `recode` it"
        found = table.labels("state", states, remedy)
    return np.asarray(np.array([*states, known.get(label_key(key or ""), "")], dtype=object)[found])
