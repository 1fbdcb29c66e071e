"""Marked animals: the coverage of averaged intervals, and the speed of a search beside TMB.

python -m benchmarks.recapture coverage [DATA SETS]
python -m benchmarks.recapture speed [FITS BY TMB]
"""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

from mlsel.inference.average import Estimates
from mlsel.inference.model_tables import described
from mlsel.kinds.recapture.fit_tests import fit_tests
from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan

from .common import ROOT, scratch, show, show_machine
from .marked_animals import FIRST_YEAR, Logit, animals, recaptures, recoveries
from .peers import tmb

ADULT = "I(age >= 1)"
OCCASIONS = 10
_YEARS = np.sin(2.0 * np.arange(OCCASIONS + 1))  # good and bad ones


def _male(who: pd.DataFrame) -> np.ndarray:
    return np.asarray(who["sex"] == "M")


def _with_a_break(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -0.4 + 1.2 * (age >= 1) - 0.3 * _male(who) - 0.5 * (year >= 5)


def _steady(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -0.4 + 1.2 * (age >= 1)


def _by_year(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return 0.2 + 0.5 * _YEARS[year] + 0 * age


def _falling(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -1.0 - 0.08 * year + 0 * age


WORLDS: dict[str, tuple[str, int, Logit, Logit]] = {
    "recaptures, a break": ("recaptures", 1500, _with_a_break, _by_year),
    "recaptures, few": ("recaptures", 300, _steady, _by_year),
    "recoveries, a break": ("recoveries", 6000, _with_a_break, _falling),
}


def _one_data_set(world: str, seed: int) -> dict[str, float]:
    table, count, survival, observed = WORLDS[world]
    rng, dead = np.random.default_rng(seed), table == "recoveries"
    who, rate = animals(rng, count, OCCASIONS - 1), "reporting" if dead else "detection"
    if dead:
        section = {"data": recoveries(rng, who, OCCASIONS, survival, observed)}
    else:
        rows = recaptures(rng, who, OCCASIONS, survival, observed, losses=0.03)
        section = {"data": rows, "first_year": FIRST_YEAR}
    study = read_study(
        {
            "likelihood": "recapture",
            table: section,
            "survival": {
                "always": ADULT,
                "optional": ["sex", "time"],
                "time": ["linear", "1 break", "annual"],
            },
            rate: {"optional": ["sex", "time"], "time": ["linear", "annual"]},
            "selection": {"criterion": "AICc"},
        }
    )
    plan = Plan.of(study)
    estimates = Estimates.of(select(plan, multimodal=False), plan.likelihood.quantities())
    found = {}
    for name, label, truth in (("survival", "survival", survival), (rate, "the other", observed)):
        rows = estimates.table(name)
        age = rows["age"].to_numpy() if "age" in rows else np.zeros(len(rows))
        true = expit(truth(rows, rows["year"].to_numpy() - FIRST_YEAR, age))
        known = rows["estimate"].notna()
        found[f"covered: {label}"] = ((rows["lower"] <= true) & (true <= rows["upper"]))[
            known
        ].mean()
        found[f"blank: {label}"] = 1 - known.mean()
    test = fit_tests(study.tables[table], dead, ["sex"], np.array([0, 1])).iloc[-1]
    return found | {"c-hat": test["c_hat"], "p < 0.05": float(test["p"] < 0.05)}


def coverage(data_sets: int = 100) -> None:
    rows = [
        {"world": world}
        | pd.DataFrame([_one_data_set(world, seed) for seed in range(data_sets)]).mean().to_dict()
        for world in WORLDS
    ]
    show(f"95% intervals of the averaged rates, in {data_sets} data sets each", rows)


SEARCHES: dict[str, dict[str, Any]] = {
    "formulas, with a covariate of each animal": {
        "survival": {
            "always": ADULT,
            "optional": ["sex", "mass", "I(mass^2)", "time", f"sex:{ADULT}"],
            "time": ["linear", "quadratic", "cubic", "annual"],
        },
        "detection": {
            "optional": ["sex", "mass", "time"],
            "time": ["linear", "quadratic", "annual"],
        },
    },
    "formulas, with none": {
        "survival": {
            "always": ADULT,
            "optional": ["sex", "area", "time", f"sex:{ADULT}", f"time:{ADULT}"],
            "time": ["linear", "quadratic", "cubic", "annual"],
        },
        "detection": {
            "optional": ["sex", "area", "time"],
            "time": ["linear", "quadratic", "cubic", "annual"],
        },
    },
    "groupings of eight areas": {
        "survival": {"always": f"{ADULT} + group", "optional": ["sex", "time"]},
        "detection": {"optional": ["time"], "time": "annual"},
    },
}


def _for_tmb(rows: pd.DataFrame, model: pd.Series) -> dict[str, Any]:
    """Tallied by the variables that this model uses, and with scaled columns."""
    terms = model["formula"].split(" + ")
    needs = {"area": "area" in model["formula"] or "group" in model["formula"]}
    keys = [name for name in ("sex", "mass", "area") if needs.get(name, name in model["formula"])]
    rows = rows.groupby(["ch", "age", *keys], as_index=False)["n"].sum()
    seen = np.array([[c == "1" for c in history] for history in rows["ch"]])
    first, last = seen.argmax(axis=1), OCCASIONS - 1 - seen[:, ::-1].argmax(axis=1)
    history, year = np.nonzero(first[:, None] <= np.arange(OCCASIONS - 1))
    own = rows.iloc[history]

    def columns(factor: str) -> np.ndarray:
        if factor.startswith("time"):
            form = factor[5:-1] or model["time"]
            powers = np.arange(1, {"linear": 2, "quadratic": 3, "cubic": 4}.get(form, 0))
            return year[:, None] ** powers if len(powers) else _dummies(year)
        if factor == "group":
            return _dummies(np.array(list(model["grouping"]))[own["area"] - 1])
        if factor == ADULT:
            return np.asarray((own["age"] != "0") | (year > first[history]))[:, None]
        if "mass" in factor:
            return own[["mass"]].to_numpy() ** (1 + ("^2" in factor))
        return _dummies(own[factor].to_numpy())

    parts = {rate: [np.ones((len(year), 1))] for rate in ("survival", "detection")}
    for term in terms:
        product = np.ones((len(year), 1))
        for factor in term.removeprefix("detection:").split(":"):
            product = (product[:, :, None] * columns(factor)[:, None]).reshape(len(year), -1)
        parts["detection" if term.startswith("detection:") else "survival"].append(product)
    survival, detection = (_scaled(np.hstack(own)) for own in parts.values())
    design = np.block(
        [[survival, np.zeros(detection.shape)], [np.zeros(survival.shape), detection]]
    )
    return {
        "design": design,
        "seen": seen[history, year + 1].astype(int),
        "span": OCCASIONS - 1 - first,
        "known": last - first,
        "n": rows["n"].to_numpy(),
        "start": np.zeros(design.shape[1]),
    }


def _dummies(labels: np.ndarray) -> np.ndarray:
    return labels[:, None] == np.unique(labels)[1:]


def _scaled(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.abs(matrix).max(axis=0)


def speed(sample: int = 20) -> None:
    """mlsel's time is that of planning and the whole stage, with its files and its review."""
    rng, found = np.random.default_rng(1), []
    rows = recaptures(
        rng,
        animals(rng, 5000, OCCASIONS - 1, areas=8),
        OCCASIONS,
        lambda who, year, age: _with_a_break(who, year, age) + 0.3 * who["mass"].to_numpy(),
        _by_year,
    )
    data = {"likelihood": "recapture", "recaptures": {"data": rows, "first_year": FIRST_YEAR}}
    select(Plan.of(read_study(data)), multimodal=False)  # loads the compiled code
    for name, search in SEARCHES.items():
        study = read_study(data | search)
        with scratch() as folder:
            began = time.process_time()
            run = Run.start(study, folder / "run")
            run.finish(Workers(1))
            seconds = time.process_time() - began
            ranking = Analysis([run], run.folder.study).ranking
            scores = ranking.leaders
            chosen = scores.iloc[rng.choice(len(scores), sample, replace=False)]
            models = described(ranking, chosen).to_pandas()
        problems = [_for_tmb(rows, model) for _, model in models.iterrows()]
        theirs = tmb.fit_all(problems, ROOT / "build" / "tmb", "cjs")
        gaps, each = theirs["loglik"] - models["loglik"], seconds / len(scores)
        found.append(
            {
                "search": name,
                "models": len(scores),
                "mlsel, ms a fit": 1000 * each,
                "TMB": 1000 * theirs["seconds"].mean(),
                "times TMB": theirs["seconds"].mean() / each,
                "TMB's log L, most above": gaps.max(),
                "most below": -gaps.min(),
            }
        )
    show("5,000 animals on 10 occasions, in processor time", found)


if __name__ == "__main__":
    show_machine()
    with threadpool_limits(1):
        {"coverage": coverage, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
