"""A fit is held against its data, and a failure stands in place of the findings."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.checks import TRIALS, study_of
from mlsel.kinds.population.analyses.checks import counts
from mlsel.report.checks import checks_table
from mlsel.report.page import render_page
from tests.report.reading import either_model, failed, said
from tests.support import fitted

NO_FINDINGS = "The fit failed, so there are no findings"
BIRTHS = "The given births against the data"


def test_a_collapse_fails_against_the_counts(case):
    result = case("collapse")
    assert "where the count was 940 in 2009" in failed(result)["Counts against the fit, total"]
    assert "dies out" in failed(result)["The population persists"]
    assert result.cautions[0].startswith("The fit misses the total counts")


@either_model
@pytest.mark.parametrize("name", ["collapse", "births_too_low"])
def test_a_failure_leaves_no_finding_and_names_the_births_if_they_mend_it(case, name, process):
    """No births let the paper's model fit the collapse."""
    result = case(name, process)
    assert ("[reproduction]" in result.cautions[0]) == (process or name == "births_too_low")
    for text in (said(result), result._repr_html_()):
        assert NO_FINDINGS in text
        assert "95% interval" not in text
        assert "support (" not in text


def test_the_page_gives_the_failure_in_place_of_findings(case):
    page = render_page(case("births_too_low")._presenter, [], {})
    assert NO_FINDINGS in page
    assert 'id="findings"' not in page
    assert 'id="headlines"' not in page
    assert case("births_too_low")._presenter.headlines() == []


@either_model
def test_with_the_right_births_the_same_data_pass(case, process):
    result = case("births_too_low", process, births=0.4527)
    assert failed(result) == {}
    if process:
        assert abs(result.growth["estimate"].mean() - 1.020) < 0.3 * result.growth["se"].mean()
    else:
        assert result.growth["estimate"].mean() == pytest.approx(1.020, abs=1e-3)


@either_model
def test_a_far_count_is_named_among_few(case, process):
    (detail,) = failed(case("far_count", process)).values()
    assert "count of 0 in 2005" in detail


def test_one_far_count_does_not_hide_a_miss_of_the_rest(case):
    presenter = case("far_count")._presenter
    rows = presenter.results.count_residuals.assign(expected=100.0)
    assert counts.against_fit(presenter.data.counts, rows).fatal


def test_a_crash_that_no_model_describes_is_named_as_a_step(case):
    detail = failed(case("crash_year"))["Largest residual, total"]
    assert "stepped down from 1,033 in 2002 to 403 in 2003" in detail


@either_model
def test_counts_that_outrun_the_births_name_them(case, process):
    detail = failed(case("blank_rate", process))["The births can give the counts' rise"]
    assert "[reproduction] give a growth rate of 1.151" in detail


@either_model
def test_a_check_that_cannot_be_made_says_why(case, process):
    checks = checks_table(
        case("crash_year", process, method="approximate")._presenter.checks
    ).set_index("check")
    assert list(checks) == ["result", "detail"]
    assert set(checks["result"]) | {"failed"} == {"passed", "failed", "skipped"}
    assert checks["detail"].str.endswith(".").all()
    for name, why in {
        "Carcass ages against the fit": "no carcasses",
        BIRTHS: "cannot tell",
    }.items():
        assert checks.loc[name, "result"] == "skipped"
        assert why in checks.loc[name, "detail"]


@pytest.mark.parametrize("name", ["otters, totals only", "[process] whales"])
@pytest.mark.system
def test_halved_births_are_a_failure(name, tmp_path):
    """The whales' births then cannot even replace their mothers."""
    keys = study_of(TRIALS[name], 0.5, [3])
    keys["survival"] = {"always": keys["survival"]["always"]}
    result = fitted(keys, tmp_path)
    assert "[reproduction]" in failed(result)[BIRTHS]
    assert NO_FINDINGS in said(result)


def test_known_fates_are_held_against_their_deaths(tmp_path):
    fates = pd.DataFrame({"year": range(2001, 2006), "at_risk": 100, "deaths": [5, 6, 40, 4, 5]})
    keys = {"likelihood": "known_fate", "fates": fates}
    flat = fitted(keys | {"survival": {"always": "1"}}, tmp_path / "flat")
    assert "year 2003 had 40 deaths, where 12.0" in failed(flat)["Deaths against the fit, by year"]
    free = fitted(keys | {"survival": {"always": "time", "time": "annual"}}, tmp_path / "free")
    assert failed(free) == {}


def test_overdispersed_counts_fail_a_regression_until_it_allows_for_them(tmp_path):
    rows = pd.DataFrame({"y": np.random.default_rng(1).negative_binomial(2, 0.2, 100)})
    data = {"data": rows, "response": "y", "family": "poisson"}
    result = fitted({"likelihood": "glm", "data": data, "model": {"always": "1"}}, tmp_path)
    c_hat = rows["y"].var() / rows["y"].mean()
    assert f"c_hat = {c_hat:.2f}" in failed(result)["Overdispersion of the data"]
    assert failed(result.average(criterion="QAIC", c_hat=c_hat)) == {}


def census(**odd):
    """Steady counts of four areas, and the given ones of a fifth."""
    rng = np.random.default_rng(1)
    totals = {area: rng.normal(200, 10, 8).round() for area in "abcd"} | odd
    rows = pd.DataFrame(totals).assign(year=range(2001, 2009))
    return {
        "counts": rows.melt("year", var_name="area", value_name="total"),
        "population": {"years": [2001, 2008], "ages": [0, 9], "areas": list(totals)},
        "reproduction": {"kind": "birth_pulse", "first_age": 2, "births": 0.8},
    }


def test_one_area_far_from_the_fit_is_named(tmp_path):
    keys = census(e=[60, *[200] * 7]) | {"survival": {"always": "1"}}
    detail = failed(fitted(keys, tmp_path))["Counts against the fit by area, total"]
    assert "counts of area e are typically 3." in detail


def test_a_rise_that_needs_almost_no_deaths_is_a_caution(tmp_path):
    keys = census(e=(100 * 1.21 ** np.arange(8)).round())
    keys["survival"] = {"always": "group", "groupings": "AAAAB"}
    (caution,) = (own for own in fitted(keys, tmp_path).cautions if "almost no deaths" in own)
    assert caution.startswith("In area e in")
