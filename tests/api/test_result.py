"""New questions for a finished run."""

import numpy as np
import pandas as pd
import pytest

import mlsel
from mlsel.selection import ranking
from tests.support import fitted, one_model, otters

AGE = otters()["survival"]["always"]
ADULTS = "area == '1' and sex == 'F' and stage == 'adult'"


def test_the_average_is_the_weighted_mean_of_single_fits(two_stage, tmp_path):
    result = two_stage.average(best=3, break_doubt=False)
    best, singles = result.models.head(3), []
    for model in best.itertuples():
        keys = one_model(
            model.formula, model.time, list(map(int, model.breaks.split())), model.grouping
        )
        singles.append(fitted(otters(**keys), tmp_path / str(model.Index)).survival)
    weights = (best["weight"] / best["weight"].sum()).to_numpy()
    values, errors = (np.array([table[name] for table in singles]) for name in ("estimate", "se"))
    assert result.survival["estimate"].to_numpy() == pytest.approx(weights @ values, abs=1e-4)
    wanted = np.sqrt(weights @ (errors**2 + (values - weights @ values) ** 2))
    assert result.survival["se"].to_numpy() == pytest.approx(wanted, rel=1e-2)


def test_doubt_about_break_years_adds_their_spread(tmp_path):
    def fit(*years):
        return fitted(
            otters(always=f"{AGE} + time", time="1 break", break_years=years), tmp_path / str(years)
        )

    both, singles = fit(1994, 1995), [fit(1994), fit(1995)]
    worse, better = sorted(singles, key=lambda result: result.models["loglik"][0])
    weight = 1 / (1 + np.exp(better.models["loglik"][0] - worse.models["loglik"][0]))
    added = weight * (worse.growth["estimate"] - better.growth["estimate"]) ** 2
    assert added.max() > better.growth["se"].min() ** 2
    assert both.growth["se"].tolist() == pytest.approx(
        np.sqrt(better.growth["se"] ** 2 + added).tolist(), rel=1e-2
    )
    assert both.average(break_doubt=False).growth["se"].tolist() == pytest.approx(
        better.growth["se"].tolist(), rel=1e-3
    )


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ({"delta": 2}, "delta <= 2"),
        ({"best": 4}, "index < 4"),
        ({"cumulative_weight": 0.7}, "weight.cumsum() - weight < 0.7"),
        (
            {"without_terms": "time", "delta": 99},
            "time == '' and delta <= delta[time == ''].min() + 99",
        ),
        (
            {"time": "linear", "with_terms": "group:age", "delta": 999},
            "time == 'linear' and formula.str.contains('group:age')",
        ),
    ],
)
def test_the_set_to_average(two_stage, rule, holds):
    models = two_stage.average(**rule).models
    assert models.index[models["averaged"] > 0].tolist() == models.query(holds).index.tolist()
    assert models["averaged"].sum() == pytest.approx(1)


def test_criteria_n_and_c_hat(two_stage):
    models = two_stage.average(criterion="BIC", n=50).models
    assert models["criterion"].tolist() == pytest.approx(
        models.eval("k * log(50) - 2 * loglik").tolist()
    )
    plain, wider = (two_stage.average(best=1, break_doubt=False, c_hat=c).stages for c in (1, 4))
    assert wider["se"].tolist() == pytest.approx((2 * plain["se"]).tolist())
    with pytest.raises(mlsel.InputError, match="c_hat"):
        two_stage.average(criterion="QAIC").cautions  # noqa: B018


def test_a_stage_of_one_age_is_that_ages_rate(two_stage):
    stages = two_stage.average(stages={"six": [6, 6]}).stages
    numbers = ["estimate", "se", "lower", "upper"]
    assert stages[numbers].to_numpy() == pytest.approx(
        two_stage.survival.query("age == 6")[numbers].to_numpy(), rel=1e-4
    )


def test_contrasts_and_derived_values_agree(two_stage):
    result = two_stage.average(best=3)
    contrast = result.contrast(year=(2001, 1992), area=1, sex="f", stage="adult").iloc[0]
    rates = result.stages.query(ADULTS).set_index("year")["estimate"]
    assert contrast["estimate"] == pytest.approx(rates[2001] - rates[1992])
    derived = result.derive(
        lambda r: r.stages["1", 2001, "F", "adult"] - r.stages["1", 1992, "F", "adult"]
    )
    assert derived["se"][0] == pytest.approx(contrast["se"])
    same = result.derive(lambda r: r.growth["1", 1992], "log").iloc[0]
    assert same.tolist() == pytest.approx(result.growth.iloc[0][same.index].tolist())
    with pytest.raises(mlsel.InputError, match="no year"):
        result.contrast(year=(2001, 1892))


def test_term_weights_and_uninformative_parameters(two_stage):
    models, terms = two_stage.models, two_stage.terms.set_index("term")
    holders = models[models["formula"].str.contains("time:sex")]
    assert terms.loc["time:sex"].tolist() == pytest.approx([holders["weight"].sum(), len(holders)])
    extending = models.dropna(subset="extends")
    simpler = models.loc[extending["extends"] - 1]
    assert len(extending)
    assert (simpler["k"].to_numpy() < extending["k"]).all()
    assert (simpler["criterion"].to_numpy() <= extending["criterion"]).all()


def test_pooled_runs_count_each_model_once(tmp_path):
    def run(name, *terms):
        return fitted(otters(optional=terms, time=["linear"] * ("time" in terms)), tmp_path / name)

    run("a", "sex", "time"), run("b", "sex", "log(age)")
    pooled = mlsel.load(tmp_path / "a", tmp_path / "b")
    assert (len(pooled.models), pooled.models["weight"].sum()) == (6, pytest.approx(1))
    keys = otters()
    fitted(keys | {"carcasses": pd.read_csv(keys["carcasses"]["file"])[1:]}, tmp_path / "c")
    with pytest.raises(mlsel.InputError, match="different data"):
        mlsel.load(tmp_path / "a", tmp_path / "c")


@pytest.mark.system
def test_only_the_best_are_listed_and_parquet_holds_all(two_stage, tmp_path, monkeypatch):
    monkeypatch.setattr(ranking, "MOST_LISTED", 20)
    two_stage.average(best=2).report(tmp_path)
    listed, whole = (
        pd.read_csv(tmp_path / "models.csv"),
        pd.read_parquet(tmp_path / "models.parquet"),
    )
    assert listed["weight"].tolist() == pytest.approx(two_stage.models["weight"][:20].tolist())
    assert (len(whole), whole["weight"].sum()) == (len(two_stage.models), pytest.approx(1))


@pytest.mark.system
def test_figures_and_notebook_tables(two_stage, tmp_path):
    assert len(two_stage.figure("survival").axes) == 10
    assert "<table" in two_stage._repr_html_()
    assert {path.suffix for path in two_stage.folder.glob("figures/*")} == {".svg"}
    with pytest.raises(mlsel.InputError, match="Choose from: svg, pdf"):
        two_stage.report(tmp_path, figures=["eps"])
    two_stage.report(tmp_path, figures=["pdf", "PNG"])
    assert {path.suffix for path in tmp_path.glob("figures/survival.*")} == {
        ".svg",
        ".pdf",
        ".png",
    }
