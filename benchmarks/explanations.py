"""How often density, births, causes and movement are found, and covered, in simulated herds.

    python -m benchmarks.explanations [--sets 20] [--seed 2026] [--speed] [CASE ...]

A factor is found if it has 95% of the weight. Movement is found if its lower limit is over 0.01.
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import mlsel
from mlsel.inference.sampling import sampler_of
from mlsel.kinds.population.analyses.explanations import LEAST_RATE
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import analysed, scratch, show
from .herds import Herd, simulate

_TIMED = {"optional": ["time"]}
_DENSE = {"survival": {"always": "(age >= 1)", "optional": ["density"]}}
_CROWDED = {"survival": {"always": "(age >= 1)", "optional": ["density", "time"]}}
_GROWING = Herd((500,), capacity=1500, crowding=2)
_PARTED = {"survival": {"always": "(age >= 1)", "optional": ["group", "time", "group:time"]}}
_CAUSED = {"survival": {"always": "(age >= 1)", **_TIMED}, "causes": _TIMED}
_ALL = _CROWDED | {"fecundity": {"optional": ["time", "density"]}, "causes": _TIMED, "movement": {}}
_MOVING = Herd((1600, 800, 300, 100), movement=0.05)
_RINGED = Herd((400,), found=0, examined=0.3, ringed=30, pairs=True)
CASES: dict[str, tuple[Herd, dict[str, Any]]] = {
    "none": (Herd((700, 500), examined=0.05), _ALL),
    "none-in-10-years": (Herd(years=10), _DENSE),
    "none-in-4-areas": (Herd((500,) * 4), _DENSE),
    "growing": (_GROWING, _DENSE),
    "growing-beside-time": (_GROWING, _CROWDED),
    "growing-slowly": (replace(_GROWING, crowding=1), _DENSE),
    "falling-births": (Herd(births_trend=0.6, examined=0.1), {"fecundity": _TIMED}),
    "roads-triple": (Herd((1500,), roads=3), _CAUSED),
    "roads-triple-half-found": (Herd((1500,), roads=3, found=0.5), _CAUSED),
    "steady-causes": (Herd((1500,)), _CAUSED),
    "moving": (_MOVING, _PARTED | {"movement": {}}),
    "moving-into-a-sink": (replace(_MOVING, sink=1.6), _PARTED | {"movement": {}}),
    "moving-unmodelled": (_MOVING, _PARTED),
    "immigrants": (
        Herd(births=0.3, immigration=0.05, examined=0.1, collared=0.05),
        {"movement": {"immigration": "fit"}},
    ),
    "recaptures-and-pairs": (replace(_RINGED, resighted=0.5), {}),
    "recoveries-and-pairs": (replace(_RINGED, ringed=150, reported=0.15), {}),
    "hunted-with-no-counts": (
        Herd(births=1.0, hunted=0.1, collared=0.08, years=12),
        {"causes": {"removed": "hunting"}, "counts": None},
    ),
}


def study_of(case: str, seed: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    keys, truth = simulate(CASES[case][0], seed)
    return keys | CASES[case][1], truth


def trial(case: str, seed: Any) -> dict[str, float]:
    (keys, truth), began = study_of(case, seed), time.perf_counter()
    with scratch() as folder:
        result = mlsel.Result(analysed(keys, folder))
        tables, said = result.tables, " ".join(repr(result).split())
    found = {
        f"found: {name}": own >= 0.95
        for name, own in tables["support"][["factor", "weight"]].to_numpy()
    }
    if "movement" in tables:
        found["found: movement"] = tables["movement"]["lower"].min() > LEAST_RATE
    for name in truth.keys() & tables.keys():
        found[f"covers: {name}"] = np.mean(
            (tables[name]["lower"] <= truth[name] + 1e-9)
            & (truth[name] <= tables[name]["upper"] + 1e-9)
        )
    return found | {
        "says: roads": "most was that of roads" in said,
        "says: a cause": "most was that of" in said,
        "says: a cause, for certain": "most was that of" in said and "stayed the" not in said,
        "says: density or time": "cannot tell which" in said,
        "says: add movement": "Add [movement]" in said,
        "fails a check": (tables["checks"]["result"] == "failed").any(),
        "seconds": time.perf_counter() - began,
    }


def _cost(keys: dict[str, Any]) -> dict[str, float]:
    from mlsel.inference.sampling import Rounds
    from mlsel.selection.executor import Executor

    with one_thread():
        plan = Plan.of(read_study(keys))
        began = time.perf_counter()
        ranking = select(plan, multimodal=False)
        searched = time.perf_counter()
        size = Rounds(ranking, sampler_of(ranking)).finish(Executor()).effective_size
    return {
        "ms a formula": 1000 * (searched - began) / len(plan.search.space.masks),
        "ms an effective draw": 1000 * (time.perf_counter() - searched) / size,
    }


def speed() -> None:
    herd = replace(_MOVING, sizes=(800, 600, 500, 400), capacity=800, examined=0.05, roads=2)
    plain = simulate(herd, 2026)[0] | _PARTED
    crowded = {
        "survival": _PARTED["survival"] | {"optional": ["group", "time", "group:time", "density"]}
    }
    _cost(plain)  # compiles
    costs = pd.DataFrame({"none": _cost(plain), "all four": _cost(plain | _ALL | crowded)})
    show("What all four cost", costs.assign(ratio=costs["all four"] / costs["none"]).reset_index())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--speed", action="store_true")
    asked = parser.parse_args()
    if asked.speed:
        speed()
    for case in () if asked.speed else asked.cases:
        sets = pd.DataFrame([trial(case, [asked.seed, number]) for number in range(asked.sets)])
        show(f"{case}, the mean of {asked.sets} sets", sets.astype(float).mean().reset_index())


if __name__ == "__main__":
    main()
