"""Every shape of table gives the same releases, and what is unclear is refused."""

import tomllib

import numpy as np
import pytest

from mlsel.drafting.draft import draft
from mlsel.errors import InputError
from mlsel.kinds.recapture.options import MarkOptions
from mlsel.kinds.recapture.readers.recaptures import read_recaptures
from mlsel.kinds.recapture.readers.recoveries import read_recoveries
from mlsel.kinds.recapture.readers.releases import OPEN, searched
from tests.support import outside

FIRST = {"first_year": 2001}
SEXES = FIRST | {"groups": ["F", "M"], "groups_are": "sex"}
# year, sex, new, next_year, n
RELEASES = [
    (2001, "F", 1, 2003, 2),
    (2001, "M", 1, 2002, 1),
    (2002, "M", 1, -1, 1),
    (2003, "F", 0, -1, 2),
]
RECAPTURES = {
    "strings": ("ch,sex,n\n101,F,2\n110,M,-1\n010,M,1\n", FIRST),
    "lost_zeros": ("ch,sex,freq\n101,F,2\n110,M,-1\n10,M,1\n", FIRST | {"occasions": 3}),
    "spaced": ("ch,sex,n,lost\n1 0 1,F,2,\n1 1 0,M,1,yes\n0 1 0,M,1,no\n", FIRST),
    "mark.inp": ("/* a; b */ 101 2 0;\n110 0 -1;\n010 0 1;\n", SEXES),
    "years": ("sex,2001,2002,2003,n\nF,1,0,1,2\nM,1,1,0,-1\nM,,1,0,1\n", {}),
    "ones": ("sex,2001,2002,2003,n\nF,1,,1,2\nM,1,1,,-1\nM,,1,,1\n", {}),
    "numbered": ("sex,y1,y2,y3,n\nF,1,0,1,2\nM,1,1,0,-1\nM,0,1,0,1\n", FIRST),
    "sightings": (
        "animal,year,sex,lost\na,2003,,\na,2001,F,\nb,2001,F,\nb,2003,F,\nb,2003,F,\n"
        "c,2001,M,\nc,2002,M,1\nd,2002,M,\n",
        {},
    ),
}
RECOVERED = [(2001, "F", 1, -1, 7), (2001, "F", 1, 2001, 2), (2001, "F", 1, 2003, 1)]
RECOVERED += [(2002, "F", 1, -1, 4), (2002, "F", 1, 2003, 1)]
ONE_SEX = FIRST | {"groups": ["F"], "groups_are": "sex"}
RECOVERIES = {
    "years": (
        "year_marked,year_found,sex,n\n2001,,F,7\n2001,2001,F,2\n2001,2003,F,1\n2002,NA,F,4\n"
        "2002,2003,F,1\n",
        {},
    ),
    "pairs": ("ch,sex,n\n100000,F,7\n110000,F,2\n100001,F,1\n001000,F,4\n001001,F,1\n", FIRST),
    "pairs.inp": ("100000 7;\n110000 2;\n100001 1;\n001000 4;\n001001 1;\n", ONE_SEX),
    "matrix.inp": ("recovery matrix group=1;\n2 0 1;\n0 1;\n10 5;\n", ONE_SEX),
    "m_array": ("year,sex,released,2001,2002,2003\n2001,F,10,2,0,1\n2002,F,5,,0,1\n", {}),
}
M_ARRAY = "year,2002,2003,never\n2001,1,2,4\n2002,,3,5\n"


@pytest.fixture
def write(tmp_path):
    def written(text, name="marks"):
        (path := tmp_path / (name if "." in name else f"{name}.csv")).write_text(text)
        return path

    return written


def brief(rows, names=("year", "sex", "new", "next_year", "n")):
    return list(rows[list(names)].itertuples(index=False, name=None))


@pytest.mark.parametrize("shape", RECAPTURES)
def test_each_shape_of_recaptures(shape, write):
    text, keys = RECAPTURES[shape]
    rows, ledger = read_recaptures(write(text, shape), MarkOptions(**keys))
    assert brief(rows) == RELEASES
    assert (ledger.holds, *rows["last_year"].unique()) == (
        "4 marked animals and 3 recaptures",
        2003,
    )


@pytest.mark.parametrize("shape", RECOVERIES)
def test_each_shape_of_recoveries(shape, write):
    text, keys = RECOVERIES[shape]
    rows, _ = read_recoveries(write(text, shape), MarkOptions(**keys))
    assert (brief(rows), *rows["last_year"].unique()) == (RECOVERED, 2003)


def test_an_m_array_of_recaptures(write):
    rows, _ = read_recaptures(write(M_ARRAY), MarkOptions())
    assert brief(rows, ["year", "next_year", "n"]) == [
        *[(2001, -1, 4), (2001, 2002, 1), (2001, 2003, 2)],
        *[(2002, -1, 5), (2002, 2003, 3)],
    ]
    assert set(rows["new"]) == {-1}


