"""Values from a separate, slow implementation of the method."""

import numpy as np
import pandas as pd
import pytest

from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from tests.support import ROOT, example, fitted, keys_of, one_model, outside
from tests.twin import Twin

AGE = "0 + age + I(age^2) + I(age^3) + I(1/age)"
FULL = "sex + age:sex + time + time:age + time:sex + time:age:sex + group + group:age + group:sex"
# The model; then K, the log-likelihood, and survival and its error for females of 6 at the start.
OTTERS = [
    ((AGE,), (6, -2090.6294, 0.87703, 0.00586)),
    ((f"{AGE} + sex + time + time:sex", "quadratic"), (11, -2016.9559, 0.91086, 0.00999)),
    (
        (f"{AGE} + sex + age:sex + time + group + group:age", "1 break", [1995], "AAAAAABBBC"),
        (16, -1994.1346, 0.89923, 0.00685),
    ),
    (
        (f"{AGE} + {FULL} + group:time + group:time:age:sex", "linear", [], "ABBBBBCCCA"),
        (25, -1995.0867, 0.90117, 0.01227),
    ),
    (
        (
            f"{AGE} + sex + time + time:age + group + group:time",
            "2 breaks",
            [1995, 1998],
            "AAAAAABCCC",
        ),
        (21, -1997.3325, 0.90464, 0.00801),
    ),
]
CALIFORNIA = [
    (("1",), (1, -50.7751, 0.82846, 0.0082)),
    (("age + I(age^2)",), (3, -34.8339, 0.84385, 0.01369)),
]


def check_model(path, model, expected, folder):
    result = fitted(keys_of(path, survival=one_model(*model)), folder)
    (found,), rate = result.models.itertuples(), result.survival.query("age == 6").iloc[0]
    k, loglik, survival, se = expected
    assert (found.k, found.loglik) == (k, pytest.approx(loglik, abs=1e-3))
    assert rate["estimate"] == pytest.approx(survival, abs=1e-4)
    # The reference is rounded to five places.
    assert abs(rate["se"] - se) < 0.01 * se + 0.5e-5


@pytest.mark.parametrize(
    ("name", "model", "expected"),
    [("practice_otters", *row) for row in OTTERS]
    + [("california_carcasses", *row) for row in CALIFORNIA],
)
@pytest.mark.system
def test_single_models(name, model, expected, tmp_path):
    check_model(ROOT / "models" / f"{name}.toml", model, expected, tmp_path)


@pytest.mark.parametrize("name", ["california_counts", "belugas", "killer_whales"])
@pytest.mark.system
def test_single_models_of_other_peoples_data(name, tmp_path):
    table = pd.read_csv(outside("studies", "expected.csv"), dtype={"breaks": str}).fillna("")
    for row in table[table["study"] == name].itertuples():
        model = row.formula, row.time, list(map(int, row.breaks.split())), row.grouping
        expected = row.k, row.loglik, row.survival, row.se
        check_model(outside("studies", f"{name}.toml"), model, expected, tmp_path / str(row.Index))


@pytest.mark.parametrize(
    ("name", "models"), [("killer_whales", 123), ("california_counts", 228), ("belugas", 15)]
)
def test_space_sizes_of_other_peoples_studies(name, models):
    assert Plan.of(read_study(outside("studies", f"{name}.toml"))).search.space.size == models


def test_space_sizes():
    assert Plan.of(read_study(example("california_carcasses"))).search.space.size == 8
    assert Plan.of(read_study(example("practice_otters"))).search.space.size == 18_237_648


@pytest.mark.system
def test_the_whole_otter_search(tmp_path):
    result = fitted(example("practice_otters"), tmp_path)
    run, screen = result._analysis.runs[0], result.tables["screen"].iloc[0]
    assert run.screen.space.size == 43_946
    assert (len(result.models), run.search.space.n_fits) == (5_868, 55_103)
    assert screen["grouping"] == "AAAAAABCCC"
    assert (screen["criterion"], screen["weight"]) == pytest.approx((4018.879, 0.439), abs=1e-3)
    weights = [0.096, 0.321, 0.112, 0.088, 0.073, 0.923, 0.988, 0.075, 0.039]
    np.testing.assert_allclose(result.tables["boundaries"]["screen_weight"], weights, atol=1e-3)
    assert not result.models["status"].isin(["failed", "not converged"]).any()
    assert not any("under [counts]" in text or "c-hat" in text for text in result.cautions)

    best, twin = result.models.iloc[0], Twin(run.folder.study)
    design = twin.design(
        best["formula"], best["time"], list(map(int, best["breaks"].split())), best["grouping"]
    )
    params = result.coefficients().set_index("coefficient")["estimate"]
    assert twin.loglik(design, params) == pytest.approx(best["loglik"], abs=1e-6)


def test_carcasses_alone_are_flagged_and_not_reported(tmp_path):
    keys = example("california_carcasses", survival={})
    del keys["population"]["growth"]
    result = fitted(keys, tmp_path)
    assert result.models["status"].tolist() in (["boundary"], ["singular"])
    assert result.survival[["estimate", "se"]].isna().all(axis=None)
    assert any("do not determine" in text for text in result.cautions)
