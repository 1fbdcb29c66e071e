"""The draws in other programs, next year's update, and the methods text."""

import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.herds import Herd, simulate
from mlsel import InputError


def study(last, **others):
    # Chains of even length. Of others, posterior and ArviZ fold about different medians.
    keys = simulate(Herd((700, 400), years=12), 5)[0] | {"process": {"draws": 1024}}
    for name, stop in (("counts", last + 1), ("carcasses", last)):
        keys[name]["data"] = keys[name]["data"].query(f"year < {stop}")
    keys["population"]["years"][1] = last
    return keys | others


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    stages = {"calf": [0, 0], "young, or [so]": [1, 3], "adult": [5, 11]}
    return mlsel.run(study(2011, stages=stages), tmp_path_factory.mktemp("old"), jobs=1)


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    survival = {"always": "(age >= 1)", "optional": ["sex"]}
    return mlsel.run(study(2013, survival=survival), tmp_path_factory.mktemp("new"), jobs=1)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_the_file_of_draws_gives_the_reported_estimates(old, ending, tmp_path, cli):
    path = tmp_path / f"draws.{ending}"
    assert cli("draws", old.folder, "--out", path).code == 0
    draws = getattr(pd, f"read_{ending}")(path)
    assert list(draws)[:3] == [".chain", ".iteration", ".draw"]
    assert draws[".draw"].tolist() == list(range(1, len(draws) + 1))
    assert "stages[2,2003,F,young; or (so)]" in draws
    tables = old.tables | {"process": old.tables["process"].dropna(subset="lower")}
    for name in ("stages", "abundance", "coefficients", "process"):
        means = draws.filter(regex=rf"^{name}\[").mean()
        assert means.to_numpy() == pytest.approx(tables[name]["estimate"].to_numpy())


def test_the_coefficients_of_an_average_are_those_of_its_best_model(new):
    means = new.draws("coefficients").groupby("coefficient", sort=False)["value"].mean()
    table = new.tables["coefficients"].set_index("coefficient")
    # Two samples of some 400 effective draws differ by 0.07 SD.
    assert ((means - table["estimate"]) / table["se"]).abs().max(skipna=False) < 0.35


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["d.xlsx"], ".csv or .parquet"),
        (["d.csv", "--table", "stage"], "stages"),
        (["stages.csv"], "own"),
    ],
)
def test_a_wrong_request_for_draws_writes_nothing(old, options, said, cli):
    before = {path: path.stat().st_mtime_ns for path in old.folder.iterdir()}
    done = cli("draws", old.folder, "--out", old.folder / options[0], *options[1:])
    assert (done.code, said in done.err) == (2, True)
    assert {path: path.stat().st_mtime_ns for path in old.folder.iterdir()} == before


def test_arviz_finds_the_same_rhat(old):
    import arviz

    draws = old.to_arviz(["stages", "process"])
    assert len(arviz.summary(draws, var_names="process")) == old.tables["process"]["lower"].count()
    # The two middle draws are equally far from the median, unless rounding parts them.
    exact = draws.posterior["stages"] * 2**36
    rhat = arviz.rhat(exact.round())["stages"].sel(
        stages_area="2", stages_year=2003, stages_sex="F", stages_stage="calf"
    )
    ours = old.tables["sampling"].set_index("quantity")["rhat"]
    assert float(rhat) == pytest.approx(ours["stages[2, 2003, F, calf]"], rel=1e-6)


@pytest.mark.skipif(not (shutil.which("Rscript") or os.environ.get("CI")), reason="R is missing")
@pytest.mark.system
def test_posterior_in_r_finds_the_same_diagnostics(old, tmp_path, cli):
    cli("draws", old.folder, "--out", tmp_path / "draws.csv", "--table", "stages")
    code = """library(posterior)
        draws <- as_draws_df(read.csv("draws.csv", check.names = FALSE))
        found <- summarise_draws(draws, "rhat", "ess_bulk", "ess_tail")
        write.csv(sapply(found[-1], as.numeric), "r.csv")"""
    subprocess.run(["Rscript", "-e", code], cwd=tmp_path, check=True)
    theirs, ours = pd.read_csv(tmp_path / "r.csv"), old.tables["sampling"]
    ours = ours[ours["quantity"].str.startswith("stages")]
    assert theirs["rhat"].to_numpy() == pytest.approx(ours["rhat"].to_numpy(), rel=1e-3)
    for their, our in (("ess_bulk", "ess"), ("ess_tail", "tail_ess")):
        assert theirs[their].to_numpy() == pytest.approx(ours[our].to_numpy(), rel=0.05)