def test_ages_advance_between_releases(write):
    path = write("ch,age\n101,0\n101,1+\n101,2-3\n101,\n")
    rows, _ = read_recaptures(path, MarkOptions(**FIRST))
    assert brief(rows.query("year == 2003"), ["youngest", "oldest"]) == [
        *[(-1, -1), (2, 2), (3, OPEN), (4, 5)]
    ]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("ch\n1.1\n1.0\n", FIRST),
        ("ch\n101\n100\n", FIRST | {"no_search": 2002}),
        ("ch,area\n101,north\n", FIRST | {"no_search": {"North": [2002]}}),
        ("2001,2002,2003\n1,NA,1\n1,NA,0\n", {}),
        ("2001,2003\n1,1\n1,0\n", {}),
    ],
)
def test_years_with_no_search(text, keys, write):
    rows, _ = read_recaptures(write(text), MarkOptions(**keys))
    assert searched(rows, np.arange(2002, 2005)).tolist() == [[False, True, False]] * len(rows)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ch,n\n1011,20\n1000,9\n0010,9\n", "found in 2002"),
        ("ch,area\n11,North\n10,North.\n", "different labels"),
        ("2001,2002,2003\n1,NA,1\n1,1,0\n", "in 2002, only some"),
        ("year,released,2002,2003\n2001,9,1,\n2002,5,,\n", "2003 are empty"),
        ("ch,ringed\n11,20\n10,31\n01,17\n", 'ignore = ["ringed"]'),
    ],
)
def test_doubts(text, said, write):
    _, ledger = read_recaptures(write(text), MarkOptions(**FIRST))
    assert said in " ".join(ledger.doubts)


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("ch\n101\n11\n", FIRST, r'row 3, "11".*leading zeros.*occasions = 3'),
        ("ch\n011\n11\n", FIRST | {"occasions": 3}, "row 3.*too short"),
        ("ch\n1.011E+18\n", FIRST, "row 2.*rounded it"),
        ("ch\n10110000000000000\n11\n", FIRST | {"occasions": 17}, "after the 15th"),
        ("ch\n101\n", {}, "first_year"),
        ("ch\nA0B\n", FIRST, "row 2.*list the letters in `states`"),
        ("ch\n102\n", FIRST, "live_dead = true"),
        ("ch\n110 010\n", FIRST, "Robust-design"),
        ("id,2001_1,2001_2,2002_1\na,1,0,1\n", {}, "Robust-design"),
        ("animal,year,trap\na,2001,A1\na,2002,B2\n", {}, "spatial"),
        ("animal,year,x,y\na,2001,1,2\na,2002,3,4\n", {}, "spatial"),
        ("animal,year,area\na,2001,n\na,2002,s\n", {}, "row 3.*Add .movement."),
        ("animal,year,sex\na,2001,F\na,2002,M\n", {}, "row 3.*has two"),
        ("animal,year,lost\na,2001,1\na,2002,0\n", {}, "row 3.*after it was lost"),
        ("animal,ch\na,110\na,110\n", FIRST, "row 3.*second row"),
        ("ch,count\n110,3\n", FIRST, 'n = "count"'),
        ("ch\n110\n", FIRST | {"no_search": 2002}, "row 2.*found in 2002"),
        ("2001,2002,2003\n1,,1\n1,0,1\n", {}, "row 2.*blank"),
        ("2001,2002,2003\n,0,1\n0,1,1\n", {}, "row 2.*blank"),
        ("year,released,2002\n2001,3,4\n2001,9,1\n", {}, "row 2.*fewer than"),
        ("year,released,2001,2002\n2001,9,4,1\n", {}, "in or before the year of release"),
    ],
)
def test_refused_recaptures(text, keys, said, write):
    with pytest.raises(InputError, match=f"(?s)marks.csv.*{said}"):
        read_recaptures(write(text), MarkOptions(**keys))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("year_marked,year_found\n2002,2001\n2001,\n", "row 2.*before the year of marking"),
        ("year_marked,year_found\n2001,2002\n", "every animal in it was recovered"),
        ("year_marked,year_found\n2001,?\n2001,2002\n", "row 2.*unclear"),
        ("ch\n101001\n", "live_dead = true"),
        ("ch\n011000\n", "one marking"),
    ],
)
def test_refused_recoveries(text, said, write):
    with pytest.raises(InputError, match=f"(?s){said}"):
        read_recoveries(write(text), MarkOptions(**FIRST))


def test_an_animal_is_never_left_out_for_lack_of_a_covariate(write):
    with pytest.raises(InputError, match=r"row 3.*no mass at marking.*biases survival"):
        read_recaptures(write("ch,mass\n110,2\n100,\n"), MarkOptions(**FIRST), used=["mass"])


@pytest.mark.parametrize(
    ("section", "shape", "text"),
    [
        *(("recaptures", name, RECAPTURES[name][0]) for name in ("strings", "mark.inp", "years")),
        ("recaptures", "sightings", RECAPTURES["sightings"][0]),
        ("recaptures", "m_array", M_ARRAY),
        *(("recoveries", name, text) for name, (text, _) in RECOVERIES.items()),
    ],
)
def test_init_tells_the_tables_apart(section, shape, text, write):
    path = write(text, "table.inp" if "." in shape else "table")
    keys = tomllib.loads(draft([path], path.parent, {}, {}))
    assert (keys["likelihood"], section in keys) == ("recapture", True)


def test_the_peregrines_and_woodchats():
    folder = outside("data", "marked_birds")
    rows, _ = read_recoveries(folder / "peregrines" / "recoveries.csv", MarkOptions())
    assert (rows["year"].min(), *rows["last_year"].unique()) == (1965, 2007)
    rows, _ = read_recaptures(folder / "woodchats" / "recaptures.csv", MarkOptions(first_year=1964))
    assert (rows["year"].min(), *rows["last_year"].unique()) == (1964, 1992)
