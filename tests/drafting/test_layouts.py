"""Tables that look like another kind: `init` takes each rightly, or says what else it might be."""

import tomllib
from pathlib import Path

import pytest

from mlsel.kinds.registry import read_study
from tests.support import fitted, keys_of
from tests.tables.reading import CASES


@pytest.fixture
def draft(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)

    def run(*files):
        assert cli("init", *(CASES / file for file in files)).code == 0
        return Path("study.toml").read_text("utf-8")

    return run


def constant_rates(section, tmp_path, always="1", **answers):
    """The drafted table, with its open keys answered, under one model."""
    table = keys_of(tmp_path / "study.toml")[section] | answers
    keys = {"likelihood": "recapture", section: table, "survival": {"always": always}}
    return fitted(keys, tmp_path / "run")


@pytest.mark.parametrize(
    ("file", "answers"),
    {
        "histories_as_plain_text/no_header.txt": {"first_year": 2011},
        "histories_as_plain_text/headed.txt": {"first_year": 2011},
        "r_matrix_header_lost/ch.csv": {"first_year": 2011},
        "sightings_per_year/resightings.csv": {},
        "sightings_as_carcasses/birds.csv": {"recode": {"age": {"A": "1+"}}},
    }.items(),
)
@pytest.mark.system
def test_one_set_of_histories_in_five_layouts(file, answers, draft, tmp_path):
    assert "48 animals marked in 4 years, of which 29 were seen alive again" in draft(file)
    tables = constant_rates("recaptures", tmp_path, **answers).tables
    assert tables["survival"]["estimate"][0] == pytest.approx(0.604, abs=5e-4)
    assert tables["detection"]["estimate"][0] == pytest.approx(0.746, abs=5e-4)


@pytest.mark.parametrize(
    ("file", "holds", "survival", "reporting"),
    [
        ("recovery_array_as_counts/adult_array.csv", "2,563 animals marked in 6", 0.703, 0.264),
        ("recovery_columns_as_recaptures/dead_recoveries.csv", "210 animals", 0.623, 0.534),
    ],
)
def test_recoveries(file, holds, survival, reporting, draft, tmp_path):
    assert holds in draft(file)
    tables = constant_rates("recoveries", tmp_path).tables
    assert tables["survival"]["estimate"][0] == pytest.approx(survival, abs=5e-4)
    assert tables["reporting"]["estimate"][0] == pytest.approx(reporting, abs=5e-4)


def test_age_codes_are_asked_about(draft, tmp_path):
    assert "are the ages years, or codes?" in draft("age_codes_as_years/bands.csv")
    codes = {"age": {"1": "1+", "2": "0", "4": "0"}, "sex": {"4": "M", "5": "F"}}
    result = constant_rates("recaptures", tmp_path, "I(age >= 1)", recode=codes, first_year=2011)
    assert set(result.survival["estimate"].round(3)) == {0.259, 0.799}


@pytest.mark.parametrize(
    ("files", "section", "doubt"),
    [
        (
            "harvest_by_unit/harvest.csv harvest_by_unit/counts.csv",
            "removals",
            '"Licensed Hunters"',
        ),
        ("harvest_by_unit/deer_2020.csv", "removals", "might be [composition]"),
        ("comma_file_split_at_spaces/deer.csv", "removals", '"Zone No", "Hunters"'),
        ("ringed_as_carcasses/chicks_ringed.csv", "fates", "might be [carcasses]"),
        ("recoveries_as_known_fates/band_recoveries.inp", "recoveries", "might be [fates]"),
        ("sex_and_age_labels/bycatch_samples.csv", "carcasses", "might be [counts]"),
    ],
)
def test_a_doubtful_table_is_marked(files, section, doubt, draft):
    (heading,) = (s for s in draft(*files.split()).splitlines() if s.startswith(f"[{section}]"))
    assert "# CHECK" in heading
    assert doubt in heading


def test_labels_of_sex_and_age(draft):
    assert "343 animals found dead in 6 years" in draft("sex_and_age_labels/bycatch_samples.csv")
    keys = keys_of(Path("study.toml").resolve())
    del keys["reproduction"]["placeholder"]
    assert set(read_study(keys).tables["carcasses"]["sex"]) == {"F", "M"}


def test_a_tracking_databases_reference_table(draft):
    text = draft("tag_reference_table/reference-data.csv")
    assert "20 deaths" in text
    assert tomllib.loads(text)["fates"]["columns"]["fate"] == "deployment-end-type"


def test_a_blank_age_is_said_to_cost_the_age_term(draft):
    assert "some ages at marking are blank" in draft("blank_age_drops_age/rings.csv")
