"""The tables of detection, transitions and the like, by only what their formulas tell apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.formulas.predictions import crossed

from .population import Population
from .projection import Trajectory


class CellTable(NamedTuple):
    labels: pd.DataFrame  # its years are survival years
    places: tuple[np.ndarray, ...]


def cell_table(population: Population, name: str) -> CellTable:
    frame, formula, routes = (
        population.frame,
        population.formulas[name],
        population.routes.get(name),
    )
    classes, used = frame.classes, formula.variables
    held = classes.held if name != "movement" else classes.held_in_the_year
    cells = (classes.cells if routes else formula.cells).copy()
    cells["cell"], ends = range(len(cells)), list[str]()
    cells = cells[np.resize(held, len(cells))]
    places = crossed(g=range(len(frame.areas)), t=range(len(frame.years)))
    places = places.merge(crossed(s=range(1 + ("sex" in used))), "cross")
    by = [column for column in ("state", "age", "seen_before") if column in used & set(cells)]
    of_states = name == "transitions"
    cells = cells.drop_duplicates([*by, *["state"] * of_states]) if by or of_states else cells[:1]
    rows = places.merge(cells, "cross")
    if routes:
        levels: Sequence[str] = classes.states if of_states else frame.areas
        rows = rows.merge(crossed(k=range(len(levels))), "cross")
        start, k = (classes.state[rows["cell"]] if of_states else rows["g"].to_numpy()), rows["k"]
        allowed = classes.changes if of_states else routes.allowed[..., 0, 0] > 0
        ends = ["from", "to"]
        rows = rows.assign(**{"from": np.array(levels)[start], "to": np.array(levels)[k]})
        rows = rows[allowed[start, k] | ((start == k) & allowed[start].any(axis=1))]
    rows = rows.assign(
        area=np.array(frame.areas)[rows["g"]],
        year=rows["t"] + frame.years[0],
        sex=np.array(["F", "M"])[rows["s"]],
    )
    labels = rows[["area", "year", *ends, *["sex"] * ("sex" in used), *by]].reset_index(drop=True)
    kinds = {column: kind for column, kind in (("age", int), ("state", str)) if column in by}
    axes = ("g", "t", *["k"] * bool(routes), "s", "cell")
    return CellTable(labels.astype(kinds), tuple(rows[axis].to_numpy() for axis in axes))


def cell_values(population: Population, name: str, path: Trajectory) -> np.ndarray:
    """(..., the table's rows)"""
    values, routes = path.rates[name], population.routes.get(name)
    values = routes.shares(values, by_year=True) if routes else values
    index: tuple[Any, ...] = (..., *cell_table(population, name).places)
    return values[index]
