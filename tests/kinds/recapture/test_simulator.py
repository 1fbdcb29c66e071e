"""`mlsel simulate` for marked animals alone."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import mlsel
from mlsel.api.simulations import simulated_keys, simulator_of, write_study
from mlsel.errors import InputError
from mlsel.kinds.registry import read_study
from tests.support import fitted


def marks(*histories, columns={}, **keys):  # noqa: B006
    rows = pd.DataFrame({"ch": histories, "n": 60} | columns)
    return {"data": rows, "first_year": 2001} | keys


PLAIN = ("11010", "10100", "01101", "00110")
NAMED = pd.DataFrame({"animal": range(90), "year": 2001 + np.arange(90) % 3})
RAIN = pd.DataFrame({"year": 2001 + np.arange(5), "rain": [0.5, -1.25, 1, 0, 2]})
SEEN, FOUND = {"detection:(Intercept)": 0.4}, {"reporting:(Intercept)": -0.5}
PLACES = {
    letter: {"state": state, "area": area, "age": age}
    for letter, state, area, age in zip(
        "1234", ["young", "young", "bred", "bred"], "snsn", ["0", "0", "1+", "1+"], strict=True
    )
}
# A study's sections; and the keys and coefficients of a truth, beside survival's intercept.
DESIGNS = {
    "traits": (
        {
            "recaptures": marks(
                *PLAIN, columns={"sex": [*"FMFM"], "mass": [1.5, 2, 3, 1], "n": [60, 60, 60, -60]}
            ),
            "covariates": RAIN,
            "survival": {"optional": ["sex", "mass", "rain"]},
            "detection": {"optional": ["rain", "seen_before"]},
        },
        {"formula": "mass + rain", "detection": {"formula": "seen_before"}},
        SEEN | {"mass": -0.3, "rain": 0.4, "detection:seen_before": 1},
    ),
    "uneven": ({"recaptures": marks(*PLAIN, intervals={"months": [2, 6, 18, 3]})}, {}, SEEN),
    "dates": (
        {
            "recaptures": marks(
                "112", "101", dates=["2001-03-01", "2001-09-01", "2002-11-01"], live_dead=True
            )
        },
        {},
        SEEN | FOUND,
    ),
    "pairs": (
        {"recaptures": marks("10101100", "00100010", live_dead=True), "fidelity": {}},
        {},
        SEEN | FOUND | {"fidelity:(Intercept)": 1.5},
    ),
    "states": (
        {"recaptures": marks("AB0A0", "B0BA0", "0A0BB", states=["B", "A"])},
        {"formula": "state"},
        SEEN | {"state[A]": -0.7, "transitions:(Intercept)": -1},
    ),
    "colonies": (
        {
            "recaptures": marks("10340", "20043", "03030", "04400", states=PLACES, unseen="young"),
            "transitions": {"allowed": [["young", "bred"]]},
        },
        {},
        SEEN | {"transitions:(Intercept)": 0, "movement:(Intercept)": -1.5},
    ),
    "joined": (
        {
            "recaptures": {"data": NAMED[::2].assign(year=2004), "marked": {"data": NAMED}},
            "recoveries": NAMED[::5].assign(year=2005),
        },
        {},
        SEEN | FOUND,
    ),
    "ringed": (
        {"recoveries": {"data": NAMED[::5].assign(year=2005), "marked": {"data": NAMED}}},
        {},
        FOUND,
    ),
    "two samples": (
        {
            "recaptures": pd.DataFrame(
                {"year": [2001, 2002], "released": 50, 2002: [9, 0], 2003: 7}
            ),
            "recoveries": marks("110000", "100000", "001001"),
        },
        {},
        SEEN | FOUND,
    ),
}


def stated(design):
    sections, keys, coefficients = DESIGNS[design]
    truth = {"formula": "1", "coefficients": {"(Intercept)": 0.8} | coefficients} | keys
    return {"likelihood": "recapture"} | sections, truth


@pytest.mark.parametrize("design", DESIGNS)
def test_written_data_are_the_simulated_releases(design, tmp_path):
    world = simulator_of(*stated(design))
    sizes = dict.fromkeys(world.sizes, 501)
    again = read_study(write_study(simulated_keys(world, 1, sizes), tmp_path))
    assert not [doubt for ledger in again.ledgers.values() for doubt in ledger.doubts]
    for name, drawn in world.tables(1, 0, sizes).items():
        assert drawn["n"][drawn["new"] != 0].sum() == 501
        read = again.tables[name]
        # Releases after the last search tell nothing, and are not simulated.
        read = read[read["year"] <= drawn["year"].max()].reset_index(drop=True)
        pd.testing.assert_frame_equal(read, drawn.assign(new=drawn["new"].abs()), check_like=True)
    assert simulator_of(tmp_path / "study.toml", stated(design)[1]).sizes == sizes


@pytest.mark.system
@pytest.mark.parametrize("design", DESIGNS)
def test_a_fit_finds_the_truth_and_states_it_again(design, tmp_path):
    keys, truth = stated(design)
    sizes = dict.fromkeys(simulator_of(keys, truth).sizes, 50_000)
    keys = mlsel.simulate(keys, truth, **sizes) | {"selection": {"criterion": "BIC"}}
    fitted(keys | {"survival": {"always": "state"}} if design == "states" else keys, tmp_path)
    found = simulator_of(tmp_path, None).keys.coefficients
    assert found == pytest.approx(truth["coefficients"], abs=0.12)


def test_losses_on_capture_keep_their_share():
    world = simulator_of(*stated("traits"))
    rows = world.tables(1, 0, {"recaptures": 20_000})["recaptures"]
    caught, kept = (rows.query(own)["n"].sum() for own in ("next_year == 2004", "year == 2004"))
    assert kept / caught == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("truth", "sizes", "said"),
    [
        ({}, {"carcasses": 9}, "no carcasses.*--recaptures 500"),
        ({}, {"recoveries": 9}, "Give their number as --recaptures"),
        ({}, {"recaptures": 0}, "1 or more"),
        ({}, {"recaptures": 10**7}, "1,000,000 at most"),
        ({"formula": "mass"}, {}, 'no "mass"'),
        ({"movement": {"formula": "to"}}, {}, r"no \[movement\]"),
        ({"coefficients": {"(Intercept)": 1}}, {}, "give a value for"),
    ],
)
def test_refusals(truth, sizes, said):
    keys, right = stated("pairs")
    with pytest.raises(InputError, match=said):
        mlsel.simulate(keys, right | truth, **sizes)


@pytest.mark.system
def test_power_grows_with_the_animals(tmp_path, cli):
    columns = {"sex": [*"FMFM"], "area": [*"nnss"], "mass": [1.5, 2.25, 3, 1]}
    keys = {
        "likelihood": "recapture",
        "recaptures": marks(*PLAIN, columns=columns),
        "survival": {"always": "mass", "optional": ["time", "group"], "time": ["1 break"]},
    }
    truth = {"formula": "sex + time + group", "time": "1 break", "breaks": [2003], "grouping": "AB"}
    effects = {"(Intercept)": 1, "sex[M]": 0.2, "time[period 2]": -0.5, "group[B]": 0.9}
    fitted(
        mlsel.simulate(keys, truth | {"coefficients": effects | SEEN}, recaptures=9000),
        tmp_path / "run",
    )
    done = cli("simulate", tmp_path / "run", "--out", tmp_path / "new", "--recaptures", 100)
    assert done.code == 0, done.err
    stated = tomllib.loads((tmp_path / "new" / "truth.toml").read_text())
    assert (stated["breaks"], stated["grouping"]) == ([2003], "AB")
    assert "truth" in pd.read_csv(tmp_path / "new" / "true_detection.csv")

    asked = ["--truth", tmp_path / "new" / "truth.toml", "--power", 6, "--recaptures", 10_000]
    done = cli(
        "simulate", tmp_path / "new" / "study.toml", *asked, "--out", tmp_path / "p", "--jobs", 1
    )
    assert done.code == 0, done.err
    table = pd.read_csv(tmp_path / "p" / "power.csv")
    assert [*table] == ["area", "mass", "recaptures", "replicates", "change", "detected", "width"]
    means = table.groupby("recaptures")[["change", "detected", "width"]].mean()
    assert means["change"].to_numpy() == pytest.approx(-0.1, abs=0.04)
    assert means["detected"][100] < 0.5 < means["detected"][10_000]
    assert means["width"][100] > 3 * means["width"][10_000]
