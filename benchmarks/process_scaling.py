"""What ten times the years, areas, ages or models cost with [process], on simulated data.

    python -m benchmarks.process_scaling [CASE ...]

Each is a whole run on one core, from the command to the report, beside the base that it enlarges.
"""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from mlsel.api.simulations import write_study
from mlsel.kinds.registry import read_study
from mlsel.space.groupings import letters

from .common import mlsel_cost, scratch, show, show_machine, study_keys
from .worlds import OTTER, World, simulate

GROUPINGS = 2000
BASE = World(year_sd=0.2, local_sd=0.15)


def slower(factor: int) -> World:
    """The otters' life, lived so many times more slowly."""
    survival = (1 / (1 + np.exp(-OTTER.logits))) ** (1 / factor)
    late = np.repeat(OTTER.born_late + OTTER.born_early, factor) / factor
    keys = {"reproduction": {"kind": "birth_pulse", "births": late.tolist()}}
    species = replace(
        OTTER,
        ages=np.arange(1, 20 * factor + 1),
        logits=np.repeat(np.log(survival / (1 - survival)), factor, axis=1),
        born_late=late,
        born_early=0 * late,
        keys=keys,
    )
    return replace(BASE, species=species, found=1)


def study(world: World, models: int = 1) -> dict[str, Any]:
    every = read_study(study_keys(keep_boundaries=None)).likelihood().search.space.groupings
    drawn = np.random.default_rng(0).choice(every.size, GROUPINGS, replace=False)
    groupings = letters(np.repeat(every.codes(drawn), len(world.sizes) // 10, axis=1))
    age = f"I(age/{len(world.species.ages)})"
    always = f"{age} + I({age[1:]}^2) + sex + time + group + group:time"
    terms = {"always": always, "time": ["linear"], "groupings": list(groupings)}
    if models > 1:
        terms |= {"optional": [f"{age}:sex", "time:sex", f"time:{age}", "group:sex"][: models // 2]}
    return simulate(world, 1)[0] | {"survival": terms}


def four_areas(years: int) -> dict[str, Any]:
    return simulate(replace(BASE, sizes=BASE.sizes[:4], years=years, births=0.88), 1)[0]


def main() -> None:
    show_machine()
    base = study(BASE)
    cases = {
        "years": (base, study(replace(BASE, years=100, births=0.88))),  # which keeps its size
        "years-of-4-areas": (four_areas(14), four_areas(140)),
        "areas": (base, study(replace(BASE, sizes=BASE.sizes * 10))),
        "ages": (base, study(slower(10))),
        "models": (base, study(BASE, 10)),
    }
    for name in sys.argv[1:] or cases:
        with scratch() as folder:
            files = [write_study(keys, folder / str(i)) for i, keys in enumerate(cases[name])]
            mlsel_cost("run", files[0], "--out", folder / "compiling")
            small, large = (
                mlsel_cost("run", file, "--out", file.parent / "run", "--jobs", 1) for file in files
            )
        row = {"base": small.seconds, **vars(large), "ratio": large.seconds / small.seconds}
        show(f"Ten times the {name}", [row])


if __name__ == "__main__":
    main()
