"""A model of marked animals as the data of cjs.cpp or forward.cpp, with scaled columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from benchmarks.marked_animals import Life

_ADULT = "I(age >= 1)"
_OTHER_RATES = ("detection", "reporting", "fidelity", "transitions")


def _dummies(labels: np.ndarray) -> np.ndarray:
    return labels[:, None] == np.unique(labels)[1:]


def _columns(factor: str, rows: pd.DataFrame, model: pd.Series) -> np.ndarray:
    if factor.startswith("time"):
        form, year = factor[5:-1] or model["time"], rows["year"].to_numpy()
        powers = np.arange(1, {"linear": 2, "quadratic": 3, "cubic": 4}.get(form, 0))
        return year[:, None] ** powers if len(powers) else _dummies(year)
    if factor == "group":
        return _dummies(np.array(list(model["grouping"]))[rows["area"] - 1])
    if factor == _ADULT:
        return rows[["adult"]].to_numpy()
    if "mass" in factor:
        return rows[["mass"]].to_numpy() ** (1 + ("^2" in factor))
    return _dummies(rows[factor].to_numpy())


def _matrix(rate: str, rows: pd.DataFrame, model: pd.Series) -> np.ndarray:
    parts = [np.ones((len(rows), 1))]
    for term in model["formula"].replace("from:to", "route").split(" + "):
        factors = term.split(":")
        if (factors.pop(0) if factors[0] in _OTHER_RATES else "survival") == rate:
            product = parts[0]
            for factor in factors:
                own = _columns(factor, rows, model)
                product = (product[:, :, None] * own[:, None]).reshape(len(rows), -1)
            parts.append(product)
    matrix = np.hstack(parts)
    matrix = matrix[:, matrix.any(axis=0)]
    return matrix / np.abs(matrix).max(axis=0)


def _tallied(rows: pd.DataFrame, model: pd.Series) -> pd.DataFrame:
    """By the variables that this model uses."""
    formula = model["formula"].replace("group", "area")
    keys = [name for name in ("age", "sex", "mass", "area") if name in formula]
    return rows.groupby(["ch", *keys], as_index=False)["n"].sum()


def _stacked(matrices: list[np.ndarray]) -> dict[str, np.ndarray]:
    design = block_diag(*matrices)
    return {"design": design, "start": np.zeros(design.shape[1])}


def for_cjs(rows: pd.DataFrame, model: pd.Series) -> dict[str, Any]:
    rows = _tallied(rows, model)
    seen = np.array([[c == "1" for c in history] for history in rows["ch"]])
    intervals = seen.shape[1] - 1
    first, last = seen.argmax(axis=1), intervals - seen[:, ::-1].argmax(axis=1)
    history, year = np.nonzero(first[:, None] <= np.arange(intervals))
    own = rows.iloc[history].assign(year=year)
    own["adult"] = (own["age"] != "0") | (year > first[history])
    return _stacked([_matrix(rate, own, model) for rate in ("survival", "detection")]) | {
        "seen": seen[history, year + 1].astype(int),
        "span": intervals - first,
        "known": last - first,
        "n": rows["n"].to_numpy(),
    }


def _steps(rows: pd.DataFrame, life: Life) -> pd.DataFrame:
    """A row for each history, and each year of each interval from its marking to its death."""
    each, states, steps = 1 + bool(life.reporting), ["0", *life.letters], []
    for number, (history, age) in enumerate(
        zip(rows["ch"], rows.get("age", rows["ch"]), strict=True)
    ):
        live = [states.index(letter) for letter in history[::each]]
        first = next(occasion for occasion, state in enumerate(live) if state)
        for occasion in range(first, len(life.intervals)):
            stretches, dead = (
                life.stretches(occasion),
                each == 2 and history[2 * occasion + 1] == "1",
            )
            for year, length in stretches:
                sought = year == stretches[-1][0] and occasion + 1 < len(live)
                steps.append(
                    {
                        "history": number,
                        "state_left": live[occasion],
                        "year": year,
                        "year_seen": int(life.times[occasion + 1]),
                        "length": length,
                        "adult": age != "0" or year > life.times[first],
                        "seen": live[occasion + 1] if sought else -1,
                        "dead": dead,
                    }
                )
            if dead:
                break
    found = pd.DataFrame(steps).join(rows, on="history")
    return found.assign(seen_before=found["state_left"] > 0)


def for_forward(rows: pd.DataFrame, model: pd.Series, life: Life) -> dict[str, Any]:
    """Each distinct rate is worked out once, and the steps of the histories point to it."""
    rows, states = _tallied(rows, model), len(life.states)
    steps = _steps(rows, life)
    cells = steps.merge(pd.DataFrame({"state": range(states)}), "cross")
    routes = cells.merge(pd.DataFrame({"to": range(states)}), "cross")
    routes = routes.assign(
        route=routes["state"] * states + routes["to"], **{"from": routes["state"]}
    )
    acting = {
        "survival": (cells, cells["state"] >= 0),
        "detection": (cells.assign(year=cells["year_seen"]), cells["seen"] >= 0),
        "reporting": (cells, cells["state"] >= 0),
        "fidelity": (cells, cells["seen"] >= 0),
        "transitions": (routes, routes["state"] != routes["to"]),
    }
    matrices, powers, where = [], list[float](), {}
    for rate, (own, acts) in acting.items():
        where[rate] = np.full(len(own), -1)
        if getattr(life, rate):
            power = own["length"][acts] ** (rate in ("survival", "fidelity"))
            matrix = np.column_stack([_matrix(rate, own[acts], model), power])
            distinct, row = np.unique(matrix, axis=0, return_inverse=True)
            where[rate][acts] = len(powers) + row
            matrices.append(distinct[:, :-1])
            powers.extend(distinct[:, -1])
    odds, choice = np.unique(
        where.pop("transitions").reshape(-1, states), axis=0, return_inverse=True
    )
    return (
        _stacked(matrices)
        | where
        | {name: steps[name].to_numpy(int) for name in ("seen", "dead")}
        | {"power": powers, "odds": odds.ravel(), "choice": choice, "states": [states]}
        | {"released": steps.groupby("history")["state_left"].first().to_numpy() - 1}
        | {"span": np.bincount(steps["history"]), "n": rows["n"].to_numpy()}
    )
