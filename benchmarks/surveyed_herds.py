"""Simulated herds that live month by month, and are surveyed and hunted as agencies do it.

Nothing here imports mlsel. Animals are whole, each cow has one calf or none, most deaths come in
winter, and animals are seen in groups: none of which is how the model has them.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

FIRST_YEAR, AGES = 2005, np.arange(7)
MONTHS = [6, 7, 8, 9, 10, 11, 12, 1, 2, 3, 4, 5]  # from the calving, on 1 June
WINTER, HUNT = np.isin(MONTHS, [12, 1, 2, 3]), np.isin(MONTHS, [10, 11])
SURVIVAL = np.array([np.where(AGES == 0, 0.5, 0.88), np.where(AGES == 0, 0.5, 0.78)])
CLASSES = {
    "calves": {"ages": [0, 0]},
    "cows": {"sex": "F", "ages": [1, 6]},
    "bulls": {"sex": "M", "ages": [1, 6]},
}


@dataclass(frozen=True)
class Herd:
    size: int = 5000
    years: int = 16
    births: float = 0.62  # for each cow that has lived two winters
    winter: float = 0.5  # its share of the natural hazard
    year_sd: float = 0.2  # of the log hazard; the calves have as much again of their own
    later: float = 1.0  # the hazard of the second half of the years, over that of the first
    collars: int = 30  # on cows
    by_month: bool = False  # whether their fates are given, or only each year's estimate
    classified: float = 0.5  # the share of the herd, up to 600 animals
    counted_every: int = 2  # years; 0 for never
    count_cv: float = 0.1
    # The chances that the hunt takes a calf, a cow and a bull, in each half of the years.
    hunted: tuple[tuple[float, float, float], ...] = ()
    reported: float = 1.0  # of the kill


def _by_class(alive: np.ndarray) -> np.ndarray:
    return np.array([alive[:, 0].sum(), alive[0, 1:].sum(), alive[1, 1:].sum()])


def _hunting_hazard(herd: Herd, year: int, rng: np.random.Generator) -> np.ndarray:
    if not herd.hunted:
        return np.zeros(SURVIVAL.shape)
    calf, cow, bull = herd.hunted[len(herd.hunted) * year // herd.years]
    chances = np.array([np.where(AGES == 0, calf, adult) for adult in (cow, bull)])
    return -np.log1p(-chances) * np.exp(rng.normal(0, 0.15))


def _first_herd(herd: Herd, rng: np.random.Generator) -> np.ndarray:
    """After thirty usual years, under the first hunt."""
    alive, spared = np.ones(SURVIVAL.shape), np.exp(-_hunting_hazard(herd, 0, rng))
    for _ in range(30):
        lived = alive * SURVIVAL * spared
        alive = np.column_stack([[lived[0, 1:].sum() * herd.births / 2] * 2, lived[:, :-1]])
        alive[:, -1] += lived[:, -1]
    return rng.multinomial(herd.size, alive.ravel() / alive.sum()).reshape(alive.shape)


def _classified(herd: Herd, alive: np.ndarray, rng: np.random.Generator) -> dict[str, int]:
    """Groups make each class a little more or less visible in any one survey."""
    chance = min(herd.classified, 600 / max(alive.sum(), 1)) * np.exp(rng.normal(0, 0.08, 3))
    return dict(zip(CLASSES, rng.binomial(_by_class(alive), chance.clip(max=1)), strict=True))


def simulate(herd: Herd, seed: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A study's keys, and the truth in the order of mlsel's tables."""
    rng = np.random.default_rng(seed)
    alive, names = _first_herd(herd, rng), ("composition", "counts", "fates", "removals")
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in (*names, "estimates")}
    sizes, stages, harvest = [alive.sum()], [], []
    timing = np.where(WINTER, herd.winter / WINTER.sum(), (1 - herd.winter) / (~WINTER).sum())
    for number, year in enumerate(range(FIRST_YEAR, FIRST_YEAR + herd.years)):
        shared, of_calves = rng.normal(0, herd.year_sd, 2)
        level = np.exp(shared + of_calves * (AGES == 0)) * herd.later ** (2 * number >= herd.years)
        natural, hunting = -np.log(SURVIVAL) * level, _hunting_hazard(herd, number, rng)
        start, shot, collared = alive, 0 * alive, herd.collars
        for month, share, is_open in zip(MONTHS, timing, HUNT, strict=True):
            day = f"{year + (month < MONTHS[0])}-{month:02}-01"
            if month in (7, 12):
                survey = {"date": day, "survey": "summer" if month == 7 else "winter"}
                rows["composition"].append(survey | _classified(herd, alive, rng))
            due = herd.counted_every and (herd.years - 1 - number) % herd.counted_every == 0
            if month == 3 and due:
                count = round(alive.sum() * np.exp(rng.normal(0, herd.count_cv)))
                rows["counts"].append({"date": day, "total": count, "total_cv": herd.count_cv})
            hazards = np.array([natural * share, hunting * is_open / HUNT.sum()])
            dying, by_hunt = -np.expm1(-hazards.sum(axis=0)), hazards[1] / hazards.sum(axis=0)
            dead = rng.binomial(alive, dying)
            alive, shot = alive - dead, shot + rng.binomial(dead, by_hunt)
            lost = rng.binomial(collared, dying[0, 1])
            taken = rng.binomial(lost, by_hunt[0, 1])
            when = {"year": int(day[:4]), "month": month, "sex": "F", "age": "1+"}
            fates = {"": collared - lost, "natural": lost - taken, "hunting": taken}
            rows["fates"] += [
                when | {"died": int(bool(cause)), "cause": cause, "n": n}
                for cause, n in fates.items()
                if n
            ]
            collared -= lost
        lived = collared / max(herd.collars, 1)
        error = np.sqrt(lived * (1 - lived) / max(herd.collars, 1))
        estimate = {"quantity": "survival", "year": year, "sex": "F", "ages": "1+"}
        rows["estimates"].append(estimate | {"estimate": round(lived, 3), "se": round(error, 3)})
        bag = rng.binomial(shot, herd.reported)
        rows["removals"].append({"year": year} | dict(zip(CLASSES, _by_class(bag), strict=True)))
        calves = rng.binomial(alive[0, 1:].sum(), min(herd.births * np.exp(rng.normal(0, 0.05)), 1))
        heifers, older = rng.binomial(calves, 0.5), alive
        alive = np.column_stack([[heifers, calves - heifers], older[:, :-1]])
        alive[:, -1] += older[:, -1]
        sizes.append(alive.sum())
        stages.append(np.exp(-natural[:, :2]))
        taken, present = (np.add.reduceat(own, [0, 1], axis=1) for own in (shot, start))
        harvest.append(taken / np.maximum(present, 1))

    tables = {name: pd.DataFrame(own) for name, own in rows.items()}
    keys: dict[str, Any] = {
        "composition": {"data": tables["composition"], "classes": CLASSES},
        "population": {
            "years": [FIRST_YEAR, FIRST_YEAR + herd.years],
            "ages": [0, 6],
            "last_age": "open",
            "year_starts": "06-01",
        },
        "reproduction": {"kind": "birth_pulse", "first_age": 1, "births": herd.births},
        "survival": {"always": "(age >= 1) + (age >= 1):sex", "optional": ["time"]},
        "stages": {"calf": [0, 0], "adult": [1, 6]},
        "process": {},
    }
    if herd.counted_every:
        keys["counts"] = {"data": tables["counts"]}
    if herd.by_month:
        fates = tables["fates"] if herd.hunted else tables["fates"].drop(columns="cause")
        keys["fates"] = {"data": fates, "columns": {"month": "month"}}
    else:
        keys["estimates"] = {"data": tables["estimates"]}
    if herd.hunted:
        keys["removals"] = {"data": tables["removals"], "classes": CLASSES}
        keys["removals"] |= {"during": ["10-01", "11-30"], "reported": herd.reported}
        keys["causes"] = {"removed": "hunting"}
    truth = {"stages": np.ravel(stages), "abundance": np.array(sizes)}
    truth["relative_abundance"] = truth["abundance"] / sizes[0]
    return keys, truth | ({"harvest": np.ravel(harvest)} if herd.hunted else {})


_HUNTS = (0.05, 0.03, 0.25), (0.05, 0.09, 0.25)
_EXAMPLES = {  # each with its seed
    "surveyed_herd": (Herd(1200, later=1.8, counted_every=3, collars=40), 3),
    "hunted_herd": (Herd(3000, collars=50, by_month=True, hunted=_HUNTS, reported=0.8), 5),
}


def write_examples() -> None:
    """The tables of the studies in models/ that have these names."""
    for example, (herd, seed) in _EXAMPLES.items():
        folder = Path(__file__).parents[1] / "data" / example
        folder.mkdir(exist_ok=True)
        for name, keys in simulate(herd, seed)[0].items():
            if "data" in keys:
                keys["data"].to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    write_examples()
