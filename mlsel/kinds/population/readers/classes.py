"""The key `classes`: a column of numbers for each sex and range of ages, read as rows."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from mlsel.errors import InputError, counted, quoted
from mlsel.study.settings import ANY_OLDER, Ages
from mlsel.tables.grid import Column, Grid, header_key
from mlsel.tables.options import DatedOptions, Label, Section
from mlsel.tables.table import Source, Table, header_score, read_grid

from .precision import FORMS


class AnimalClass(Section):
    sex: Literal["F", "M"] | None = None
    ages: Ages | None = None
    state: Label | None = None  # for counts

    @property
    def age_label(self) -> str | None:
        if not self.ages:
            return None
        return ("{}+" if self.ages[1] == ANY_OLDER else "{} to {}").format(*self.ages)


class ClassOptions(DatedOptions):
    classes: dict[str, AnimalClass] = {}


Options = TypeVar("Options", bound=ClassOptions)


def check_classes(keys: ClassOptions, ages: tuple[int, int], females_only: bool) -> None:
    for name, animals in keys.classes.items():
        if animals.ages and (animals.ages[0] > ages[1] or animals.ages[1] < ages[0]):
            raise ValueError(
                f"the class {quoted(name)} has the ages {animals.age_label}, outside the age "
                f"classes, {ages[0]} to {ages[1]}. Widen `ages` under [population]"
            )
        if females_only and animals.sex != "F":
            raise ValueError(
                f"the class {quoted(name)} is not of females alone, but the population is. If they "
                'are females, give it sex = "F". If they are of both sexes, as calves usually are, '
                "remove `sexes` from [population]"
            )


def _texts(column: Column) -> np.ndarray:
    return np.array(column.texts, dtype=object)[column.codes]


def _column(texts: np.ndarray) -> Column:
    codes, distinct = pd.factorize(texts)
    return Column(codes, list(distinct))


def by_class(
    source: Source, options: Options, names: Collection[str], role: str, complete: bool = False
) -> tuple[Source, Options]:
    """A row for each class, for a reader of these ``names``; with the options that read it.

    If the table must be ``complete``, its blank cells stay, for that reader to refuse.
    """
    if not options.classes:
        return source, options
    tally, age = ("total", "ages") if "total" in names else ("n", "age")
    grid = read_grid(source, options, header_score([*names, *options.classes], options), role)
    table = Table(grid, options, names)
    places = [table.require(header, "classes") for header in options.classes]
    if tally in options.columns:
        raise InputError(
            f"{grid.name}: `classes` names its numbers. Remove `{tally}` from `columns`."
        )
    blank = np.full(len(grid.rows), "", dtype=object)
    stacked = {tally: [_texts(grid.columns[place]) for place in places]}
    headers, used = {tally: " or ".join(options.classes)}, set(places)
    described: dict[str, list[str | None]] = {
        "sex": [own.sex for own in options.classes.values()],
        age: [own.age_label for own in options.classes.values()],
        "state": [own.state for own in options.classes.values()],
    }
    if any(described["state"]) and "state" not in names:
        raise InputError(
            f"[{role}] cannot take a class's `state`. Only [counts] can, if the population has "
            "`states`."
        )
    for name, labels in described.items():
        if any(labels):
            rest = blank + "both" * (name == "sex" and tally == "total")
            if name in table and not all(labels):
                rest = _texts(grid.columns[table.position[name]])
                used.add(table.position[name])
            stacked[name] = [blank + label if label else rest for label in labels]
    keys = [header_key(header) for header in grid.headers]
    for form in FORMS if tally == "total" else ():
        wanted = [header_key(f"{header}_{form}") for header in options.classes]
        if found := [keys.index(key) for key in wanted if key in keys]:
            used.update(found)
            stacked[f"total_{form}"] = [
                _texts(grid.columns[keys.index(key)]) if key in keys else blank for key in wanted
            ]
    headers |= {name: f"{name} of each class" for name in stacked if name != tally}
    # Row by row, so that the ledger's rows stay in order.
    cells = {name: np.column_stack(parts).ravel() for name, parts in stacked.items()}
    row = np.arange(len(grid.rows)).repeat(len(places))
    filled = ~_column(cells[tally]).map(table.is_missing, bool) | (complete & table.live[row])
    notes = [*grid.notes, f"Each of its {len(places)} classes was read as a row."]
    if blanks := int((~filled & table.live[row]).sum()):
        notes.append(f"{counted(blanks, 'blank cell')} of those classes held no number.")
    others = [i for i in range(len(grid.headers)) if i not in used]
    long: Grid = replace(
        grid,
        headers=[*(grid.headers[i] for i in others), *(headers[name] for name in cells)],
        columns=[
            *(Column(grid.columns[i].codes[row[filled]], grid.columns[i].texts) for i in others),
            *(_column(texts[filled]) for texts in cells.values()),
        ],
        rows=grid.rows[row[filled]],
        notes=notes,
    )
    return long, options.model_copy(update={"columns": options.columns | headers})
