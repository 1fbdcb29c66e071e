"""The same animals give the same releases in every layout of the richer designs."""

import re

import pandas as pd
import pytest

from mlsel.errors import InputError
from mlsel.kinds.recapture.keys import RecaptureSettings
from mlsel.kinds.recapture.writing import as_histories

FIRST = {"first_year": 2001}
JOINT = {"live_dead": True}
STATES = {"states": ["A", "B"]}
MONTHS = FIRST | {"intervals": {"months": [2, 6]}}
DATES = {"dates": ["2001-03-01", "2001-05-01", "2001-11-01"]}


@pytest.fixture
def read(tmp_path):
    """The settings, tables and ledgers of sections whose `file` holds its rows, between spaces."""

    def read(**sections):
        settings, sources = RecaptureSettings(likelihood="recapture", **sections), {}
        for name, (_, options) in settings.table_sections.items():
            sources[name] = tmp_path / f"{name}.{'inp' if ';' in options.file else 'csv'}"
            sources[name].write_text(options.file if ";" in options.file else lines(options.file))
        found = settings.read_tables(sources)
        return settings, *({name: own[i] for name, own in found.items()} for i in (0, 1))

    return read


def lines(text):
    return text.replace(" ", "\n") + "\n"


def live(text, *keys, **more):
    return {"recaptures": {"file": text} | {k: v for own in keys for k, v in own.items()} | more}


def dead(text, *keys, **more):
    return {"recoveries": live(text, *keys, **more)["recaptures"]}


def brief(rows, *names):
    return sorted(rows[["year", "new", "next_year", *names, "n"]].itertuples(False, None))


RINGED = "animal,year a,2001 b,2001 c,2001 d,2002"
SEEN = "animal,year a,2001 a,2002 b,2001 c,2001 c,2003 d,2002"
FOUND = "animal,year a,2002 b,2001"
NAMED = "animal,ch a,110 b,100 c,101 d,010"
EVERY = "animal,year_marked,year_found a,2001,2002 b,2001,2001 c,2001, d,2002,"
LIVE_AND_DEAD = {
    "pairs": live("ch 10110. 11000. 10001. 00100.", FIRST, JOINT),
    "pairs.inp": live("10110. 1; 11000. 1; 10001. 1; 00100. 1;", FIRST, JOINT),
    "twos": live("ch 112 120 101 010", FIRST, JOINT),
    "a letter": live("ch 11D 1D0 101 010", FIRST, states={"1": {}, "D": "dead"}),
    "columns": live("2001,2002,2003 1,1,2 1,2,0 1,0,1 0,1,0", JOINT),
    "histories and deaths": live(NAMED, FIRST) | dead(FOUND),
    "histories and all": live(NAMED, FIRST) | dead(EVERY),
    "sightings and deaths": live(SEEN) | dead(FOUND),
    "three tables": live("animal,year a,2002 c,2003", marked=RINGED) | dead(FOUND),
    "dated deaths": live(SEEN) | dead("animal,date a,2003-02-01 b,2001-12-01", year_starts="05-01"),
    "sightings": live(
        "animal,year,dead a,2001,0 a,2002,0 a,2002,1 b,2001,1 b,2001,0 c,2001,0 c,2003,0 d,2002,0",
        JOINT,
    ),
    "marked": live(
        "animal,year,dead a,2002,no a,2002,yes b,2001,yes c,2003,no", JOINT, marked=RINGED
    ),
}
IN_STATES = {
    "strings": live("ch AB0 A0A 0BA", FIRST, STATES),
    "strings.inp": live("AB0 1; A0A 1; 0BA 1;", FIRST, STATES),
    "digits": live("ch 120 101 021", FIRST, states={"1": "A", "2": "B"}),
    "digits in pairs": live("ch 102100 100010 002010", FIRST, JOINT, states={"1": "A", "2": "B"}),
    "columns": live("2001,2002,2003 A,B,0 a,0,A 0,B,A", STATES),
    "digits in columns": live("y1,y2,y3 1,2,0 1,0,1 0,2,1", FIRST, states={"1": "A", "2": "B"}),
    "sightings": live(
        "animal,year,state a,2001,A a,2002,B b,2001,A b,2003,A c,2002,B c,2003,A", STATES
    ),
    "marked": live(
        "animal,year,state a,2002,B b,2003,A c,2003,A",
        STATES,
        marked="animal,year,state a,2001,A b,2001,A c,2002,B",
    ),
}
IN_AREAS = {
    "letters": live("ch AB0 A0A 0BA", FIRST, states={"A": {"area": "A"}, "B": {"area": "B"}}),
    "sightings": live("animal,year,area a,2001,A a,2002,B b,2001,A b,2003,A c,2002,B c,2003,A"),
    "marked": live(
        "animal,year,area a,2002,b b,2003,a c,2003,a",
        marked="animal,year,area a,2001,A b,2001,A c,2002,B",
    ),
}
MOVES = [(2001, 1, 2002, "A", "B", 1), (2001, 1, 2003, "A", "A", 1), (2002, 1, 2003, "B", "A", 1)]
NUMBERED = "animal,occasion a,1 a,2 b,1 b,3 c,2"
UNEVEN = {
    "intervals": live("ch 110 101 010", MONTHS),
    "one interval": live("ch 110 101 010", FIRST, intervals=0.5),
    "dates": live("ch 110 101 010", DATES),
    "dated columns": live("2001-03-01,2001-05-01,2001-11-01 1,1,0 1,0,1 0,1,0", DATES),
    "numbered columns": live("v1,v2,v3 1,1,0 1,0,1 0,1,0", MONTHS),
    "occasions": live(NUMBERED, MONTHS),
    "occasions of one interval": live(NUMBERED, FIRST, intervals=0.5),
    "dated sightings": live(
        "animal,date a,2001-03-02 a,2001-04-29 b,2001-03-01 b,2001-11-03 c,2001-05-01", DATES
    ),
    "marked": live("animal,occasion a,2 b,3", MONTHS, marked="animal,occasion a,1 b,1 c,2"),
}
UNEVEN_DEATHS = {
    "twos": live("ch 112 120 101 010", MONTHS, JOINT),
    "pairs": live("ch 10110. 11000. 10001. 00100.", DATES, JOINT),
    "occasions": live(NAMED, MONTHS) | dead("animal,occasion a,2 b,1"),
    "dates": live(NAMED, DATES) | dead("animal,date a,2001-10-20 b,2001-04-28"),
    "sightings": live(
        "animal,occasion,dead a,1,0 a,2,0 a,2,1 b,1,0 b,1,1 c,1,0 c,3,0 d,2,0", MONTHS, JOINT
    ),
}
RECOVERED = {
    "years": dead(EVERY),
    "pairs": dead("ch 1001 1100 1000 0010", FIRST),
    "marked": dead(FOUND, marked=RINGED),
    "both years": dead("animal,year_marked,year_found a,2001,2002 b,2001,2001", marked=RINGED),
    "a year and a date": dead(
        "animal,year_marked,date a,2001,2002-07-01 b,2001,2001-08-01", marked=RINGED
    ),
}


