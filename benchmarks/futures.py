"""Whether forecasts hold the future, and how fast they are.

python -m benchmarks.futures calibration [varied | steady [SETS [SEED]]]
python -m benchmarks.futures hindcasts STUDY ...
python -m benchmarks.futures speed
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mlsel
from mlsel.inference.sampling import Sampled, sampled_in_memory
from mlsel.kinds.population.analyses.forecast.futures import TAILS, Futures
from mlsel.kinds.population.analyses.hindcasts import hindcast
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from mlsel.study.study import Study

from .common import ROOT, scratch, show
from .herds import Herd, simulate

_YEARS, _FALLS = 20, (0.9, 0.7, 0.5)


def sampled_of(study: Study) -> Sampled:
    with one_thread():
        return sampled_in_memory(select(Plan.of(study), multimodal=False))


def _trial(varied: bool, seed: list[int]) -> list[dict[str, float]]:
    """A herd lives 40 years, of which the fit sees 20.

    If every herd has the same rates, their true risks are alike, whatever their pasts suggest.
    """
    herd, rng = Herd((600,), years=2 * _YEARS, year_sd=0.25), np.random.default_rng([*seed, 1])
    if varied:
        births = herd.births * rng.lognormal(0, 0.25)
        herd = replace(herd, births=births, year_sd=rng.uniform(0.1, 0.4))
    keys, truth = simulate(herd, seed)
    study = peeled(read_study(keys | {"process": {"draws": 1000}}), _YEARS)
    totals, true = np.zeros((2000, _YEARS + 1)), truth["abundance"][_YEARS:]
    for now in Futures.of(sampled_of(study), len(totals), 1).censuses(_YEARS):
        totals[now.futures, now.step] = now.census.total.sum(axis=1)
    lower, upper = np.quantile(totals, TAILS, axis=0)
    held = {f"held at {k} years": lower[k] <= true[k] <= upper[k] for k in (5, _YEARS)}
    return [
        held | {"stated": (totals.min(axis=1) < below).mean(), "happened": true.min() < below}
        for below in np.median(totals[:, 0]) * np.array(_FALLS)
    ]


def calibration(herds: str = "varied", sets: str = "200", seed: str = "2026") -> None:
    trials = (_trial(herds == "varied", [int(seed), i]) for i in range(int(sets)))
    rows = pd.DataFrame(row for trial in trials for row in trial) * 1.0
    show(f"95% bands, in {sets} futures", rows.filter(like="held").mean().reset_index())
    bins = rows.groupby(pd.cut(rows["stated"], [-1, 0.1, 0.25, 0.5, 0.75, 1]), observed=True)
    risks = bins[["stated", "happened"]].mean().assign(cases=bins.size())
    show(f"The risk of falling to {_FALLS} of the last size, in {_YEARS} years", risks)


def hindcasts(*studies: str) -> None:
    rows = []
    for path in map(Path, studies):
        study = read_study(path)
        table = hindcast(study.likelihood(), sampled_of(peeled(study, 5)))
        rows.append(
            {
                "study": path.stem,
                "counts": len(table),
                "held": table["observed"].between(table["lower"], table["upper"]).sum(),
                "mean error": (table["estimate"] / table["observed"] - 1).abs().mean(),
            }
        )
    show("Forecasts of the last five years", rows)


def speed() -> None:
    with scratch() as folder:
        mlsel.forecast(mlsel.run(simulate(Herd(), 1)[0], folder / "compiled", jobs=1))
        began = time.perf_counter()
        mlsel.run(ROOT / "models" / "falling_otters.toml", folder / "demo")
        ran = time.perf_counter()
        mlsel.forecast(folder / "demo", 50, 1000, draws=10_000).report(folder / "forecast")
        seconds = {"run": ran - began, "forecast": time.perf_counter() - ran}
    show("The demo, and 10,000 futures of 50 years", [seconds])


if __name__ == "__main__":
    {own.__name__: own for own in (calibration, hindcasts, speed)}[sys.argv[1]](*sys.argv[2:])
