"""Bias and coverage of each kind of 95% interval, on data simulated from the otters' true model.

    python -m benchmarks.calibration [--sets 200] [--bootstrapped 40] [--replicates 20]

Takes about two core-hours. Each data set's result is kept in build/calibration, so it resumes.
"""

import argparse
import itertools
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from mlsel.api.simulator import Simulator
from mlsel.averaging.average import Estimates
from mlsel.averaging.bootstrap import Errors
from mlsel.averaging.ranking import Ranking
from mlsel.execution.bootstrap import Source
from mlsel.execution.in_memory import select
from mlsel.execution.plan import Plan
from mlsel.study.settings import Selection
from mlsel.study.study import read_study

from .common import ROOT, show, study_keys

RHO = 0.7
TABLES = ("stages", "growth")
INTERVALS = {
    "paper": Selection(variance="original", break_doubt=False),
    "wald": Selection(),
    "mata": Selection(interval="mata"),
}
CASES = list(itertools.product((False, True), (True, False)))  # autocorrelated, screened


def simulator(autocorrelated: bool, screened: bool) -> Simulator:
    """A search small enough to run thousands of times without its screen: 1,365 models."""
    keys = study_keys(
        optional=["sex", "age:sex", "time", "time:age", "group", "group:age"],
        time=["linear", "1 break"],
        max_groups=3,
        contiguous=True,
        keep_boundaries=3 if screened else None,
    )
    keys["counts"]["autocorrelated"] = autocorrelated
    truth = tomllib.loads((ROOT / "data" / "practice_otters" / "truth.toml").read_text())
    if autocorrelated:  # with the same spread in the long run
        truth["count_sd"] = {
            name: sd * np.sqrt(1 - RHO**2) for name, sd in truth["count_sd"].items()
        }
        truth["rho"] = dict.fromkeys(truth["count_sd"], RHO)
    return Simulator.stated(read_study(keys), truth)


def intervals(world: Simulator, number: int, replicates: int) -> Iterator[tuple[str, str, Any]]:
    study = replace(world.study, tables=world.tables(seed=2006, number=number))
    plan = Plan.of(study)
    ranking, quantities = select(plan, thorough=False), plan.likelihood.quantities()
    usual = Estimates.of(ranking, quantities)
    for kind, selection in INTERVALS.items():
        own = Ranking(ranking.pool, selection)
        found = (
            replace(usual, ranking=own) if selection.break_doubt else Estimates.of(own, quantities)
        )
        yield from ((kind, name, found.columns(name)) for name in TABLES)
    if replicates:
        repeats = list(
            map(Source.of(study, ranking, False, seed=number).replicate, range(replicates))
        )
        for name in TABLES:
            errors, own_values = (
                Errors(quantities[name].scale, len(quantities[name].rows)),
                usual.columns(name),
            )
            for values in (repeat.values[name] for repeat in repeats):
                errors.add(values["truth"], values["estimate"], values["se"])
            yield "bootstrap", name, errors.intervals(own_values["estimate"], own_values["se"])


def one_set(folder: Path, case: tuple[bool, bool], number: int, replicates: int) -> pd.DataFrame:
    path = folder / f"{case[0]:d}{case[1]:d}-{number:04}-{replicates}.csv"
    if not path.exists():
        world, rows = simulator(*case), []
        for kind, name, found in intervals(world, number, replicates):
            truth = world.rates[name][0]
            rows.append(
                {
                    "errors": "autocorrelated" if case[0] else "independent",
                    "screen": case[1],
                    "table": name,
                    "interval": kind,
                    "covered": np.mean((found["lower"] < truth) & (truth < found["upper"])),
                    "bias": np.mean(found["estimate"] - truth),
                    "width": np.mean(found["upper"] - found["lower"]),
                }
            )
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.read_csv(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 200), ("bootstrapped", 40), ("replicates", 20), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "calibration")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    work = [(n, 0) for n in range(options.bootstrapped, options.sets)]
    work += [(n, options.replicates) for n in range(options.bootstrapped)]
    found = joblib.Parallel(options.jobs, verbose=1)(
        joblib.delayed(one_set)(options.folder, case, *item) for item in work for case in CASES
    )
    table = (
        pd.concat(found)
        .groupby(["table", "errors", "screen", "interval"], sort=False)
        .agg(
            sets=("covered", "size"),
            coverage=("covered", "mean"),
            monte_carlo_se=("covered", "sem"),
            bias=("bias", "mean"),
            width=("width", "mean"),
        )
    )
    show(
        "Means over every area, year, sex and stage",
        table.reset_index().sort_values(["table", "errors", "screen"], kind="stable"),
    )


if __name__ == "__main__":
    main()
