"""`mlsel init` tells tables apart, always writes a study, and marks what it cannot decide."""

import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from tests.support import outside
from tests.tables.reading import CASES

STUDY = Path("study.toml")
DEAD = "year,area,sex,age\n" + "".join(
    f"{2000 + i % 5},{['north', 'mid', 'south'][i % 3]},{'FM'[i % 2]},{i % 13}\n"
    for i in range(200)
)
COUNTED = "year,area,total\n" + "".join(
    f"{year},{area},{size + year % 7}\n"
    for year in range(2000, 2006)
    for area, size in {"south": 50, "mid": 80, "north": 30}.items()
)
WHOLE = "year,total\n" + "".join(f"{year},{160 + year % 7}\n" for year in range(2000, 2006))


@pytest.fixture
def init(tmp_path, monkeypatch, cli):
    """The keys that it writes for some arguments, and for files of some texts."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **texts):
        for name, text in texts.items():
            Path(f"{name}.csv").write_text(text)
        done = cli("init", *arguments, *(f"{name}.csv" for name in texts))
        assert done.code == 0, done.err
        return tomllib.loads(STUDY.read_text("utf-8"))

    return run


def holdings():
    return [ledger.holds for ledger in read_study(STUDY).ledgers.values()]


def edit(*pairs):
    text = STUDY.read_text("utf-8")
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    STUDY.write_text(text, "utf-8")


@pytest.mark.parametrize(
    ("file", "holds"),
    {
        "at_risk/collars.csv": "4 deaths in 600 animal-intervals",
        "unnamed_tally/ages.csv": "895 carcasses",
        "age_by_year/ages_down.csv": "879 carcasses",
        "age_by_year/blank_corner.csv": "879 carcasses",
        "age_by_year/years_down.csv": "735 carcasses",  # its eight ages, as its totals say
        "durations/animals.csv": "40 deaths in 1,276 animal-intervals",
        "mark/label.inp": "2 deaths in 10 animal-intervals",
        "mark/summary.inp": "5 deaths in 132 animal-intervals",
        "nests/nests.inp": "1 failure, and 47 nest-days lived",
        "logged_counts/counts.csv": "20 counts",
    }.items(),
)
def test_one_table_alone(init, file, holds):
    init(CASES / file)
    assert holdings() == [holds]


def test_tables_are_told_apart_in_any_order(init):
    warmth = "Year,SST\n" + "".join(f"{year},{year % 4}.5\n" for year in range(2000, 2006))
    keys = init(a=warmth, b=COUNTED, c=DEAD)
    files = [keys[section]["file"] for section in ("covariates", "counts", "carcasses")]
    assert files == ["a.csv", "b.csv", "c.csv"]
    assert "sst" in keys["survival"]["optional"]
    assert holdings() == ["200 carcasses", "18 counts", "1 covariate"]


@pytest.mark.parametrize("flags", [[], ["book.xlsx", "--carcass-sheet", "b", "--count-sheet", "a"]])
def test_the_sheets_of_a_workbook(init, flags):
    with pd.ExcelWriter("book.xlsx") as book:
        for title, text in {"notes": "About\nMade up", "a": COUNTED, "b": DEAD}.items():
            Path("sheet.csv").write_text(text)
            pd.read_csv("sheet.csv").to_excel(book, sheet_name=title, index=False)
    keys = init("book.xlsx", *flags)
    assert (keys["carcasses"]["sheet"], keys["counts"]["sheet"]) == ("b", "a")
    assert holdings() == ["200 carcasses", "18 counts"]


@pytest.mark.parametrize(
    "counted",
    [
        COUNTED,
        "year,south,mid,north\n2000,5,6,7\n2001,5,6,8\n",
        ",2000,2001\nsouth,5,5\nmid,6,6\nnorth,7,8\n",
    ],
)
def test_shared_areas_keep_the_order_of_the_counts(init, counted):
    assert init(a=DEAD, b=counted)["population"]["areas"] == ["south", "mid", "north"]
    assert set(read_study(STUDY).tables["counts"]["area"]) == {"south", "mid", "north"}


def test_numbered_areas_that_were_sorted_as_text_are_put_in_order(init):
    rows = [f"{area},{year},{100 + year % 7}" for area in (1, 10, 2) for year in range(2000, 2006)]
    keys = init(a="area,year,total\n" + "\n".join(rows))
    assert keys["population"]["areas"] == ["1", "2", "10"]


def test_areas_that_only_the_carcasses_have_are_pooled(init, cli):
    folder = CASES / "region_in_one_table"
    keys = init(folder / "carcasses.csv", folder / "counts.csv", "--column", "age=Tooth")
    assert "areas" not in keys["population"]
    done = cli("check", STUDY)
    assert done.code == 0, done.err
    assert "60 of 60 rows used" in done.out
    assert 'ignore = ["Region"]' in done.err.split("Lines still marked CHECK")[1]


def test_areas_that_only_the_counts_have_are_summed(init):
    init(a=DEAD.replace("area", "finder"), b=COUNTED)
    counts = read_study(STUDY).tables["counts"]
    assert counts["count"].tolist() == [160 + 3 * (year % 7) for year in range(2000, 2006)]


def test_an_area_with_no_counts_is_asked_about(init):
    keys = init(a=DEAD + "2001,Nort,F,3\n", b=COUNTED)
    assert keys["carcasses"]["recode"] == {"area": {"Nort": "..."}}


def test_age_classes_as_words(init):
    keys = init(CASES / "age_words" / "strandings.csv")
    assert keys["carcasses"]["recode"] == {
        "age": dict.fromkeys(["Pup", "Adult", "Yearling"], "...")
    }
    edit(
        ('Pup = "...", Adult = "...", Yearling = "..."', 'Pup = 0, Adult = "2+", Yearling = 1'),
        ('[0, "..."]', "[0, 20]"),
    )
    assert holdings() == ["6 carcasses"]


def test_check_lists_every_open_line_at_once(init, cli):
    dead = "year,sex,rings,girth\n2000,1,3,101\n2000,2,3,120\n2001,1,7,133\n2001,2,3,98\n"
    init(a=dead, b=WHOLE + "2003,170\n")
    done = cli("check", STUDY)
    assert done.code == 2
    for line in (
        'age = "..."',
        '"rings" (3, 7)',
        'sex = { 1 = "...", 2 = "..." }',
        'repeats = "..."',
    ):
        assert line in done.err
    edit(
        ('age = "..."', 'age = "rings"'),
        ('1 = "...", 2 = "..."', '1 = "F", 2 = "M"'),
        ('repeats = "..."', 'repeats = "mean"'),
        ('[0, "..."]', "[0, 20]"),
    )
    assert holdings() == ["4 carcasses", "6 counts"]


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("Week,No. at risk,No. deaths\n1,50,2\n2,48,0\n", "2 deaths in 98 animal-intervals"),
        ("ID,Born,Died\na,1970,1995\nb,1980,1996\n", "2 carcasses"),
        ("Age,Males,Females,Total\n0,5,6,11\n1,3,4,7\n2,1,1,2\n", "20 carcasses"),
        ("year,age,fate\n2000,3,shark\n2001,4,boat\n", "2 carcasses"),
        ("age,deaths\n0,9\n1,0\n2,3\n", "12 carcasses"),
        (
            "year,age,count\n" + "".join(f"{2000 + i % 4},{i // 4},{60 - i}\n" for i in range(40)),
            "1,620 carcasses",
        ),
    ],
)
def test_headers_as_people_write_them(init, text, holds):
    init(a=text)
    assert holdings() == [holds]


def test_a_record_number_is_not_taken_for_a_tally(init):
    init(a="Number,age\n" + "".join(f"{i},{i % 9}\n" for i in range(1, 41)))
    assert holdings() == ["40 carcasses"]


@pytest.mark.parametrize(
    ("text", "remark"),
    {
        "": "a.csv is empty",
        'year,age\n2000,"3\n': "quotation mark",
        "colour\nred\n": 'age = "..."',
        "year,age\n2000,3\n2001,5-Mar\n": 'row 3 "5-Mar"',
    }.items(),
)
def test_a_faulty_table_still_gets_a_study(init, text, remark):
    assert init(a=text)["carcasses"]["file"] == "a.csv"
    assert remark in STUDY.read_text()


def test_chance_is_left_to_the_process(init):
    keys = init(a=DEAD + "1998,mid,F,3\n", b=COUNTED)
    assert keys["process"] == {}
    assert not {"autocorrelated", "errors", "initial"} & {*keys["counts"], *keys["population"]}


def test_a_table_with_no_place_is_named(init):
    init(a=DEAD, b=DEAD)
    assert "# CHECK: b.csv has no part in this study" in STUDY.read_text()


@pytest.mark.parametrize(
    ("texts", "always", "optional"),
    [
        ({"b": COUNTED}, "1", set()),
        ({"a": DEAD}, "age + log(age + 1)", {"sex", "age:sex", "I(age^2)"}),
        ({"a": DEAD, "b": WHOLE}, "age + log(age + 1)", {"sex", "age:sex", "time", "time:age"}),
        ({"a": DEAD[: DEAD.index("2000,north,F,4\n")], "b": WHOLE}, "age + log(age + 1)", set()),
    ],
)
def test_only_models_that_the_data_can_bear(init, texts, always, optional):
    survival = init(**texts)["survival"]
    assert (survival["always"], set(survival.get("optional", ()))) == (always, optional)


def test_fates_by_sex_and_area(init):
    rows = (f"{i},{'FM'[i % 2]},{'BA'[i // 50]},{1 + i % 9},{int(i % 3 > 0)}\n" for i in range(100))
    keys = init(a="ID,Gender,Site,Time,Event\n" + "".join(rows))
    assert keys["fates"]["areas"] == ["B", "A"]
    assert keys["survival"]["optional"] == ["sex", "group", "time"]
    assert Plan.of(read_study(STUDY)).notes == ()


def test_the_raw_belugas_need_only_their_births(init):
    folder = outside("data", "belugas")
    init(folder / "aerial_surveys.csv", folder / "strandings_1983_2020.csv")
    assert holdings() == ["519 carcasses", "8 counts"]


@pytest.mark.parametrize(
    ("file", "marked"),
    {
        "age_matrix_as_areas/age_counts.csv": r"\[counts\]  # CHECK.*\[carcasses\]",
        "living_as_carcasses/breeding.csv": r'\]  # CHECK.*"Female".*might be \[fates\]',
        "teeth_of_one_animal/teeth.csv": r'animal = "seal_id" }  # CHECK',
        "collars_taken_for_counts/collars.csv": r'entry = "rel_dat", exit = "fin_dat".* # CHECK',
        "split_year_labels/surveys.csv": r'(?s)split_year = "\.\.\.".*years = \[2004, 2011\]',
        "clock_restarts_each_year/collar_years.csv": "intervals_per_year = 12  # CHECK",
        "still_alive_no_exit/collars.csv": r'last_day = "\.\.\."',
    }.items(),
)
def test_what_the_contents_do_not_settle_is_marked(init, file, marked):
    init(CASES / file)
    assert re.search(marked, STUDY.read_text("utf-8"))


def test_causes_of_death_are_modelled(init):
    rows = (f"{2000 + i % 5},{i % 9},{['shark', 'boat', ''][i % 3]}\n" for i in range(60))
    keys = init(a="year,age,Cause of death\n" + "".join(rows), b=WHOLE)
    assert keys["causes"]["optional"] == ["time"]
    assert "40 deaths of known cause" in holdings()
