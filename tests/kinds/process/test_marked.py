"""Marked animals and counts of a part, in the state-space model."""

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.explanations import study_of
from benchmarks.real_series import PEREGRINES, WOODCHATS
from mlsel.errors import InputError
from mlsel.kinds.registry import read_study
from tests.support import SHARED

BIRDS = SHARED / "data" / "marked_birds"
with_the_birds = pytest.mark.skipif(not BIRDS.exists(), reason="they are other people's data")


def table(name, **keys):
    return {"file": str(BIRDS / f"{name}.csv"), **keys}


def typical(result):
    rows = result.tables["typical_survival"].query("year == 1990 and sex == 'F'")
    return rows["estimate"].tolist()


def as_in_the_book(mean, sd):
    return pytest.approx(mean, abs=1.96 * sd)


@with_the_birds
@pytest.mark.system
def test_the_peregrines(tmp_path):
    result = mlsel.run(PEREGRINES, tmp_path, jobs=1)
    assert typical(result) == [as_in_the_book(0.595, 0.049), *[as_in_the_book(0.78, 0.016)] * 3]
    level = result.tables["process"].set_index("source")["estimate"]["births_level"]
    assert 1.4 * level == as_in_the_book(1.424, 0.048)
    assert np.diff(result.tables["reporting"]["estimate"].iloc[[0, -1]]) < 0
    assert "failed" not in result.tables["checks"]["result"].tolist()


@with_the_birds
@pytest.mark.system
def test_the_woodchats(tmp_path):
    result = mlsel.run(WOODCHATS, tmp_path, jobs=1)
    means = {name: result.tables[name]["estimate"].mean() for name in ("abundance", "fecundity")}
    assert typical(result) == [as_in_the_book(0.052, 0.024), *[as_in_the_book(0.411, 0.068)] * 2]
    assert means["fecundity"] == as_in_the_book(3.53, 0.18)
    immigrants = means["abundance"] * result.tables["movement"]["estimate"][0]
    assert immigrants == as_in_the_book(6.8, 1.4)
    assert "apparent" in repr(result)


@pytest.mark.system
def test_an_index_gives_survival_and_no_abundance(tmp_path):
    keys, truth = study_of("recaptures-and-pairs", 1)
    keys["counts"]["detection"] = "fit"
    result = mlsel.run(keys | {"process": {"draws": 500}}, tmp_path, jobs=1)
    assert result.tables["abundance"]["estimate"].isna().all()
    assert "index" in repr(result)
    assert np.abs(result.tables["stages"]["estimate"] - truth["stages"]).mean() < 0.04


def test_each_sex_and_range_of_ages_is_a_series():
    rows = pd.DataFrame({"year": 2001, "sex": ["F", "M", "both"], "ages": ["2+", "0+", "0"]})
    keys = study_of("recaptures-and-pairs", 1)[0]
    study = read_study(keys | {"counts": {"data": rows.assign(total=[50, 90, 30])}})
    assert dict(study.tables["counts"][["measure", "count"]].to_numpy()) == {
        "females aged 2 to 11": 50,
        "males": 90,
        "animals aged 0 to 0": 30,
    }


def test_a_count_of_a_part_needs_the_state_space_model():
    keys = study_of("none", 1)[0]
    keys = {name: keys[name] for name in ("carcasses", "counts", "population", "reproduction")}
    keys["counts"]["sex"] = "F"
    with pytest.raises(InputError, match=r"\[process\]"):
        read_study(keys).likelihood()
