"""Shapes that are easy to misread: each is read rightly, or refused with a working remedy."""

import re
import tomllib

import pytest

from mlsel import InputError
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from tests.support import fitted, keys_of
from tests.tables.reading import CASES


def case(name, **options):
    """With other keys for its one table."""
    keys = keys_of(CASES / name / "study.toml")
    (section,) = {"carcasses", "counts", "fates"} & set(keys)
    if "file" in options:
        options["file"] = CASES / name / options["file"]
    return keys | {section: keys[section] | options}


def remedy(keys):
    """The first key that the refusal suggests."""
    with pytest.raises(InputError) as refusal:
        read_study(keys)
    return tomllib.loads(re.search(r"columns = \{.*?\}", str(refusal.value))[0])


def holds(keys):
    (ledger,) = read_study(keys).ledgers.values()
    return ledger.holds


def test_deaths_beside_a_number_at_risk(tmp_path):
    keys = case("at_risk", **remedy(case("at_risk")))
    assert holds(keys) == "4 deaths in 600 animal-intervals"
    assert fitted(keys, tmp_path).survival["estimate"].tolist() == pytest.approx(
        [0.923] * 2, abs=5e-4
    )


def test_an_unnamed_tally(tmp_path):
    keys = case("unnamed_tally", **remedy(case("unnamed_tally")))
    assert holds(keys) == "895 carcasses"
    young = fitted(keys, tmp_path).stages.query("stage == 'young'")
    assert young["estimate"].tolist() == pytest.approx([0.802] * len(young), abs=5e-4)


def test_a_column_that_is_no_tally_can_be_ignored():
    assert holds(case("unnamed_tally", ignore=["Dx"])) == "25 carcasses"


@pytest.mark.parametrize(("file", "total"), {"ages_down": 879, "blank_corner": 879}.items())
def test_ages_by_year(file, total):
    assert holds(case("age_by_year", file=f"{file}.csv")) == f"{total} carcasses"


def test_durations_named_as_intervals():
    keys = case("durations", **remedy(case("durations")))
    assert holds(keys) == "40 deaths in 1,276 animal-intervals"


def test_more_frequencies_than_groups():
    with pytest.raises(InputError, match=r"3 numbers after each history.*2 groups"):
        read_study(case("mark"))
    assert holds(case("mark", groups=["a", "b", "c"])) == "11 deaths in 14 animal-intervals"


def test_marks_group_labels():
    fates = read_study(case("mark", file="label.inp", groups=[])).tables["fates"]
    assert fates[["area", "at_risk", "deaths"]].to_numpy().tolist() == [
        ["Males", 5, 0],
        ["Males", 5, 2],
    ]


def test_marks_summary():
    fates = read_study(case("mark", file="summary.inp", groups=[])).tables["fates"]
    rows = fates[["interval", "at_risk", "deaths"]].to_numpy().tolist()
    assert rows == [[1, 48, 1], [2, 45, 2], [3, 39, 2]]


def test_nests(tmp_path):
    # The likelihood is s^47 (1 - s^4), which is greatest where s^4 = 47 / 51.
    daily = fitted(case("nests"), tmp_path).tables["intervals"]["estimate"]
    assert daily.tolist() == pytest.approx([(47 / 51) ** 0.25] * 28, abs=1e-6)


def test_logged_counts():
    notes = Plan.of(read_study(case("logged_counts"))).notes
    assert "may be logarithms" in notes[0]


@pytest.mark.parametrize(
    ("name", "said"),
    {
        "part_keys_ignored_for_independents": "the table has no total",
        "count_ages_past_last_class": "outside the age classes, 0 to 3",
        "both_sexes_read_as_females": "the population is of females only",
        "summed_males_read_as_females": "the population is of females only",
        "unsexed_counts_read_as_total": "no sex, beside counts of females and of males",
    }.items(),
)
def test_counts_are_not_bent_to_fit_the_population(name, said):
    with pytest.raises(InputError, match=said):
        read_study(case(name))


@pytest.mark.parametrize(
    ("name", "said"),
    {
        "teeth_that_disagree": '"otter_id" has 24 names in 71 rows',
        "early_deaths_left_out": "the rows left out hold 9 of its 36 deaths",
    }.items(),
)
def test_what_could_bias_the_result_draws_a_caution(name, said):
    (ledger,) = read_study(case(name)).ledgers.values()
    assert any(said in caution for caution in ledger.cautions)
