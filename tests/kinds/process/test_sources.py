"""Carcass totals, fates, standing ages, births and removals, in one model."""

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.worlds import World, simulate
from mlsel import InputError
from mlsel.api.simulations import simulated_keys, write_study
from mlsel.kinds.population.analyses.simulate.simulator import Simulator
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.registry import read_study
from mlsel.selection.plan import Plan
from tests.support import ROOT, example, fitted, keys_of, one_model, outside

from .studies import rows
from .test_references import NO_VARIATION, changed, distances

AGES = "0 + age + I(age^2) + I(age^3) + I(1/age) + sex + age:sex"
DATA = ROOT / "data" / "integrated_otters"
SOURCES = ("carcasses", "effort", "counts", "fates", "standing_ages", "births", "removals")
TRUE_MODEL = one_model(f"{AGES} + time * group", "1 break", [2006], "AABB")


def otters(*sources, **sections):
    """The example with these sources alone, and one model."""
    keys = example("integrated_otters", survival=one_model(AGES))
    return {k: v for k, v in keys.items() if k in sources or k not in SOURCES} | sections


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = otters(*SOURCES, survival=TRUE_MODEL)
    return mlsel.run(keys, tmp_path_factory.mktemp("sources") / "run", jobs=1)


@pytest.fixture(scope="module")
def awkward():
    """Every source, with ranges, blanks and months."""
    dead = pd.read_csv(DATA / "carcasses.csv")
    keys = otters(
        "counts",
        carcasses={
            "data": dead.assign(age=dead["age"].mask(dead.index % 5 == 0)),
            "use_totals": True,
            "min_age": 2,
            "recovery": "1 + age / 10",
        },
        effort=rows(
            "year,effort 2001,0 " + " ".join(f"{y},{y % 3 + 1}" for y in range(2002, 2011))
        ),
        fates=rows(
            "entry,exit,fate,area,sex,age 2002-03-01,2005-06-20,dead,1,F,4 2001-01-01,2009-12-31,"
            "alive,2,M,2-5 2007-08-01,2008-02-03,dead,4,,9+ 2003-01-01,2003-11-30,alive,3,F,"
        ),
        standing_ages=rows(
            "year,area,sex,age,n 2001,1,F,1,4 2001,1,F,3-6,9 2011,2,,2,3 2011,2,,10+,2 2005,4,M,7,5"
        )
        | {"selectivity": "age^0.3", "fit_selectivity": [[1, 2]]},
        births=rows("year,area,age,females,young 2003,2,5,20,12 ,1,2-8,30,21 2010,,,44,50"),
        removals=rows("year,area,sex,age,n 2001,1,F,3,4 2001,1,,,30 2004,3,M,2-9,25 2010,4,F,5+,9"),
    )
    study = read_study(changed(keys, reproduction={"births": "0.5 + age / 40"}))
    return study, study.likelihood()


def test_removals_take_each_sex_s_number_from_the_recorded_ages():
    removals = rows("year,area,sex,age,n 2003,2,M,4,6 2003,2,F,9,11 2004,1,,5,20")
    data = read_study(otters("counts", removals=removals)).likelihood()
    parameters, start = data.model.parameters, first_guess(data.density, data.link)
    taken = data.density.trajectory(parameters.rows_of(start), parameters.sds_of(start)).removed
    assert (taken[1, 2] > 0).tolist() == [[age == own for age in range(1, 21)] for own in (9, 4)]
    assert data.model.removals.numbers.sum(axis=(0, 1)) == pytest.approx([11, 6, 20])


@pytest.mark.parametrize("months", [False, True])
def test_fates_alone_with_no_variation_are_the_known_fate_kind(tmp_path, months):
    table = pd.read_csv(DATA / "fates.csv").drop(columns="area")
    formula, known = "age + sex + time", {"age": [1, 8]}
    if months:  # the kinds' links then act on different intervals, so the model is saturated
        table, formula, known = (
            table.assign(month=1 + table.index % 12).drop(columns="age"),
            "sex",
            {},
        )
        table["n"] *= np.where(table["died"], 1, 12)
    survival = one_model(formula, None if months else "linear")
    theirs = fitted(
        {
            "likelihood": "known_fate",
            "fates": {"data": table},
            "survival": survival,
            "predict": known,
        },
        tmp_path / "a",
    )
    keys = otters(fates={"data": table}, survival=survival, process=NO_VARIATION)
    ours = fitted(changed(keys, population={"areas": None}), tmp_path / "b")
    both = theirs.survival.merge(ours.survival, on=["year", "sex", *known])
    assert len(both) == (400 if months else 40)
    assert ((both["estimate_y"] - both["estimate_x"]).abs() / both["se_x"]).max() < 0.02
    assert both["se_y"].to_numpy() == pytest.approx(both["se_x"], rel=0.02)
    assert ours.models["loglik"][0] == pytest.approx(theirs.models["loglik"][0], abs=0.02)
    assert ours.models["k"][0] == theirs.models["k"][0]


