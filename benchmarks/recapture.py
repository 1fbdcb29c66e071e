"""Marked animals: the coverage of averaged intervals, and the speed of a search beside TMB.

python -m benchmarks.recapture coverage [DATA SETS [FIRST SEED]]
python -m benchmarks.recapture speed [FITS BY TMB]
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from mlsel.inference.average import Estimates
from mlsel.kinds.recapture.fit_tests import fit_tests
from mlsel.kinds.registry import read_study
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import show, show_machine
from .marked_animals import FIRST_YEAR, Life, Logit, animals, followed, recaptures, recoveries
from .recapture_speed import speed
from .recapture_worlds import ADULT, LIVES, OCCASIONS, by_year, falling, steady, with_a_break

WORLDS: dict[str, tuple[str, int, Logit, Logit]] = {
    "recaptures, a break": ("recaptures", 1500, with_a_break, by_year),
    "recaptures, few": ("recaptures", 300, steady, by_year),
    "recoveries, a break": ("recoveries", 6000, with_a_break, falling),
}


def _one_data_set(world: str, seed: int) -> dict[str, float]:
    table, count, survival, observed = WORLDS[world]
    rng, dead = np.random.default_rng(seed), table == "recoveries"
    who, rate = animals(rng, count, OCCASIONS - 1), "reporting" if dead else "detection"
    if dead:
        section = {"data": recoveries(rng, who, OCCASIONS, survival, observed)}
    else:
        rows = recaptures(rng, who, OCCASIONS, survival, observed, losses=0.03)
        section = {"data": rows, "first_year": FIRST_YEAR}
    study = read_study(
        {
            "likelihood": "recapture",
            table: section,
            "survival": {
                "always": ADULT,
                "optional": ["sex", "time"],
                "time": ["linear", "1 break", "annual"],
            },
            rate: {"optional": ["sex", "time"], "time": ["linear", "annual"]},
            "selection": {"criterion": "AICc"},
        }
    )
    plan = Plan.of(study)
    estimates = Estimates.of(select(plan, multimodal=False), plan.likelihood.quantities())
    found = {}
    for name, label, truth in (("survival", "survival", survival), (rate, "the other", observed)):
        rows = estimates.table(name)
        age = rows["age"].to_numpy() if "age" in rows else np.zeros(len(rows))
        true = expit(truth(rows, rows["year"].to_numpy() - FIRST_YEAR, age))
        known = rows["estimate"].notna()
        found[f"covered: {label}"] = ((rows["lower"] <= true) & (true <= rows["upper"]))[
            known
        ].mean()
        found[f"blank: {label}"] = 1 - known.mean()
    test = fit_tests(study.tables[table], dead, ["sex"], np.array([0, 1])).iloc[-1]
    return found | {"c-hat": test["c_hat"], "p < 0.05": float(test["p"] < 0.05)}


_IN_TIME = {"always": ADULT, "optional": ["sex", "time"], "time": ["linear", "1 break", "annual"]}
_BY_STATE = {"optional": ["state", "sex", "time"], "time": "linear"}
_YEARLY = {"optional": ["time"], "time": "annual"}
DESIGNS: dict[str, dict[str, Any]] = {
    "uneven intervals": {"survival": _IN_TIME, "detection": _YEARLY},
    "live and dead": {
        "survival": _IN_TIME,
        "detection": _YEARLY,
        "reporting": {"optional": ["time"], "time": "linear"},
        "fidelity": {"optional": ["sex"]},
    },
    "seen_before": {
        "survival": _IN_TIME,
        "detection": _YEARLY | {"optional": ["seen_before", "time"]},
    },
    "three states": {
        "survival": _BY_STATE,
        "detection": _YEARLY | {"optional": ["state", "time"]},
        "transitions": {"formulas": ["1", "to", "from:to"]},
    },
    "an unseen state, and moves": {
        "survival": _BY_STATE,
        "detection": _YEARLY,
        "transitions": {"allowed": [["pre-breeder", "breeder"]], "optional": ["sex"]},
        "movement": {"optional": ["to"]},
    },
}


def _true(life: Life, rate: str, rows: pd.DataFrame) -> np.ndarray:
    logit, now = getattr(life, rate), rows.assign(year=rows["year"] - FIRST_YEAR)
    if "to" not in rows:
        return np.asarray(expit(logit(now)))

    def odds(to: Any) -> np.ndarray:
        return np.where(now["from"] == to, 1, np.exp(logit(now.assign(to=to))))

    levels = life.states if rate == "transitions" else life.areas
    return np.asarray(odds(now["to"]) / sum(map(odds, levels)))


def _of_a_design(name: str, seed: int) -> dict[str, float]:
    """A rate that is blank, or at its limit, has no interval and so counts as a miss."""
    rng, life = np.random.default_rng(seed), LIVES[name]
    table = life.keys(followed(rng, animals(rng, 1500, OCCASIONS - 1), life))
    keys = {"likelihood": "recapture", "recaptures": table, "selection": {"criterion": "AICc"}}
    plan = Plan.of(read_study(keys | DESIGNS[name]))
    estimates = Estimates.of(select(plan, multimodal=False), plan.likelihood.quantities())
    found = {}
    for rate in plan.likelihood.quantities():
        rows = estimates.table(rate)
        true = _true(life, rate, rows)
        found[rate] = ((rows["lower"] <= true) & (true <= rows["upper"])).mean()
    return found


def coverage(data_sets: int = 100, first_seed: int = 0) -> None:
    seeds = range(first_seed, first_seed + data_sets)
    for worlds, one in ((WORLDS, _one_data_set), (DESIGNS, _of_a_design)):
        rows = [
            {"world": world} | pd.DataFrame([one(world, seed) for seed in seeds]).mean().to_dict()
            for world in worlds
        ]
        show(f"95% intervals of the averaged rates, in {data_sets} data sets each", rows)


if __name__ == "__main__":
    show_machine()
    with threadpool_limits(1):
        {"coverage": coverage, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
