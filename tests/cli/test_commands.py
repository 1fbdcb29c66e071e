import subprocess
import sys

import pandas as pd
import pytest

import mlsel
from mlsel.api.examples import titles
from tests.support import write_study

COLUMNS = {
    "models": "formula time breaks grouping k loglik criterion delta weight status",
    "survival": "area year sex age estimate se lower upper",
    "stages": "area year sex stage estimate se lower upper",
    "growth": "area year estimate se lower upper",
    "terms": "term weight models",
    "boundaries": "left right screen_weight weight",
}


@pytest.mark.parametrize("name", COLUMNS)
def test_result_columns(two_stage, name):
    wanted = COLUMNS[name].split()
    assert list(pd.read_csv(two_stage.folder / f"{name}.csv"))[: len(wanted)] == wanted


@pytest.mark.system
@pytest.mark.parametrize("name", titles())
def test_every_example_is_copied_out_whole(tmp_path, cli, name):
    verb, study = cli("example", name, tmp_path / name).out.split()[-2:]
    done = cli("check", study) if verb == "run" else cli(verb, study, "--out", tmp_path / "out")
    assert done.code == 0, done.err


def test_init_writes_a_study_that_runs(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(write_study(tmp_path).parent)
    assert cli("init", "carcasses.csv", "counts.csv").code == 2  # study.toml is the user's
    assert cli("init", "carcasses.csv", "counts.csv", "--out", "new.toml").code == 0
    assert "\n[process]  # " in (tmp_path / "new.toml").read_text()
    checked = cli("check", "new.toml")
    assert "742 of 742 rows used" in checked.out
    assert "reproduction" in checked.err


def test_report_with_new_questions(two_stage, tmp_path, cli):
    options = ["--criterion", "bic", "--best", 2, "--stage", "prime=4-7", "--interval", "mata"]
    options += ["--contrast", "year=2001 vs 1992, sex=F, area=1", "--profile", "--jobs", 1]
    done = cli("report", two_stage.folder, "--out", tmp_path, *options)
    assert "Averaged 2 of" in done.out
    assert pd.read_csv(tmp_path / "contrasts.csv")["stage"].tolist() == ["prime"]
    assert (
        pd.read_csv(tmp_path / "coefficients_1.csv")
        .eval("profile_lower < estimate < profile_upper")
        .all()
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("run absent.toml", "absent.toml does not exist"),
        ("run {run} --jobs 0", "jobs is 0"),
        ("fit {run} --shard 0/3", "not a shard"),
        ("status .", "not a run folder"),
        ("example practise_otters", "practice_otters"),
        ("report {run} --criterion DIC", "DIC"),
        ("report {run} --delta -1", "delta"),
        ("report {run} --stage old", "not a stage"),
        ("report {run} --with-term rain", "rain"),
        ("report {run} --contrast year=2001", "two values"),
        ("report {run} --coefficients 0", "rank 0"),
        ("report {run} --criterion AICc --n 3", "undefined"),
        ("bootstrap {run} --replicates 1", "replicates"),
    ],
)
def test_bad_input_gets_one_message_and_exit_2(two_stage, cli, arguments, named):
    done = cli(*(word.format(run=two_stage.folder) for word in arguments.split()))
    assert done.code == 2
    assert named in done.err.split("Error: ")[1]


def test_help_imports_nothing_heavy():
    code = "import sys, mlsel.cli; print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_public_name_exists():
    assert all(callable(getattr(mlsel, name)) for name in mlsel.__all__)
