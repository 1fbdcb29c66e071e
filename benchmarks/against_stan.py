"""The exact method beside Stan, on one formula: their agreement, and their speed.

    python -m benchmarks.against_stan [--speed] [--case NAME ...]

It needs CmdStan, in the folder that CMDSTAN names. The first fails unless every stage's survival
and every census has its mean within 0.2 SD of Stan's, and its SD within 15%.
"""

import argparse
import logging
import time
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import mlsel
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.sampling import Rounds, sampler_of
from mlsel.kinds.registry import read_study
from mlsel.selection.executor import Executor, one_thread
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import ROOT, scratch, show
from .peers import stan
from .worlds import DEER, WORLDS, World, simulate

Case = tuple[dict[str, Any], stan.Columns, np.ndarray]
_AGREEMENT = {
    "calm": World(DEER, (600, 400), 15, year_sd=0.1, local_sd=0.1),
    "crashing": replace(WORLDS["repeated crashes"], sizes=(500,), years=15, crashes=(4, 11)),
    "harvested": replace(WORLDS["a 30% harvest"], sizes=(600,), years=10),
}
_SPEED = {"4 areas, 20 years": World(DEER, (500,) * 4, 20, year_sd=0.2, local_sd=0.15)}
_HYENAS = ROOT.parent / "shared" / "studies" / "hyenas.toml"


def _simulated(world: World) -> Case:
    keys = simulate(world, 2026)[0] | {"survival": {"always": "(age >= 1) + sex"}}
    return keys, lambda age, male: [1 + 0 * age, age >= 1, male], world.species.born_late


def _hyenas() -> Case:
    keys = tomllib.loads(_HYENAS.read_text("utf-8"))
    keys |= {
        name: {"data": pd.read_csv(_HYENAS.parent / keys[name]["file"])}
        for name in ("carcasses", "counts")
    }
    keys["survival"], age = {"always": keys["survival"]["always"]}, np.arange(18)
    births = 0.3 * (age >= 2) + 0.4 * (age >= 3)
    return keys, lambda age, male: [1 + 0 * age, age, np.log(age + 1), male], births


def _sizes(draws: np.ndarray) -> np.ndarray:
    """Effective, of (chains, draws, rows)."""
    return np.asarray(array_stats.ess(draws, chain_axis=0, draw_axis=1))


def _run(keys: dict[str, Any], folder: Path) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    result, found = mlsel.run(keys, folder, jobs=1), {}
    for name in ("stages", "abundance"):
        rows = result.draws(name)
        found[name] = np.moveaxis(
            rows["value"].to_numpy().reshape(-1, rows["chain"].max(), rows["draw"].max()), 0, 2
        )
    return found, result.tables["process"].set_index("source")


def agreement(name: str, case: Case) -> dict[str, Any]:
    theirs = stan.sample(*case, warm_up=500, draws=4000, acceptance=0.95)
    with scratch() as folder:
        ours, process = _run(case[0] | {"process": {"draws": 8000}}, folder)
    mine, stans = (
        np.concatenate([own[table] for table in ours], axis=2) for own in (ours, theirs.draws)
    )
    sd = stans.std(axis=(0, 1))
    scales = [
        abs(process["estimate"][key] - own.mean()) / own.std()
        for key, own in theirs.draws.items()
        if key not in ours
    ]
    return {
        "population": name,
        "rows": len(sd),
        "largest gap, in SDs": np.max(
            np.abs(mine.mean(axis=(0, 1)) - stans.mean(axis=(0, 1))) / sd
        ),
        "largest gap of an SD": np.abs(mine.std(axis=(0, 1)) / sd - 1).max(),
        "largest gap in process.csv, in SDs": max(scales),
        "Stan's least ESS": _sizes(stans).min(),
        "Stan's divergences": theirs.divergent,
    }


def _sampled(keys: dict[str, Any], seed: int) -> tuple[float, float, float]:
    """The draws' effective size by ArviZ; and the seconds until they are judged, and reported."""
    with one_thread(), scratch() as folder:
        began, keys = time.perf_counter(), keys | {"process": keys["process"] | {"seed": seed}}
        ranking = select(Plan.of(read_study(keys)), multimodal=False)
        sampled = Rounds(ranking, sampler_of(ranking)).finish(Executor())
        judged = time.perf_counter()
        mlsel.run(keys, folder, jobs=1)
        whole = time.perf_counter() - judged
    draws = sampled.values(FittedModel.estimates, "stages")
    sizes = _sizes(draws.reshape(sampled.posterior.chains, -1, draws.shape[1]))
    return np.quantile(sizes, 0.1), judged - began, whole


def speed(name: str, case: Case) -> dict[str, Any]:
    """Each time has its warm-up. Ours has the pilot and diagnostics, and is a median of seeds.

    Stan has the form that suits it: the simulated counts err by 10%, and the hyenas' are exact.
    """
    theirs = stan.sample(*case, warm_up=500, draws=1000, standardised=name in _SPEED)
    rate = np.quantile(_sizes(theirs.draws["stages"]), 0.1) / theirs.seconds
    rhat = np.max(array_stats.rhat(theirs.draws["stages"], chain_axis=0, draw_axis=1))
    rate = rate if rhat < 1.1 else np.nan  # chains that disagree have no speed to compare
    _sampled(case[0], 1)  # to compile and import
    sizes, sampling, whole = np.transpose([_sampled(case[0], seed) for seed in range(1, 8)])
    return {
        "study": name,
        "Stan: seconds": theirs.seconds,
        "Stan: R-hat": rhat,
        "Stan: ESS": rate * theirs.seconds,
        "Stan: steps a draw": theirs.steps,
        "seconds": np.median(sampling),
        "reported in": np.median(whole),
        "ESS": np.median(sizes),
        "times Stan": np.median(sizes / sampling) / rate,
        "with the report": np.median(sizes / whole) / rate,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--case", action="append")
    asked = parser.parse_args()
    logging.getLogger("cmdstanpy").disabled = True
    cases = {name: _simulated(own) for name, own in (_SPEED if asked.speed else _AGREEMENT).items()}
    cases |= {"hyenas": _hyenas()} if asked.speed and _HYENAS.exists() else {}
    measure = speed if asked.speed else agreement
    table = pd.DataFrame([measure(name, cases[name]) for name in asked.case or cases])
    show("Beside Stan", table)
    if not asked.speed:
        assert (table["largest gap, in SDs"] < 0.2).all()
        assert (table["largest gap of an SD"] < 0.15).all()


if __name__ == "__main__":
    main()