@pytest.mark.system
def test_the_example_recovers_natural_survival_and_the_births(run):
    truth, typical = pd.read_csv(DATA / "true_typical_stages.csv"), run.tables["typical_stages"]
    assert truth["truth"].between(typical["lower"], typical["upper"]).mean() > 0.9
    level = run.tables["process"].set_index("source").loc["births_level"]
    assert level["lower"] < 0.85 < level["upper"] < 1
    assert "failed" not in set(run.tables["checks"]["result"])
    sources = run.tables["sources"].set_index("source")
    assert sources["observations"]["fates"] == pd.read_csv(DATA / "fates.csv")["n"].sum()
    errors = (
        run.tables["sources_left_out"].query("rate == 'survival'").groupby("left_out")["se"].mean()
    )
    assert len(errors) == 7
    assert errors.idxmin() == "none"


@pytest.mark.system
def test_with_births_the_schedule_is_only_a_shape(run, tmp_path):
    keys = changed(otters(*SOURCES, survival=TRUE_MODEL), reproduction={"births": 0.2})
    ours, theirs = fitted(keys, tmp_path).stages, run.stages
    assert ((ours["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max() < 0.1


def agreement(keys, folder):
    checks = fitted(keys, folder)._presenter.results.of_sources.checks()
    return checks[-1]


@pytest.mark.system
def test_a_search_that_doubled_unsaid_is_a_conflict(tmp_path):
    check = agreement(otters("carcasses", "counts", survival=TRUE_MODEL), tmp_path)
    assert check.result == "failed"
    assert "later years, the carcasses found are more" in check.detail


@pytest.mark.system
def test_collared_animals_that_survive_better_are_a_conflict(tmp_path):
    keys, _ = simulate(World(sizes=(900, 1200), sources=("fates",), collar_effect=1), 1)
    check = agreement(keys | {"survival": one_model(AGES)}, tmp_path)
    assert "followed animals die less often" in check.detail


@pytest.fixture(scope="module")
def million():
    keys, truth = simulate(World(sizes=(600_000,), found=1, bump=0.5, sources=("fates",)), 1)
    assert keys["carcasses"]["data"]["n"].sum() > 1_000_000
    return keys | {"survival": one_model(AGES)}, truth


@pytest.mark.system
def test_years_that_stand_in_for_an_intercept_get_a_caution(million, tmp_path):
    process = {"curve_sd": 0, "year_sd": 0.5, "year_correlation": 0.6, "method": "approximate"}
    cautions = fitted(million[0] | {"process": process}, tmp_path).cautions
    assert "is not typical" in " ".join(cautions)


@pytest.mark.system
def test_a_million_carcasses_with_a_wrong_formula_do_not_drown_the_fates(million, tmp_path):
    keys, truth = million
    result = fitted(keys, tmp_path)
    typical = result._analysis.averaged["typical_growth"]
    assert pd.Series(truth["typical_growth"]).between(typical["lower"], typical["upper"]).all()


@pytest.mark.system
def test_half_the_whales_and_the_totals_predict_the_other_half(tmp_path):
    years = pd.read_csv(outside("data", "killer_whales", "whale_years.csv"))
    followed = years["animal"].isin(sorted(set(years["animal"]))[::2])
    keys = keys_of(
        outside("studies", "killer_whales.toml"), process={}, fates={"data": years[followed]}
    )
    result = fitted(changed(keys, carcasses={"use_totals": True}), tmp_path)
    assert (distances(result, years[~followed], ["sex", "stage"]).abs() < 2).all()


@pytest.mark.parametrize(
    ("sources", "fixed"),
    [
        (["births"], False),
        (["standing_ages", "births"], False),
        (["carcasses", "effort"], False),
        (["fates"], True),
        (["carcasses", "effort", "standing_ages"], True),
        (["counts", "removals", "standing_ages"], True),
    ],
)
@pytest.mark.system
def test_any_mix_runs_and_one_that_fixes_no_level_says_so(tmp_path, sources, fixed):
    keys = otters(*sources)
    assert fixed != any("cannot fix the level" in note for note in Plan.of(read_study(keys)).notes)
    tables = fitted(keys, tmp_path).tables
    assert tables["typical_stages"]["estimate"].notna().any() == fixed


@pytest.mark.system
def test_totals_need_no_age(tmp_path):
    found = pd.read_csv(DATA / "carcasses.csv").groupby(["year", "area"], as_index=False)["n"].sum()
    keys = otters("effort", "counts", carcasses={"data": found, "use_totals": True})
    table = fitted(keys | {"survival": one_model("1")}, tmp_path).tables["fitted_totals"]
    assert table["observed"].sum() == found["n"].sum()
    assert table["expected"].sum() == pytest.approx(found["n"].sum(), rel=0.05)


def test_years_with_no_carcass_are_doubted():
    dead = pd.read_csv(DATA / "carcasses.csv").query("year > 2002 or area != 3")
    keys = otters("counts", carcasses={"data": dead, "use_totals": True})
    assert (
        "No carcass was found in 2001 to 2002 in area 3" in read_study(keys).likelihood().notes[0]
    )


@pytest.mark.parametrize("name", ["carcasses", "fates", "standing_ages", "births", "removals"])
def test_without_process_each_is_refused(name):
    with pytest.raises(InputError, match=r"Add a line that says \[process\]"):
        read_study(otters("counts", name, process=None))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (otters("counts", "effort"), "Add use_totals = true"),
        (otters("carcasses", effort=rows("year,effort 2001,-1")), "negative"),
        (otters(births=rows("age,females,young 2,5,1")), "females of age 2 have young"),
        (otters(births=rows("year,females,young 2002,0,1")), "young but no female"),
        (
            otters(fates=rows("interval,area,died 1,1,0")),
            "first_year = 2001 and intervals_per_year",
        ),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        read_study(keys).likelihood()


def fates_of(text, year_starts=None, **keys):
    study = changed(
        otters(fates=rows(text) | keys), population={"areas": None, "year_starts": year_starts}
    )
    table = read_study(study).tables["fates"]
    return table[["year", "youngest", "oldest", "at_risk", "deaths"]].to_numpy().tolist()


def test_ages_advance_with_the_census_years():
    dated = fates_of("entry,exit,fate,age 2002-03-01,2003-06-10,dead,3-5", "05-01")
    assert dated == [[2001, 3, 5, 2, 0], [2002, 4, 6, 12, 0], [2003, 5, 7, 2, 1]]
    yearly = [[2001, 19, 19, 1, 0], [2002, 20, 20, 1, 0], [2004, 20, 20, 1, 1]]
    for second, third in (("20", "22"), ("19", "19"), ("", "")):
        text = f"animal,year,age,died a,2001,19,0 a,2002,{second},0 a,2004,{third},1"
        assert fates_of(text) == yearly
    numbered = fates_of("ch,age 10101011,2", first_year=2009, intervals_per_year=2)
    assert numbered == [[2009, 2, 2, 2, 0], [2010, 3, 3, 2, 1]]


def test_fates_outside_the_study_are_accounted_for():
    keys = otters(fates=rows("entry,exit,fate,age,area 2009-01-01,2011-12-20,dead,4,1"))
    ledger = read_study(keys).ledgers["fates"]
    assert ledger.holds == "0 deaths in 2 animal-years"
    assert any("1 death in 1 animal-year" in note for note in ledger.notes)


def test_simulated_sources_are_read_back_as_they_were_drawn(awkward, tmp_path):
    study, data = awkward
    names = data.objective(
        data.search.space.structure(0), np.zeros((1, 4), int), np.zeros((1, 0), int)
    ).names
    rates = dict.fromkeys(names, 0.0) | {
        "age": 0.77,
        "I(age^2)": -0.09,
        "I(age^3)": 0.0028,
        "I(1/age)": 1.1,
    }
    truth = {
        "formula": AGES,
        "count_sd": {"independents": 0.1, "pups": 0.2},
        "extra_sd": {"totals": 0.1},
    }
    world = Simulator.stated(study, truth | {"coefficients": rates | dict.fromkeys(names[:4], 6.0)})
    sizes = {"fates": 300, "standing_ages": 77, "births": 500}
    again = read_study(write_study(simulated_keys(world, 1, sizes), tmp_path))
    for name, drawn in world.tables(1, 0, sizes).items():
        if name != "counts":
            ordered = [
                own.sort_values(list(drawn), ignore_index=True)[list(drawn)]
                for own in (drawn, again.tables[name])
            ]
            pd.testing.assert_frame_equal(*ordered, check_dtype=False)
    assert {
        own.name: own.n_observations for own in again.likelihood().sources if own.name in sizes
    } == sizes
    then, now = (
        own.tables["removals"].groupby(["year", "area", "sex"])["n"].sum() for own in (study, again)
    )
    assert now.equals(then)


@pytest.mark.system
def test_power_compares_collars_with_teeth(run, tmp_path, cli):
    more = ["--fates", 6000, "--carcasses", 700]
    done = cli("simulate", run.folder, "--power", 2, *more, "--out", tmp_path / "p", "--jobs", 1)
    assert done.code == 0, done.err
    table = pd.read_csv(tmp_path / "p" / "power.csv")
    widths = table.groupby(["carcasses", "fates"], sort=False)["width"].mean()
    assert len(widths) == 3
    assert widths.idxmin()[1] == 6000


@pytest.mark.system
def test_init_takes_every_table(tmp_path, cli):
    assert (
        cli(
            "init", *(DATA / f"{name}.csv" for name in SOURCES[::-1]), "--out", tmp_path / "s.toml"
        ).code
        == 0
    )
    draft = (tmp_path / "s.toml").read_text()
    assert 'includes_removals = "..."' in draft
    (tmp_path / "s.toml").write_text(draft.replace('removals = "..."', "removals = false"))
    ours, theirs = read_study(tmp_path / "s.toml"), read_study(otters(*SOURCES))
    assert ours.settings.use_totals
    assert ours.settings.population.years == (2001, 2011)
    assert {k: own.holds for k, own in ours.ledgers.items()} == {
        k: own.holds for k, own in theirs.ledgers.items()
    }