def with_deaths(first):
    return [
        *[(first, 1, first, 1, 1), (first, 1, first + 1, 0, 1), (first, 1, first + 2, 0, 1)],
        *[(first + 1, 0, first + 1, 1, 1), (first + 1, 1, -1, 0, 1), (first + 2, 0, -1, 0, 1)],
    ]


@pytest.mark.parametrize("layout", LIVE_AND_DEAD)
def test_live_and_dead(layout, read):
    rows = read(**LIVE_AND_DEAD[layout])[1]["recaptures"]
    assert brief(rows, "found_dead") == with_deaths(2001)
    ends = rows[["last_year", "last_dead", "unsearched", "dead_unsearched"]]
    assert set(ends.itertuples(False, None)) == {(2003, 2002, "", "")}


@pytest.mark.parametrize("layout", IN_STATES)
def test_states(layout, read):
    rows = read(**IN_STATES[layout])[1]["recaptures"]
    assert brief(rows.query("new == 1"), "state_left", "state_found") == MOVES
    assert rows.get("found_dead", rows["n"] * 0).sum() == ("pairs" in layout)


@pytest.mark.parametrize("layout", IN_AREAS)
def test_areas(layout, read):
    rows = read(**IN_AREAS[layout], movement={})[1]["recaptures"]
    assert brief(rows.query("new == 1"), "area", "area_found") == MOVES


@pytest.mark.parametrize("layout", UNEVEN)
def test_uneven_occasions(layout, read):
    rows = read(**UNEVEN[layout])[1]["recaptures"]
    assert rows.equals(read(**UNEVEN["intervals"])[1]["recaptures"])
    assert brief(rows.query("new == 1")) == [(1, 1, 2, 1), (1, 1, 3, 1), (2, 1, -1, 1)]


