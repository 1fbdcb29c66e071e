"""Shapes, filters and typing; and what is refused rather than guessed."""

import pandas as pd
import pytest

from mlsel import InputError
from tests.tables.reading import (
    CARCASSES,
    CLEAN_CARCASSES,
    CLEAN_COUNTS,
    COUNTS,
    carcasses,
    counts,
    saved,
)


def one(folder, age="7", sex="F", **options):
    return carcasses(saved(folder, f"year,area,sex,age\n2000,1,{sex},{age}\n"), **options)[0][0]


@pytest.mark.parametrize(
    ("text", "classes"),
    {
        "7": [7, 7],
        "7.0": [7, 7],
        "2.9": [2, 2],
        "3-5": [3, 5],
        "3 to 5": [3, 5],
        "10+": [10, 20],
        ">10": [11, 20],
        "<1": [0, 0],
        "31": [20, 20],
    }.items(),
)
def test_ages(tmp_path, text, classes):
    assert one(tmp_path, age=text)[3:5] == classes


@pytest.mark.parametrize("text", ["", "NA", "n/a", ".", "?", "unknown"])
def test_missing_values(tmp_path, text):
    assert one(tmp_path, sex=text)[2] == "U"
    ledger = carcasses(saved(tmp_path, f"{CARCASSES}2000,1,F,{text}\n"))[1]
    assert [(part.reason, part.rows) for part in ledger.left_out] == [("no age", [6])]


def test_tallies_equal_rows(tmp_path):
    text = "year,area,sex,age,n\n2000,1,F,7,2\n2001,Baía,M,3-5,1\n2001,1,,10+,1\nTotal,,,,4\n"
    assert carcasses(saved(tmp_path, text))[0] == CLEAN_CARCASSES


@pytest.mark.parametrize(
    "text",
    [
        "area,2000,2001\n1,1250,1300\nBaía,40.5,44\n",
        "area,X2000,X2001\n1,1250,1300\nBaía,40.5,44\nTotal,1290.5,1344\n",
        "year,1,Baía\n2000,1250,40.5\n2001,1300,44\n",
        "year,1,Baía,Total\n2000,1250,40.5,1290.5\n2001,1300,44,1344\n",
        COUNTS + ",,2634.5\n",
    ],
)
def test_wide_counts_and_totals(tmp_path, text):
    assert counts(saved(tmp_path, text))[0] == CLEAN_COUNTS


def test_the_census_day_decides_the_survival_year(tmp_path):
    path = saved(tmp_path, "date,area,age\n2001-04-30,1,3\n2001-05-01,1,4\n")
    assert [row[0] for row in carcasses(path, year_starts="05-01")[0]] == [2000, 2001]


@pytest.mark.parametrize(("rule", "count"), {"mean": 1200, "max": 1250, "sum": 2400}.items())
def test_repeated_surveys_follow_the_rule(tmp_path, rule, count):
    assert counts(saved(tmp_path, COUNTS + "2000,1,1150\n"), repeats=rule)[0][0][2] == count


def test_filter_and_recode(tmp_path):
    text = "year,site,sex,age,quality\n2000,2,1,7,A\n2000,1,1,7,b\n2000,1,2,9,C\n"
    found, ledger = carcasses(
        saved(tmp_path, text),
        columns={"area": "site"},
        keep={"quality": ["A", "B"]},
        recode={"area": {"2": "1"}, "sex": {"1": "F", "2": "M"}},
    )
    assert found == CLEAN_CARCASSES[:1]
    assert [(part.reason, part.rows) for part in ledger.left_out] == [
        ("quality is not A or B", [4])
    ]


def test_merged_areas_add_up_only_where_every_part_was_counted(tmp_path):
    found, ledger = counts(saved(tmp_path, COUNTS + "2000,2,50\n"), recode={"area": {"2": "1"}})
    assert found == [[2000, "1", 1300], *CLEAN_COUNTS[2:]]
    assert "1 in 2001" in ledger.notes[0]


def test_an_empty_count_column_is_noted(tmp_path):
    ledger = counts(saved(tmp_path, "year,area,independents,pups\n2000,1,5,\n2001,1,6,\n"))[1]
    assert ledger.notes == ["The column for pups holds no value."]


@pytest.mark.parametrize(
    ("row", "named"),
    {
        "2000,1,F,5-Mar": r'row 6 "5-Mar": a date.*Format the column as text',
        "2000,1,2,7": r'row 6 "2".*recode',
        "2000,1,F,-9": r'row 6 "-9".*missing = ',
        "2000,1,F,999": r'row 6 "999".*missing = ',
        "2000,3,F,7": r'row 6 "3": not one of the study.s areas',
        "00,1,F,7": r'row 6 "00": not a year',
    }.items(),
)
def test_doubtful_carcasses_are_refused_by_name(tmp_path, row, named):
    with pytest.raises(InputError, match=rf"(?s)table\.csv.*{named}"):
        carcasses(saved(tmp_path, CARCASSES + row))


@pytest.mark.parametrize(
    ("text", "named"),
    {
        COUNTS + "2000,1,1150": r"repeated counts.*row 2, 6.*repeats = ",
        COUNTS + "2002,Baía,999": r'row 6 "999".*missing value',
        "year;area;total\n2000;1;1.250": r'row 2 "1.250".*decimal = ',
        "date,area,total\n03/04/2000,1,5": r'row 2 "03/04/2000".*date_order',
        "year,area,independents,calves\n2000,1,5,2": r'"calves".*columns = ',
    }.items(),
)
def test_doubtful_counts_are_refused_by_name(tmp_path, text, named):
    with pytest.raises(InputError, match=named):
        counts(saved(tmp_path, text))


def test_declared_codes_are_missing(tmp_path):
    path = saved(tmp_path, CARCASSES + "2000,1,F,-9\n2000,1,F,999.0\n")
    assert carcasses(path, missing=[-9, 999])[0] == CLEAN_CARCASSES


def test_all_problems_come_at_once_and_grouped(tmp_path):
    with pytest.raises(InputError) as refusal:
        carcasses(saved(tmp_path, CARCASSES + "2000,3,x,5-Mar\n" * 30))
    lines = str(refusal.value).splitlines()[1:]
    assert [line.split('"')[1] for line in lines] == ["area", "sex", "age"]
    assert all("22 more rows" in line for line in lines)


@pytest.mark.parametrize(
    ("header", "words"), [("N", "like a record number"), ("No. of carcasses", "If that is it")]
)
def test_a_doubtful_tally_is_refused_until_it_is_named(header, words):
    rows = pd.DataFrame({"year": 2000, "area": "1", "age": 7, header: range(1, 13)})
    with pytest.raises(InputError, match=words):
        carcasses(rows)
    assert carcasses(rows, columns={"n": header})[0][0][-1] == 78
