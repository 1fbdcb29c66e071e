"""A study with one formula, sampled by CmdStan. Nothing here imports mlsel.

CMDSTAN names CmdStan's folder. Its compiled model is kept in build/stan.
"""

import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from cmdstanpy import CmdStanModel
from scipy.optimize import brentq

Columns = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]  # of age and of male
_BUILD = Path(__file__).parents[2] / "build" / "stan"
_SDS = (
    "year_sd",
    "young_year_sd",
    "age_year_sd",
    "sex_year_sd",
    "births_sd",
    "curve_sd",
    "start_sd",
)


class StanDraws(NamedTuple):
    draws: dict[str, np.ndarray]  # (chains, draws, rows), by mlsel's names
    seconds: float  # summed over the chains, with their warm-up
    divergent: float
    steps: float  # leapfrog steps a draw


def _compiled() -> CmdStanModel:
    source, copy = Path(__file__).with_name("state_space.stan"), _BUILD / "state_space.stan"
    _BUILD.mkdir(parents=True, exist_ok=True)
    if not copy.exists() or copy.read_bytes() != source.read_bytes():
        shutil.copy(source, copy)
    options = {"STAN_CPP_OPTIMS": True, "STAN_NO_RANGE_CHECKS": True, "CXXFLAGS+": "-march=native"}
    return CmdStanModel(stan_file=copy, stanc_options={"O1": True}, cpp_options=options)


def _tallies(keys: dict[str, Any], name: str, shape: tuple[int, ...]) -> np.ndarray:
    found, population = np.zeros(shape, dtype=int), keys["population"]
    if name in keys:
        rows = keys[name]["data"]
        place = (
            rows["area"] - 1 if "area" in rows else 0,
            rows["year"] - population["years"][0],
            (rows["sex"] == "M").astype(int),
            (rows["age"] - population["ages"][0]).clip(upper=shape[-1] - 1),
        )
        np.add.at(found, place, rows["n"])
    return found


def _data(keys: dict[str, Any], columns: Columns, births: np.ndarray) -> dict[str, Any]:
    (first, last), (youngest, oldest) = keys["population"]["years"], keys["population"]["ages"]
    counts: pd.DataFrame = keys["counts"]["data"]
    years, ages = last - first, np.arange(youngest, oldest + 1.0)
    counted = counts["total"].to_numpy(float).reshape(-1, years + 1)
    cells = np.column_stack(columns(np.tile(ages, 2), np.repeat([0.0, 1.0], len(ages))))
    cells = np.linalg.qr(cells)[0] * np.sqrt(len(cells))  # as Stan's manual advises

    def daughters(survival: float) -> float:
        lives = survival ** np.arange(1, len(ages) + 1)
        lives[-1] /= 1 - survival
        return float(lives @ births / 2 - 1)

    steady = brentq(daughters, 0.01, 0.99)
    precision = len(counted) ** 0.5 / 2**2
    shape = len(counted), years, 2, len(ages)
    return {
        "G": len(counted),
        "T": years,
        "A": len(ages),
        "P": cells.shape[1],
        "S": len(keys["stages"]),
        "X": np.tile(cells, (len(counted), years, 1)),
        "formula_precision": np.eye(cells.shape[1]) * precision,
        "formula_pull": cells.mean(axis=0) * np.log(steady / (1 - steady)) * precision,
        "births": births,
        "steady_shares": steady ** np.arange(len(ages)) / np.where(ages < oldest, 1, 1 - steady),
        "usual_size": counted.mean(axis=1),
        "counts": counted,
        "carcasses": _tallies(keys, "carcasses", shape),
        "removals": _tallies(keys, "removals", shape),
        "standing": _tallies(keys, "standing_ages", (len(counted), years + 1, *shape[2:])),
        "stages": np.array(list(keys["stages"].values())) - youngest + 1,
    }


def sample(
    keys: dict[str, Any],
    columns: Columns,
    births: np.ndarray,
    warm_up: int,
    draws: int,
    chains: int = 2,
    acceptance: float = 0.8,
    standardised: bool = False,
) -> StanDraws:
    """Chains run in turn, from a steady population of the counted size.

    ``standardised`` shocks suit counts that err by more than demographic stochasticity does. The
    draws then have no abundance.
    """
    model, data = _compiled(), _data(keys, columns, births) | {"standardised": int(standardised)}
    sizes = np.log(data["counts"])
    sizes[:, 1:] *= not standardised
    years, several = data["T"], data["G"] > 1
    taken = int(data["removals"].any())
    starts = {
        "beta": data["formula_pull"] / data["formula_precision"][0, 0],
        "size_or_shock": sizes,
        "tails": np.ones(years),
        "local_sd": [0.2] * several,
        "local_z": np.zeros((several * data["G"], years)),
        **dict.fromkeys((*_SDS, "count_sd"), 0.2),
        **dict.fromkeys(("level_z", "year_correlation"), 0.0),
        **{name: np.zeros(years) for name in ("year_z", "births_z")},
        "by_year_z": np.zeros((5, years)),
        "curve_z": np.zeros(12),
        "start_z": np.zeros(8),
        "selectivity_z": np.zeros(12 * taken),
        "selectivity_year_z": np.zeros((2 * taken, years)),
        "start_sex_z": np.zeros((2 * taken, data["G"])),
        "log_hazard": np.full((data["G"] * taken, 4, years), -1.0),
    }
    began = time.perf_counter()
    fit = model.sample(
        data,
        chains=chains,
        parallel_chains=1,
        seed=1,
        inits={name: own for name, own in starts.items() if np.size(own)},
        iter_warmup=warm_up,
        iter_sampling=draws,
        adapt_delta=acceptance,
        show_progress=False,
    )
    seconds, found = time.perf_counter() - began, {}
    names = {"stages": "stage", "abundance": "size_or_shock", "total counts": "count_sd"}
    for name, own in (names | {name: name for name in (*_SDS, "year_correlation")}).items():
        found[name] = fit.stan_variable(own).reshape(chains, draws, -1)
    sizes = np.exp(found.pop("abundance"))
    found |= {} if standardised else {"abundance": sizes}
    about = fit.method_variables()
    return StanDraws(found, seconds, about["divergent__"].mean(), about["n_leapfrog__"].mean())
