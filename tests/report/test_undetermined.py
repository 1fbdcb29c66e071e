"""Whatever rests on a rate that the data do not determine is itself undetermined."""

import numpy as np
import pandas as pd
import pytest

import mlsel
from tests.report.reading import blank_years, either_model, said
from tests.support import fitted

NUMBERS = ["estimate", "se", "lower", "upper"]


def is_blank(table):
    return len(table) and table[NUMBERS].isna().all(axis=None)


@either_model
def test_growth_fixes_the_first_year_alone(case, process):
    result = case("later_years_unpinned", process)
    assert result.stages.query("year == 2011")["estimate"].tolist() == pytest.approx(
        [0.80, 0.80], abs=0.02
    )
    for table in (result.survival, result.stages, result.growth):
        assert is_blank(table.query("year == 2016"))
    assert is_blank(result.tables["changes"])
    text = said(result)
    assert "fix the level of survival only in 2011" in text
    assert "Strong support" not in text
    assert "fall" not in text


def test_a_blank_rate_leaves_its_change_and_growth_blank(case):
    result = case("blank_rate")
    assert 2013 in blank_years(result.survival)
    assert blank_years(result.growth) == blank_years(result.stages) == blank_years(result.survival)
    assert is_blank(result.tables["changes"])
    assert "do not determine the growth rate in 2013" in said(result)


@pytest.mark.system
def test_years_after_the_last_count_have_no_growth_or_abundance(case):
    tables = case("collapse", process=True)._analysis.averaged
    after = set(range(2009, 2021))
    for name in ("survival", "stages", "growth", "typical_growth"):
        assert blank_years(tables[name]) == after
    assert blank_years(tables["abundance"]) == {year + 1 for year in after}


@pytest.mark.parametrize(
    ("name", "process", "early", "late"),
    [
        ("blank_rate", False, (2002, 2001), 2013),  # survival runs to 1
        ("later_years_unpinned", False, (2012, 2011), 2016),  # nothing fixes it
        ("collapse", True, (2000, 1990), 2020),
    ],
)
@pytest.mark.system
def test_contrasts_derived_values_and_projections(case, name, process, early, late):
    result, first = case(name, process), early[1]
    assert is_blank(result.contrast(year=(late, first)))
    assert is_blank(result.contrast("growth", year=(late, first)))
    assert result.contrast(year=early)[NUMBERS].notna().all(axis=None)

    ratios = result.derive(
        lambda rates: [
            rates.growth["all", y] / rates.growth["all", first] for y in (late, early[0])
        ]
    )
    assert ratios["estimate"].isna().tolist() == [True, False]

    start = {"years": [late, late + 2], "size": 100, "structure": "stable"}
    with pytest.raises(mlsel.InputError, match="do not determine these rates"):
        mlsel.project({"population": start, "run": {"year": late, "draws": 100}}, result)
    outlook = mlsel.project({"population": start, "run": {"year": first, "draws": 100}}, result)
    assert np.isfinite(outlook.trajectories["total"]).all()


def test_no_deaths_of_8_against_20_of_200(tmp_path):
    fates = pd.DataFrame({"year": 2001, "sex": ["F", "M"], "at_risk": [8, 200], "deaths": [0, 20]})
    keys = {"likelihood": "known_fate", "fates": fates, "survival": {"always": "sex"}}
    result = fitted(keys, tmp_path)
    assert result.survival["estimate"].tolist() == pytest.approx([np.nan, 0.9], nan_ok=True)
    assert is_blank(result.contrast(sex=("F", "M")))
    doubled = result.derive(lambda rates: 2 * rates.survival.to_numpy())
    assert doubled["estimate"].tolist() == pytest.approx([np.nan, 1.8], nan_ok=True)
    assert "Where the data determine it, annual survival was 0.900" in said(result)


def test_a_bootstrap_of_a_blank_table_gives_no_ratio(tmp_path):
    fates = pd.DataFrame({"year": [2001], "at_risk": 8, "deaths": 0})
    keys = {"likelihood": "known_fate", "fates": fates, "survival": {"always": "1"}}
    text = said(mlsel.bootstrap(fitted(keys, tmp_path).folder, 3, jobs=1))
    assert "gives no interval for survival.csv" in text
    assert "times as wide" not in text
