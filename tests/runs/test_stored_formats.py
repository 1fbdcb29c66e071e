import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest

import mlsel
from mlsel.kinds.registry import KINDS
from mlsel.report.csv_files import write_csv
from mlsel.runs.run import Run
from mlsel.runs.sealed import FORMAT
from mlsel.runs.workers import Workers
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
SUPERSEDED = FIXTURES / "format-2" / "integrated_otters"
SLOW = ("integrated_otters", "surveyed_herd")


def test_the_current_format_has_a_fixture():
    assert (FIXTURES / f"format-{FORMAT}").is_dir()


@pytest.mark.parametrize(
    "stored",
    [
        pytest.param(path, marks=[pytest.mark.system] * (path.name in SLOW))
        for path in sorted(FIXTURES.glob("format-*/*"))
    ],
    ids=lambda path: "/".join(path.parts[-2:]),
)
def test_a_released_folder_opens_whole(stored, tmp_path):
    folder = shutil.copytree(stored, tmp_path / "run")
    tables = (mlsel.run(folder, jobs=1) if "half" in stored.name else mlsel.load(folder)).tables
    files = sorted(stored.glob("*.csv"))
    assert len(files) >= 2
    if stored == SUPERSEDED:  # its rates are made anew, by another method
        files = [stored / "models.csv", stored / "support.csv"]
    for file in files:
        write_csv(tmp_path / file.name, tables[file.stem])
        then, now = pd.read_csv(file), pd.read_csv(tmp_path / file.name)
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-3, atol=1e-6)


@pytest.mark.system
def test_an_old_bootstrap_that_kept_growth_fixed_says_so(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / "california_carcasses", tmp_path / "run")
    assert any("did not draw `growth` anew" in text for text in mlsel.load(folder).cautions)
    assert not any("growth" in text for text in mlsel.bootstrap(folder, seed=2, jobs=1).cautions)


@pytest.mark.system
def test_a_format_1_folder_whose_keys_were_reordered_is_refused(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1" / "otter_weaning", tmp_path / "run")
    manifest = json.loads((folder / "manifest.json").read_text())
    for curve in manifest["study"]["curves"].values():
        curve["start"] = dict(reversed(curve["start"].items()))
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(mlsel.InputError, match="another order"):
        mlsel.load(folder).tables  # noqa: B018


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.*")}


@pytest.mark.system
def test_a_format_2_state_space_run_says_what_is_new_and_keeps_what_was(tmp_path):
    folder = shutil.copytree(SUPERSEDED, tmp_path / "run")
    result = mlsel.load(folder)
    result.report()
    assert any("planned by an earlier mlsel" in caution for caution in result.cautions)
    then, now = pd.read_csv(SUPERSEDED / "typical_growth.csv"), result.tables["typical_growth"]
    assert ((now["estimate"] - then["estimate"]) / then["se"]).abs().max() < 1
    for name, content in contents(SUPERSEDED).items():
        kept = folder / ("report-format-2" * (name.suffix == ".csv")) / name
        assert name.name == "report.json" or kept.read_bytes() == content


@pytest.mark.system
def test_an_unfinished_one_is_scored_anew_beside_its_old_scores(tmp_path):
    folder = shutil.copytree(SUPERSEDED, tmp_path / "run")
    (chunk,) = folder.glob("fits/search/0*")
    chunk.write_bytes(cut := chunk.read_bytes()[:200])
    with pytest.raises(mlsel.InputError, match="unfinished"):
        mlsel.load(folder)
    Run.open(folder, KINDS).finish(Workers(1))
    then, now = pd.read_csv(SUPERSEDED / "models.csv"), mlsel.load(folder)._analysis.models
    assert now["formula"][0] == then["formula"][0]
    assert now["weight"].sum() == pytest.approx(1)
    assert chunk.read_bytes() == cut


def test_a_format_3_run_keeps_its_one_shock_and_says_so(tmp_path):
    """Its counts are of breeding females, which a new run would part from the other classes."""
    result = mlsel.load(shutil.copytree(FIXTURES / "format-3" / "counted_pairs", tmp_path / "run"))
    study = result._analysis.study
    assert len(study.likelihood().model.shocked_apart) == 1
    assert len(replace(study, planned_in=None).likelihood().model.shocked_apart) == 4
    assert any("chance moved all the classes together" in text for text in result.cautions)
