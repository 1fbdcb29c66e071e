"""The headlines and checks cover crashes, recoveries and extinctions as the tables have them."""

import re

import numpy as np
import pandas as pd
import pytest

import mlsel
from tests.report.reading import failed
from tests.support import fitted

pytestmark = pytest.mark.system
YEARS = np.arange(2001, 2017)


def herd(survival, rain=None):
    """Simulated calves and adults, of which each female has 0.6 young."""
    rng, calves, adults = np.random.default_rng(3), 450, 1500
    sizes, fates = [], []
    for year, chance in zip(YEARS, survival, strict=True):
        sizes.append(calves + adults)
        fates.append((year, 1, 200, rng.binomial(200, 1 - chance)))
        fates.append((year, 0, 200, rng.binomial(200, 0.4)))
        lived = rng.binomial(adults, chance)
        calves, adults = rng.poisson(0.3 * lived), lived + rng.binomial(calves, 0.6)
    counted = np.round(sizes * np.exp(rng.normal(0, 0.03, len(YEARS))))
    keys = {
        "counts": {"data": pd.DataFrame({"year": YEARS, "total": counted})},
        "fates": {"data": pd.DataFrame(fates[:-2], columns=["year", "age", "at_risk", "deaths"])},
        "population": {"years": [2001, 2016], "ages": [0, 1], "last_age": "open"},
        "reproduction": {"kind": "birth_pulse", "first_age": 1, "births": 0.6},
        "survival": {"always": "(age >= 1)"},
        "stages": {"calf": [0, 0], "adult": [1, 1]},
        # Or one sex alone might have crashed; and with two ages, two effects would do one job.
        "process": {"draws": 400, "sex_year_sd": 0, "age_year_sd": 0},
    }
    if rain is not None:
        keys["covariates"] = {"data": pd.DataFrame({"year": YEARS, "rain": rain})}
        keys["survival"]["optional"] = ["rain"]
    return keys


def numbers_by_year(sentence):
    pairs = re.findall(r"([\d,]+) in (\d{4})", sentence)
    return {int(year): float(size.replace(",", "")) for size, year in pairs}


@pytest.mark.parametrize(
    ("survival", "years"),
    [
        (np.where(YEARS == 2008, 0.4, 0.85), {2001, 2016}),
        (np.where(YEARS < 2005, 0.55, 0.95), {2001, 2005, 2016}),
    ],
    ids=["crash", "recovery"],
)
def test_the_first_headline_has_the_tables_numbers(survival, years, tmp_path):
    result = fitted(herd(survival), tmp_path)
    told = numbers_by_year(result._presenter.headlines()[0])
    table = result.tables["abundance"].set_index("year")["estimate"]
    assert years <= set(told)
    assert told == pytest.approx(table[list(told)].to_dict(), rel=0.01)


@pytest.mark.parametrize(("link", "way"), [("logit", -1), ("log_hazard", 1)])
def test_a_supported_covariate_gets_a_sentence(link, way, tmp_path):
    rain = np.cos(2.0 * YEARS)
    keys = herd(1 / (1 + np.exp(-1.7 - way * rain)), rain)
    keys["survival"] |= {"link": link, "optional": ["rain"]}
    headlines = fitted(keys, tmp_path)._presenter.headlines()
    (sentence,) = (s for s in headlines if "rain" in s.partition("That includes")[0])
    assert ("higher" if way > 0 else "lower") in sentence.split("rain")[0]


def test_an_empty_area_counts_as_none(case):
    result = case("headline_stops_at_local_extinction")
    told = numbers_by_year(result._presenter.headlines()[0])
    last = result.tables["abundance"].query("year == 2013").set_index("area")["estimate"]
    assert last["islet"] == 0
    assert told[2013] == pytest.approx(last.sum(), rel=0.01)
    assert told[2013] < 0.55 * told[2001]
    assert mlsel.forecast(result, years=2).tables["trajectories"]["year"].max() == 2015


def test_a_die_off_of_all_is_not_laid_on_one_group(case):
    headline = case("die_off_headline_names_one_group")._presenter.headlines()[1]
    assert "dropped in 2007 in every area, most clearly for" in headline


def test_a_stages_name_changes_no_number(case):
    parts = case("stage_named_other_ages").tables["contributions"]
    variance = parts.query("measure == 'variance'").set_index("source")["estimate"]
    assert variance.filter(like="other ages").item() == pytest.approx(0.016, abs=0.002)
    assert abs(variance["remainder"]) < 0.001


def test_an_unused_sex_does_not_hide_transients(case):
    result = case("fit_test_hidden_by_sex")
    assert "Transients" in failed(result)
    assert result.tables["fit_tests"].set_index("test")["statistic"]["3.SR"] > 40
