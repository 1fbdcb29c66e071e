"""Hunts, their seasons, their tallies and their formulas, with no sampling."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mlsel
from mlsel.api.simulations import simulated_keys, simulator_of, write_study
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.population.sources.removals import Kills
from mlsel.kinds.registry import read_study

from .studies import POPULATION, check_gradient, herd, rows, somewhere
from .test_surveys import HERD, WINTERS

BAG = rows("year,calves,cows,bulls 2001,10,8,20 2002,0,9,25 2003,12,2,18") | {"classes": HERD}
FATES = rows("year,sex,age,at_risk,deaths 2001,F,1+,40,9 2002,F,1+,35,6")
TWO_HUNTS = [
    BAG | {"name": "rifle", "during": ["10-01", "01-31"], "reported": {"estimate": 0.8, "se": 0.1}},
    rows("year,n 2001,9 2002,7 2003,11") | {"name": "subsistence", "during": "all year", "cv": 0.3},
]
CERTAIN = {"demographic": False}


def hunts(removals, **sections):
    return [own.hunt for own in read_study(herd(removals=removals, **sections)).likelihood().hunts]


def test_the_kill_is_that_of_a_year_lived_day_by_day():
    _, path, _ = somewhere(herd(removals=TWO_HUNTS, process=CERTAIN, **WINTERS))
    alive, killed, steps = path.alive[0, 0].copy(), np.zeros((2, 2, 3)), 12 * 3000
    natural, winter = -np.log(path.rates["survival"][0, 0]), path.rates["timing"][0, 0, 0]
    for day in (np.arange(steps) + 0.5) / steps:
        rifle = (122 <= day * 365.25 < 245) * 365.25 / 123
        hunting = path.hunting[0, 0] * np.array([rifle, 1])[:, None, None] / steps
        dying = natural * (winter * 3 if 6 <= day * 12 < 10 else (1 - winter) * 1.5) / steps
        killed, alive = killed + alive * hunting, alive * (1 - hunting.sum(axis=0) - dying)
    assert path.killed[0, 0] == pytest.approx(killed, rel=3e-4)
    assert path.alive[0, 1, :, 1] == pytest.approx(alive[:, 0], rel=3e-4)


def test_a_count_during_the_season_has_had_part_of_the_hunt():
    keys = herd(removals=BAG | {"during": "all year"}, process=CERTAIN)
    path = somewhere(keys)[1]
    whole = path.rates["survival"][0, 0] * np.exp(-path.hunting[0, 0, 0])
    assert path.at(np.array([0]), np.array([0.25])).alive[0] == pytest.approx(
        path.alive[0, 0] * whole**0.25
    )


def test_the_first_census_has_borne_the_fitted_hunt_of_bulls():
    bulls = rows("year,sex,age,n 2001,M,1+,30 2002,M,1+,30 2003,M,1+,30")
    even = dict.fromkeys(("start_sd", "year_sd", "curve_sd"), 0)
    path = somewhere(herd(removals=bulls, survival={}, process=even))[1]
    first, spared = path.alive[0, 0], np.exp(-path.hunting[0, :, 0, 1, 1].mean())
    # Both sexes' open classes fill from the class before, and drain as their survivors do.
    lasting = first[0, 2] / first[0, 1:].sum() * np.array([1, spared])
    assert first[:, 2] / first[:, 1] == pytest.approx(lasting / (1 - lasting))


def test_a_class_that_was_spared_has_no_hazard():
    hazards = somewhere(herd(removals=BAG))[1].hunting[0, :, 0]
    assert ((hazards[..., 0] > 0).T == [True, False, True]).all()
    assert (hazards[..., 1:] > 0).all()


def test_animals_of_no_class_are_shared_as_that_year_s_others_are():
    table = rows("year,sex,age,n 2001,F,1+,300 2001,M,1+,100 2001,,,400 2002,F,1+,5 2002,M,1+,50")
    (hunt,) = hunts(table)
    assert hunt.kill[0, 0] == pytest.approx([600, 200], rel=0.002)
    assert hunt.kill[0, 1] == pytest.approx([5, 50])
    assert (hunt.variance[0, 0] > hunt.variance[0, 1]).all()


@pytest.mark.parametrize(
    "removals",
    [
        rows("year,n 2001,40 2003,10") | {"reported": [0.5, 1, 0.125]},
        rows("year,n,reported 2001,40,0.5 2003,10,0.125"),
        rows("year,n,rate 2001,40,0.5 2003,10,0.125") | {"reported": "rate"},
        rows("year,n 2001,40 2003,40") | {"reported": 0.5},
        rows("year,hunt,n 2001,bow,30 2001,rifle,50 2003,Rifle,80"),
    ],
)
def test_the_kill_is_every_animal_killed(removals):
    (hunt,) = hunts(removals)
    assert hunt.kill.ravel() == pytest.approx([80, 0, 80])


def test_dates_give_each_hunt_its_season():
    table = "date,hunt,n 2001-09-01,bow,5 2002-09-21,bow,5 2002-01-10,late,4 2003-01-10,late,6"
    days = [np.multiply(hunt.window, 365.25) for hunt in hunts(rows(table))]
    assert np.ravel(days) == pytest.approx([92, 112, 223, 223])


def test_the_hazards_are_normal_about_their_formula():
    data, path, _ = somewhere(herd(removals=BAG, harvest={"always": "sex"}))
    kills = first_of(Kills, data.components)
    logs, sds = kills._log_hazards(path), path.sds
    means = (path.rates["harvest"][0, kills.times] * kills._weights[kills.tally]).sum(axis=(1, 2))
    own = sds["harvest_class_sd"] ** 2 + 1 / kills.observed + 0.05**2
    shared = sds["harvest_year_sd"] ** 2 * (kills.times[:, None] == kills.times)
    expected = stats.multivariate_normal(means, np.diag(own) + shared).logpdf(logs)
    assert kills._about_the_formula(logs, path) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1, 1e7])
def test_the_gradient_with_hunts_at_any_scale(scale):
    aged = " ".join(f"{y},{a},{round(scale * (9 - a))}" for y in (2001, 2003) for a in range(6))
    keys = herd(
        counts=rows(f"year,total 2001,{round(300 * scale)} 2004,{round(280 * scale)}"),
        removals=[*TWO_HUNTS, rows(f"year,age,n {aged}") | {"on": "08-01"}],
        harvest={"hunt": "rifle", "always": "sex"},
        fates=FATES | {"includes_removals": True},
        population=POPULATION | {"ages": [0, 5]},
    )
    check_gradient(keys, 1e-5, rel=1e-3)


@pytest.mark.parametrize("included", [True, False])
def test_collared_deaths_include_the_hunted_if_the_study_says_so(included):
    cows = rows("year,sex,age,at_risk,deaths 2001,F,1,40,9") | {"includes_removals": included}
    _, path, terms = somewhere(herd(removals=BAG, fates=cows, process={"overdispersion": False}))
    lives = path.rates["survival"][0, 0, 0, 1] * np.exp(-path.hunting[0, 0, 0, 0, 1] * included)
    assert terms["fates"] == pytest.approx(9 * np.log(1 - lives) + 31 * np.log(lives))


def test_collars_beside_a_harvest_draw_a_question():
    def asks(**keys):
        notes = read_study(herd(removals=BAG, fates=FATES | keys)).likelihood().notes
        return any("counts twice" in note for note in notes)

    assert asks()
    assert not asks(includes_removals=False)


@pytest.mark.parametrize(
    ("removals", "said"),
    [
        (rows("year,calves,cows,bulls,other 2001,1,2,3,9") | {"classes": HERD}, '"other" were not'),
        (rows("date,n 2001-10-05,9") | {"during": ["01-01", "02-15"]}, "outside the season"),
    ],
)
def test_a_doubtful_table_draws_a_caution(removals, said):
    assert said in " ".join(read_study(herd(removals=removals)).ledgers["removals"].cautions)


@pytest.mark.parametrize(("before", "doubted"), [(22, False), (41, True)])
def test_a_year_with_no_row_is_named_and_a_doubled_neighbour_is_doubted(before, doubted):
    removals = rows(f"year,n 2001,20 2002,{before} 2004,19 2005,21")
    keys = herd(removals=removals, population=POPULATION | {"years": [2001, 2006]})
    ledger = read_study(keys).ledgers["removals"]
    assert "It lists no animal in 2003" in " ".join(ledger.notes)
    assert ("If some rows of 2002 are of 2003" in " ".join(ledger.cautions)) == doubted


def test_a_class_may_be_of_unknown_age_and_sex():
    table = rows("year,calves,cows,bulls,other 2001,1,2,3,9 ,,,,")
    table |= {"classes": HERD | {"other": {}}}
    study = read_study(herd(removals=table))
    assert study.likelihood().hunts[0].hunt.kill.sum() == pytest.approx(15)
    assert not study.ledgers["removals"].cautions


def test_a_closed_year_may_have_no_effort():
    keys = herd(harvest={"always": "log(effort)"}, effort=rows("year,effort 2001,5 2002,0 2003,9"))
    assert np.isfinite(
        sum(somewhere(keys | {"removals": rows("year,n 2001,9 2003,8")})[2].values())
    )
    with pytest.raises(mlsel.InputError, match="effort is 0"):
        somewhere(keys | {"removals": BAG})


def test_the_units_of_an_index_change_nothing():
    def sizes(unit):
        index = rows(f"year,total 2001,{8 * unit} 2002,{9 * unit} 2004,{7 * unit}")
        keys = herd(counts=index | {"detection": "fit"}, removals=BAG, fates=FATES)
        return somewhere(keys)[1].total

    assert sizes(1) == pytest.approx(sizes(25_000), rel=1e-9)


def test_a_simulated_harvest_is_read_back_with_its_seasons_and_shares(tmp_path):
    keys = herd(removals=[TWO_HUNTS[0] | {"reported": [0.5, 0.8, 1]}, TWO_HUNTS[1]])
    truth = {"formula": "1", "coefficients": {"log size[all]": 6.5, "(Intercept)": 2.0}}
    world = simulator_of(keys, truth | {"count_sd": {"total": 0.1}})
    again = read_study(write_study(simulated_keys(world, 1, {}), tmp_path)).likelihood()
    for read, given in zip(again.hunts, world.study.likelihood().hunts, strict=True):
        assert read.hunt.window == pytest.approx(given.hunt.window)
        assert read.hunt.kill == pytest.approx(given.hunt.kill)


def test_a_stored_run_keeps_its_exact_removals():
    study = replace(read_study(herd(removals=BAG)), planned_in=3)
    data = study.likelihood()
    parameters, start = data.model.parameters, first_guess(data.density, data.link)
    path = data.density.trajectory(parameters.rows_of(start), parameters.sds_of(start))
    assert path.removed.sum(axis=(2, 3)).ravel() == pytest.approx([38, 34, 32], rel=1e-3)


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"removals": BAG | {"on": "10-01", "during": "all year"}}, "not both"),
        ({"removals": BAG | {"during": ["05-01", "07-01"]}}, "runs across the census day"),
        ({"removals": BAG | {"reported": [0.5, 0.5]}}, "each of the 3 survival years"),
        ({"removals": rows("year,n,reported 2001,4,80")}, "Write 80% as 0.8"),
        ({"removals": rows("year,n,cv 2001,4,10")}, "Write 10% as 0.1"),
        ({"removals": rows("year,calves,cows,bulls 2001,1,,3") | {"classes": HERD}}, "no tally"),
        ({"removals": TWO_HUNTS, "harvest": {}}, "hunt"),
        ({"harvest": {}}, r"\[harvest\] needs \[removals\]"),
    ],
)
def test_a_harvest_that_cannot_be_meant_is_refused(sections, said):
    with pytest.raises(mlsel.InputError, match=said):
        read_study(herd(**sections)).likelihood()


@pytest.mark.parametrize(
    "removals",
    [
        rows("year,n 2001,40") | {"cv": 0.25},
        rows("year,n,cv 2001,40,0.25"),
        rows("year,n,se 2001,40,10"),
    ],
)
def test_a_stated_error_widens_the_kill(removals):
    (hunt,) = hunts(removals)
    assert hunt.variance[0, 0] == pytest.approx(np.log1p(0.25**2) + 0.05**2)


@pytest.mark.parametrize(("name", "number"), [("rifle", 0), ("subsistence", 1)])
def test_the_formulas_are_of_the_hunt_that_is_named(name, number):
    data = read_study(herd(removals=TWO_HUNTS, harvest={"hunt": name})).likelihood()
    assert first_of(Kills, data.components).formula_of == number
