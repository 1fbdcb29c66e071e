"""States, routes and every design of marks in the state-space model, with no sampling."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import mlsel
from benchmarks import colonies
from mlsel.kinds.population.model.classes import Classes
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.states import StatedLifeCycle
from mlsel.kinds.population.model.truth import TrueProcess
from mlsel.kinds.recapture.readers.releases import NEVER
from mlsel.kinds.registry import read_study
from tests.support import ROOT, evaluated, fitted, keys_of, only_objective, outside

from .studies import check_gradient, herd, rows, somewhere

STATES = ["young", "breeder", "resting"]
ALLOWED = [["young", "breeder"], ["breeder", "resting"], ["resting", "breeder"]]
POPULATION = {
    "years": [2001, 2005],
    "ages": [0, 2],
    "last_age": "open",
    "areas": ["a", "b"],
    "states": STATES,
}
LETTERS = {
    "y": {"state": "young", "area": "a", "age": 0},
    "A": {"state": "breeder", "area": "a", "age": "2+"},
    "B": {"state": "breeder", "area": "b", "age": "2+"},
}
HISTORIES = rows(
    "ch,n y0A0B,3 y0000,20 y2000,4 0y0A2,2 AAB0A,5 A0A00,7 0BB20,3 00B0B,4 000A0,6 B0000,9"
)
MARKS = HISTORIES | {"first_year": 2001, "states": LETTERS, "live_dead": True}
MARKS |= {"unseen": ["young", "resting"]}


def colony(**sections):
    return (
        herd(
            counts=rows("year,area,total 2001,a,90 2001,b,50 2003,a,95 2005,b,60")
            | {"sex": "F", "state": "breeder"},
            population=POPULATION,
            reproduction={"kind": "birth_pulse", "births": 1.1, "states": ["breeder"]},
            survival={"always": "(age >= 1) + state + sex"},
            transitions={"allowed": ALLOWED, "always": "from + sex + time"},
            movement={"always": "from:to + (age >= 1)"},
            fecundity={"always": "age"},
        )
        | sections
    )


@pytest.mark.parametrize("open_last", [True, False])
def test_growth_and_stable_numbers_are_the_matrix_eigenpair(open_last):
    rng, allowed = np.random.default_rng(0), ~np.eye(3, dtype=bool)
    classes = Classes(np.arange(4.0).repeat(3), tuple(STATES), allowed)
    life = LifeCycle.birth_pulse(np.array([0.2, 0.9, 1.2, 0.8]), open_last)
    changes = np.moveaxis(rng.dirichlet(np.ones(3), (2, 12)), -1, 0)
    life = StatedLifeCycle.of(life, classes, np.array([0, 1, 0])).given(changes)
    survival, matrix = rng.uniform(0.5, 0.9, (2, 12)), np.zeros((2, 4, 3, 2, 4, 3))
    for sex, age, state, to in np.ndindex(2, 4, 3, 3):
        going = survival[sex, 3 * age + state] * changes[to, sex, 3 * age + state]
        matrix[sex, min(age + 1, 3), to, sex, age, state] += going * (age < 3 or open_last)
        young = going * [0.2, 0.9, 1.2, 0.8][age] * (to == 1) * (sex == 0)
        matrix[:, 0, 0, sex, age, state] += young / 2
    values, vectors = np.linalg.eig(matrix.reshape(24, 24))
    stable = vectors[:, values.real.argmax()].real
    assert life.growth(survival) == pytest.approx(values.real.max())
    assert life.stable(survival).ravel() == pytest.approx(stable / stable.sum(), abs=1e-9)


def test_animals_survive_change_state_move_and_then_breed():
    _, path, _ = somewhere(colony(process={"demographic": False}))
    year, expected = 2, np.zeros((2, 2, 3, 3))
    for area, sex, age, state, to, whither in np.ndindex(2, 2, 3, 3, 3, 2):
        before, after = (area, year, sex, 3 * age + state), 3 * age + to
        going = path.alive[before] * path.rates["survival"][before]
        going *= path.shares["transitions"][area, year, to, sex, before[-1]]
        going *= path.shares["movement"][area, year, whither, sex, after]
        expected[whither, sex, min(age + 1, 2), to] += going
        births = 1.1 * path.rates["fecundity"][whither, year, 0, after] * (to == 1) * (sex == 0)
        expected[whither, :, 0, 0] += going * births / 2
    assert path.alive[:, year + 1].ravel() == pytest.approx(expected.ravel())
    assert not path.shares["transitions"][:, :, 2, :, 0::3].any()  # the young never rest


def test_the_tape_has_the_gradient_of_every_source_with_states():
    check_gradient(
        colony(
            recaptures=MARKS,
            fidelity={},
            detection={"always": "seen_before + group"},
            births=rows("year,area,state,females,young 2002,a,breeder,20,25 2003,b,,30,20"),
            carcasses=rows("year,area,sex,age,n 2001,a,F,0,9 2001,a,F,2,5") | {"use_totals": True},
            standing_ages=rows("year,area,age,n 2002,b,0,9 2002,b,1,4 2002,b,2,15"),
            fates=rows("year,area,age,at_risk,deaths 2002,a,1+,30,4"),
            removals=rows("year,area,n 2002,a,10 2003,b,5"),
        ),
    )


@pytest.mark.parametrize(
    "calendar", [{}, {"intervals": [1, 2, 1, 1]}], ids=["yearly", "a year is skipped"]
)
def test_marks_have_the_same_likelihood_alone_and_in_a_population(calendar):
    formulas = {
        "survival": {"always": "I(age >= 1) + state"},
        "detection": {"always": "seen_before"},
        "fidelity": {},
    }
    routes = {"transitions": {"allowed": ALLOWED[:1]}, "movement": {"always": "1"}}
    marks = MARKS | {"unseen": "young"} | calendar
    if calendar:  # alone, animals change once in an interval, and here once in a year
        letters = {name: {"state": "young", "age": own["age"]} for name, own in LETTERS.items()}
        marks = HISTORIES | {"first_year": 2001, "states": letters, "live_dead": True} | calendar
        formulas["survival"], routes = {"always": "I(age >= 1)"}, {}
    _, alone = only_objective({"likelihood": "recapture", "recaptures": marks} | formulas | routes)
    params = np.cos(np.arange(len(alone.names)) + 1.0)
    population = POPULATION | {"years": [2001, 2006], "states": STATES[:2]}
    keys = colony(recaptures=marks, population=population, **formulas | routes)
    if calendar:
        keys |= {"transitions": {"allowed": [STATES[1::-1], STATES[:2]]}}
        keys["recaptures"] = {name: own for name, own in marks.items() if name != "states"} | {
            "data": HISTORIES["data"].assign(
                ch=HISTORIES["data"]["ch"].str.replace("[yAB]", "1", regex=True),
                age=np.where(HISTORIES["data"]["ch"].str.contains("y"), "0", "2+"),
                area="a",
            )
        }
    plan, formula = only_objective(keys)
    given = dict(zip(alone.names, params, strict=True))
    theirs = np.array([given.pop(name, 0.0) for name in formula.names])
    assert not given
    model = plan.likelihood.model
    typical = formula.typical_rows(0, theirs, TrueProcess())
    path = plan.likelihood.density.trajectory(
        typical, model.parameters.sds_of(np.ones(model.parameters.size))
    )
    (source,) = (own for own in model.sources if own.name == "recaptures")
    tallies = source.observed
    orders = (gammaln(tallies.sum(axis=1) + 1) - gammaln(tallies + 1).sum(axis=1)).sum()
    expected = evaluated(alone, params[None])[0][0]
    assert source.log_likelihood(path) - orders == pytest.approx(expected, abs=1e-7)


def test_survival_within_a_year_has_its_share_of_the_hunt():
    marks = rows("ch,age,n 110,1+,5 101,1+,3 100,1+,9") | {"first_year": 2002}
    marks["intervals"] = {"months": [6, 6]}
    hunt = rows("year,n 2002,60") | {"on": "09-01"}
    data, path, _ = somewhere(herd(recaptures=marks, removals=hunt))
    source, adults = data.sources[-1], path.alive[0, 1, :, 1:]
    seen = path.rates["detection"][0, 1, 0, 1]
    first_half = np.sqrt(path.rates["survival"][0, 1, :, 1:]) * path.spared[0, 1, :, 1:]
    assert path.spared[0, 1].max() < 0.95
    expected = seen * np.average(first_half, weights=adults)
    assert source.observe(path).shares[0, 0] == pytest.approx(expected)


def test_simulated_marks_keep_their_releases_and_are_possible():
    data, path, _ = somewhere(colony(recaptures=MARKS))
    (source,) = (own for own in data.sources if own.name == "recaptures")
    drawn = source.simulate(path, np.random.default_rng(0), total=50_000)
    living = drawn[(drawn["next_year"] != NEVER) & (drawn["found_dead"] == 0)]
    assert drawn["n"].sum() == 50_000 and set(living["state_found"]) == {"breeder"}
    assert set(living["area_found"]) == {"a", "b"} and drawn["found_dead"].any()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transitions": {"allowed": ALLOWED[:1]}}, "no animal can reach resting"),
        ({"transitions": {"allowed": [["young", "breder"]]}}, 'no state "breder"'),
        ({"counts": rows("year,area,total 2001,a,9") | {"state": "nesting"}}, 'no state "nesting"'),
        (
            {"counts": rows("year,area,total 2001,a,9") | {"state": "breeder", "ages": [0, 0]}},
            "none so young can reach",
        ),
        ({"recaptures": MARKS, "movement": None}, r"Add \[movement\]"),
        (
            {"recaptures": MARKS, "movement": {"allowed": [["b", "a"]]}},
            "left a .* next seen in b .* rules that out",
        ),
        ({"movement": {"always": "from", "rate": 0.1}}, "take the place of `rate`"),
        ({"fidelity": {}}, "live and dead encounters"),
    ],
)
def test_what_states_rule_out_is_refused(sections, message):
    keys = {name: own for name, own in colony(**sections).items() if own is not None}
    with pytest.raises(mlsel.InputError, match=message):
        read_study(keys).likelihood()


@pytest.mark.system
def test_simulated_colonies_give_back_their_rates_and_a_forecast_of_breeders(tmp_path):
    keys, truth = colonies.simulate(1)
    result = mlsel.run(keys, tmp_path / "run", jobs=1)
    for name, rates in (("transitions", {"pre-breeder": 0.35}), ("movement", {"east": 0.04})):
        table = result.tables[name].query("age == 2 and `from` != to and `from` in @rates")
        assert (abs(table["estimate"] - table["from"].map(rates)) < 4 * table["se"]).all()
    scenarios = {
        "population": {"years": [2017, 2020]},
        "run": {"folder": str(tmp_path / "run"), "stochastic": True, "state": "breeder"},
        "scenario": [{"name": "cull", "removals": {"rate": 1, "state": "pre-breeder"}}],
    }
    tables = mlsel.project(scenarios).tables
    sizes = tables["trajectories"].pivot(index="year", columns="scenario", values="total")
    assert sizes["baseline"][2017] == pytest.approx(2 * truth["breeders"][:, -1].sum(), rel=0.25)
    assert sizes["cull"][2020] < 0.8 * sizes["baseline"][2020]
    assert set(tables["structure"]["state"]) == set(colonies.STATES)


@pytest.mark.system
def test_the_cormorants_recruit_and_disperse_as_in_the_book(tmp_path):
    outside("data", "published", "cormorants")
    tables = fitted(keys_of(ROOT / "benchmarks" / "studies" / "cormorants.toml"), tmp_path).tables
    recruiting = tables["transitions"].query("area == 'V' and age == 2 and to == 'breeder'")
    assert recruiting["estimate"].iloc[0] == pytest.approx(0.283, abs=1.96 * 0.036)
    assert recruiting["estimate"].is_monotonic_decreasing
    staying = tables["movement"].query("year == 1991 and `from` == to")
    book = pd.Series([0.978, 0.827, 0.991], staying.query("age == 0").index)
    assert (abs(staying["estimate"] - book) < 0.01 + 2 * staying["se"])[book.index].all()
    assert staying.query("age == 2")["estimate"].mean() == pytest.approx(0.989, abs=0.005)
