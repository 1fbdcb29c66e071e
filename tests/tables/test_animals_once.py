"""Each animal is counted once, none is lost unseen, and no column that matters is passed over."""

import numpy as np
import pandas as pd
import pytest

from mlsel import InputError
from mlsel.kinds.population.readers.births import BirthOptions, read_births
from mlsel.kinds.population.readers.carcasses import CARCASSES, REMOVED, STANDING, read_carcasses
from mlsel.kinds.population.readers.counts import CountOptions, read_counts
from mlsel.tables.extent import Extent
from mlsel.tables.options import TableOptions
from tests.tables.reading import CASES, fates, saved

YEARS = Extent((2000, 2020), None)


def case(name):
    return pd.read_csv(next((CASES / name).glob("*.csv")), dtype=str)


def aged(source, sample=CARCASSES, extent=YEARS, **options):
    return read_carcasses(source, TableOptions(**options), extent, 0, 20, sample)


def asked(read):
    """The refusal, or else the cautions."""
    try:
        return " ".join(read()[1].cautions)
    except InputError as error:
        return str(error)


def counted(source, **options):
    return read_counts(source, CountOptions(**options), YEARS)


@pytest.mark.parametrize("sample", [CARCASSES, STANDING, REMOVED])
@pytest.mark.parametrize(("header", "prefix"), [("seal_id", "S-"), ("Robbe", "S-"), ("x", "1")])
def test_the_teeth_of_one_animal(sample, header, prefix):
    teeth = case("teeth_of_one_animal").rename(columns={"seal_id": header})
    teeth[header] = teeth[header].str.replace("S-", prefix)
    assert f'ignore = ["{header}"' in asked(lambda: aged(teeth, sample))
    rows, ledger = aged(teeth, sample, columns={"animal": header}, ignore="tooth")
    assert (rows["n"].sum(), ledger.cautions) == (10, [])


def test_readings_that_differ_become_a_range():
    teeth = pd.DataFrame({"id": [1, 1, 2], "year": 2001, "sex": ["", "F", "M"], "age": [4, 5, 9]})
    rows = aged(teeth, columns={"animal": "id"})[0]
    assert rows[["sex", "youngest", "oldest"]].to_numpy().tolist() == [["F", 4, 5], ["M", 9, 9]]


def test_every_leftover_column_that_could_matter_is_a_question():
    rows = pd.DataFrame({"year": 2001, "age": [1, 1, 4, 7, 7, 7]})
    rows = rows.assign(Antall=[1, 2, 1, 9, 1, 1], Skjebne=[*"DDLDD", None], species="otter")
    rows = rows.assign(mass=np.arange(6) + 0.5, examined="2001-05-06", remarks=None)
    (caution,) = aged(rows)[1].cautions
    assert caution.endswith('ignore = ["Antall", "Skjebne"].')
    assert aged(rows, ignore=["Antall", "Skjebne"])[1].cautions == []
    assert aged(rows, columns={"n": "Antall"})[1].holds == "15 carcasses"


def test_the_living_are_no_carcasses():
    with pytest.raises(InputError, match="come back a year older"):
        aged(case("living_as_carcasses"), columns={"animal": "Female"})
    assert '"Female"' in aged(case("living_as_carcasses"))[1].cautions[-1]
    ledger = aged(case("living_as_carcasses"), STANDING, columns={"animal": "Female"})[1]
    assert "25 rows repeat an animal" in ledger.cautions[0]


@pytest.mark.parametrize("header", ["DeerID", "Hirsch"])
def test_a_collar_that_is_entered_twice(header):
    collars = case("duplicates_under_other_id").rename(columns={"DeerID": header})
    assert f'ignore = ["{header}"]' in asked(lambda: fates(collars))
    with pytest.raises(InputError, match="at risk twice"):
        fates(collars, columns={"animal": header})
    assert fates(collars.drop_duplicates())[1].holds == "4 deaths in 125 animal-intervals"


def test_a_nest_or_a_history_that_is_entered_twice():
    nests = case("unknown_fate").assign(NestID=range(8))
    histories = pd.DataFrame({"ch": ["1010", "1100", "1011"] * 2, "Band": range(6)})
    for rows in (nests, histories):
        with pytest.raises(InputError, match="at risk twice"):
            fates(pd.concat([rows, rows[:1]]))


