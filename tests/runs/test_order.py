"""No number depends on the order of a table's keys, or of pooled runs."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mlsel
from tests.compatibility.program import studies, walks
from tests.support import fitted

NUMBERS = ["estimate", "se", "lower", "upper"]
SEASONS = {"winter": [1, 4], "summer": [5, 8], "fall": [9, 12]}
STAGES = {"young": [1, 3], "adult": [4, 9], "old": [10, 20]}
TWO_CURVES = {
    "Plane": {"mean": "p + q * a + r * b", "start": {"p": 0, "q": 0, "r": 0}},
    "Line": {"mean": "p + q * b", "start": {"p": 1, "q": 0}},
}
STUDIES = {name: keys for name, keys in studies().items() if name != "otters"} | {
    "known_fate": studies()["known_fate"] | {"seasons": SEASONS},
    "growth": studies()["growth"] | {"stages": STAGES},
    "two variables": {
        "likelihood": "curves",
        "data": {"data": walks(), "response": "y"},
        "curves": TWO_CURVES,
        "predict": {"a": [0, 1], "b": [-1, 2]},
    },
}


def shuffled(keys, rng):
    """Never in the order given."""
    if not isinstance(keys, dict):
        return keys
    names = list(keys)
    while len(keys) > 1 and names == list(keys):
        rng.shuffle(names)
    return {name: shuffled(keys[name], rng) for name in names}


def by_label(table):
    labels = sorted(table.columns[: table.columns.get_loc("estimate")])
    return table.set_index(labels)[NUMBERS].sort_index()


def assert_same_numbers(first, second, rtol):
    for name, table in first._analysis.averaged.items():
        other = second._analysis.averaged[name]
        pd.testing.assert_frame_equal(by_label(table), by_label(other), rtol=rtol, atol=rtol / 10)
    ours, theirs = (
        own.models.set_index("formula")["weight"].sort_index() for own in (first, second)
    )
    pd.testing.assert_series_equal(ours, theirs, rtol=rtol, atol=rtol / 10)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.system
@pytest.mark.parametrize("name", STUDIES)
def test_shuffled_keys_change_no_number(name, tmp_path):
    rng, first = np.random.default_rng(12), fitted(STUDIES[name], tmp_path / "a")
    for _ in range(2):
        assert_same_numbers(first, fitted(shuffled(STUDIES[name], rng), tmp_path / "a"), 1e-12)
    assert_same_numbers(first, mlsel.load(tmp_path / "a"), 1e-12)
    # A new run climbs from its parameters in another order, and so stops a hair elsewhere.
    anew = fitted(shuffled(STUDIES[name], rng), tmp_path / "b")
    assert_same_numbers(first, anew, 2e-3)
    for folders in ("ab", "ba"):
        assert_same_numbers(first, mlsel.load(*(tmp_path / own for own in folders)), 2e-3)


def test_fits_from_a_run_with_other_orders_are_joined_on_their_labels(tmp_path):
    line = TWO_CURVES["Line"]
    keys = STUDIES["two variables"] | {"curves": {"Line": line}, "predict": {"b": [0, 1]}}
    first = fitted(keys, tmp_path / "a")
    fitted(keys | {"curves": {"Line": line | {"start": {"q": 0, "p": 1}}}}, tmp_path / "b")
    shutil.copytree(tmp_path / "a" / "fits", tmp_path / "b" / "fits", dirs_exist_ok=True)
    assert_same_numbers(first, mlsel.load(tmp_path / "b"), 1e-4)


def test_pooled_runs_give_the_run_of_all_their_models(tmp_path):
    keys, formulas = STUDIES["glm"], {"a": ["a + b + a:b"], "b": ["b + a + I(a^2)", "a + b + b:a"]}
    for name, own in (formulas | {"all": ["a + b + a:b", "a + b + I(a^2)"]}).items():
        grid = {"a": [-1, 1]} if name != "b" else {"a": [5, 6]}
        fitted(keys | {"model": {"formulas": own}, "predict": grid}, tmp_path / name)
    whole, pooled = mlsel.load(tmp_path / "all"), mlsel.load(tmp_path / "a", tmp_path / "b")
    for name in ("averaged_coefficients", "predictions"):
        pd.testing.assert_frame_equal(by_label(whole.tables[name]), by_label(pooled.tables[name]))
    turned = mlsel.load(tmp_path / "b", tmp_path / "a").tables["averaged_coefficients"]
    pd.testing.assert_frame_equal(
        by_label(turned.replace("b:a", "a:b")), by_label(whole.tables["averaged_coefficients"])
    )


@pytest.mark.system
def test_a_bootstrap_follows_its_stages_into_another_order(tmp_path):
    folder, turned = fitted(STUDIES["growth"], tmp_path).folder, dict(reversed(STAGES.items()))
    before = mlsel.bootstrap(folder, 3, jobs=1).tables["bootstrap_stages"]
    mlsel.load(folder).average(stages=turned).report()
    for path in folder.glob("bootstrap/*/seed-1/000002.parquet"):
        path.unlink()
    after = mlsel.bootstrap(folder, jobs=1).tables["bootstrap_stages"]
    assert after["stage"][0] == "old"
    pd.testing.assert_frame_equal(by_label(before), by_label(after))


def test_an_infinite_delta_is_stored(tmp_path):
    fitted(STUDIES["glm"] | {"selection": {"delta": np.inf}}, tmp_path)
    models = mlsel.load(tmp_path).models
    assert models["delta"].max() > 10
    assert (models["averaged"] > 0).all()


@pytest.mark.parametrize(
    "change",
    [
        {"model": {"optional": ["a", "b", "beach"]}},
        {"selection": {"criterion": "QAIC"}},
        {"selection": {"with_terms": "c"}},
        {"selection": {"with_terms": "a:b", "without_terms": "a"}},
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(change, tmp_path):
    before = contents(fitted(STUDIES["glm"], tmp_path).folder)
    with pytest.raises(mlsel.InputError):
        mlsel.run(STUDIES["glm"] | change | {"title": "Another"}, tmp_path)
    assert contents(tmp_path) == before
