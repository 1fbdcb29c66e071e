"""Coverage and false findings in simulated herds that are surveyed at three times of year.

    python -m benchmarks.surveys [--sets 20] [--seed 2026] [CASE ...]

A change in natural survival is found if it has 95% of the weight, or if a headline states one.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import mlsel

from .common import analysed, scratch, show
from .surveyed_herds import Herd, simulate

_SEASONS = {"timing": {}, "seasons": {"winter": [12, 3], "rest": [4, 11]}}
_HUNTED = Herd(
    births=0.9, by_month=True, hunted=((0.25, 0.02, 0.2), (0.03, 0.07, 0.3)), reported=0.8
)
CASES: dict[str, tuple[Herd, dict[str, Any]]] = {
    "150-animals": (Herd(150), {}),
    "5000-animals": (Herd(), {}),
    "falling": (Herd(later=1.8), {}),
    "no-counts": (Herd(counted_every=0, winter=4 / 12), {}),
    "no-counts-and-hard-winters": (Herd(counted_every=0), {}),
    "hard-winters": (Herd(winter=0.8, by_month=True), _SEASONS),
    "rules-change": (_HUNTED, {}),
    "rules-change-in-300": (replace(_HUNTED, size=300), {}),
}


def trial(case: str, seed: Any) -> dict[str, Any]:
    (keys, truth), began = simulate(CASES[case][0], seed), time.perf_counter()
    with scratch() as folder:
        result = mlsel.Result(analysed(keys | CASES[case][1], folder))
        tables, headlines = result.tables, result._presenter.headlines()[1:]
    said = " ".join(line for line in headlines if "“hunting” changed" not in line)
    weight = tables["support"].set_index("factor")["weight"]["time"]
    row = {"finds a change": weight >= 0.95 or "percentage points" in said}
    for name in sorted(truth.keys() & tables.keys()):
        rows = tables[name].assign(truth=truth[name]).query("se > 1e-9")
        row[f"covers: {name}"] = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        row[f"bias: {name}"] = np.log(rows["estimate"].mean() / rows["truth"].mean())
    if "harvest" in truth:  # the calves' sex is not recorded
        shares = truth["harvest"].reshape(-1, 2, 2).copy()
        shares[..., 0] = shares[..., 0].mean(axis=1, keepdims=True)
        rows = tables["harvest"].assign(truth=shares.ravel()).query("se > 1e-9")
        row["covers: harvest, as tallied"] = (
            rows["truth"].between(rows["lower"], rows["upper"]).mean()
        )
    failed = tables["checks"].query("result == 'failed'")["check"]
    seconds = time.perf_counter() - began
    return row | {"fails a check": len(failed) > 0, "seconds": seconds, "failed": [*failed]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=2)
    asked = parser.parse_args()
    for case in asked.cases:
        seeds = ([asked.seed, number, *case.encode()] for number in range(asked.sets))
        rows = pd.DataFrame(Parallel(asked.jobs)(delayed(trial)(case, seed) for seed in seeds))
        failed = rows.pop("failed").explode().value_counts()
        means = pd.concat([rows.mean(), failed.add_prefix("fails: ") / len(rows)])
        show(f"{case}, {asked.sets} data sets", means.rename("mean").reset_index())


if __name__ == "__main__":
    main()