@pytest.mark.parametrize("layout", UNEVEN_DEATHS)
def test_deaths_between_uneven_occasions(layout, read):
    rows = read(**UNEVEN_DEATHS[layout])[1]["recaptures"]
    assert (brief(rows, "found_dead"), set(rows["last_dead"])) == (with_deaths(1), {2})


@pytest.mark.parametrize("layout", RECOVERED)
def test_recoveries(layout, read):
    rows = read(**RECOVERED[layout])[1]["recoveries"]
    assert rows.equals(read(**RECOVERED["years"])[1]["recoveries"])


def test_yearly_occasions_may_be_numbered(read):
    numbered, strings = (read(**live(text, FIRST))[1] for text in (NUMBERED, "ch 110 101 010"))
    assert numbered["recaptures"].equals(strings["recaptures"])


def test_the_search_for_the_dead_lasts_until_the_last_marking(read):
    _, tables, _ = read(**dead("animal,year b,2001", marked=RINGED))
    assert set(tables["recoveries"]["last_year"]) == {2002}


def test_a_death_after_the_last_sighting_of_all(read):
    rows = "animal,occasion,dead a,1,0 a,2,0 a,2,1"
    _, tables, _ = read(**live(rows, FIRST, JOINT, intervals=0.5))
    assert set(tables["recaptures"]["last_dead"]) == {2}


@pytest.mark.parametrize("others", ["e,2001,2002 f,2001,", "e,2001, f,2001,"])
def test_only_some_animals_are_shared(others, read):
    _, tables, _ = read(**live(NAMED, FIRST), **dead(f"{EVERY} {others}"))
    assert brief(tables["recaptures"], "found_dead") == with_deaths(2001)
    assert tables["recoveries"]["n"].sum() == 2


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("1,1999,2001 2,1999, 3,2000,", "not their years of marking"),
        ("1,2001,2001 2,2001,2001 3,2001,", "seen alive there later"),
    ],
)
def test_names_that_are_shared_by_chance(rows, said, read):
    recoveries = dead(f"animal,year_marked,year_found {rows}")
    _, tables, ledgers = read(**live("animal,ch 1,101 2,111 3,100", FIRST), **recoveries)
    assert ("found_dead" in tables["recaptures"], tables["recoveries"]["n"].sum()) == (False, 3)
    assert said in ledgers["recoveries"].doubts[0]


@pytest.mark.parametrize("text", ["ch 11 11 11 11 10", "ch 1001 1011 1001 1011 1000"])
def test_one_cohort_is_not_taken_for_pairs(text, read):
    assert read(**live(text, FIRST))[1]["recaptures"].query("new == 1")["n"].sum() == 5


def test_a_column_of_deaths_beside_histories_is_not_passed_over(read):
    ledgers = read(**live("ch,dead 1010,0 1100,1", FIRST, JOINT))[2]
    assert '"dead" (0, 1) was not used' in " ".join(ledgers["recaptures"].doubts)


