"""Simulation-based calibration of the exact method (Talts et al. 2018).

    python -m benchmarks.rank_calibration [--sets 300] [--seed 2026] [--wrong]

Each data set is drawn from the priors and the model, by code that shares nothing with mlsel. If the
draws are of the true posterior, each true value's rank among them is uniform. It fails if any
quantity's ranks depart from that at 1%, with Bonferroni's correction. `--wrong` fits with another
prior than the one simulated, and so should fail.
"""

import argparse
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from mlsel.inference.delta_method import FittedModel
from mlsel.inference.sampling import Rounds, sampler_of
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import Executor, one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import show

AGES, YEARS, BIRTHS, FORMULA_SD, BINS = np.arange(8), 10, 0.8 * (np.arange(8) >= 2), 0.3, 10
MEANS = {
    **dict.fromkeys(("year_sd", "young_year_sd", "age_year_sd", "sex_year_sd"), 0.15),
    **dict.fromkeys(("births_sd", "curve_sd", "start_sd", "count_sd", "overdispersion"), 0.1),
}


def _cosines(weights: np.ndarray, power: float) -> np.ndarray:
    order = np.arange(1, len(weights) + 1)
    return np.cos(np.pi * np.outer((AGES / AGES[-1]) ** power, order)) @ (weights / order)


def _growth(survival: np.ndarray, births: np.ndarray) -> float:
    daughters = np.cumprod(survival) * births / 2
    return optimize.brentq(lambda rate: daughters @ rate ** -(AGES + 1.0) - 1, 1e-3, 20)


def simulate(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, float]]:
    sd = {name: rng.exponential(mean) for name, mean in MEANS.items()}
    rho = stats.truncnorm.rvs(-0.9 / 0.4, 0.9 / 0.4, scale=0.4, random_state=rng)
    steady = optimize.brentq(lambda x: _growth(special.expit(x + 0 * AGES), BIRTHS) - 1, -3, 5)
    adult = (AGES >= 1) * 1.0
    typical = steady + FORMULA_SD * (rng.normal() + rng.normal() * stats.zscore(adult))
    typical = typical + _cosines(rng.normal(0, sd["curve_sd"], 12), 0.5)
    births = BIRTHS * np.exp(level := rng.normal(0, np.sqrt(np.log1p(0.15**2))))
    rates = special.expit(typical)
    alive = np.cumprod([1, *rates[:-1] / _growth(rates, births)])
    alive = np.tile(alive * np.exp(_cosines(rng.normal(0, sd["start_sd"], 8), 1)), (2, 1))
    alive *= np.exp(rng.normal(np.log(500), 1)) / alive.sum()
    sizes, dead, standard, survival = [alive.sum()], [], rng.normal(), []
    for year in range(YEARS):
        effect = sd["year_sd"] * standard * np.sqrt(4 / rng.chisquare(4))
        standard = rho * standard + np.sqrt(1 - rho**2) * rng.normal()
        effect = effect + rng.normal(0, sd["young_year_sd"]) * (AGES == 0)
        effect = effect + _cosines(rng.normal(0, sd["age_year_sd"], 3), 0.5)
        sexes = rng.normal(0, sd["sex_year_sd"]) * np.array([[-0.5], [0.5]])
        survival.append(rates := special.expit(typical + effect + sexes))
        lives = rates * (AGES[-1] > AGES)
        for sex, deaths in zip("FM", alive * (1 - lives), strict=True):
            shares = rng.dirichlet(deaths / deaths.sum() / sd["overdispersion"] ** 2)
            dead += [(year, sex, *own) for own in enumerate(rng.multinomial(25, shares))]
        young = alive[0] * rates[0] @ births * np.exp(rng.normal(0, sd["births_sd"]))
        variance = (alive * lives * (1 - lives)).sum() + young
        alive = np.column_stack([[young / 2] * 2, (alive * lives)[:, :-1]])
        alive *= np.exp(rng.normal(0, np.sqrt(np.log1p(variance / alive.sum() ** 2))))
        sizes.append(alive.sum())
    counted = sizes * np.exp(rng.normal(0, sd["count_sd"], YEARS + 1))
    carcasses = pd.DataFrame(dead, columns=["year", "sex", "age", "n"]).query("n > 0")
    keys = {
        "carcasses": {"data": carcasses.assign(year=carcasses["year"] + 2000)},
        "counts": {"data": pd.DataFrame({"year": 2000 + np.arange(YEARS + 1), "total": counted})},
        "population": {"years": [2000, 2000 + YEARS], "ages": [0, int(AGES[-1])]},
        "reproduction": {"kind": "birth_pulse", "births": BIRTHS.tolist()},
        "survival": {"always": "(age >= 1)"},
    }
    sd |= {"total counts": sd.pop("count_sd"), "carcass ages": sd.pop("overdispersion")}
    return keys, sd | {
        "year_correlation": rho,
        "births_level[0]": level,
        "first-class survival": survival[5][0, 0],
        "adult male survival": survival[9][1, 4],
        "last census": sizes[-1],
    }


def ranks(seed: list[int], wrong: bool) -> dict[str, float]:
    keys, truth = simulate(np.random.default_rng(seed))
    priors = {name: {"mean": mean * (1 + wrong)} for name, mean in MEANS.items()}
    keys["process"] = {"priors": priors | {"formula": {"sd": FORMULA_SD}}, "seed": seed[1]}
    with one_thread():
        plan = Plan.of(read_study(keys))
        ranking = select(plan, multimodal=False)
        sampled = Rounds(ranking, sampler_of(ranking)).finish(Executor())
    labels = plan.likelihood.model.parameters.labels
    survival = sampled.values(FittedModel.estimates, "survival").reshape(-1, YEARS, 2, len(AGES))
    draws = dict(zip(labels, sampled.posterior.params.T, strict=True)) | {
        "first-class survival": survival[:, 5, 0, 0],
        "adult male survival": survival[:, 9, 1, 4],
        "last census": sampled.values(FittedModel.estimates, "abundance")[:, -1],
    }
    return {name: (draws[name] < true).mean() for name, true in truth.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sets", 300), ("seed", 2026), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--wrong", action="store_true")
    asked = parser.parse_args()
    found = pd.DataFrame(
        joblib.Parallel(asked.jobs)(
            joblib.delayed(ranks)([asked.seed, number], asked.wrong) for number in range(asked.sets)
        )
    )
    table = pd.DataFrame(
        {
            "quantity": name,
            "mean rank": own.mean(),
            "within 95%": own.between(0.025, 0.975).mean(),
            "p": stats.chisquare(np.histogram(own, BINS, (0, 1))[0]).pvalue,
        }
        for name, own in found.items()
    )
    show(f"Ranks in {asked.sets} data sets", table)
    assert table["p"].min() > 0.01 / len(table)


if __name__ == "__main__":
    main()
