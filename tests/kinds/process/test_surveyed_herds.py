"""Whole runs of herds that were surveyed on their own dates, simulated and real."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.surveyed_herds import Herd, simulate
from mlsel.kinds.population.analyses.retrospective import peels
from tests.report.reading import failed
from tests.support import ROOT, fitted, keys_of, outside

pytestmark = pytest.mark.system
CASES = Path(__file__).parent / "cases"


def case(name, folder):
    return fitted(keys_of(CASES / name / "study.toml"), folder)


def published(name, folder):
    outside("data", "published", name)
    return fitted(ROOT / "benchmarks" / "studies" / f"{name}.toml", folder)


def near(table, truth):
    return bool((abs(table["estimate"] - truth) <= 4 * table["se"] + 1e-9).all())


def test_a_count_in_february_is_not_the_census(tmp_path):
    first = case("count_far_from_census", tmp_path).tables["abundance"].iloc[0]
    assert first["estimate"] == pytest.approx(2000, rel=0.06)


def test_calves_seen_just_after_the_census_are_of_the_year_before(tmp_path):
    tables = case("calf_survey_on_census_day", tmp_path).tables
    slope = tables["coefficients"].set_index("coefficient")["estimate"]["fecundity:snow"]
    assert slope == pytest.approx(-0.38, abs=0.03)


def test_a_count_of_pairs_leaves_the_total_its_own_chance(tmp_path):
    """With one shock for all classes, the true totals lay up to 7 standard errors off."""
    name = "pairs_intervals_too_narrow"
    truth = pd.read_csv(CASES / name / "true_sizes.csv")["total"]
    table = case(name, tmp_path).tables["abundance"]
    assert (abs(table["estimate"] - truth) / table["se"]).max() < 3.2


def test_seasons_are_found_and_every_analysis_runs(tmp_path):
    keys, truth = simulate(Herd(2000, years=10, winter=0.8, by_month=True, collars=100), 1)
    keys |= {"timing": {}, "seasons": {"winter": [12, 3], "rest": [4, 11]}}
    result = mlsel.run(keys | {"process": {"draws": 600}}, tmp_path / "run", jobs=1)
    tables = result.tables
    assert near(tables["timing"].query("season == 'winter'"), 0.8)
    assert tables["timing"]["se"].max() < 0.1
    assert near(tables["abundance"], truth["abundance"])
    assert near(tables["stages"], truth["stages"])
    assert len(mlsel.simulate(result.folder)["composition"]["data"]) == 60
    hindcasts = peels(result._analysis, 2)[1]
    assert hindcasts["year"].tolist() == [2015, 2015]
    assert (abs(np.log(hindcasts["estimate"] / hindcasts["observed"])) < 0.5).all()


def test_with_no_counts_all_is_relative_to_the_first_year(tmp_path):
    keys, truth = simulate(Herd(counted_every=0, winter=4 / 12, collars=200, later=1.8), 1)
    result = mlsel.run(keys | {"process": {"draws": 600}}, tmp_path / "run", jobs=1)
    sizes = result.tables["relative_abundance"]
    assert "abundance" not in result.tables
    assert near(sizes, truth["relative_abundance"])
    assert "Nothing in the data says how many" in result._presenter.headlines()[0]
    forecast = mlsel.forecast(result, years=5)
    start = forecast.tables["trajectories"].iloc[0]
    assert start["total"] == pytest.approx(sizes["estimate"].iloc[-1], rel=0.1)
    assert "of its size in 2005" in repr(forecast)
    with pytest.raises(mlsel.InputError, match="give a share"):
        mlsel.forecast(result, below=100)


def test_the_quintette_caribou(tmp_path):
    """Against the authors' 90% limits, before and after wolf control."""
    draws = published("quintette", tmp_path).draws("realised_growth")
    means = np.exp(np.log(draws["value"]).groupby(draws["year"] >= 2015).mean())
    assert 0.90 < means[False] < 0.96
    assert 0.99 < means[True] < 1.11


def test_the_black_grouse(tmp_path):
    result = published("grouse", tmp_path)
    tables = result.tables
    adults = tables["typical_stages"].query("stage == 'adult'").groupby("sex")["estimate"].mean()
    seen = tables["process"].set_index("source")["estimate"]["detection[late summer]"]
    ours = [adults["F"], adults["M"], tables["fecundity"]["estimate"].mean(), seen]
    book, sds = np.array([[0.551, 0.476, 2.18, 0.43], [0.045, 0.066, 0.16, 0.04]])
    assert (abs(ours - book) < 1.96 * sds).all()
    assert not any(check.fatal for check in result._presenter.checks), failed(result)