DEATHS = "animal,year,dead a,2001,0 "
REFUSED = [
    (live("animal,year,seen a,2001,0 a,2002,0"), "No row.*not seen"),
    (live("ch 110000 101100 100001 001100", FIRST), "recaptures.csv seems.*live_dead = true"),
    (live("ch 121 110", FIRST, JOINT), 'row 2 "121".*after its death. Correct'),
    (live("ch 020 110", FIRST, JOINT), 'row 2 "020".*before its marking'),
    (live("ch 1110 1000", FIRST, JOINT), 'row 2 "1110".*after its death'),
    (live("ch 121000 101100", FIRST, JOINT), "Barker"),
    (live("ch AB0 AC0", FIRST, STATES), 'row 3 "AC0".*list the letters'),
    (live("ch AAB0 A0B1", FIRST, STATES, JOINT), 'row 2 "AAB0".*not a pair'),
    (live("ch AB0", FIRST, STATES, unseen="B"), "row 2.*state B.*`unseen`"),
    (live("2001,2002 A,B A,C", STATES), 'row 3 "C".*list the letters'),
    (live("animal,year,state a,2001,A a,2002,C", STATES), 'row 3 "C".*not one of "A", "B"'),
    (live("animal,year,state a,2001,A a,2001,B", STATES), 'row 3 "a".*two states'),
    (live("animal,year a,2001 a,2002", STATES), 'no column "state"'),
    (live("animal,year,state a,2001,A a,2002,B"), "list them in `states`"),
    (live("animal,year,state,area a,2001,A,x", states={"A": {"area": "y"}}), "Keep one"),
    (live(DEATHS + "a,2001,1 a,2002,0", JOINT), 'row 4 "a".*after it was found dead'),
    (live(DEATHS + "b,2002,1", JOINT), 'row 3 "b".*before it was marked'),
    (live(DEATHS + "a,2002,maybe", JOINT), 'row 3 "maybe".*recode'),
    (live(DEATHS + "a,2002,", JOINT), "row 3.*no dead. Fill it in"),
    (live(SEEN, JOINT), 'no column "dead"'),
    (live("animal,year z,2002", marked=RINGED), 'row 2 "z".*not an animal of recaptures_marked'),
    (live("animal,year d,2001", marked=RINGED), 'row 2 "d".*before it was marked'),
    (dead(FOUND, marked=RINGED + " a,2002"), 'marked.csv.*row 6 "a".*second row'),
    (dead(FOUND + " a,2003", marked=RINGED), 'row 4 "a".*after it was found dead'),
    (dead("animal,year_marked,year_found a,2000,2002", marked=RINGED), 'row 2 "2000".*not its'),
    (dead(FOUND), "add marked = "),
    (live(NAMED, FIRST) | dead("animal,year c,2001"), 'recoveries.csv.*row 2 "c".*found dead'),
    (live(NAMED, FIRST) | dead(EVERY[:-8] + "2001 d,2002,"), r'row 4 "c".*ignore = \["animal"\]'),
    (live(NAMED, FIRST) | dead(FOUND, marked=RINGED), "Remove `marked`"),
    (live("animal,ch,n a,110,3 b,100,1", FIRST) | dead(FOUND), 'row 2 "a".*several animals'),
    (live("animal,ch a,112 b,100", FIRST, JOINT) | dead(FOUND), "already records deaths"),
    (live(NAMED, MONTHS) | dead(EVERY.replace("d,2002", "d,2001")), "occasions are not years"),
    (live("ch 1101", MONTHS), "4 occasions, so `intervals` needs 3 values, and has 2"),
    (live("ch 101100", DATES, JOINT), "`dates` needs 4 values.*closes the time"),
    (live(NUMBERED + " c,4", MONTHS), 'row 7 "4".*1 to 3'),
    (live("animal,occasion,dead a,1,0 a,3,1", MONTHS, JOINT), 'row 3 "3".*no interval follows'),
    (live("animal,date a,2001-03-01 a,2003-01-01", DATES), 'row 3 "2003-01-01".*outside'),
    (live(SEEN, MONTHS), 'no column "occasion"'),
    (live("ch 110", first_year=2900), "in the future.*`intervals`"),
    (live("animal,year,secondary a,2001,1 a,2001,2"), "Robust-design, closed-capture and spatial"),
]


@pytest.mark.parametrize(("sections", "said"), REFUSED, ids=[said for _, said in REFUSED])
def test_refusals(sections, said, read):
    with pytest.raises(InputError, match=re.compile(said, re.DOTALL)) as caught:
        read(**sections)
    assert str(caught.value).count("\n") <= 1


@pytest.mark.parametrize(
    "sections",
    [
        *(
            own[layout]
            for own in (LIVE_AND_DEAD, UNEVEN_DEATHS)
            for layout in ("twos", "sightings")
        ),
        *(IN_STATES[layout] for layout in ("strings", "digits in pairs")),
        IN_AREAS["sightings"] | {"movement": {}},
        UNEVEN["dates"],
        RECOVERED["marked"],
        live("ch,age,sex,n 1101,0,F,3 1011,1+,M,-2 1.10,2-3,,1 0111,,F,2 0110,,F,-1", FIRST),
        live("ch,plot,n 110,1,2 101,2,1", FIRST, categories="plot")
        | {"survival": {"always": "plot"}},
    ],
)
def test_written_histories_are_read_back(sections, read):
    settings, tables, _ = read(**sections)
    (sample,) = settings.samples_of(tables)
    rows, keys = as_histories(sample, settings.marks[sample.name])
    text = rows.to_csv(index=False).replace(" to ", "-").replace("\n", " ")
    again = read(**sections | {sample.name: {"file": text} | keys})[1][sample.name]
    pd.testing.assert_frame_equal(again, sample.table, check_like=True)


def test_each_release_of_an_m_array_is_written_as_an_animal(read):
    settings, tables, _ = read(**live("year,2002,2003,never 2001,1,2,4 2002,,3,5"))
    rows, _ = as_histories(*settings.samples_of(tables), settings.recaptures)
    assert rows.to_numpy().tolist() == [
        *[["010", 0, 5], ["011", 0, 3], ["100", 0, 4], ["101", 0, 2], ["110", 1, 1]]
    ]
