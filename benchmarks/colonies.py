"""Coverage in simulated colonies, whose birds recruit late, skip years, move, and are ringed.

    python -m benchmarks.colonies [--sets 20] [--seed 2026]

Each bird is followed by itself, with no code of mlsel's. Good and bad years differ between the
colonies, and some birds are always easier to see, which the fitted model does not know.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit, logit

import mlsel

from .common import analysed, scratch, show

FIRST_YEAR, YEARS, AREAS = 2005, 12, ("east", "west")
STATES = ("pre-breeder", "breeder", "resting")
SURVIVAL = (0.45, 0.84)  # in the first year, and later
# For birds past their first year. Rows are the state that they leave.
CHANGES = np.array([[0.65, 0.35, 0.0], [0.0, 0.85, 0.15], [0.0, 0.6, 0.4]])
MOVES = (0.2, 0.04)
BIRTHS, SEEN, REPORTED, RINGED = 1.25, 0.6, 0.15, 0.3
_BURN_IN = 12


def simulate(seed: Any, size: int = 700) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A study's keys, and its true survival (areas, years, 2 ages) and breeders."""
    rng = np.random.default_rng(seed)
    birds = pd.DataFrame({"age": 2, "state": 1, "area": rng.integers(2, size=size // 2)})
    birds = birds.assign(ring=0, female=rng.random(len(birds)) < 0.5, boldness=0.0)
    sightings, nests, broods, survival, rings = [], [], [], [], 0
    for year in range(FIRST_YEAR - _BURN_IN, FIRST_YEAR + YEARS + 1):
        studied, breeding = year >= FIRST_YEAR, birds["state"] == 1
        mothers = birds[breeding & birds["female"]]
        young = rng.poisson(BIRTHS * np.exp(rng.normal(0, 0.1)), len(mothers))
        chicks = pd.DataFrame({"age": 0, "state": 0, "area": mothers["area"].repeat(young)})
        chicks["female"], chicks["boldness"] = rng.random(len(chicks)) < 0.5, 0.0
        birds = pd.concat([birds, chicks.assign(ring=0)], ignore_index=True)
        birds.loc[birds["age"] == 0, "boldness"] = rng.normal(0, 0.3, len(chicks))
        if studied:
            breeding, unringed = birds["state"] == 1, birds["ring"] == 0
            seen = breeding & (rng.random(len(birds)) < expit(logit(SEEN) + birds["boldness"]))
            caught = RINGED * (birds["age"] == 0) + 0.05 * breeding > rng.random(len(birds))
            new = unringed & caught
            birds.loc[new, "ring"], rings = rings + 1 + np.arange(new.sum()), rings + new.sum()
            sightings.append(birds[new | (seen & ~unringed)].assign(year=year, dead=0))
            nests.append(np.bincount(mothers["area"], minlength=2))
            broods.append((year - 1, len(young[:40]), young[:40].sum()))
        good = rng.normal(0, 0.15) + rng.normal(0, 0.08, 2)
        chances = expit(logit(SURVIVAL) + good[:, None])
        older = (birds["age"] > 0).to_numpy() * 1
        lives = rng.random(len(birds)) < chances[birds["area"], older]
        if studied and year < FIRST_YEAR + YEARS:
            survival.append(chances)
            found = ~lives & (birds["ring"] > 0) & (rng.random(len(birds)) < REPORTED)
            sightings.append(birds[found].assign(year=year, dead=1))
        changed = (rng.random((len(birds), 1)) > CHANGES[birds["state"]].cumsum(axis=1)).sum(axis=1)
        moves = rng.random(len(birds)) < np.array(MOVES)[older]
        birds = birds.assign(
            age=birds["age"] + 1, state=changed * older, area=(birds["area"] + moves) % 2
        )
        birds = birds[lives]
    truth = {"survival": np.stack(survival, axis=1), "breeders": np.array(nests).T}
    counts = truth["breeders"] * np.exp(rng.normal(0, 0.07, truth["breeders"].shape))
    return _study(pd.concat(sightings), counts.round(), broods[1:]), truth


def _study(sightings: pd.DataFrame, counts: np.ndarray, broods: list[Any]) -> dict[str, Any]:
    marks = pd.DataFrame(
        {
            "animal": sightings["ring"],
            "year": sightings["year"],
            "dead": sightings["dead"],
            "state": np.array(STATES)[sightings["state"]],
            "area": np.array(AREAS)[sightings["area"]],
            "age": np.where(sightings["age"] == 0, "0", "2+"),
        }
    )
    marks["age"] = marks.groupby("animal")["age"].transform("first")
    years = np.arange(FIRST_YEAR, FIRST_YEAR + YEARS + 1)
    nests = {
        "area": np.repeat(AREAS, len(years)),
        "year": np.tile(years, 2),
        "total": counts.ravel(),
    }
    allowed = [[STATES[a], STATES[b]] for a, b in ((0, 1), (1, 2), (2, 1))]
    return {
        "population": {
            "years": [FIRST_YEAR, FIRST_YEAR + YEARS],
            "ages": [0, 2],
            "last_age": "open",
            "areas": list(AREAS),
            "states": list(STATES),
        },
        "reproduction": {"kind": "birth_pulse", "births": 1.2, "first_age": 1, "states": "breeder"},
        "counts": {"data": pd.DataFrame(nests), "sex": "F", "state": "breeder"},
        "births": {
            "data": pd.DataFrame(broods, columns=["year", "females", "young"]),
            "state": "breeder",
        },
        "recaptures": {"data": marks, "live_dead": True, "unseen": [STATES[0], STATES[2]]},
        "survival": {"always": "I(age >= 1)", "optional": ["time"]},
        "transitions": {"allowed": allowed, "always": "from + I(age >= 1)"},
        "movement": {"always": "I(age >= 1)"},
        "process": {"draws": 1000},
    }


def covered(tables: dict[str, pd.DataFrame], truth: dict[str, np.ndarray]) -> dict[str, float]:
    """The share of each table's intervals that hold the truth."""
    survival = tables["survival"].query("sex == 'F' and not extrapolated")
    changes = tables["transitions"].query("age > 0 and `from` != to")
    moves = tables["movement"].query("`from` != to")
    breeders = tables["stage_abundance"].query("sex == 'F' and stage == 'breeder'")
    place = survival["area"].map(AREAS.index), survival["year"] - FIRST_YEAR
    true = {
        "survival": (survival, truth["survival"][*place, survival["age"].clip(upper=1)]),
        "transitions": (changes, CHANGES[*(changes[k].map(STATES.index) for k in ("from", "to"))]),
        "movement": (moves, np.array(MOVES)[moves["age"].clip(upper=1)]),
        "breeders": (breeders, truth["breeders"].ravel()),
    }
    return {
        name: float(((rows["lower"] <= values) & (values <= rows["upper"])).mean())
        for name, (rows, values) in true.items()
    }


def trial(seed: Any) -> dict[str, float]:
    keys, truth = simulate(seed)
    with scratch() as folder:
        tables = mlsel.Result(analysed(keys, folder)).tables
    time = tables["support"].set_index("factor")["weight"]["time"]
    failed = (tables["checks"]["result"] == "failed").any()
    return covered(tables, truth) | {"finds a trend": time >= 0.95, "fails a check": failed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=2)
    asked = parser.parse_args()
    trials = (delayed(trial)([asked.seed, number]) for number in range(asked.sets))
    means = pd.DataFrame(Parallel(asked.jobs)(trials)).mean()
    show(f"{asked.sets} simulated pairs of colonies", means.rename("mean").reset_index())


if __name__ == "__main__":
    main()
