"""Whole runs at the sizes of real studies, on one core: their cost, and what `check` foretold.

    python -m benchmarks.real_sizes [STUDY ...]

Those that release 7657eda can run are run with it too, turn about, and each side's quickest turn
counts. The seals, cod and belugas are other people's data, and are read from ../shared.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import pandas as pd

from mlsel.api.simulations import write_study

from . import herds, worlds
from .common import ROOT, scratch, show, show_machine, study_keys
from .process_scaling import four_areas
from .process_speed import FALLING, RELEASE, SMALL
from .released import checked_out, cost_of

_TURNS = 3
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600}
_SHARED, _STUDIES = ROOT.parent / "shared", ROOT / "benchmarks" / "studies"
_MOVING = ROOT / "tests" / "kinds" / "process" / "cases" / "movement_30_areas_cost" / "study.toml"


def _harvested() -> dict[str, Any]:
    world = replace(worlds.WORLDS["a 30% harvest"], years=65, sizes=(20_000,))
    return worlds.simulate(world, 1)[0]


def _ten_areas() -> dict[str, Any]:
    keys = herds.simulate(herds.Herd((300,) * 10, movement=0.05), 1)[0]
    return keys | {"movement": {}, "survival": keys["survival"] | {"optional": ["time"]}}


def _first_areas(count: int) -> dict[str, Any]:
    keys = study_keys(_MOVING)
    population = keys["population"]
    population |= {name: population[name][:count] for name in ("areas", "habitat")}
    for name in ("counts", "carcasses", "births"):
        rows = pd.read_csv(keys[name]["file"])
        keys[name] = {"data": rows[rows["area"].isin(population["areas"])]}
    return keys


def _cod() -> dict[str, Any]:
    keys = study_keys(_STUDIES / "cod.toml")
    return keys | {"survival": {"given": str(_STUDIES / keys["survival"]["given"])}}


def _belugas() -> dict[str, Any]:
    keys = study_keys(_SHARED / "studies" / "belugas.toml", optional=None, time=None)
    keys["population"] = {"years": [1912, 2021], "ages": [0, 70], "last_age": "open"}
    keys["removals"] = {"file": str(_SHARED / "data" / "belugas" / "harvest.csv")}
    return keys | {"process": {}}


AS_RELEASED: dict[str, Callable[[], dict[str, Any]]] = {
    "demo": lambda: study_keys(FALLING),
    "4-areas": lambda: four_areas(14),
    "harvest-65-years": _harvested,
    "movement-10-areas": _ten_areas,
}
STUDIES = AS_RELEASED | {
    "movement-3-areas": lambda: _first_areas(3),
    "movement-30-areas": lambda: _first_areas(30),
    "250-years": lambda: herds.simulate(herds.Herd(years=250, capacity=1000), 1)[0],
    "cod": _cod,
    "harp-seals": lambda: study_keys(_STUDIES / "harp_seals.toml"),
    "belugas-from-1912": _belugas,
    "paper's-otters": study_keys,
}


def _foretold(study: Path) -> dict[str, float]:
    command, began = [sys.executable, "-m", "mlsel", "check", study], time.time()
    one_core = os.environ | {"NCPUS": "1"}
    said = subprocess.run(command, capture_output=True, text=True, check=True, env=one_core).stdout
    amount, unit = re.findall(r"rough time: (\d+) (\w+)", said)[0]
    return {
        "check": time.time() - began,
        "foretold seconds": int(amount) * _SECONDS[unit],
        "foretold MB": 1000 * float(re.findall(r"rough memory: ([\d.]+) GB", said)[0]),
    }


def main(*names: str) -> None:
    show_machine()
    with scratch() as folder:
        released, rows = checked_out(RELEASE, folder / "source"), []
        for number, source in enumerate((ROOT, released)):
            cost_of(source, "run", FALLING, "--out", folder / f"compiling-{number}")
        cost_of(ROOT, "run", SMALL, "--out", folder / "compiling-the-paper")
        for name in names or STUDIES:
            study = write_study(STUDIES[name](), folder / name)
            sources = [ROOT, released] * _TURNS if name in AS_RELEASED else [ROOT]
            costs = [
                cost_of(source, "run", study, "--jobs", 1, "--out", folder / name / f"run-{turn}")
                for turn, source in enumerate(sources)
            ]
            least = partial(min, key=attrgetter("processor_seconds"))
            rows.append({"study": name, **vars(now := least(costs[::2])), **_foretold(study)})
            if name in AS_RELEASED:
                then = least(costs[1::2])
                rows[-1]["times the release"] = now.processor_seconds / then.processor_seconds
            print(rows[-1], file=sys.stderr, flush=True)
    show("On one core", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
