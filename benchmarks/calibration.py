"""Bias and coverage of each kind of 95% interval, on data simulated from the otters' true model.

    python -m benchmarks.calibration [--sets 200] [--bootstrapped 40] [--replicates 20]

Takes about 90 core-minutes. Each data set's result is kept in build/calibration, so it resumes.
"""

import argparse
import itertools
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Scale
from mlsel.inference.average import Estimates
from mlsel.inference.bootstrap import Errors
from mlsel.inference.replicates import Replicator
from mlsel.kinds.population.analyses.simulate.simulator import Simulator
from mlsel.kinds.registry import read_study
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from mlsel.selection.ranking import Ranking
from mlsel.study.settings import Selection
from mlsel.study.study import Study

from .common import ROOT, show, study_keys

RHO = 0.7
TABLES: dict[str, Scale] = {"stages": "logit", "growth": "log"}
KEPT = ("truth", "estimate", "se")
INTERVALS = {
    "paper": Selection(variance="original", break_doubt=False),
    "wald": Selection(),
    "mata": Selection(interval="mata"),
}
Case = tuple[bool, bool]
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


def selected(world: Simulator, number: int) -> tuple[Study, Ranking, Estimates]:
    study = replace(world.study, tables=world.tables(seed=2006, number=number))
    plan = Plan.of(study)
    ranking = select(plan, multimodal=False)
    return study, ranking, Estimates.of(ranking, plan.likelihood.quantities())


def score(case: Case, table: str, kind: str, found: Any, truth: np.ndarray) -> dict[str, Any]:
    return {
        "errors": "autocorrelated" if case[0] else "independent",
        "screen": case[1],
        "table": table,
        "interval": kind,
        "covered": np.mean((found["lower"] < truth) & (truth < found["upper"])),
        "bias": np.mean(found["estimate"] - truth),
        "width": np.mean(found["upper"] - found["lower"]),
    }


def by_formula(folder: Path, case: Case, number: int) -> pd.DataFrame:
    path = folder / f"{case[0]:d}{case[1]:d}-{number:04}.csv"
    if not path.exists():
        world, rows = simulator(*case), []
        _, ranking, usual = selected(world, number)
        for kind, selection in INTERVALS.items():
            own = Ranking(ranking.pool, selection)
            found = (
                replace(usual, ranking=own)
                if selection.break_doubt
                else Estimates.of(own, usual.quantities)
            )
            rows += [
                score(case, t, kind, found.columns(t), world.rates()[t].to_numpy()) for t in TABLES
            ]
        pd.DataFrame(rows).to_csv(path, index=False)
    return pd.read_csv(path)


def by_bootstrap(folder: Path, case: Case, number: int, replicates: int) -> pd.DataFrame:
    """Keeps each table as (1 + replicates, truth estimate se, rows), the data set's own first."""
    path = folder / f"{case[0]:d}{case[1]:d}-{number:04}-{replicates}.npz"
    if not path.exists():
        world = simulator(*case)
        study, ranking, usual = selected(world, number)
        source = Replicator.of(study, ranking, multimodal=False, seed=number)
        sets = [{t: usual.columns(t) | {"truth": world.rates()[t].to_numpy()} for t in TABLES}]
        sets += [source.replicate(i).values for i in range(replicates)]
        kept: Any = {t: [[own[t][key] for key in KEPT] for own in sets] for t in TABLES}
        np.savez(path, **kept)
    rows = []
    for table, ((truth, estimate, se), *repeats) in np.load(path).items():
        errors = Errors(TABLES[table], len(truth))
        for repeat in repeats:
            errors.add(*repeat)
        rows.append(score(case, table, "bootstrap", errors.intervals(estimate, se), truth))
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 200), ("bootstrapped", 40), ("replicates", 20), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "calibration")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    folder, numbers = options.folder, range(options.sets)
    work = [joblib.delayed(by_formula)(folder, case, n) for n in numbers for case in CASES]
    work += [
        joblib.delayed(by_bootstrap)(folder, case, n, options.replicates)
        for n in numbers[::-1][: options.bootstrapped]
        for case in CASES
    ]
    found = joblib.Parallel(options.jobs, verbose=1, batch_size=1)(work)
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
