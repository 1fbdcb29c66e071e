"""Uneven intervals, deaths, trap response, states and moves: each alone, and all together."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

from benchmarks.marked_animals import FIRST_YEAR, Life, animals, followed
from mlsel.errors import InputError
from mlsel.fitting.covariance import curvatures
from mlsel.fitting.fitter import Fitter
from mlsel.inference.average import Estimates
from mlsel.kinds.registry import read_study
from mlsel.selection.loop import select
from mlsel.selection.plan import Plan
from tests.support import evaluated, only_objective, outside

from . import twin
from .test_likelihood import INVERSES, fits

RARELY = 1e-4  # the chance that a sound sample fails a test
ONLY = np.zeros(1, dtype=int)
# Each rate's terms, with their true coefficients.
TRUTH = {
    "survival": {
        "(Intercept)": 0.5,
        "I(age >= 1)": 0.5,
        "mass": 0.3,
        "time": 0.1,
        "state[B]": -0.4,
        "area[west]": 0.3,
    },
    "detection": {
        "(Intercept)": 0.2,
        "mass": -0.2,
        "seen_before": 0.7,
        "state[B]": 0.5,
        "area[west]": -0.4,
    },
    "reporting": {"(Intercept)": -0.3, "time": -0.2, "state[B]": 0.4},
    "fidelity": {"(Intercept)": 1.4, "mass": 0.3},
    "transitions": {"(Intercept)": -0.8, "mass": 0.3, "to[B]": 0.4, "area[west]": -0.3},
    "movement": {"(Intercept)": -1.2, "to[west]": 0.5, "state[B]": -0.5},
}
# The second interval runs through three years, and the third lies within one.
UNEVEN = (0.75, 1.5, 0.5, 0.75, 1.0)
DESIGNS = {
    "uneven": {"uneven"},
    "dead": {"dead"},
    "trap": {"trap"},
    "states": {"states"},
    "moves": {"moves"},
    "all": {"uneven", "dead", "trap", "states", "moves"},
}


def terms_of(design):
    has = DESIGNS[design]
    needs = {"reporting": "dead", "fidelity": "dead", "transitions": "states", "movement": "moves"}
    needs |= {"seen_before": "trap", "state[B]": "states", "area[west]": "moves"}
    lacks = {name for name, need in needs.items() if need not in has}
    return {
        rate: {term: value for term, value in terms.items() if term not in lacks}
        for rate, terms in TRUTH.items()
        if rate not in lacks
    }


def predictor(terms, now):
    def column(term):
        if term.endswith("]"):
            name, level = term[:-1].split("[")
            return now[name] == level
        worked_out = {"(Intercept)": 1, "I(age >= 1)": now["age"] >= 1, "time": now["year"] + 1}
        return worked_out[term] if term in worked_out else now[term]

    return sum(value * column(term) for term, value in terms.items())


def life_of(design, losses):
    has = DESIGNS[design]
    return Life(
        (UNEVEN if "uneven" in has else (1.0,) * 5)[: 4 + ("dead" in has)],
        **{rate: partial(predictor, terms) for rate, terms in terms_of(design).items()},
        states=("A", "B", "C") if "states" in has else ("any",),
        unseen=("C",) * ("states" in has),
        areas=("east", "west") if "moves" in has else ("any",),
        losses=losses,
    )


def histories(life, count):
    rng = np.random.default_rng(0)
    who = animals(rng, count, life.occasions - 1).assign(mass=rng.choice([-1.0, 0.2, 1.3], count))
    rows = followed(rng, who, life).drop(columns=["sex", "area"], errors="ignore")
    return rows.assign(lost=rows["n"] < 0).groupby(["ch", "age", "mass", "lost"])["n"].sum()


def study(life, rows, **sections):
    rows = rows.reset_index().drop(columns=["lost", "index"], errors="ignore")
    return {"likelihood": "recapture", "recaptures": life.keys(rows)} | sections


def true_model(design, life, rows, link="logit"):
    """Its plan, its objective, and the true parameters."""
    sections, truth = {}, {}
    for rate, terms in terms_of(design).items():
        formula = " + ".join(term.split("[")[0] for term in [*terms][1:])
        sections[rate] = {"always": formula, "time": "linear"}
        truth |= {f"{rate}:{term}".removeprefix("survival:"): b for term, b in terms.items()}
    sections["survival"]["link"] = link
    plan, objective = only_objective(study(life, rows, **sections))
    assert set(truth) <= set(objective.names)
    return plan, objective, np.array([truth.get(name, 0) for name in objective.names])


@pytest.mark.parametrize(
    ("design", "link"),
    [(design, "logit") for design in DESIGNS] + [("all", "cloglog"), ("all", "log_hazard")],
)
def test_the_likelihood_and_its_gradient_match_the_twin(design, link):
    life = life_of(design, losses=0.15)
    rows, each = histories(life, 70).reset_index(), 1 + bool(life.reporting)
    dotted = (rows["mass"] > 1) & (rows["ch"].str[2 * each] == "0")
    rows.loc[dotted, "ch"] = rows["ch"].str[: 2 * each] + "." + rows["ch"].str[2 * each + 1 :]
    assert rows["ch"].str.contains(r"[^0]\d*\.").any()
    assert rows["lost"].any()
    _, objective, params = true_model(design, life, rows, link)
    params += np.random.default_rng(1).normal(0, 0.1, len(params))
    steps = 1e-5 * np.eye(len(params))
    points = params + np.vstack([0 * params, steps, -steps])
    terms = {}
    for name, values in zip(objective.names, points.T, strict=True):
        rate, _, term = name.rpartition(":")
        terms.setdefault(rate or "survival", {})[term] = values

    @cache
    def rate(mass, born, name, **now):
        if name not in terms:
            return 1.0  # all stay
        logit = predictor(terms[name], now | {"mass": mass, "age": now["year"] - born})
        return (
            np.exp(logit)
            if "to" in now
            else INVERSES[link if name == "survival" else "logit"](logit)
        )

    expected = 0
    for row in rows.itertuples():
        history = [row.ch[i : i + each] for i in range(0, len(row.ch), each)]
        marked = next(t for t, met in enumerate(history) if met[0] in life.letters)
        own = partial(rate, row.mass, int(life.times[marked]) - (row.age != "0"))
        expected += abs(row.n) * twin.of_any_design(
            history, row.lost, life.times, life.letters, life.unseen, own
        )
    loglik, gradient = evaluated(objective, params[None])
    assert loglik[0] == pytest.approx(expected[0], abs=1e-8)
    above, below = np.split(expected[1:], 2)
    assert gradient[0] == pytest.approx((above - below) / 2e-5 @ objective.basis[0], abs=1e-6)


DIPPERS = "dippers/dipper.inp", {"first_year": 1981, "groups": ["M", "F"], "groups_are": "sex"}
LIVE_AND_DEAD = (
    "mark_examples/ld1.inp",
    {"groups": ["0", "1+"], "groups_are": "age", "live_dead": True},
)
STRATA = "mark_examples/mssurv.inp", {"states": ["A", "B", "C"]}
BY_AGE, BY_STATE = {"always": "I(age >= 1)"}, {"always": "state"}


@pytest.mark.parametrize(
    ("table", "more", "sections", "deviance", "k"),
    [
        (DIPPERS, {}, {"detection": {"always": "seen_before"}}, 663.0771, 3),
        (DIPPERS, {"intervals": [1, 0.5, 2, 1, 0.25, 1.5]}, {}, 714.6219, 2),
        (LIVE_AND_DEAD, {}, {"survival": BY_AGE, "fidelity": {}}, 98_059.577, 5),
        (LIVE_AND_DEAD, {}, {"survival": BY_AGE}, 98_998.527, 4),
        (STRATA, {}, {}, 30_443.771, 3),
        (
            STRATA,
            {},
            {"survival": BY_STATE, "detection": BY_STATE, "transitions": {"always": "from:to"}},
            30_443.705,
            12,
        ),
    ],
)
def test_published_likelihoods(table, more, sections, deviance, k):
    file, options = table
    marks = {"file": outside("data", "marked_birds", file), "first_year": FIRST_YEAR}
    keys = {"likelihood": "recapture", "recaptures": marks | options | more} | sections
    assert [*fits(keys).values()] == [(pytest.approx(deviance, abs=1e-3), k)]


def steady(now):
    return 0.5


YEARLY = Life((1.0,) * 4, steady, steady)
TWO_STATES = replace(YEARLY, transitions=lambda now: -0.5, states=("A", "B"))
BURNHAM = replace(YEARLY, intervals=(1.0,) * 5, reporting=steady, fidelity=steady)


@pytest.mark.parametrize(
    ("life", "formulas", "columns", "k"),
    [
        # In the last interval, 6 rates give only the 4 chances of being seen in each state.
        (
            TWO_STATES,
            {"survival": "state * time", "detection": "state * time", "transitions": "to * time"},
            24,
            22,
        ),
        # Of t occasions, the dead give Brownie's 2t - 1 parameters, and the living CJS's 2t - 3.
        (
            BURNHAM,
            dict.fromkeys(["survival", "detection", "reporting", "fidelity"], "time"),
            18,
            16,
        ),
        # Survival is known for each interval but the last, however long they are.
        (
            replace(YEARLY, intervals=(0.25, 0.25, 1.0, 0.25)),
            {"survival": "occasion", "detection": "occasion"},
            8,
            7,
        ),
        # One interval runs through two years, whose survivals it gives only as a product.
        (replace(YEARLY, intervals=(1.0, 2.0, 1.0, 1.0)), {"survival": "time"}, 6, 5),
    ],
)
def test_k_of_redundant_models(life, formulas, columns, k):
    sections = {rate: {"always": own, "time": "annual"} for rate, own in formulas.items()}
    _, objective = only_objective(study(life, histories(life, 600), **sections))
    assert (objective.basis[0].any(axis=0).sum(), objective.rank[0]) == (columns, k)


@pytest.mark.parametrize("design", DESIGNS)
def test_simulated_tables_keep_the_markings_and_give_back_their_rates(design):
    life = life_of(design, losses=0.1)
    plan, objective, truth = true_model(design, life, 1000 * histories(life, 200))
    tables = objective.simulate(0, truth, np.random.default_rng(0))
    old, new = plan.study.tables["recaptures"], tables["recaptures"]
    marking = [name for name in ("year", "area", "state_left", "youngest", "mass") if name in old]
    pd.testing.assert_series_equal(
        *(own[own["new"] == 1].groupby(marking)["n"].sum() for own in (old, new))
    )
    again = Plan.of(replace(plan.study, tables=tables))
    fitter = Fitter(again.likelihood, again.search.space)
    theirs = fitter.batch(
        again.search.space.structure(0), np.zeros((1, len(life.areas)), int)
    ).objective
    params = theirs.fitted(fitter.fit(ONLY))
    (curvature,) = curvatures(theirs, ONLY, params[None])
    errors = np.linalg.solve(curvature.root, params - truth)  # each a standard normal
    assert errors @ errors < chi2.isf(RARELY, len(errors))


@pytest.mark.parametrize("design", DESIGNS)
def test_the_expected_m_array_is_that_of_animals_followed_one_by_one(design):
    life = life_of(design, losses=0.05)
    _, objective, truth = true_model(design, life, histories(life, 30_000))
    cells = objective.m_arrays(0, truth)
    assert cells["expected"].min() > 5
    # A count varies by less than a Poisson one of its mean.
    errors = (cells["observed"] - cells["expected"]) / np.sqrt(cells["expected"])
    assert errors.abs().max() < norm.isf(RARELY / 2 / len(cells))


def test_a_rate_fitted_at_1_is_reported_as_1():
    """No animal leaves B or is missed there, so the peak of any sample is at the limit."""
    life = replace(
        TWO_STATES,
        detection=lambda now: np.where(now["state"] == "B", np.inf, 0.0),
        transitions=lambda now: np.where(now["to"] == "B", -0.5, -np.inf),
    )
    sections = {"detection": BY_STATE, "transitions": {"allowed": [["A", "B"]]}}
    plan = Plan.of(read_study(study(life, histories(life, 600), **sections)))
    estimates = Estimates.of(select(plan, multimodal=False), plan.likelihood.quantities())
    table = estimates.table("detection")
    certain = table["state"] == "B"
    assert table["at_limit"].tolist() == certain.tolist()
    assert (table["estimate"][certain] == 1).all()
    assert table["upper"][~certain].between(0, 1, "neither").all()


def test_blanks_are_alive_only_in_a_column_that_just_ticks_the_dead():
    def found(*dead):
        rows = {"animal": list("aabb"), "year": [2001, 2002, 2001, 2003], "dead": dead}
        keys = {"data": pd.DataFrame(rows), "live_dead": True}
        return read_study({"likelihood": "recapture", "recaptures": keys}).tables["recaptures"]

    assert found("", "yes", "", "").equals(found("0", "1", "0", "0"))
    with pytest.raises(InputError, match="no dead"):
        found("0", "1", "", "0")


def test_a_state_that_nobody_saw_is_named():
    keys = {"data": pd.DataFrame({"ch": ["AB0", "A0A", "0BA"]}), "first_year": 2001}
    study = {"likelihood": "recapture", "recaptures": keys | {"states": ["A", "B", "C"]}}
    assert 'seen in the state "C"' in " ".join(read_study(study).likelihood().notes)
