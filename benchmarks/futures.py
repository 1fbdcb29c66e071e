"""Whether forecasts hold the future, and how fast they are.

python -m benchmarks.futures calibration [varied | steady | regulated | hunted [SETS [SEED]]]
python -m benchmarks.futures speed
"""

import sys
import time
from dataclasses import replace

import numpy as np
import pandas as pd

import mlsel
from mlsel.inference.sampling import Sampled, sampled_in_memory
from mlsel.kinds.population.analyses.forecast.futures import TAILS, Futures
from mlsel.kinds.population.analyses.hindcasts import drawn_counts
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from mlsel.study.study import Study

from .common import ROOT, scratch, show
from .count_forecasts import DRAWS, rival_scores, score
from .herds import Herd, simulate, true_futures

_YEARS, _FALLS = 20, (0.9, 0.7, 0.5)


def sampled_of(study: Study) -> Sampled:
    with one_thread():
        return sampled_in_memory(select(Plan.of(study), multimodal=False))


def _trial(herds: str, seed: list[int]) -> tuple[dict[str, float], list[dict[str, float]]]:
    """A herd lives 40 years, of which the fit sees 20. It also lives the last 20 many times over.

    If every herd has the same rates, their true risks are alike, whatever their pasts suggest.
    """
    herd, rng = Herd((600,), years=2 * _YEARS, year_sd=0.25), np.random.default_rng([*seed, 1])
    if herds == "varied":
        herd = replace(herd, births=herd.births * rng.lognormal(0, 0.25))
    if herds == "hunted":  # 1.39 young make up for the hunt
        herd = replace(herd, hunted=0.15, births=1.39 * rng.lognormal(0, 0.15))
    if herds == "regulated":
        herd = replace(herd, capacity=600 * rng.uniform(0.8, 3))
    if herds != "steady":
        herd = replace(herd, year_sd=rng.uniform(0.1, 0.4))
    keys, truth = simulate(herd, seed)
    keys["survival"]["optional"] = ["density"] * (herds == "regulated")
    study = read_study(keys | {"process": {"draws": 1000}})
    futures = Futures.of(sampled_of(peeled(study, _YEARS)), DRAWS, 1)
    totals = np.zeros((DRAWS, _YEARS + 1))
    true = true_futures(herd, truth["classes"][_YEARS, 0], _YEARS, [*seed, 2])
    given = replace(futures.given, hunted=bool(herd.hunted))
    for now in replace(futures, given=given).censuses(_YEARS):
        totals[now.futures, now.step] = now.census.total.sum(axis=1)
    lower, upper = np.quantile(totals, TAILS, axis=0)
    within = ((lower <= true) & (true <= upper)).mean(axis=0)
    held = {f"held at {k} years": within[k] for k in (5, _YEARS)}
    risks = [
        {
            "stated": (totals.min(axis=1) < below).mean(),
            "happened": (true.min(axis=1) < below).mean(),
        }
        for below in np.median(totals[:, 0]) * np.array(_FALLS)
    ]
    logs = np.log(keys["counts"]["data"].set_index("year")["total"])
    drawn = np.log(drawn_counts(study.likelihood(), futures)[1] + 0.5)
    scores = pd.DataFrame(
        {"mlsel": score(own, seen)} | rival_scores(logs.iloc[: _YEARS + 1], year, seen)
        for own, (year, seen) in zip(drawn.T[:4], logs.iloc[_YEARS + 1 :].items(), strict=False)
    )
    return held | dict(scores.mean()), risks


def calibration(herds: str = "varied", sets: str = "100", seed: str = "2026") -> None:
    trials = [_trial(herds, [int(seed), i]) for i in range(int(sets))]
    means = pd.DataFrame(own for own, _ in trials).mean()
    show(f"95% bands and scores, in {sets} futures", means.reset_index())
    rows = pd.DataFrame(row for _, risks in trials for row in risks) * 1.0
    bins = rows.groupby(pd.cut(rows["stated"], [-1, 0.1, 0.25, 0.5, 0.75, 1]), observed=True)
    risks = bins[["stated", "happened"]].mean()
    risks = risks.assign(se=bins["happened"].sem(), cases=bins.size())
    show(f"The risk of falling to {_FALLS} of the last size, in {_YEARS} years", risks)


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
    {own.__name__: own for own in (calibration, speed)}[sys.argv[1]](*sys.argv[2:])
