"""Each key of the reference changes a study's result, or is refused, or is named as unused."""

import re
import tomllib
import warnings
from functools import cache, reduce
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.herds import Herd, simulate
from docs.generate import DOCS, _parts, _sections
from mlsel.errors import InputError
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.kinds.registry import read_study
from mlsel.runs.analysis import Analysis
from mlsel.runs.run import Run
from mlsel.runs.workers import Workers
from mlsel.selection.plan import Plan
from tests.support import example

FIELDS = _sections(tomllib.loads((DOCS / "keys.toml").read_text("utf-8")))[0]
PRIOR = {"mean": 0.05, "sd": 0.02}
# What to try, by key or by section and key. Switches and choices need no entry.
VALUES = {
    "title": "Another",
    "likelihood": "custom",
    "function": "f",
    "file": "absent.csv",
    "sheet": "Other",
    "encoding": "cp1250",
    "year_starts": "05-01",
    "name": "another",
    "on": "02-01",
    "classes": {"absent": {"ages": 0}},
    "quantity": "growth",
    "of": "calves",
    "to": "cows",
    "given": 0.8,
    "columns": {"year": "absent"},
    "ignore": "absent",
    "missing": "absent",
    "recode": {"area": {"absent": "other"}},
    "keep": {"absent": "1"},
    "drop": {"absent": "1"},
    "years": [2002, 2007],
    "ages": [1, 9],
    "areas": ["2", "1"],
    "sexes": ["F"],
    "habitat": [1, 3],
    "growth": {"estimate": 1.1, "se": 0.01},
    "births": 0.55,
    "weaning": 0.5,
    "first_age": 4,
    "min_age": 2,
    "recovery": "1 / (1 + age)",
    "selectivity": "1 / (1 + age)",
    "fit_recovery": [[1, 2]],
    "fit_selectivity": [[1, 2]],
    "ageing_error": [[1.0]],
    "ageing_sd": 0.7,
    "detection": 0.5,
    "always": "sex",
    "optional": ["I(year > 2003)"],
    "formulas": ["1"],
    "exclusive": [["sex", "time"]],
    "max_k": 2,
    "time": ["quadratic"],
    "break_years": [2003],
    "max_groups": 3,
    "groupings": ["AB"],
    "keep_boundaries": 1,
    "n": 50,
    "c_hat": 2,
    "delta": 0,
    "cumulative_weight": 0.01,
    "best": 1,
    "with_terms": "sex",
    "without_terms": "time",
    "selection.time": "none",
    "overdispersion": False,
    **dict.fromkeys(("year_sd", "local_sd", "births_sd", "curve_sd", "start_sd"), 0.05),
    **dict.fromkeys(("young_year_sd", "age_year_sd", "sex_year_sd", "births_cv"), 0.05),
    "year_df": 9,
    "year_correlation": 0.5,
    "draws": 300,
    "seed": 77,
    **{f"process.priors.{key}": PRIOR for key in FIELDS["process.priors"]},
    **{f"process.priors.{key}": {"sd": 0.1} for key in ("formula", "change", "density")},
    "process.priors.selectivity": {"sd": 0.1},
    "presume_dead_within": 3,
    "max_months": 6,
    "last_day": "2004-01-01",
    "intervals_per_year": 4,
    "first_year": 1990,
    "last_year": 2030,
    "occasions": 12,
    "no_search": [2004],
    "nest_days": 20,
    "groups": ["a", "b"],
    "covariates": ["mass"],
    "categories": ["mass"],
    "unknown": "roads",
    "removed": "roads",
    "during": "all year",
    "reported": 0.7,
    "cv": 0.3,
    "hunt": "absent",
    "rate": 0.2,
    "neighbours": [[1, 3]],
    "relative": {"female": 1, "male": 3},
    "immigration": 0.05,
    "immigrant_ages": [1, 1],
    "response": "1 - weaned",
    "trials": "age",
    "weights": "age",
    "offset": "age / 10",
    "uses": "age",
    "mean": "a / 2",
    "start": {"b": 1},
    "female": 0.7,
    "male": 0.7,
    "male_share": 0.2,
    "sink": "cloglog",
    "source": "cloglog",
    "formula": "sex",
    "breaks": [2003],
    "grouping": "AB",
    "coefficients": {"(Intercept)": 1.0, "I(age >= 1)": 1.0},
    **{
        f"truth.{key}": {"formula": "sex"}
        for key in ("fecundity", "causes", "timing", "harvest", "detection", "reporting")
    },
    **{f"truth.{key}": {"formula": "sex"} for key in ("fidelity", "transitions", "movement")},
    "state": "A",
    "states": ["A", "B", "C"],
    "unseen": ["B"],
    "dates": ["2001-03-01", "2001-09-01", "2002-03-01", "2002-09-01"],
    "marked": {"file": "absent.csv"},
    "allowed": [["A", "B"]],
    "truth.time": "linear",
    "count_sd": {"total": 0.5},
    "rho": {"total": 0.5},
    "extra_sd": {"carcasses": 0.5},
    **{f"truth.process.{key}": 0.3 for key in FIELDS["truth.process"]},
    "truth.process.year_df": 2,
    **{f"truth.process.{key}": [0.5, 0.5] for key in ("curve", "tilt", "selectivity")},
}


