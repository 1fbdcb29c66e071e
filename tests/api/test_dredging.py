import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import mlsel
from tests.support import outside

FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
}


@pytest.fixture
def rows():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "a": rng.normal(size=80),
            "b": rng.normal(size=80),
            "site": rng.choice(list("xyz"), 80),
            "effort": rng.uniform(1, 3, 80),
            "w": rng.integers(1, 4, 80),
        }
    )
    signal = 0.6 * table["a"] + 0.2 * table["b"]
    return table.assign(
        gaussian=signal + rng.normal(size=80),
        binomial=rng.binomial(1, 1 / (1 + np.exp(-signal))),
        poisson=rng.poisson(table["effort"] * np.exp(signal)),
    )


def test_the_cement_data_give_mumins_table():
    folder = outside("data", "selection_tables")
    models = mlsel.dredge("y ~ .", pd.read_csv(folder / "cement.csv")).models
    wanted = pd.read_csv(folder / "cement_expected.csv")
    assert models["formula"].str.replace(" ", "").tolist() == wanted["model"].tolist()
    found = models.round({"loglik": 3, "criterion": 1, "delta": 2, "weight": 3})
    assert found.iloc[:, 1:6].to_numpy().tolist() == wanted.iloc[:, 1:].to_numpy().tolist()


@pytest.mark.parametrize("family", FAMILIES)
def test_dredging_is_averaging_statsmodels_fits(rows, family):
    offset = " + offset(log(effort))" * (family == "poisson")
    ours = mlsel.dredge(f"{family} ~ a * site + b{offset}", rows, family)
    assert len(ours.models) == 10
    options = {"family": FAMILIES[family]()} | ({"exposure": rows["effort"]} if offset else {})
    fits = [
        smf.glm(f"{family} ~ {right}", rows, **options).fit() for right in ours.models["formula"]
    ]
    assert ours.models["loglik"].tolist() == pytest.approx([fit.llf for fit in fits])
    assert ours.models["k"].tolist() == [len(fit.params) + (family == "gaussian") for fit in fits]

    theirs = mlsel.average(fits)
    assert ours.models["weight"].tolist() == pytest.approx(theirs.models["weight"].tolist())
    assert sorted(ours.terms["weight"]) == pytest.approx(sorted(theirs.terms["weight"]))
    for conditional in (False, True):
        for column in ("estimate", "se"):
            mine, other = (
                sorted(each.coefficients(conditional)[column]) for each in (ours, theirs)
            )
            assert mine == pytest.approx(other, rel=1e-4)
    if not offset:
        pd.testing.assert_frame_equal(ours.predict(rows[:5]), theirs.predict(rows[:5]), rtol=1e-4)
    each = np.array([fit.fittedvalues[:5] for fit in fits])
    assert ours.predict(rows[:5])["estimate"].tolist() == pytest.approx(
        ours.models["weight"] @ each
    )


def test_full_and_conditional_averages(rows):
    found = mlsel.dredge("gaussian ~ b", rows)
    weight, fit = found.terms["weight"][0], smf.ols("gaussian ~ b", rows).fit()
    slope, variance = fit.params["b"], fit.bse["b"] ** 2
    full, conditional = (found.coefficients(kind).iloc[1, 1:3].tolist() for kind in (False, True))
    assert conditional == pytest.approx([slope, np.sqrt(variance)])
    assert full == pytest.approx(
        [weight * slope, np.sqrt(weight * variance + weight * (1 - weight) * slope**2)]
    )


def test_weights_and_trials(rows):
    best = mlsel.dredge("gaussian ~ a", rows, weights="w", fixed="a").models
    assert best["loglik"][0] == pytest.approx(
        smf.wls("gaussian ~ a", rows, weights=rows["w"]).fit().llf
    )
    best = mlsel.dredge("cbind(poisson, w) ~ a", rows, "binomial", fixed="a").models
    assert best["loglik"][0] == pytest.approx(
        smf.glm("poisson + w ~ a", rows, family=families.Binomial()).fit().llf
    )


def test_missing_rows_are_dropped_once_for_all_models(rows):
    rows.loc[:2, "b"] = np.nan
    with pytest.warns(UserWarning, match="3 rows"):
        found = mlsel.dredge("gaussian ~ a + b", rows)
    assert (found.n, found.dropped) == (77, 3)
    pd.testing.assert_frame_equal(found.models, mlsel.dredge("gaussian ~ a + b", rows[3:]).models)


def test_results_fitted_to_different_rows_are_refused(rows):
    for other in (rows[1:], rows[1:41]):
        with pytest.raises(mlsel.InputError, match="rows"):
            mlsel.average([smf.ols("gaussian ~ a", part).fit() for part in (rows[:40], other)])


def test_separation_is_flagged(rows):
    with pytest.warns(UserWarning, match="boundary"):
        found = mlsel.dredge("y ~ a", rows.assign(y=rows["a"] > 0), "binomial")
    assert found.models["status"][0] == "boundary"


def test_predictions_that_lack_the_exposure_say_so():
    rows = pd.DataFrame({"y": [1, 4, 2, 9], "effort": [1, 2, 1, 4]})
    found = mlsel.average([smf.poisson("y ~ 1", rows, exposure=rows["effort"]).fit(disp=0)], "AIC")
    with pytest.warns(UserWarning, match="one unit of exposure"):
        assert found.predict(rows)["estimate"].tolist() == pytest.approx([2] * 4)