def test_an_update_shows_what_moved_and_where_the_new_counts_fell(old, new, tmp_path, cli):
    done = cli("report", new.folder, "--beside", old.folder, "--out", tmp_path, "--jobs", 1)
    assert done.code == 0, done.err
    rows = pd.read_csv(tmp_path / "beside.csv")
    assert set(rows.query("table == 'stages'")["stage"]) == {"calf"}  # the adults' ages differ
    assert "name and ages of young and adult" in done.out
    assert "changes" not in set(rows["table"])
    sizes = rows.query("table == 'abundance'")
    assert sizes["old_estimate"].to_numpy() == pytest.approx(old.tables["abundance"]["estimate"])
    moved = (sizes["estimate"] - sizes["old_estimate"]) / sizes["old_se"]
    assert sizes["shift"].to_numpy() == pytest.approx(moved.to_numpy(), abs=1e-6)

    summary = pd.read_csv(tmp_path / "beside_summary.csv").set_index("table").loc["abundance"]
    most = sizes.loc[moved.abs().idxmax()]
    assert summary["median_shift"] == pytest.approx(moved.abs().median(), abs=1e-6)
    assert summary["moved_most"] == f"{int(most['area'])} / {int(most['year'])}"

    counts = pd.read_csv(tmp_path / "beside_counts.csv")
    assert sorted(counts["year"]) == [2012, 2012, 2013, 2013]
    assert (np.sign(counts["p_below"] - 0.5) * (counts["observed"] - counts["estimate"]) >= 0).all()
    forecast = mlsel.forecast(old, 2).trajectories["total"].iloc[-1]
    assert counts.query("year == 2013")["estimate"].sum() == pytest.approx(forecast, rel=0.05)


def test_an_update_says_why_it_has_no_forecast(old, new, tmp_path, cli):
    done = cli("report", old.folder, "--beside", new.folder, "--out", tmp_path, "--jobs", 1)
    assert "has a count after 2013" in done.out


def test_the_methods_are_true_of_the_run(old, new):
    alone, mixed = (own._presenter.methods() for own in (old, new))
    assert f"an SD of {2 * 2**0.25:.3g}" in alone  # of each of two areas
    assert "that one model" in alone and "jumped" not in alone
    assert "jumped among those models. So" in mixed
    assert "not posterior probabilities" in mixed


def test_no_table_of_that_name(old):
    with pytest.raises(InputError, match="process"):
        old.draws("proces")


@pytest.mark.system
def test_a_change_names_its_covariate_and_unhunted_calves_have_no_harvest(tmp_path):
    keys = simulate(Herd(years=10, roads=30, hunted=0.05), 1)[0]
    traffic = pd.DataFrame({"year": range(2001, 2011), "traffic": np.arange(10) ** 3 / 729})
    keys |= {"covariates": {"data": traffic}, "survival": {"always": "(age >= 1) + traffic"}}
    result = mlsel.run(keys, tmp_path, jobs=1)
    assert "any effect of traffic" in " ".join(result._presenter.headlines())
    assert not result.tables["harvest"].query("stage == 'calf'")["estimate"].any()


@pytest.mark.system
def test_the_methods_name_one_age_and_the_draws_of_break_years(tmp_path):
    keys = study(2009, survival={"always": "(age >= 1) + time", "time": ["1 break"]})
    counts = keys["counts"]["data"]
    keys["counts"] = {"data": counts.assign(total=counts["total"] // 8), "ages": [1, 1]}
    text = mlsel.run(keys, tmp_path, jobs=1)._presenter.methods()
    assert "aged 1" in text and "aged 1 to 1" not in text
    assert "the draws moved among them" in text and "variance" not in text.split("Break years")[1]