def herd(world, **sections):
    keys = simulate(world, 1)[0]
    terms = {"always": "(age >= 1)", "optional": ["sex", "time"]}
    return keys | {"survival": terms, "process": {"draws": 200}} | sections


@cache
def study(name):
    small = {"years": 6, "examined": 0.2}
    if name == "paper":
        keys = herd(Herd((300, 200, 200), years=6))
        return {key: value for key, value in keys.items() if key != "process"}
    if name == "hunted":
        keys = herd(Herd((400, 200), collared=0.1, hunted=0.05, movement=0.1, **small))
        keys["carcasses"] |= {"use_totals": True}
        effort = pd.DataFrame({"year": range(2001, 2007), "effort": [1, 2] * 3})
        more = {"effort": {"data": effort}, "standing_ages": {"data": keys["carcasses"]["data"]}}
        more["harvest"] = {"optional": ["time"]}
        return keys | more | {"movement": {}, "causes": {}, "fecundity": {"optional": ["time"]}}
    if name == "ringed":
        world = Herd((300,), found=0, ringed=40, resighted=0.5, **small)
        keys = herd(world, detection={"optional": ["time"]}, reporting={"optional": ["time"]})
        dead = simulate(Herd((300,), ringed=40, reported=0.4, **small), 2)[0]["recoveries"]
        rain = pd.DataFrame({"year": range(2001, 2007), "rain": np.cos(range(6))})
        keys["survival"]["always"] += " + rain"
        return keys | {"recoveries": dead, "covariates": {"data": rain}}
    if name == "surveyed":
        keys = example("surveyed_herd", timing={"optional": ["time"]}, process={"draws": 200})
        return keys | {"survival": keys["survival"] | {"time": ["linear"]}}
    if name == "states":
        pairs = ["A0B0A000", "A1000000", "B0A0B100", "B000B0B0", "00A0A0B0", "A0A00100", "00B0A001"]
        marks = pd.DataFrame({"ch": [*pairs, "A0000000", "B0000000"], "n": 20})
        keys = {"data": marks, "first_year": 2001, "states": ["A", "B"], "live_dead": True}
        rates = {rate: {"optional": ["time"]} for rate in ("fidelity", "transitions")}
        return {"likelihood": "recapture", "recaptures": keys} | rates
    if name == "glm":
        keys = example("otter_weaning", likelihood="glm", model={"optional": ["age", "I(age^2)"]})
        return {key: value for key, value in keys.items() if key != "curves"}
    searches = {
        "practice_sink": {"survival": {"optional": ["sink"]}, "modifiers": {}},
        "practice_telemetry": {"survival": {"optional": ["sex", "time"]}},
        "practice_rings": {"survival": {"optional": ["sex", "time"]}, "selection": {}},
    }
    return example(name, **searches.get(name, {}))


STUDIES = ("paper", "hunted", "ringed", "surveyed", "glm", "otter_weaning")
STUDIES += ("practice_telemetry", "practice_rings", "practice_sink", "states")
TRUTH = {"formula": "(age >= 1)", "coefficients": {"(Intercept)": 0.6, "I(age >= 1)": 1.4}}


def value_for(section, key, present=None):
    if (value := VALUES.get(f"{section}.{key}", VALUES.get(key))) is not None:
        return value
    parts = list(_parts(FIELDS[section][key].annotation))
    choices = [c for part in parts if get_origin(part) is Literal for c in get_args(part)]
    default = FIELDS[section][key].default if present is None else present
    return next(c for c in reversed([False, True] if bool in parts else choices) if c != default)


def changed(keys, path, value):
    first, *rest = path
    return keys | {first: changed(keys.get(first) or {}, rest, value) if rest else value}


def outcome(keys, folder):
    run = Run.start(read_study(keys), folder)
    run.finish(Workers(1))
    analysis = Analysis([run], run.folder.study)
    tables = [analysis.models, *analysis.averaged.values()]
    notes = [note for note in run.plan.notes if "not used" not in note]
    return [
        analysis.settings.title,
        notes,
        *(table.to_csv(float_format="%.8g") for table in tables),
    ]


