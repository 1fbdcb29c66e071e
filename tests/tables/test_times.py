"""Times as people write them, and rows that must not be deleted."""

import pandas as pd
import pytest

from mlsel import InputError
from mlsel.kinds.population.readers.fates import FateKeys, read_aged_fates
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from mlsel.tables.extent import Extent
from tests.support import fitted
from tests.tables.reading import fates, saved
from tests.tables.test_animals_once import aged, case, counted

TWELVE = "4 deaths in 125 animal-intervals"
YEARLY = {"columns": {"entry": "enter", "animal": "id", "died": "event"}}


def study(rows, survival=None, **keys):
    return {"likelihood": "known_fate", "fates": {"data": rows} | keys, "survival": survival or {}}


def test_a_nesting_season_across_new_year(tmp_path):
    keys = study(case("season_over_new_year"), {"always": "time", "time": "linear"})
    result = fitted(keys, tmp_path)
    assert result.models["loglik"][0] == pytest.approx(-44.502, abs=5e-4)
    daily = result.tables["intervals"]["estimate"]
    assert [daily.iloc[0], daily.iloc[-1]] == pytest.approx([0.997, 0.731], abs=5e-4)


def test_days_of_the_year_across_new_year():
    nests = {"first_found": [330, 340, 5], "last_present": [350, 360, 25], "fate": [0, 0, 0]}
    ledger = fates(pd.DataFrame(nests | {"last_checked": nests["last_present"]}))[1]
    assert "add 365" in ledger.cautions[0]


def test_a_winter_stays_in_one_year(tmp_path):
    winters = {"entry": ["2001-11-01", "2002-11-01"], "exit": ["2002-03-30", "2003-03-30"]}
    rows = pd.DataFrame(winters | {"fate": "alive", "n": 20})
    rows = pd.concat([rows, rows.assign(fate="dead", n=[2, 9])])
    assert 'year_starts = "11-01"' in " ".join(Plan.of(read_study(study(rows))).notes)
    result = fitted(study(rows, {"always": "factor(year)"}, year_starts="11-01"), tmp_path)
    monthly = result.tables["intervals"].groupby("year")["estimate"].mean()
    assert monthly.to_dict() == pytest.approx({2001: 108 / 110, 2002: 136 / 145}, abs=1e-5)
    assert result.tables["kaplan_meier"]["month"].tolist() == [11, 12, 1, 2, 3] * 2


def test_years_of_two_digits(tmp_path):
    assert fates(case("two_digit_years"))[1].holds == TWELVE
    dead = saved(tmp_path, "date,age\n25/03/01,4\n")
    with pytest.raises(InputError, match="date_order"):
        aged(dead)
    assert aged(dead, date_order="dmy")[0]["year"].tolist() == [2001]


@pytest.mark.parametrize(("which", "first"), [("first", 2004), ("second", 2005)])
def test_labels_of_two_years(tmp_path, which, first):
    surveys, named = case("split_year_labels"), {"columns": {"total": "Nhat"}}
    matrix = saved(tmp_path, "age,2004-05,2005-06\n1,5,6\n2,3,4\n")
    for read in (
        lambda **keys: counted(surveys, **named, **keys),
        lambda **keys: aged(matrix, **keys),
    ):
        with pytest.raises(InputError, match="split_year"):
            read()
        assert read(split_year=which)[0]["year"].min() == first


def test_months_that_start_again_each_year(tmp_path):
    rows = case("clock_restarts_each_year")
    with pytest.raises(InputError, match="intervals_per_year = 12"):
        fates(rows, **YEARLY)
    survival = fitted(study(rows, **YEARLY, intervals_per_year=12), tmp_path).survival
    assert survival["estimate"].tolist() == pytest.approx([(132 / 134) ** 12] * 2, abs=1e-5)
    keys, extent = FateKeys(**YEARLY, intervals_per_year=12), Extent((2015, 2017), None, "05-01")
    by_year = read_aged_fates(rows.assign(age=3), keys, extent, (0, 9))[0].groupby("year")
    assert by_year[["at_risk", "deaths"]].sum().to_numpy().tolist() == [[72, 0], [62, 2]]


def test_intervals_that_start_again_each_year():
    rows = pd.DataFrame({"animal": 1, "year": [2001, 2001, 2002], "interval": [1, 2, 1], "died": 0})
    with pytest.raises(InputError, match="intervals_per_year"):
        fates(rows)
    assert fates(rows, intervals_per_year=2)[0]["interval"].tolist() == [1, 2, 3]


def test_the_living_need_no_exit():
    rows = case("still_alive_no_exit")
    with pytest.raises(InputError, match=r"Keep the row.*last_day"):
        fates(rows)
    for own in (rows, rows.replace({"fate": {"alive": ""}})):
        ledger = fates(own, last_day="2020-12-28")[1]
        assert (ledger.holds, ledger.cautions) == (TWELVE, [])
    assert "every animal in it died" in fates(rows.dropna())[1].cautions[0]


def test_a_nest_of_unknown_fate():
    assert fates(case("unknown_fate"))[1].holds == "3 failures, and 103 nest-days lived"


def test_no_advice_is_for_a_key_that_is_set():
    keys = study(case("two_digit_years")[:4], {"always": "season"})
    notes = " ".join(Plan.of(read_study(keys | {"selection": {"criterion": "AICc"}})).notes)
    assert "The data are thin" in notes
    assert "AICc" not in notes
    numbered, extent = pd.DataFrame({"interval": [1], "died": [0]}), Extent((2001, 2002), None)
    with pytest.raises(InputError, match="Add intervals_per_year = 12,"):
        read_aged_fates(numbered, FateKeys(first_year=2001), extent, (0, 9))
