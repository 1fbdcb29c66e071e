"""Whole runs of marked animals."""

import pytest

import mlsel
from tests.support import ROOT, example, fitted

ANNUAL = {"always": "time", "time": "annual"}


def test_confounded_rates_are_blank_and_named(tmp_path):
    result = fitted(example("practice_rings", survival=ANNUAL, detection=ANNUAL), tmp_path)
    for name, year in {"survival": 2019, "detection": 2020}.items():
        table = result.tables[name]
        assert set(table["year"][table["estimate"].isna()]) == {year}
    said = " ".join(result.cautions)
    assert "apparent survival in 2019 and detection in 2020 cannot be estimated" in said
    assert "Test 3.SR fails" in said  # the young's low survival is not in this model


@pytest.mark.system
def test_the_example_finds_its_truth(tmp_path, cli):
    done = cli("run", ROOT / "models" / "practice_rings.toml", "--out", tmp_path, "--jobs", 1)
    assert done.code == 0, done.err
    assert "Apparent survival" in (tmp_path / "report.html").read_text("utf-8")
    result = mlsel.load(tmp_path)
    assert result.models["breaks"][0] == "2016"
    fall = result.contrast(year=(2019, 2011), age=1, sex="F").iloc[0]
    assert fall["lower"] < 0.550 - 0.690 < fall["upper"] < 0
    assert cli("bootstrap", tmp_path, "--replicates", 4, "--jobs", 1).code == 0
    assert cli("report", tmp_path, "--criterion", "QAICc", "--c-hat", 1.5, "--jobs", 1).code == 0