def density(plan):
    """Of the state-space model, whose runs are slow: what it is at one point, and its priors."""
    if not isinstance(data := plan.likelihood, StateSpace):
        return None
    parameters = data.model.parameters
    vector = first_guess(data.density, data.link) + 0.1 * np.cos(np.arange(parameters.size))
    terms = data.density.evaluated(parameters.rows_of(vector), parameters.sds_of(vector))[1]
    return sum(terms.values()), [*terms], parameters.labels, parameters.sds, plan.search.space.size


def bites(keys, path, value, before, folder):
    """A key that is named as unused must indeed change nothing."""
    other, key = changed(keys, path, value), path[-1]
    try:
        plan = Plan.of(read := read_study(other))
        notes = [*plan.notes, *(note for ledger in read.ledgers.values() for note in ledger.notes)]
        named = any(re.search(rf"`{key}`.* not used|the same without `{key}`", n) for n in notes)
        if (read.data_hash, density(plan)) != before[:2]:
            return not named
        if named and (key in FIELDS["table"] or before[1]):
            return True
        return named != (outcome(other, folder) != before[2])
    except InputError:
        return True


def test_every_key_has_a_trial():
    for section, fields in FIELDS.items():
        assert all(value_for(section, key) is not None for key in fields)
    tried = {section for name in STUDIES for section in study(name)}
    anywhere = {
        "study",
        "table",
        "surveys",
        "selection",
        "process.priors",
        "truth",
        "truth.process",
    }
    assert {section for section in FIELDS if FIELDS[section]} <= tried | anywhere


# A name is only a label. The hunted herd's trial of `prior` is its default, and one model of the
# sink has all the weight. The other studies try those keys of [selection].
EXCUSED = {
    "hunted": {"removals.name", "selection.prior"},
    "practice_sink": {"carcasses.name"}
    | {f"selection.{key}" for key in ("delta", "cumulative_weight", "best", "variance")},
}


@pytest.mark.system
@pytest.mark.parametrize("name", STUDIES)
def test_every_key_of_a_study_bites(name, tmp_path):
    keys, idle = study(name), []
    read = read_study(keys)
    before = read.data_hash, density(Plan.of(read)), outcome(keys, tmp_path / "before")
    if "process" in keys:  # which it implies
        keys = changed(keys, ["population", "initial"], "estimated")
        keys = changed(keys, ["counts", "errors"], "lognormal")
    sections = {"study", "selection", *keys, *["process.priors"] * ("process" in keys)}
    if name in ("ringed", "surveyed"):  # the hunted herd has the rest
        sections -= set(study("hunted")) - {"population"} | {"study", "selection", "process.priors"}
    for section in sorted(sections & set(FIELDS)):
        path = {"study": [], "curves": ["curves", "Constant"]}.get(section, section.split("."))
        given = reduce(lambda inner, part: inner.get(part, {}), path, keys)
        for key in FIELDS[section]:
            value = value_for(section, key, given.get(key))
            if not bites(keys, [*path, key], value, before, tmp_path / f"{section}.{key}"):
                idle.append(f"{section}.{key}")
    assert set(idle) == EXCUSED.get(name, set())


@pytest.mark.system
@pytest.mark.parametrize("name", ["hunted", "ringed"])
def test_every_key_of_a_truth_bites(name):
    def data(truth):
        keys = study(name) | {"survival": {"always": "(age >= 1)"}}
        keys.pop("covariates", None)
        return read_study(mlsel.simulate(keys, truth)).data_hash

    sizes = {"log size[1]": 6.0}
    if name == "hunted":
        rest = [f"causes[{cause}]:(Intercept)" for cause in ("hunting", "roads", "wolves")]
        rest += ["log recovery[area 1]", "log recovery[area 2]", "harvest:(Intercept)"]
        sizes["log size[2]"] = 5.5
    else:
        rest = ["detection:(Intercept)", "reporting:(Intercept)"]
    coefficients = TRUTH["coefficients"] | sizes | dict.fromkeys(rest, -1.0)
    truth, idle = TRUTH | {"coefficients": coefficients, "process": {"year_sd": 0.1}}, []
    truth["count_sd"] = {"total": 0.1}
    before = data(truth)
    for section in ("truth", "truth.process"):
        for key in FIELDS[section]:
            try:
                other = changed(truth, [*section.split(".")[1:], key], value_for(section, key))
                with warnings.catch_warnings(record=True) as said:
                    warnings.simplefilter("always")
                    same = data(other) == before
                named = any(f"`{key}` had no effect" in str(own.message) for own in said)
                idle += [f"{section}.{key}"] * (same != named)
            except InputError:
                continue
    assert not idle, " ".join(idle)
