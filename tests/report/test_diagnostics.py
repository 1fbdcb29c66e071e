"""Residuals, the retrospective and the sensitivity to births, against simulated worlds."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

from benchmarks.checks import TRIALS, Trial, study_of
from benchmarks.worlds import World
from tests.report.reading import either_model
from tests.support import fitted

ONE_AREA = World(sizes=(2000,), years=8, year_sd=0.2)


def study(world, process, given=1.0):
    """With the true formula alone."""
    keys = study_of(Trial(world, process), given, [5])
    return keys | {"survival": {"always": keys["survival"]["always"]}}


@either_model
@pytest.mark.system
def test_residuals_are_standard_normal_where_the_model_is_right(process, tmp_path):
    world = replace(TRIALS["[process] otters" if process else "otters"].world, years=15)
    tables = fitted(study(world, process), tmp_path).tables
    counts = tables["fitted_counts"].sort_values(["measure", "area", "year"])["residual"]
    for residuals in (counts.dropna(), tables["age_residuals"]["residual"]):
        assert len(residuals) >= 300
        assert kstest(residuals, "norm").pvalue > 0.01
        assert residuals.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(residuals)))
    assert abs(counts.autocorr()) < 3 / np.sqrt(300)


def test_age_residuals_show_a_wrong_curve(tmp_path):
    keys = study(TRIALS["otters"].world, False) | {"survival": {"always": "1"}}
    assert kstest(fitted(keys, tmp_path).tables["age_residuals"]["residual"], "norm").pvalue < 1e-3


@either_model
def test_the_sensitivity_to_births_is_that_of_a_new_run(process, tmp_path):
    shifts, means = None, {}
    for given in (1, 0.8, 1.2):
        keys = study(ONE_AREA, process, given)
        del keys["counts"]["data"]["pups"]
        if not process:
            keys["population"]["initial"] = "estimated"
        else:  # the table holds the SDs as fitted, and a new run would not
            given_sds = dict.fromkeys(("year_sd", "births_sd", "curve_sd", "start_sd"), 0.1)
            # Well-known births move survival by far more than the pilot's Monte Carlo error.
            keys["process"] = given_sds | {
                "births_cv": 0.03,
                "overdispersion": False,
                "method": "approximate",
            }
            keys["process"]["priors"] = {"count_sd": {"mean": 0.1, "sd": 0.002}}
        tables = fitted(keys, tmp_path / str(given)).tables
        stages = tables["typical_" * process + "stages"]
        means[given] = stages.groupby(["sex", "stage"], sort=False)["estimate"].mean().to_numpy()
        if given == 1:
            shifts = tables["births_sensitivity"].query("rate == 'survival'")
    for given in (0.8, 1.2):
        moved = means[given] - means[1]
        assert np.abs(moved).max() > 0.002
        # With [process], each run has a quadratic of its own.
        allowed = 0.1 * np.abs(moved).max() if process else 1e-5
        assert shifts[f"shift_at_{given}"].to_numpy() == pytest.approx(moved, abs=allowed)


@either_model
def test_a_peel_is_the_run_of_fewer_years(process, tmp_path):
    keys = study(ONE_AREA, process) | {"process": {"method": "approximate"} if process else None}
    whole = fitted(keys, tmp_path / "whole")
    listings = whole._presenter.retrospective(2).listings
    peels, rho = (listings[name].table for name in ("retrospective", "mohns_rho"))

    relative = []
    for peel, last in ((1, 2008), (2, 2007)):
        shorter = keys | {
            "population": keys["population"] | {"years": [2001, last]},
            "carcasses": keys["carcasses"]["data"].query(f"year < {last}"),
            "counts": keys["counts"] | {"data": keys["counts"]["data"].query(f"year <= {last}")},
        }
        growth = fitted(shorter, tmp_path / str(peel))._analysis.averaged["growth"]["estimate"]
        own = peels.query(f"peel == {peel} and table == 'growth'")["estimate"]
        assert own.tolist() == pytest.approx(growth.tolist(), abs=1e-5)
        relative.append(growth.iloc[-1] / whole.growth["estimate"][len(growth) - 1] - 1)
    assert rho.query("table == 'growth'")["rho"].item() == pytest.approx(
        np.mean(relative), abs=1e-5
    )


def test_the_retrospective_from_the_command_line(case, tmp_path, cli):
    folder = case("crash_year").folder
    done = cli("report", folder, "--out", tmp_path, "--retrospective", 1, "--jobs", 1)
    assert "Mohn's rho" in done.out
    assert set(pd.read_csv(tmp_path / "mohns_rho.csv")["table"]) == {"stages", "growth"}
    assert (tmp_path / "figures" / "retrospective.svg").exists()
    refused = cli("report", folder, "--out", tmp_path, "--retrospective", 29)
    assert (refused.code, "must leave a year" in refused.err) == (2, True)
