"""The likelihood against its twin and published values; what it counts, and what it simulates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.marked_animals import FIRST_YEAR, animals, recaptures, recoveries
from mlsel.errors import InputError
from mlsel.fitting.fits import column
from mlsel.fitting.fitter import Fitter
from mlsel.kinds.recapture.fit_tests import fit_tests
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from tests.support import evaluated, only_objective, outside

from . import twin

YEARS = 6
RAIN = pd.DataFrame({"year": FIRST_YEAR + np.arange(YEARS), "rain": np.cos(np.arange(YEARS))})
INVERSES = {
    "logit": expit,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
    "log_hazard": lambda x: np.exp(-np.exp(x)),
}


def level(value):
    return lambda who, year, age: value


def histories(count=150, seed=0, survival=level(0.8), losses=0.1):  # noqa: B008
    rng = np.random.default_rng(seed)
    return recaptures(rng, animals(rng, count, YEARS, 3), YEARS, survival, level(0.3), losses)


def rings(count=150):
    rng = np.random.default_rng(1)
    return recoveries(rng, animals(rng, count, YEARS, 3), YEARS, level(0.4), level(-0.5))


def study(rows, **sections):
    marks = {"data": rows, "first_year": FIRST_YEAR}
    return {"likelihood": "recapture", "recaptures": marks} | sections


def fits(keys):
    """By formula: -2 log L, and K."""
    plan = Plan.of(read_study(keys))
    space = plan.search.space
    found = Fitter(plan.likelihood, space).fit(np.arange(space.size))
    names = [space.structure(i).formula for i in range(space.size)]
    return dict(
        zip(
            names,
            zip(-2 * column(found, "loglik"), column(found, "k").tolist(), strict=True),
            strict=True,
        )
    )


@pytest.mark.parametrize("link", INVERSES)
def test_the_likelihood_and_its_gradient_match_the_twin(link):
    live, dead = histories(), rings()
    unsearched = (live["area"] == 2) & (live["ch"].str[3] == "0")
    live.loc[unsearched, "ch"] = live["ch"].str[:3] + "." + live["ch"].str[4:]
    keys = study(
        live,
        recoveries={"data": dead},
        covariates={"data": RAIN},
        survival={
            "always": "I(age >= 1) + sex + mass:time + group + rain + newly_marked",
            "time": "1 break",
            "link": link,
        },
        detection={"always": "mass + rain + time + group:sex", "time": "annual"},
        reporting={"always": "I(age >= 1) + time"},
    )
    _, objective = only_objective(keys, breaks=[2004], grouping="ABA")
    params = np.random.default_rng(2).normal(0, 0.4, len(objective.names))
    b = dict(zip(objective.names, params, strict=True))

    def rates(row, marked):
        def adult(t):
            return row.age != "0" or t > marked

        def survival(t):
            return INVERSES[link](
                b["(Intercept)"]
                + b["I(age >= 1)"] * adult(t)
                + b["sex[M]"] * (row.sex == "M")
                + b["mass:time[period 2]"] * row.mass * (FIRST_YEAR + t >= 2004)
                + b["group[B]"] * (row.area == 2)
                + b["rain"] * np.cos(t)
                + b["newly_marked"] * (t == marked)
            )

        def detection(t):
            return expit(
                b["detection:(Intercept)"]
                + b["detection:mass"] * row.mass
                + b["detection:rain"] * np.cos(t)
                + b.get(f"detection:time[{FIRST_YEAR + t}]", 0)
                + b["detection:group[B]:sex[M]"] * (row.area == 2 and row.sex == "M")
            )

        def reporting(t):
            return expit(
                b["reporting:(Intercept)"]
                + b["reporting:I(age >= 1)"] * adult(t)
                + b["reporting:time"] * (t + 1)
            )

        return survival, detection, reporting

    expected = sum(
        twin.of_history(row.ch, row.n < 0, *rates(row, row.ch.index("1"))[:2])
        for row in live.itertuples()
    )
    for row in dead.itertuples():
        marked = row.year_marked - FIRST_YEAR
        found = None if np.isnan(row.year_found) else int(row.year_found) - FIRST_YEAR
        expected += twin.of_recovery(marked, found, YEARS, *rates(row, marked)[::2])
    steps = 1e-6 * np.eye(len(params))
    points = params + np.vstack([0 * params, steps, -steps])
    loglik, gradient = evaluated(objective, points)
    assert loglik[0] == pytest.approx(expected, abs=1e-8)
    above, below = np.split(loglik[1:], 2)
    assert gradient[0] == pytest.approx((above - below) / 2e-6 @ objective.basis[0], abs=1e-5)


BOTH_ANNUAL = {
    "survival": {"optional": ["time"], "time": "annual"},
    "detection": {"optional": ["time"], "time": "annual"},
}


def test_the_dippers():
    file = outside("data", "marked_birds", "dippers", "dipper.inp")
    flood = "I(year == 1982 | year == 1983)"
    marks = {"file": file, "first_year": 1981, "groups": ["M", "F"], "groups_are": "sex"}
    survival = {"formulas": ["1", "time", flood], "time": "annual"}
    found = fits(study(None, **BOTH_ANNUAL | {"recaptures": marks, "survival": survival}))
    for formula, (deviance, k) in {
        "1": (666.8377, 2),
        "time": (659.7301, 7),
        "detection:time[annual]": (664.4802, 7),
        "time + detection:time[annual]": (656.9502, 11),
        flood: (660.1028, 3),
    }.items():
        assert found[formula] == (pytest.approx(deviance, abs=1e-3), k)


def test_the_mallards():
    marks = {
        "file": outside("data", "marked_birds", "mallards", "brownie.txt"),
        "first_year": 1963,
        "columns": {"age": "ReleaseAge"},
        "recode": {"age": {"Young": "0", "Adult": "1+"}},
    }
    by_age = {"always": "I(age >= 1)"}
    keys = {"likelihood": "recapture", "recoveries": marks, "survival": by_age, "reporting": by_age}
    assert [*fits(keys).values()] == [(pytest.approx(20_755.728, abs=1e-3), 4)]


@pytest.mark.parametrize(
    ("survival", "detection", "k", "blank"),
    [
        ("time", "time", 9, {"survival": [2005], "detection": [2006]}),
        ("time * sex", "time * sex", 18, {"survival": [2005], "detection": [2006]}),
        ("time + sex", "time + sex", 12, {}),  # the sexes' ratio parts the last two
        ("time + mass", "time", 11, {}),
        ("time", "1", 6, {}),
    ],
)
def test_k_counts_what_can_be_estimated(survival, detection, k, blank):
    annual = {"time": "annual"}
    keys = study(
        histories(1500 if "mass" in survival else 300),
        survival={"always": survival} | annual,
        detection={"always": detection} | annual,
    )
    plan, objective = only_objective(keys)
    assert objective.rank.tolist() == [k]
    for name, values in objective.estimates(0, objective.start()[None]).items():
        years = plan.likelihood.quantities()[name].rows["year"][np.isnan(values[0])]
        assert years.unique().tolist() == blank.get(name, [])


def test_a_year_with_no_search_confounds_the_survival_on_either_side():
    rows = histories(300)
    rows = rows[rows["ch"].str[2] == "0"]
    keys = study(rows, survival={"always": "time", "time": "annual"})
    keys["recaptures"]["no_search"] = 2003
    plan, objective = only_objective(keys)
    survival = objective.estimates(0, objective.start()[None])["survival"][0]
    assert np.isnan(survival).tolist() == [False, True, True, False, False] * 3  # areas
    assert objective.rank.tolist() == [5]
    assert 2003 not in plan.likelihood.quantities()["detection"].rows["year"].tolist()


def test_rings_of_young_alone_cannot_part_age_from_reporting():
    by_age = {"always": "I(age >= 1)"}
    marks = {"data": rings(400).query("age == '0'")}
    keys = {"likelihood": "recapture", "recoveries": marks, "survival": by_age, "reporting": by_age}
    _, objective = only_objective(keys)
    assert objective.rank.tolist() == [3]


def test_a_formula_that_repeats_another_is_fitted_once():
    detection = {"optional": ["time", "year"], "time": "annual"}
    assert len(fits(study(histories(), detection=detection))) == 2


def test_a_nested_fit_is_adopted_exactly():
    rows = histories()
    plan = Plan.of(read_study(study(rows, survival={"optional": ["mass", "time"]})))
    space, none = plan.search.space, np.zeros((1, 0), dtype=int)
    small, large = (
        plan.likelihood.objective(space.structure(i), np.zeros((1, 3), dtype=int), none)
        for i in (2, 3)
    )
    first, params = np.zeros(1, dtype=int), np.array([[0.3, -0.2, 0.5]])
    adopted = large.adopt(first, small, first, params)
    assert evaluated(large, adopted)[0] == pytest.approx(evaluated(small, params)[0])


def test_a_term_may_not_part_the_ages_of_a_range():
    with pytest.raises(InputError, match=r"range from 1.*I\(age >= 1\)"):
        Plan.of(read_study(study(histories(), survival={"always": "age"})))


def test_simulated_tables_keep_the_markings_and_give_back_their_rates():
    live, dead = histories(), rings()
    keys = study(
        live.assign(n=live["n"] * 2000),
        recoveries={"data": dead.assign(n=2000)},
        survival={"always": "I(age >= 1) + newly_marked"},
        detection={"always": "time"},
    )
    plan, objective = only_objective(keys)
    truth = np.array([0.1, 0.7, -0.3, 0.6, -0.1, -1.0])
    tables = objective.simulate(0, truth, np.random.default_rng(0))
    for name, rows in tables.items():
        new, old = (
            own[own["new"] == 1].groupby("year")["n"].sum()
            for own in (rows, plan.study.tables[name])
        )
        pd.testing.assert_series_equal(new, old)
    again = Plan.of(replace(plan.study, tables=tables))
    fit = Fitter(again.likelihood, again.search.space).fit(np.arange(1))
    assert objective.fitted(fit) == pytest.approx(truth, abs=0.03)


def test_the_fit_tests_find_transients_and_copies():
    def tested(rows):
        releases = read_study(study(rows)).tables["recaptures"]
        return fit_tests(releases, False, ["sex"], np.zeros(0)).set_index("test")

    sound = histories(3000)
    assert tested(sound)["p"].min() > 0.01
    copies = tested(sound.assign(n=sound["n"] * 4))["c_hat"]["3.SR"]
    assert copies == pytest.approx(4 * tested(sound)["c_hat"]["3.SR"])
    young_die = tested(histories(3000, survival=lambda who, year, age: 2.0 * (age > 0) - 1))
    assert young_die["p"]["3.SR"] < 1e-6 < young_die["p"]["2.CT"]


def test_a_fit_test_by_hand():
    """At the second occasion, 30 of 50 new animals are seen again, and 10 of 40 old ones."""
    rows = pd.DataFrame({"ch": ["011", "010", "111", "110"], "n": [30, 20, 10, 30]})
    tests = fit_tests(read_study(study(rows)).tables["recaptures"], False, [], np.zeros(0))
    statistic = 90 * (30 * 30 - 20 * 10) ** 2 / (50 * 40 * 40 * 50)
    assert tests.iloc[0].tolist()[:3] == ["3.SR", pytest.approx(statistic), 1]


def test_the_dippers_fit_tests_are_those_of_r2ucare():
    file = outside("data", "marked_birds", "dippers", "dipper.inp")
    table = {"file": file, "first_year": 1981, "groups": ["M", "F"], "groups_are": "sex"}
    keys = {"likelihood": "recapture", "recaptures": table, "survival": {"always": "sex"}}
    tests = fit_tests(read_study(keys).tables["recaptures"], False, ["sex"], np.zeros(0))
    assert tests.iloc[-1].tolist()[:3] == ["all", pytest.approx(21.34, abs=0.005), 21]
