"""Simulated herds with crowding, changing births, competing causes of death and movement.

Nothing here imports mlsel. Deaths come from competing hazards, density acts in proportion to the
size and not its log, and animals are whole: none of which is how the model has them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

FIRST_YEAR, AGES = 2001, np.arange(12)
STAGES = {"calf": [0, 0], "young": [1, 3], "adult": [4, 11]}
CAUSES = {"disease": 0.3, "roads": 0.2, "wolves": 0.5}  # their shares of the first hazard
HAZARD = -np.log(np.where(AGES == 0, 0.65, 0.88))


@dataclass(frozen=True)
class Herd:
    sizes: tuple[int, ...] = (1000,)
    years: int = 20
    births: float = 0.477  # for each female from age 2; this holds a herd steady
    capacity: float = 0.0  # at which the hazard is the usual one; 0 for no density dependence
    crowding: float = 1.0  # the log hazard's rise from an empty range to that size
    births_trend: float = 1.0  # the last year's births over the first's
    roads: float = 1.0  # the same, of their hazard
    movement: float = 0.0  # to each neighbour
    sink: float = 1.0  # the second area's hazard over the others'
    immigration: float = 0.0
    hunted: float = 0.0  # the share of those older than calves
    year_sd: float = 0.15  # of the log hazard
    count_cv: float = 0.1
    found: float = 0.2
    diagnosed: float = 0.7
    examined: float = 0.0  # the share of the females
    collared: float = 0.0
    ringed: int = 0  # calves a year; half as many adults are marked too
    resighted: float = 0.0  # their chance of being seen in a usual year
    reported: float = 0.0  # of being reported once dead
    pairs: bool = False  # whether only the breeding females are counted


def _stable(survival: np.ndarray, births: float) -> tuple[float, np.ndarray]:
    matrix = np.diag(survival[:-1], -1)
    matrix[0], matrix[-1, -1] = births * (AGES >= 2) * survival / 2, survival[-1]
    values, vectors = np.linalg.eig(matrix)
    ages = np.abs(vectors[:, values.real.argmax()])
    return values.real.max(), ages / ages.sum()


def _crowded(herd: Herd, size: np.ndarray | float) -> np.ndarray:
    return (
        np.exp(herd.crowding * (size / herd.capacity - 1)) if herd.capacity else np.ones_like(size)
    )


def _moved(
    herd: Herd, lived: np.ndarray, total: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    settled = np.zeros_like(lived)
    for area, own in enumerate(lived):
        others = [other for other in (area - 1, area + 1) if 0 <= other < len(lived)]
        parts = rng.multinomial(
            own, [herd.movement] * len(others) + [1 - herd.movement * len(others)]
        )
        settled[[*others, area]] += np.moveaxis(parts, -1, 0)
    ages = 0.88**AGES * (AGES >= 2)
    return settled + rng.poisson(
        np.multiply.outer(herd.immigration * total, [ages / ages.sum() / 2] * 2)
    )


def _rows(numbers: np.ndarray, year: int, **labels: Any) -> pd.DataFrame:
    """From (areas, 2, ages)."""
    area, sex, age = np.nonzero(numbers)
    columns = {"area": area + 1, "year": FIRST_YEAR + year, "sex": np.array(["F", "M"])[sex]}
    return pd.DataFrame(columns | {"age": age, "n": numbers[numbers > 0]} | labels)


def _marks(herd: Herd, survival: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Animals that are followed one by one, through survival (years, stages)."""
    each = np.repeat([0, 1], [herd.ringed, herd.ringed // 2])
    first, adult = np.repeat(np.arange(herd.years), len(each)), np.tile(each, herd.years)
    seen, died = np.eye(herd.years + 1, dtype=int)[first], np.full(len(first), np.nan)
    for year in range(herd.years):
        present = (first <= year) & np.isnan(died)
        dies = rng.random(len(first)) > survival[year, adult | (first < year)]
        died[present & dies] = year
        odds = herd.resighted / (1 - herd.resighted) * np.exp(rng.normal(0, 0.4))
        seen[present & ~dies, year + 1] = rng.random(len(first))[present & ~dies] < odds / (
            1 + odds
        )
    rows = pd.DataFrame({"age": np.where(adult, "1+", "0")})
    if herd.resighted:
        rows["ch"] = ["".join(map(str, own)) for own in seen]
        return {"recaptures": {"data": rows, "first_year": FIRST_YEAR}}
    died[rng.random(len(first)) > herd.reported] = np.nan
    rows = rows.assign(year_marked=first + FIRST_YEAR, year_found=died + FIRST_YEAR)
    return {"recoveries": {"data": rows, "last_year": FIRST_YEAR + herd.years - 1}}


def _a_year_older(lived: np.ndarray, births: Any, rng: np.random.Generator) -> np.ndarray:
    now = np.zeros_like(lived)
    now[..., 0] = rng.poisson(lived[:, :1, 2:].sum(axis=2) * births / 2, (len(lived), 2))
    now[..., 1:] = lived[..., :-1]
    now[..., -1] += lived[..., -1]
    return now


def true_futures(herd: Herd, last: np.ndarray, years: int, seed: Any) -> np.ndarray:
    """(1000, censuses) totals that could follow ``last`` (2, ages), in a herd with steady rates."""
    rng, now = np.random.default_rng(seed), np.tile(last, (1000, 1, 1))
    totals = [now.sum(axis=(1, 2))]
    for _ in range(years):
        level = _crowded(herd, totals[-1] * 1.0) * rng.lognormal(0, herd.year_sd, len(now))
        survival = np.exp(-np.outer(level, HAZARD)) * (1 - herd.hunted * (AGES > 0))
        lived = rng.binomial(now, survival[:, None])
        now = _a_year_older(lived, herd.births * rng.lognormal(0, 0.05, (len(now), 1)), rng)
        totals.append(now.sum(axis=(1, 2)))
    return np.array(totals).T


def simulate(herd: Herd, seed: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A study's keys, and the truth in the order of mlsel's tables."""
    rng, areas = np.random.default_rng(seed), len(herd.sizes)
    first = _stable(np.exp(-HAZARD * _crowded(herd, herd.sizes[0] * 1.0)), herd.births)[1]
    now = np.array(
        [rng.multinomial(size, np.tile(first / 2, 2)).reshape(2, -1) for size in herd.sizes]
    )
    tables: dict[str, list[pd.DataFrame]] = {
        k: [] for k in ("carcasses", "births", "fates", "removals")
    }
    totals, stages, chances, fecundity = [now.sum(axis=(1, 2))], [], [], []
    classes = [now]
    for year in range(herd.years):
        along = year / (herd.years - 1)
        births = herd.births * herd.births_trend**along * np.exp(rng.normal(0, 0.05))
        shares = np.array([*CAUSES.values()]) * [1, herd.roads**along, 1]
        level = _crowded(herd, totals[-1] * 1.0) * np.exp(rng.normal(0, herd.year_sd))
        level[1:2] *= herd.sink
        survival = np.exp(-np.outer(level, HAZARD) * shares.sum())
        fates = np.concatenate(
            [np.multiply.outer(1 - survival, shares / shares.sum()), survival[..., None]], axis=2
        )
        hunted = herd.hunted * (AGES > 0)[:, None]
        fates = np.concatenate([hunted + 0 * fates[..., :1], fates * (1 - hunted)], axis=2)
        # The last axis has the shot, the dead of each cause, and the living.
        befell = np.moveaxis(rng.multinomial(now, fates[:, None]), -1, 0)
        tables["removals"].append(_rows(befell[0], year))
        for cause, own in zip(("hunting", *CAUSES, ""), befell, strict=True):
            tables["fates"].append(
                _rows(rng.binomial(own, herd.collared), year, cause=cause, died=int(bool(cause)))
            )
        for cause, dead in zip(CAUSES, befell[1:-1], strict=True):
            found = rng.binomial(dead, herd.found)
            known = rng.binomial(found, herd.diagnosed)
            tables["carcasses"] += [
                _rows(known, year, cause=cause),
                _rows(found - known, year, cause=""),
            ]
        females = rng.binomial(now[:, 0, 2:].sum(axis=1), herd.examined)
        tables["births"].append(
            pd.DataFrame(
                {"area": range(1, areas + 1), "year": FIRST_YEAR + year, "females": females}
            ).assign(young=rng.poisson(females * births))
        )
        now = _a_year_older(_moved(herd, befell[-1], totals[-1], rng), births, rng)
        classes.append(now)
        totals.append(now.sum(axis=(1, 2)))
        # Calves apart, a stage's ages have one rate.
        stages.append(survival[:, None, [0, 1, 4]].repeat(2, axis=1))
        dying = fates[:, None, [0, 1, 4]].repeat(2, axis=1)
        chances.append(dying[..., [1, 2, 3] + [0] * bool(herd.hunted)])
        fecundity.append(np.full(areas, births))

    total = np.array(totals).T
    area, year = np.indices(total.shape).reshape(2, -1)
    present = np.array(classes)[:, :, 0, 2:].sum(axis=2).T if herd.pairs else total
    counted = (
        (present.ravel() * np.exp(rng.normal(0, herd.count_cv, total.size))).round().astype(int)
    )
    wanted = {
        "carcasses": herd.found,
        "births": herd.examined,
        "fates": herd.collared,
        "removals": herd.hunted,
    }
    keys = {
        name: {"data": pd.concat(tables[name], ignore_index=True)}
        for name in wanted
        if wanted[name]
    }
    keys |= {
        "counts": {
            "data": pd.DataFrame({"area": area + 1, "year": year + FIRST_YEAR, "total": counted})
        },
        "population": {
            "years": [FIRST_YEAR, FIRST_YEAR + herd.years],
            "ages": [0, 11],
            "areas": list(range(1, areas + 1)),
            "last_age": "open",
        },
        "reproduction": {"kind": "birth_pulse", "first_age": 2, "births": herd.births},
        "survival": {"always": "(age >= 1)"},
        "stages": STAGES,
        "process": {},
    }
    if herd.pairs:
        keys["counts"] |= {"sex": "F", "ages": [2, 11]}
    if herd.ringed:
        keys |= _marks(herd, np.array(stages)[:, 0, 0], rng)
    yearly = {"stages": stages, "causes": chances, "fecundity": fecundity}
    truth = {name: np.swapaxes(own, 0, 1).ravel() for name, own in yearly.items()}
    truth |= {"abundance": total.ravel(), "classes": np.array(classes)}
    if herd.capacity:
        truth["capacity"] = np.full(
            areas,
            brentq(
                lambda size: _stable(np.exp(-HAZARD * _crowded(herd, size)), herd.births)[0] - 1,
                1,
                5 * herd.capacity,
            ),
        )
    if rates := [*filter(None, (herd.movement, herd.immigration))]:
        truth["movement"] = np.array(rates)
    return keys, truth


def write_example() -> None:
    """The tables of models/crowded_deer.toml. Were every area to grow, time could mimic density."""
    herd = Herd(
        (1200, 300, 60),
        capacity=800,
        crowding=1.5,
        year_sd=0.1,
        births=0.6,
        births_trend=0.6,
        roads=4,
        movement=0.06,
        count_cv=0.07,
        found=0.5,
        examined=0.25,
    )
    keys, folder = simulate(herd, 1)[0], Path(__file__).parents[1] / "data" / "crowded_deer"
    for name in ("carcasses", "counts", "births"):
        table = keys[name]["data"].sort_values(["area", "year"], kind="stable")
        table.to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    write_example()
