"""Searches of marked animals, timed beside TMB. ``benchmarks.recapture`` runs them."""

import time
from typing import Any

import numpy as np

from mlsel.inference.model_tables import described
from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers

from .common import ROOT, scratch, show
from .marked_animals import FIRST_YEAR, animals, followed, recaptures
from .peers import marks, tmb
from .recapture_worlds import ADULT, LIVES, OCCASIONS, by_year, with_a_break

_ANIMALS, _REPEATS = 5000, 3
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
_PLAIN = SEARCHES["formulas, with none"]
_FEWER_FORMS = {"time": ["linear", "annual"]}
SEARCHES |= {
    "uneven intervals": _PLAIN,
    "live and dead": {
        "survival": {"always": ADULT, "optional": ["sex", "area", "time"]} | _FEWER_FORMS,
        "detection": {"optional": ["sex", "area", "time"]} | _FEWER_FORMS,
        "reporting": {"optional": ["time"]} | _FEWER_FORMS,
        "fidelity": {"optional": ["sex"]},
    },
    "seen_before": _PLAIN | {"detection": _PLAIN["detection"] | {"always": "seen_before"}},
    "three states": {
        "survival": {"optional": ["state", "sex", "area", "time"]} | _FEWER_FORMS,
        "detection": {"optional": ["state", "time"]} | _FEWER_FORMS,
        "transitions": {"always": "from:to", "optional": ["sex", "time"]} | _FEWER_FORMS,
    },
}


def keys_of(name: str) -> dict[str, Any]:
    rng = np.random.default_rng(1)
    who = animals(rng, _ANIMALS, OCCASIONS - 1, areas=8)
    if life := LIVES.get(name):
        table = life.keys(followed(rng, who, life))
    else:
        rows = recaptures(
            rng,
            who,
            OCCASIONS,
            lambda who, year, age: with_a_break(who, year, age) + 0.3 * who["mass"].to_numpy(),
            by_year,
        )
        table = {"data": rows, "first_year": FIRST_YEAR}
    return {"likelihood": "recapture", "recaptures": table} | SEARCHES[name]


def _beside_tmb(name: str, sample: int) -> dict[str, Any]:
    keys, times = keys_of(name), []
    for _ in range(_REPEATS):  # the first loads the compiled code
        study = read_study(keys)
        with scratch() as folder:
            began = time.process_time()
            run = Run.start(study, folder / "run")
            run.finish(Workers(1))
            times.append(time.process_time() - began)
            ranking = Analysis([run], run.folder.study).ranking
            scores = ranking.leaders
            chosen = np.random.default_rng(1).choice(len(scores), sample, replace=False)
            models = described(ranking, scores.sort_values("model").iloc[chosen]).to_pandas()
    rows, life = keys["recaptures"]["data"], LIVES.get(name)
    problems = [
        marks.for_forward(rows, model, life) if life else marks.for_cjs(rows, model)
        for _, model in models.iterrows()
    ]
    theirs = tmb.fit_all(problems, ROOT / "build" / "tmb", "forward" if life else "cjs")
    gaps, each = theirs["loglik"] - models["loglik"], np.median(times) / len(scores)
    return {
        "search": name,
        "models": len(scores),
        "mlsel, ms a fit": 1000 * each,
        "TMB": 1000 * theirs["seconds"].mean(),
        "times TMB": theirs["seconds"].mean() / each,
        "TMB's log L, most above": gaps.max(),
        "most below": -gaps.min(),
    }


def speed(sample: int = 20) -> None:
    """mlsel's time is that of planning and the whole stage, with its files and its review."""
    found = [_beside_tmb(name, sample) for name in SEARCHES]
    show("5,000 animals on 10 occasions, in processor time", found)
