"""`mlsel init` drafts each design of marking, and the drafts give the right values."""

import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from mlsel.kinds.registry import read_study
from tests.tables.reading import CASES

STUDY = Path("draft.toml")
RINGED = "ring,year\n" + "".join(f"R{i},{2001 + i % 3}\n" for i in range(30))
SOME = "ring,year\n" + "".join(f"R{i},{2002 + i % 3}\n" for i in range(0, 20, 2))
LATER = SOME.replace(",200", ",201")


@pytest.fixture
def init(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)

    def run(*files, first_year=2001, **texts):
        for name, text in texts.items():
            Path(f"{name}.csv").write_text(text)
        done = cli("init", *files, *(f"{name}.csv" for name in texts), "--out", STUDY)
        assert done.code == 0, done.err
        answer('first_year = "..."', f"first_year = {first_year}")
        return tomllib.loads(STUDY.read_text("utf-8"))

    return run


def answer(old, new):
    STUDY.write_text(STUDY.read_text("utf-8").replace(old, new), "utf-8")


def histories(*texts):
    return "ch,n\n" + "".join(f"{text},20\n" for text in texts)


@pytest.mark.parametrize(
    ("text", "keys", "section"),
    [
        (histories("112", "120", "101", "012"), {"live_dead": True}, "reporting"),
        ("2001,2002,2003\n1,1,2\n1,2,0\n1,0,1\n0,1,2\n", {"live_dead": True}, "reporting"),
        (histories("AB0", "A0A", "0BA"), {"states": ["A", "B"]}, "transitions"),
        ("2001,2002,2003\nA,B,0\nA,0,A\n0,B,A\n", {"states": ["A", "B"]}, "transitions"),
        (histories("A0B1", "A100", "B0A0"), {"states": ["A", "B"], "live_dead": True}, "reporting"),
        (
            "animal,year,state\na,2001,N\na,2002,B\nb,2001,B\nb,2003,B\nc,2002,N\nc,2003,N\n",
            {"states": ["B", "N"]},
            "transitions",
        ),
        (
            "ring,date,dead\na,2001-06-01,0\na,2002-06-01,0\n"
            "a,2003-01-09,1\nb,2001-06-01,0\nb,2003-06-01,0\n",
            {"live_dead": True},
            "reporting",
        ),
        ("ch,state\n110,Ohio\n101,Utah\n010,Utah\n", {"ignore": ["state"]}, "detection"),
        (
            "2001-03-01,2001-05-01,2001-11-01\n1,1,0\n1,0,1\n0,1,1\n",
            {"dates": ["2001-03-01", "2001-05-01", "2001-11-01"]},
            "detection",
        ),
    ],
)
def test_each_design_is_drafted(text, keys, section, init):
    drafted = init(marks=text)
    assert keys.items() <= drafted["recaptures"].items()
    assert section in drafted
    read_study(STUDY).likelihood()


def test_columns_within_years_need_their_intervals(init):
    drafted = init(marks="2001a,2001b,2002a\n1,1,0\n1,0,1\n0,1,1\n")
    assert drafted["recaptures"]["intervals"] == "..."


def test_a_long_study_is_only_asked_whether_it_is_yearly(init):
    assert "intervals" not in init(marks=histories("11" * 20, "01" * 20))["recaptures"]
    assert "CHECK: are the occasions a year apart?" in STUDY.read_text("utf-8")


@pytest.mark.parametrize(
    ("texts", "section", "holds"),
    [
        ({"recovered": SOME}, "recoveries", "30 marked animals and 10 recoveries"),
        ({"resighted": SOME}, "recaptures", "30 marked animals and 10 recaptures"),
        (
            {"dead": LATER, "resighted": SOME},
            "recaptures",
            "30 marked animals, 10 recaptures and 10 recoveries",
        ),
    ],
)
def test_ringed_animals_are_joined_to_their_encounters(texts, section, holds, init):
    marked = init(**texts, ringed=RINGED)[section]["marked"]
    assert marked == {"file": "ringed.csv", "columns": {"animal": "ring"}}
    assert read_study(STUDY).ledgers[section].holds == holds


def test_encounters_that_do_not_say_whether_they_are_alive(init):
    init(ringed=RINGED, later=SOME)
    assert "[recoveries]  # CHECK: its animals were taken to be found dead" in STUDY.read_text()


def test_groups_that_cross_are_spelt_out(cli):
    done = cli("check", CASES / "crossed_groups" / "study.toml")
    assert 'groups = [{ sex = "F", area = "east" }, { sex = "F", area = "west" }' in done.err


def test_occasions_that_end_in_the_future_are_refused(init, cli):
    init(CASES / "occasions_not_years" / "newts.inp", first_year=2921)
    assert "in the future" in cli("check", STUDY).err


@pytest.mark.system
@pytest.mark.parametrize(
    ("case", "first_year", "always", "loglik", "rates"),
    [
        (
            "live_dead_as_recaptures",
            *(2011, "1", -1003.981),
            {"survival": [0.669], "detection": [0.417], "reporting": [0.376]},
        ),
        ("occasions_not_years", 2021, "1", -304.472, {"survival": [0.300], "detection": [0.549]}),
        (
            "crossed_groups",
            2018,
            "sex + area",
            -568.618,
            {"survival": [0.544, 0.618, 0.686, 0.748]},
        ),
        (
            "ringing_and_recovery_tables",
            *(None, "1", -166.610),
            {"survival": [0.683], "reporting": [0.574]},
        ),
    ],
)
def test_the_cases(case, first_year, always, loglik, rates, init, cli, tmp_path):
    shutil.copytree(CASES / case, tmp_path, dirs_exist_ok=True)
    init(*sorted([*tmp_path.glob("*.csv"), *tmp_path.glob("*.inp")]), first_year=first_year)
    if case == "occasions_not_years":
        months = [2, 2, 6, 2, 2, 10, 2, 2, 6, 2, 2, 10, 2]
        answer("# intervals = { months = [2, 2, 6] }", f"intervals = {{ months = {months} }}")
    assert cli("check", STUDY).code == 0
    tables = STUDY.read_text("utf-8").partition("[survival]")[0]
    STUDY.write_text(f'{tables}[survival]\nalways = "{always}"\n', "utf-8")
    assert cli("run", STUDY, "--out", "run", "--jobs", 1).code == 0
    assert pd.read_csv("run/models.csv")["loglik"][0] == pytest.approx(loglik, abs=1e-3)
    for name, right in rates.items():
        assert sorted(set(pd.read_csv(f"run/{name}.csv")["estimate"].round(3))) == right
