"""The kernel against its twin, and its derivatives against numdifftools."""

import itertools

import numdifftools
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlsel.fitting.optimiser import evaluate, information
from mlsel.kinds.population.paper import arrays
from mlsel.kinds.population.paper.records import CarcassRecords
from mlsel.kinds.source_sink.scores import score_carcasses, score_counts
from tests.support import one_model, only_objective
from tests.twin import Twin

MODELS = [
    ("age + log(age + 1)", None, (), None),
    ("0 + age + I(age^2) + sex + time + time:age:sex", "quadratic", (), None),
    ("age + sex + time + group + group:time:age", "2 breaks", (2002, 2004), "ABA"),
    ("I(age >= 3) + age:sex + time + group:sex", "annual", (), "ABC"),
    ("age + time:sex + group", "1 break", (2003,), "AAB"),
    ("age + sex + time + time:age:sex + group:time", "linear", (), "ABB"),
]
LIFE_CYCLES = list(
    itertools.product(["birth_flow", "birth_pulse"], ["closed", "open"], ["observed", "estimated"])
)
AGEING = (0.8 * np.eye(7) + 0.2 / 7).tolist()
CARCASS_KEYS = [
    {},
    {"use_sex_ratio": True},
    {"min_age": 1},
    {"recovery": "0.25 + 0.75 * (age > 0)"},
    {"fit_recovery": [[0, 0], [5, 6]], "use_sex_ratio": True},
    {"ageing_error": AGEING, "min_age": 1, "fit_recovery": [[1, 2]]},
]
COUNT_KEYS = [
    {},
    {"detection": 0.7},
    {"autocorrelated": True},
    {"errors": "lognormal"},
    {"errors": "lognormal", "autocorrelated": True, "detection": 0.5},
]


def random_study(seed, life, model, carcass_keys, count_keys, link):
    kind, last_age, initial = life
    rng = np.random.default_rng(seed)
    carcasses = pd.DataFrame(
        {
            "year": rng.integers(2000, 2005, 70),
            "area": rng.choice(list("xyz"), 70),
            "sex": rng.choice(["F", "M", "?"], 70),
            "age": rng.choice([*"012345689", "2-4", "3+", "<2"], 70),
        }
    )
    counts = pd.DataFrame(itertools.product("xyz", range(2000, 2006)), columns=["area", "year"])
    drift = rng.normal(0, 0.1, 18).cumsum()
    counts["independents"] = (100 * np.exp(drift)).round()
    counts["pups"] = rng.integers(10, 30, 18)
    if rng.random() < 0.4:
        counts["pups_se"] = rng.uniform(2, 5, 18)
    counts = counts[(rng.random(18) < 0.8) | counts["year"].isin([2000, 2005])]
    reproduction = {"kind": kind, "first_age": 2, "births": "0.9 * (age < 6) + 0.3 * (age == 6)"}
    if kind == "birth_flow":
        reproduction["weaning"] = "0.4 + age / 20"
    return {
        "carcasses": {"data": carcasses, **carcass_keys},
        "counts": {"data": counts, **count_keys},
        "population": {
            "years": [2000, 2005],
            "ages": [0, 6],
            "areas": list("xyz"),
            "last_age": last_age,
            "initial": initial,
        },
        "reproduction": reproduction,
        "survival": one_model(*model) | {"link": link},
    }


def cases(test):
    return given(
        seed=st.integers(0, 10**6),
        model=st.sampled_from(MODELS),
        carcass_keys=st.sampled_from(CARCASS_KEYS),
        count_keys=st.sampled_from(COUNT_KEYS),
        link=st.sampled_from(["logit", "logit", "cloglog", "log_hazard"]),
    )(test)


def point(seed, life, model, *keys):
    plan, objective = only_objective(random_study(seed, life, model, *keys), *model[2:])
    step = np.random.default_rng(seed).normal(0, 0.05, len(objective.names))
    return plan, objective, objective.start() + objective.basis[0] @ step


def at(objective, params):
    return evaluate(objective, np.zeros(1, dtype=int), params[None])


