"""Simulated data, and the bootstrap of a whole selection."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsel
from mlsel.inference.bootstrap import Errors
from tests.support import ROOT, example, fitted, keys_of, one_model, otters

TRUTH = ROOT / "data" / "practice_otters" / "truth.toml"


def scatter(folder, table):
    """The standard deviation of a table's first estimate, over a folder's replicates."""
    files = sorted(folder.glob("bootstrap/*/seed-*/*.parquet"))
    return np.std([pd.read_parquet(f).set_index("table")["estimate"][table][0] for f in files])


def test_a_large_sample_returns_the_true_coefficients(tmp_path):
    truth = keys_of(TRUTH)
    keys = mlsel.simulate(otters(), TRUTH, carcasses=200_000)
    assert keys["carcasses"]["data"]["n"].sum() == 200_000
    assert keys["title"].startswith("Simulated")
    keys["survival"] = one_model(truth["formula"], "1 break", (), truth["grouping"])
    result = fitted(keys, tmp_path)
    found = result.coefficients().set_index("coefficient")
    assert result.models["breaks"][0] == "1995"
    assert ((found["estimate"] - pd.Series(truth["coefficients"])).abs() / found["se"] < 3.5).all()


def test_the_seed_decides_the_data(two_stage):
    first, again, other = (
        mlsel.simulate(two_stage.folder, seed=seed)["counts"]["data"] for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_simulated_files_are_a_study_and_a_truth(two_stage, tmp_path, cli):
    assert cli("simulate", two_stage.folder, "--out", tmp_path / "a", "--carcasses", 300).code == 0
    study = tmp_path / "a" / "study.toml"
    assert "300 carcasses" in cli("check", study).out
    assert (
        cli(
            "simulate", study, "--truth", study.with_name("truth.toml"), "--out", tmp_path / "b"
        ).code
        == 0
    )
    first, second = (pd.read_csv(tmp_path / name / "true_stages.csv") for name in "ab")
    pd.testing.assert_frame_equal(first, second)
    assert cli("simulate", two_stage.folder, "--out", tmp_path / "a").code == 2


@pytest.mark.system
def test_power_grows_with_the_carcasses(tmp_path, cli):
    keys = example(
        "california_carcasses",
        survival={"always": "age", "optional": "time", "time": "1 break", "break_years": 1997},
    )
    keys["carcasses"] = pd.read_csv(otters()["carcasses"]["file"]).drop(columns="area")
    # Counts at the two ends fix the level in every year, and leave the change to the carcasses.
    keys["counts"] = pd.DataFrame({"year": [1992, 2002], "total": 2000, "total_se": 100})
    keys["population"] = {"years": [1992, 2002], "ages": [1, 20]}
    fitted(keys, tmp_path / "run")
    (truth := tmp_path / "truth.toml").write_text(
        'formula = "age + time"\ntime = "1 break"\nbreaks = [1997]\n'
        '[coefficients]\n"(Intercept)" = 2.4\nage = -0.1\n"time[period 2]" = -0.3\n'
    )
    sizes = ["--carcasses", "100", "--carcasses", "100000", "--power", "6", "--jobs", "1"]
    done = cli("simulate", tmp_path / "run", "--truth", truth, "--out", tmp_path / "power", *sizes)
    assert done.code == 0, done.err
    few, many = (
        pd.read_csv(tmp_path / "power" / "power.csv").groupby("carcasses")["detected"].mean()
    )
    assert few < 0.5 < many


def test_bootstrap_intervals_mend_errors_that_are_too_small():
    errors, rng = Errors("log", 1), np.random.default_rng(1)
    for estimate in np.exp(rng.normal(0, 0.2, (2000, 1))):
        errors.add(np.ones(1), estimate, 0.1 * estimate)
    found = errors.intervals(np.ones(1), np.full(1, 0.1))
    assert np.log(found["upper"]) == pytest.approx(0.2 * stats.norm.ppf(0.975), rel=0.04)


@pytest.mark.system
def test_a_bootstrap_in_shards_is_the_bootstrap_in_one_go(tmp_path, cli):
    keys = otters(
        optional=["sex", "time", "group"], time="1 break", contiguous=True, keep_boundaries=2
    )
    whole, parts = (fitted(keys, tmp_path / name).folder for name in ("whole", "parts"))
    assert (
        cli("bootstrap", parts, "--replicates", 4, "--seed", 7, "--shard", "2/2", "--jobs", 1).code
        == 0
    )
    assert "2 of 4 replicates" in cli("status", parts).out
    assert "bootstrap: 2 of 4 shards" in cli("submit", parts, "--dry-run").out
    assert "2 replicates made" in cli("bootstrap", parts, "--shard", "1/1", "--jobs", 1).out
    tables, pieced = mlsel.bootstrap(whole, 4, seed=7, jobs=1).tables, mlsel.load(parts).tables
    for name in ("stages", "choices", "fit"):
        pd.testing.assert_frame_equal(tables[f"bootstrap_{name}"], pieced[f"bootstrap_{name}"])
    assert scatter(whole, "stages") > tables["stages"]["se"][0] / 5
    choices = tables["bootstrap_choices"]
    assert {"term", "boundary", "break"} <= set(choices["kind"])
    assert choices.set_index("name")["chosen"]["sex"] == 1
    assert 0.7 < tables["bootstrap_fit"]["c_hat"][0] < 1.5
    assert "goodness of fit" in (whole / "report.html").read_text()
    assert "bootstrap_stages" not in mlsel.load(whole).average(criterion="BIC").tables


@pytest.mark.parametrize("name", ["practice_telemetry", "otter_births"])
@pytest.mark.system
def test_other_kinds_of_study_are_bootstrapped_too(tmp_path, name):
    keys = example(name) | ({"survival": {}} if "telemetry" in name else {})
    tables = mlsel.bootstrap(fitted(keys, tmp_path).folder, 40, jobs=1).tables
    table = "survival" if "survival" in tables else "curve"
    # With one model there is no selection, and the usual error is already right.
    assert tables[f"bootstrap_{table}"]["se"][0] == pytest.approx(tables[table]["se"][0], rel=0.3)
    assert scatter(tmp_path, table) == pytest.approx(tables[table]["se"][0], rel=0.3)


@pytest.mark.system
def test_an_outside_estimate_of_growth_is_drawn_anew(tmp_path):
    folder = fitted(example("california_carcasses", survival={"always": "age"}), tmp_path).folder
    mlsel.bootstrap(folder, 40, jobs=1)
    assert scatter(folder, "growth") == pytest.approx(0.01, rel=0.3)
    assert mlsel.simulate(folder)["population"]["growth"]["estimate"] != 1


@pytest.mark.parametrize(("error", "their_se", "wanted"), [(1, 9, 2), (3, 9, 3), (1, 0.25, 8)])
def test_the_bootstrap_takes_the_largest_of_three_errors(error, their_se, wanted):
    errors, one = Errors("log", 1), np.ones(1)
    for sign in (1, -1):
        estimate = np.exp(sign * error / 100 * one)
        errors.add(one, estimate, estimate * their_se / 100)
    assert errors.intervals(one, 0.02 * one)["se"] == pytest.approx(wanted / 100)
