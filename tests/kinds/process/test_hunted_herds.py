"""Whole runs of hunted populations, simulated and real."""

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.surveyed_herds import simulate
from benchmarks.surveys import CASES as HERDS
from mlsel.kinds.population.analyses.checks.harvest import SCALE
from mlsel.kinds.population.analyses.retrospective import peels
from tests.report.reading import failed, said
from tests.support import fitted, keys_of, outside

from .test_surveyed_herds import CASES, case, near, published

pytestmark = pytest.mark.system


def keys(name):
    return keys_of(CASES / name / "study.toml")


def test_a_shift_from_calves_to_adults_is_no_fall_in_survival(tmp_path):
    result = case("harvest_ages_change", tmp_path)
    assert result.tables["support"].set_index("factor")["weight"]["time"] < 0.9
    assert near(result.tables["typical_stages"].query("stage == 'adult'"), 0.92)
    assert failed(result) == {}


def test_hunted_collars_are_taken_off_once(tmp_path):
    study = keys("harvest_counted_twice")
    study["fates"]["includes_removals"] = True
    survival = fitted(study, tmp_path).tables["typical_stages"]
    assert near(survival, 0.9)
    assert survival["se"].max() < 0.025


def test_the_size_before_the_first_count_is_worked_back(tmp_path):
    result = case("harvest_before_first_count", tmp_path)
    first = result.tables["abundance"].iloc[0]
    assert 3000 < first["lower"] < 5000 < first["upper"] < 12_000
    assert failed(result) == {}


def test_growth_is_told_with_and_without_a_heavy_harvest(tmp_path):
    result = case("heavy_harvest_30_years", tmp_path)
    assert "growth rate without the harvest was 1.4" in said(result)
    assert result.tables["realised_growth"]["estimate"].mean() == pytest.approx(1.01, abs=0.02)
    assert result.tables["harvest"]["estimate"].mean() == pytest.approx(0.3, abs=0.02)
    hunted, spared = (
        mlsel.forecast(result, 3, harvest=own).tables["trajectories"]["total"].to_numpy()
        for own in ("recent", "none")
    )
    assert spared[-1] / spared[0] == pytest.approx(1.46**3, rel=0.15)
    assert hunted[-1] / hunted[0] == pytest.approx(1, abs=0.15)


def test_an_index_near_8_gives_the_2000_animals(tmp_path):
    first = case("index_units_set_abundance", tmp_path).tables["abundance"].iloc[0]
    assert 900 < first["lower"] < 2000 < first["upper"] < 6000


def test_an_index_of_a_tenth_does_not_collapse(tmp_path):
    longer = keys("index_with_removals_collapses") | {"process": {"draws": 4000}}
    sizes = fitted(longer, tmp_path).tables["abundance"].iloc[[0, -1]]
    assert (sizes["lower"] > [700, 280]).all()
    assert (sizes["upper"] > [2000, 790]).all()


def test_a_light_harvest_and_an_index_cannot_fix_the_scale(tmp_path):
    study = keys("index_units_set_abundance")
    index = pd.DataFrame({"year": range(2005, 2021), "total": [50, 55] * 8})
    del study["fates"]
    study["counts"] = {"data": index, "detection": "fit"}
    assert "collars whose hunted deaths" in failed(fitted(study, tmp_path))[SCALE]


def test_a_herd_whose_rules_change_and_every_analysis_of_it(tmp_path):
    study, truth = simulate(HERDS["rules-change"][0], 1)
    result = mlsel.run(study | {"process": {"draws": 600}}, tmp_path / "run", jobs=1)
    calves = truth["harvest"].reshape(-1, 2, 2)[..., 0]
    calves[:] = calves.mean(axis=1, keepdims=True)  # the table does not give their sex
    for name in ("abundance", "stages", "harvest"):
        assert near(result.tables[name], truth[name]), name
    assert mlsel.simulate(result.folder)["removals"]["during"] == ["10-01", "11-30"]
    hindcasts = peels(result._analysis, 2)[1]
    assert (abs(np.log(hindcasts["estimate"] / hindcasts["observed"])) < 0.5).all()


def test_the_idaho_elk(tmp_path):
    tables = published("elk", tmp_path).tables
    rates = tables["harvest"].set_index("year")["estimate"][[1988, 1993]]
    assert (abs(rates - [0.116, 0.182]) < 1.96 * np.array([0.012, 0.036])).all()
    assert 1352 < tables["abundance"].set_index("year")["estimate"][1993] < 2742


def test_the_north_sea_cod(tmp_path):
    result = published("cod", tmp_path)
    sam = pd.read_csv(outside("data", "published", "cod") / "published.csv").set_index("year")
    ours = result.tables["stage_abundance"].query("stage == 'older'").groupby("year")["estimate"]
    assert (abs(ours.sum() / sam["older"] - 1) < 0.25).mean() >= 0.9
    assert failed(result) == {}


def test_the_harp_seals(tmp_path):
    result = published("harp_seals", tmp_path)
    assert set(failed(result)) <= {"The sources agree"}
    pups = pd.read_csv(outside("data", "published", "harp_seals") / "pups.csv").set_index("year")
    expected = result.tables["fitted_counts"].set_index("year")["expected"][pups.index]
    assert (abs(expected - pups["total"]) < 3 * pups["total_se"]).sum() >= 10