def test_a_female_that_is_listed_twice():
    rows = pd.DataFrame({"Ear tag": [1, 1, 2], "year": 2001, "females": 1, "young": 1})
    assert "again in one year" in read_births(rows, BirthOptions(), YEARS, (0, 9))[1].cautions[0]


def test_a_removal_is_never_dropped():
    removals, two = case("removals_dropped"), Extent((2000, 2015), ("a", "b"))
    with pytest.raises(InputError, match=r"no area.*2,927 in all"):
        aged(removals, REMOVED, two)
    with pytest.raises(InputError, match="the only row of its year"):
        aged(removals.fillna({"area": "Total"}), REMOVED, two)
    with pytest.raises(InputError, match="no year"):
        aged(removals.fillna({"area": "a"}).replace({"year": {"2014": ""}}), REMOVED, two)


def test_losses_are_counted_in_animals():
    rows = pd.DataFrame({"year": 2001, "age": [*range(9), None], "n": [5] * 9 + [55]})
    assert "55 of its 100 carcasses (55%) were left out" in aged(rows)[1].cautions[0]
    assert aged(rows.assign(age=[None] * 9 + [3], n=[1] * 9 + [91]))[1].cautions == []
    tallies = pd.DataFrame({"interval": 1, "area": [*"aaaa", ""], "at_risk": [5] * 4 + [30]})
    assert "30 of its 50 animal-intervals" in fates(tallies.assign(deaths=1))[1].cautions[-1]


@pytest.mark.parametrize("percent", [1, 100])
def test_a_cv_gives_the_standard_error(percent):
    surveys = case("cv_and_limits_unused").astype({"CV": float})
    rows = counted(surveys.assign(CV=surveys["CV"] * percent), columns={"total": "Estimate"})[0]
    assert rows["se"].tolist() == pytest.approx([40, 168, 41, 45, 540])


def test_limits_give_the_standard_error():
    factor = np.exp(1.959964 * np.sqrt(np.log1p(0.4**2)))
    limits = {"LCL": [500 / factor, 500 - 98], "UCL": [500 * factor, 500 + 98]}
    rows = counted(pd.DataFrame({"year": [2001, 2002], "total": 500} | limits))[0]
    assert rows["se"].tolist() == pytest.approx([200, 50], rel=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("year,sex,total\n2001,M,5\n", {}, "a part of the animals"),
        ("year,sex,total\n2001,M,5\n2001,F,6\n", {"keep": {"sex": "M"}}, "a part of the animals"),
        ("year,sex,total\n2001,M,5\n2001,F,6\n", {"repeats": "mean"}, "a part of the animals"),
        ("year,sex,total\n2001,M,5\n2001,F,6\n", {"repeats": "sum"}, ""),
        ("year,Pairs\n2001,5\n", {"columns": {"total": "Pairs"}}, "a part of the animals"),
        ("year,pups,independents,CV\n2001,5,9,0.1\n", {}, "one variance is fitted"),
        ("year,total,Coverage\n2001,5,0.5\n2002,9,1\n", {}, "share that was counted"),
    ],
)
def test_counts_that_may_mean_something_else(tmp_path, text, options, said):
    cautions = " ".join(counted(saved(tmp_path, text), **options)[1].doubts)
    assert said in cautions if said else not cautions


def test_an_unused_cause_is_questioned():
    rows = pd.DataFrame({"year": 2001, "age": [1, 2], "Cause of death": ["shot", "wolf"]})
    assert "[removals]" in aged(rows)[1].cautions[0]
    assert aged(rows, ignore=["Cause of death"])[1].cautions == []


def test_a_calf_with_no_cow():
    groups, named = (
        CASES / "calf_without_cow" / "groups.csv",
        {"females": "Cows", "young": "Calves"},
    )
    rows, ledger = read_births(groups, BirthOptions(columns=named), YEARS, (0, 9))
    assert ledger.holds == "33 females with 10 young"
    assert rows[["year", "females", "young"]].to_numpy().tolist()[0] == [2015, 10, 4]