@pytest.mark.parametrize(
    "life",
    [
        pytest.param(life, marks=[pytest.mark.system] * (0 < number < len(LIFE_CYCLES) - 1))
        for number, life in enumerate(LIFE_CYCLES)
    ],
    ids="-".join,
)
@settings(max_examples=15)
@cases
def test_the_kernel_agrees_with_its_twin(life, seed, model, carcass_keys, count_keys, link):
    plan, objective, params = point(seed, life, model, carcass_keys, count_keys, link)
    twin, named = Twin(plan.study), dict(zip(objective.names, params, strict=True))
    design = twin.design(*model)
    assert set(named) == {*design, *plan.likelihood.extras}
    if np.isinf(at(objective, params).loglik[0]):  # only where old males outlast the population
        assert any(not twin.eigen(own)[1][0].any() for own in twin.survival(design, named)[:, 0])
        return
    assert at(objective, params).loglik[0] == pytest.approx(twin.loglik(design, named), abs=1e-7)
    path = objective.trajectory(0, params)
    data = plan.likelihood
    parts = score_carcasses(CarcassRecords.of(data.carcasses), path)[0] if data.carcasses else 0
    parts += score_counts(data.counts, path)[0] if data.counts else 0
    parts += data.growth.log_likelihood(path) if data.growth else 0
    assert parts == pytest.approx(twin.loglik(design, named), abs=1e-7)

    estimates, survival = objective.estimates(0, params[None]), twin.survival(design, named)
    growth, stable = zip(*map(twin.eigen, survival.reshape(-1, 2, 7)), strict=True)
    stage = (stable * survival.reshape(-1, 2, 7)).sum(axis=-1) / np.sum(stable, axis=-1)
    np.testing.assert_allclose(estimates["survival"][0], survival.ravel(), rtol=1e-12)
    np.testing.assert_allclose(estimates["growth"][0], growth, rtol=1e-9)
    np.testing.assert_allclose(estimates["stages"][0], stage.ravel(), rtol=1e-9)


@pytest.mark.parametrize("life", LIFE_CYCLES, ids="-".join)
@settings(max_examples=8)
@cases
@pytest.mark.system
def test_derivatives_agree_with_numdifftools(life, seed, model, carcass_keys, count_keys, link):
    _, objective, params = point(seed, life, model, carcass_keys, count_keys, link)
    basis, origin = objective.basis[0], np.zeros(len(params))

    def loglik(step):
        return at(objective, params + basis @ step).loglik[0]

    gradient = numdifftools.Gradient(loglik, step=1e-5)(origin)
    np.testing.assert_allclose(
        at(objective, params).gradient[0], gradient, atol=1e-6 * np.abs(gradient).max()
    )
    hessian = numdifftools.Hessian(loglik, step=2e-5)(origin)
    found = -information(objective, np.zeros(1, dtype=int), params[None])[0]
    np.testing.assert_allclose(found, hessian, atol=1e-4 * np.abs(hessian).max())


def test_a_known_growth_rate_enters_the_likelihood():
    keys = random_study(1, LIFE_CYCLES[0], MODELS[0], {}, {}, "logit")
    keys["carcasses"]["data"] = keys["carcasses"]["data"].drop(columns="area")
    del keys["counts"], keys["population"]["areas"]
    keys["population"]["growth"] = {"estimate": 1.05, "se": 0.02}
    plan, objective = only_objective(keys)
    twin, params = Twin(plan.study), objective.start()

    def loglik(params):
        return twin.loglik(twin.design(*MODELS[0]), dict(zip(objective.names, params, strict=True)))

    slope = numdifftools.Gradient(loglik, step=1e-6)(params) @ objective.basis[0]
    assert at(objective, params).loglik[0] == pytest.approx(loglik(params), abs=1e-8)
    np.testing.assert_allclose(at(objective, params).gradient[0], slope, rtol=1e-5)


