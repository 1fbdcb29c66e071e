"""Each factor's support, as searched and as the draws correct it, beside bridge sampling.

    python -m benchmarks.weights [--sets 3] [--seed 2026]

Each fit of a small space is sampled by itself, and its exact marginal likelihood is found by bridge
sampling (Meng and Wong 1996). That replaces the quadratic's in its weight; the prior and the
penalty stay. It fails if that support differs from the reported one by over 0.1.
"""

import argparse
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

from mlsel.compiled.lanes import WIDTH
from mlsel.inference.sampling import Rounds, sampler_of
from mlsel.kinds.population.posterior.chains import Chains, Schedule, Weighed
from mlsel.kinds.population.search.fits import Fits
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import Executor, one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import show
from .worlds import DEER, WORLDS, World, simulate

_CALM = World(DEER, (1000,), 12, year_sd=0.15)
POPULATIONS = {
    "calm": _CALM,
    "calm, with a fall": replace(_CALM, fall=0.4),
    "two areas, with a fall in one": replace(_CALM, sizes=(600, 600), local_sd=0.1, fall=0.4),
    "one die-off": WORLDS["one die-off"],
    "repeated crashes": replace(WORLDS["repeated crashes"], years=14, crashes=(4, 11)),
}
_SCHEDULE, _ITERATIONS = Schedule(80, 0), 2000


def density_at(chains: Chains, q: np.ndarray) -> np.ndarray:
    found = []
    for some in q.reshape(-1, WIDTH, q.shape[1]):
        chains.state.q[1], chains.state.density[0] = some.T, -np.inf
        chains.iterate(0, _SCHEDULE)
        found.append(chains.state.density[0].copy())
    return np.concatenate(found)


def log_evidence(chains: Chains, rng: np.random.Generator) -> float:
    """Up to the constant that the quadratic's leaves out too."""
    chains.warm_up(_SCHEDULE)
    first, second = np.split(chains.iterate(_ITERATIONS, _SCHEDULE).q.mT, 2)
    first, second = (own.reshape(-1, own.shape[2]) for own in (first, second))
    normal = stats.multivariate_normal(first.mean(axis=0), np.cov(first.T))
    theirs, ours = (
        density_at(chains, q) - normal.logpdf(q) for q in (normal.rvs(len(second), rng), second)
    )
    estimate = np.median(ours)
    for _ in range(200):
        estimate += np.log(
            special.expit(theirs - estimate).mean() / special.expit(estimate - ours).mean()
        )
    return float(estimate - first.shape[1] * np.log(2 * np.pi) / 2)


def measure(name: str, seed: list[int]) -> list[dict[str, Any]]:
    world, rng = POPULATIONS[name], np.random.default_rng(seed)
    keys = simulate(world, seed)[0]
    keys["survival"] = keys["survival"] | {"break_years": [2005, 2007, 2000 + world.years - 1]}
    keys["survival"]["optional"] = ["sex" if len(world.sizes) == 1 else "group", "time"]
    with one_thread():
        plan = Plan.of(read_study(keys | {"selection": {"cumulative_weight": 1}}))
        ranking, pilot = select(plan, multimodal=False), plan.likelihood.pilot
        sampler = sampler_of(ranking)
        sampled, fits = Rounds(ranking, sampler).finish(Executor()), sampler.fits
        weighed, logs = Weighed.of(fits), []
        for place, log_prior in enumerate(weighed.log_priors):
            alone = Weighed(Fits.only(fits.one(place)), np.array([log_prior]))
            chains = Chains(pilot.marginal.quadratic, alone, pilot.draws, pilot.draws[:WIDTH], rng)
            logs.append(log_evidence(chains, rng))
    return [
        {
            "population": name,
            "factor": factor,
            "search": weight,
            "bridge": special.softmax(logs) @ fits.holding(factor),
            "reported": sampled.support.factors[factor],
        }
        for factor, weight in ranking.support.factors.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 3), ("seed", 2026), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    found = joblib.Parallel(asked.jobs)(
        joblib.delayed(measure)(name, [asked.seed, number])
        for name in POPULATIONS
        for number in range(asked.sets)
    )
    table = pd.DataFrame([row for rows in found for row in rows])
    show("Support", table)
    gaps = table[["search", "reported"]].sub(table["bridge"], axis=0).abs()
    show(
        "The largest gap from bridge sampling",
        gaps.groupby(table["population"], sort=False).max().reset_index(),
    )
    assert gaps["reported"].max() < 0.1


if __name__ == "__main__":
    main()
