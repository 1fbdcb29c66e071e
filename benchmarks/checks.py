"""How often the checks of a fit fail in simulated worlds, with the births given rightly and halved.

    python -m benchmarks.checks [--sets 40] [--seed 2026] [--jobs -1]

Takes about 8 core-seconds for a data set in every row.
"""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import joblib
import pandas as pd

from mlsel.kinds.population.report.process_presenter import population_presenter

from .common import analysed, scratch, show
from .worlds import WORLDS, World, simulate


@dataclass(frozen=True)
class Trial:
    """A world, and a model that is right for it."""

    world: World
    process: bool
    pups: bool = True  # whether they are counted apart, which shows the births directly


_EXACT, _NOISY = WORLDS["the paper's assumptions"], WORLDS["year effects"]
_WHALES = WORLDS["60 long-lived animals"]
TRIALS = {
    "otters": Trial(_EXACT, process=False),
    "otters, totals only": Trial(_EXACT, process=False, pups=False),
    "whales": Trial(replace(_WHALES, whole=False, exact_start=True, count_cv=0.1), process=False),
    "[process] otters": Trial(_NOISY, process=True),
    "[process] otters, totals only": Trial(_NOISY, process=True, pups=False),
    "[process] whales": Trial(_WHALES, process=True),
}


def study_of(trial: Trial, given: float, seed: list[int]) -> dict[str, Any]:
    """With the births stated at ``given`` times their true value."""
    keys, _ = simulate(trial.world, seed)
    births, counts = keys["reproduction"]["births"], keys["counts"]["data"]
    keys["reproduction"] = keys["reproduction"] | {"births": f"{given} * ({births})"}
    if not trial.pups:
        counts["total"] = counts.pop("independents") + counts.pop("pups")
    if not trial.process:
        del keys["process"]
        keys["counts"]["errors"] = "lognormal"
    return keys


def measure(name: str, given: float, seed: list[int]) -> dict[str, Any]:
    with scratch() as folder:
        checks = population_presenter(analysed(study_of(TRIALS[name], given, seed), folder)).checks
    failed = [check for check in checks if check.result == "failed"]
    return {
        "study": name,
        "births": given,
        "any check fails": bool(failed),
        "births named": any("[reproduction]" in check.detail for check in failed),
        "no findings": any(check.fatal for check in failed),
        "check": [check.name for check in failed],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 40), ("seed", 2026), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--study", nargs="+", choices=TRIALS, default=list(TRIALS))
    options = parser.parse_args()
    rows = pd.DataFrame(
        joblib.Parallel(options.jobs)(
            joblib.delayed(measure)(name, given, [options.seed, number, *name.encode()])
            for name in options.study
            for given in (1.0, 0.5)
            for number in range(options.sets)
        )
    )
    labels = ["study", "births"]
    sums = rows.drop(columns="check").groupby(labels, sort=False).sum()
    show(f"Data sets, of {options.sets}", sums.reset_index())
    which = rows.explode("check").groupby([*labels, "check"], sort=False).size()
    show("The checks that failed", which.rename("sets").reset_index())


if __name__ == "__main__":
    main()