def test_a_model_does_not_depend_on_its_neighbours_in_the_lanes():
    plan, alone = only_objective(
        random_study(2, LIFE_CYCLES[0], MODELS[4], {}, {}, "logit"), [2003], "AAB"
    )
    structure = plan.search.space.structure(0)
    groupings = np.array([[0, 1, 2], [0, 0, 1], [0, 1, 0]])
    together = plan.likelihood.objective(structure, groupings, np.array([[2001], [2003], [2004]]))
    params = np.tile(together.start(), (3, 1)) + [[0.3], [0], [-0.2]] * together.basis[0, :, 1]
    found = evaluate(together, np.arange(3), params).loglik[1]
    assert found == at(alone, params[1, : len(alone.names)]).loglik[0]


@pytest.mark.parametrize("link", ["logit", "cloglog", "log_hazard"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: str(model[1]))
@pytest.mark.system
def test_each_way_of_sharing_rates_between_years_agrees_with_none(model, link, monkeypatch):
    def every_year(rows):
        return arrays.Knots(arrays.YEARLY, np.tile(np.arange(rows.shape[-1]), (len(rows), 1)))

    case = 3, LIFE_CYCLES[0], model, CARCASS_KEYS[4], {}, link
    shared = at(*point(*case)[1:])
    monkeypatch.setattr(arrays, "_knots", every_year)
    plain = at(*point(*case)[1:])
    assert shared.loglik[0] == pytest.approx(plain.loglik[0], abs=1e-10)
    np.testing.assert_allclose(shared.gradient, plain.gradient, rtol=1e-9, atol=1e-9)


def test_survival_near_0_keeps_its_digits():
    """Carcasses alone can take a fit there, since they say nothing of a population's size."""
    model = "age + time", "1 break", (2002,), None
    plan, objective, params = point(3, LIFE_CYCLES[0], model, {}, {}, "logit")
    params[-1] = -40
    twin, named = Twin(plan.study), dict(zip(objective.names, params, strict=True))
    expected = twin.loglik(twin.design(*model), named)
    assert at(objective, params).loglik[0] == pytest.approx(expected, abs=1e-7)


def test_the_gradient_keeps_its_digits_when_later_mortality_nears_0():
    model = "age + time", "1 break", (2003,), None
    _, objective, params = point(3, ("birth_pulse", "open", "observed"), model, {}, {}, "logit")
    params[-1] = 40
    slope = numdifftools.Gradient(lambda own: at(objective, own).loglik[0], step=1e-6)(params)
    np.testing.assert_allclose(
        at(objective, params).gradient[0], slope @ objective.basis[0], rtol=1e-5, atol=1e-5
    )


def test_a_trend_too_steep_for_a_ratio():
    model = "age + I(age == 6) + time:I(age == 6)", "linear", (), None
    plan, objective, params = point(3, LIFE_CYCLES[0], model, {}, {}, "logit")
    params[-2:] = 750, -150
    oldest = objective.predictor(np.zeros(1, dtype=int), params[None])[0, 0, :, 0, 6]
    assert oldest[[0, -1]] == pytest.approx([600, 0], abs=5)
    twin, named = Twin(plan.study), dict(zip(objective.names, params, strict=True))
    expected = twin.loglik(twin.design(*model), named)
    assert at(objective, params).loglik[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("life", LIFE_CYCLES[::2], ids="-".join)
def test_lanes_with_other_break_years_change_no_bit_of_the_gradient(life):
    plan, _ = only_objective(random_study(2, life, MODELS[2], {}, {}, "logit"), *MODELS[2][2:])
    breaks = np.array(list(itertools.combinations(range(2001, 2005), 2)))
    groupings = np.tile([0, 1, 0], (len(breaks), 1))
    objective = plan.likelihood.objective(plan.search.space.structure(0), groupings, breaks)
    step = np.random.default_rng(0).normal(0, 0.05, len(objective.names))
    params = objective.start() + objective.basis[objective.design] @ step
    together = evaluate(objective, np.arange(len(breaks)), params)
    assert np.isfinite(together.loglik).all()
    for i in range(len(breaks)):
        alone = evaluate(objective, np.full(8, i), params[[i] * 8])
        assert alone.loglik[0] == together.loglik[i]
        assert alone.gradient[0].tolist() == together.gradient[i].tolist()
