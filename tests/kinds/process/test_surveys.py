"""Dates, classes, compositions, outside estimates and chance by class, with no sampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsel
from mlsel.api.simulations import write_study
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.population.model.chance import Shocks, WholeAnimals
from mlsel.kinds.population.model.projection import census_of, project
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.population.posterior.guides import GuidedShocks
from mlsel.kinds.registry import read_study

from .studies import HERD_COUNTS, POPULATION, check_gradient, herd, rows, somewhere

HERD = {
    "calves": {"ages": 0},
    "cows": {"sex": "F", "ages": "1+"},
    "bulls": {"sex": "M", "ages": "1+"},
}
WINTERS = {"timing": {}, "seasons": {"winter": [12, 3], "rest": [4, 11]}}


def cleaned(name, **sections):
    return read_study(herd(**sections)).tables[name]


EVERYTHING = herd(
    counts=[
        rows("date,total 2002-02-15,250 2004-02-10,240") | {"name": "aerial"},
        rows("year,calves,cows,bulls 2001,30,60,20 2003,28,55,22")
        | {"classes": HERD, "on": "09-01", "detection": "fit", "name": "ground / road"},
        rows("year,total 2002,150") | {"minimum": True},
    ],
    composition=rows(
        "survey,date,calves,cows,bulls,adults july,2001-07-01,30,50,20,5 july,2002-07-02,33,52,,0 "
        "march,2002-03-01,20,55,18,3 march,2003-03-03,15,50,20,0"
    )
    | {"classes": HERD | {"adults": {"ages": "1+"}}},
    estimates=rows(
        "quantity,year,sex,ages,estimate,se survival,2001,F,1+,0.85,0.08 survival,2002,F,1+,1,0 "
        "survival,,M,,0.7,0.1 fecundity,2002,,,0.6,0.1 growth,2003,,,1.02,0.05 "
        "ratio,2003,,,0.4,0.05 abundance,2003,F,1+,120,15 abundance,,,,300,60"
    )
    | {"classes": HERD, "of": "calves", "to": "cows"},
    fates=[
        rows("year,month,sex,age,at_risk,deaths 2001,7,F,1+,30,0 2002,1,F,1+,30,2 2002,2,F,1+,28,1")
        | {"columns": {"month": "month"}},
        rows("year,sex,age,at_risk,deaths 2002,M,0,20,9") | {"name": "calves"},
    ],
    **WINTERS,
)


@pytest.mark.parametrize(
    ("counts", "placed"),
    [
        (rows("date,total 2002-02-15,9 2002-09-09,9"), [(2002, -106), (2002, 100)]),
        (rows("date,total 2002-05-25,9 2003-06-12,9"), [(2002, 0), (2003, 0)]),
        (rows("date,total 2001-11-28,9 2002-12-04,9"), [(2002, -185), (2003, -179)]),
        (rows("year,total 2002,9 2003,9") | {"on": "05-25"}, [(2002, -7), (2003, -7)]),
        (rows("2002,2003 9,9") | {"on": "01-15"}, [(2002, -137), (2003, -137)]),
        (rows("year,month,total 2002,7,9 2004,7,9"), [(2002, 45), (2004, 0)]),
    ],
    ids=["two seasons", "at the census", "half a year off", "on", "a matrix", "past the last"],
)
def test_a_count_is_placed_by_its_date(counts, placed):
    if placed[0][0] == placed[1][0]:
        with pytest.raises(mlsel.InputError, match="named in a column `survey`"):
            cleaned("counts", counts=counts)
        counts = [{"data": counts["data"][i : i + 1]} for i in (0, 1)]
    tables = read_study(herd(counts=counts)).tables.values()
    table = pd.concat(tables).reindex(columns=["year", "day"], fill_value=0)
    assert list(table.itertuples(index=False, name=None)) == placed


def test_without_process_a_far_count_draws_a_caution():
    keys = herd(counts=rows("date,total 2001-09-15,90 2002-09-15,95"))
    del keys["process"]
    assert "3.5 months from the census" in read_study(keys).ledgers["counts"].cautions[0]


def test_a_ratio_for_each_100_draws_a_caution():
    ratio = rows("quantity,year,estimate,se ratio,2002,55,5")
    study = read_study(herd(estimates=ratio | {"classes": HERD, "of": "calves", "to": "cows"}))
    assert "as 0.55" in study.ledgers["estimates"].cautions[0]


def test_dated_young_belong_to_the_nearest_census():
    births = rows("date,females,young 2002-05-28,10,5 2003-06-03,10,6")
    assert cleaned("births", births=births)["year"].tolist() == [2001, 2002]


def test_the_population_on_a_date_has_had_its_seasons_hazard():
    _, path, _ = somewhere(herd(**WINTERS, process={"demographic": False}))
    winter = path.rates["timing"][0, 1, 0]
    assert not np.allclose(winter, 4 / 12, atol=0.01)
    # 1 February follows six months of the rest, and two of the winter.
    expected = path.alive[0, 1] * path.rates["survival"][0, 1] ** (
        (1 - winter) * 6 / 8 + winter / 2
    )
    assert path.at(np.array([0]), np.array([1 + 8 / 12])).alive[0] == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["birth_pulse", "birth_flow"])
def test_the_eve_of_a_census_has_its_shock(kind):
    births = {"kind": kind, "first_age": 1, "births": 0.9}
    births |= {"weaning": 0.7} if kind == "birth_flow" else {}
    _, path, _ = somewhere(herd(reproduction=births))
    eve = path.at(np.array([0]), np.array([2 - 1e-9])).total[0]
    unborn = path.alive[0, 2, :, 0].sum() * (kind == "birth_pulse")
    assert abs(path.total[0, 2] / path.projected[0, 1] - 1) > 1e-3
    assert eve == pytest.approx(path.total[0, 2] - unborn)


def test_a_composition_is_dirichlet_multinomial_over_its_own_classes():
    table = rows("year,calves,cows,bulls 2001,30,50,20 2003,25,60,") | {"classes": HERD}
    _, path, terms = somewhere(herd(composition=table))
    alive, weight = path.alive[0], path.sds["composition"].item() ** -2
    animals = np.column_stack(
        [alive[..., 0].sum(1), alive[:, 0, 1:].sum(1), alive[:, 1, 1:].sum(1)]
    )
    expected = sum(
        stats.dirichlet_multinomial.logpmf(seen, weight * own / own.sum(), sum(seen))
        for seen, own in (([30, 50, 20], animals[0]), ([25, 60], animals[2, :2]))
    )
    assert terms["composition"] == pytest.approx(expected)


def test_an_estimate_of_survival_is_the_sample_that_it_came_from():
    """Nine of ten lived in one year. In the next all did, and they are taken to be ten too."""
    estimates = rows(
        f"quantity,year,sex,ages,estimate,se survival,2001,F,1+,0.9,{0.009**0.5} "
        "survival,2002,F,1+,1,0"
    )
    fates = rows("year,sex,age,at_risk,deaths 2001,F,1+,10,1 2002,F,1+,10,0")
    keys = herd(estimates=estimates, fates=fates, process={"overdispersion": False})
    terms = somewhere(keys)[2]
    assert terms["survival_estimates"] == pytest.approx(terms["fates"])
    assert "taken to come from 10 animals" in read_study(keys).ledgers["estimates"].cautions[0]


def test_each_estimate_is_of_its_quantity():
    data, path, _ = somewhere(EVERYTHING)
    value = {s.name: s.value(path) for s in data.sources if s.name.endswith("_estimates")}
    alive, males = path.alive[0], path.alive[0, :-1, 1]
    yearly = (males * path.rates["survival"][0, :, 1]).sum(axis=1) / males.sum(axis=1)
    assert value["survival_estimates"][2] == pytest.approx(yearly.mean())
    assert value["fecundity_estimates"] == pytest.approx(0.7 * path.rates["fecundity"][0, 1, 0, 1])
    assert value["growth_estimates"] == pytest.approx(path.total[0, 3] / path.total[0, 2])
    assert value["ratio_estimates"] == pytest.approx(alive[2, :, 0].sum() / alive[2, 0, 1:].sum())
    assert value["abundance_estimates"] == pytest.approx(path.total.mean())
    assert "estimates: females aged 1 to 2" in data.counts.names
    assert data.process.births_cv == 10


def test_a_minimum_count_only_bounds_the_population():
    def term(count):
        bound = rows(f"year,total 2003,{count}") | {"minimum": True}
        return somewhere(herd(counts=[HERD_COUNTS, bound]))[2]["minimum_counts"]

    size = somewhere(herd())[1].total[0, 2]
    assert [term(0), term(10), term(round(0.8 * size))] == pytest.approx([0, 0, 0], abs=1e-4)
    assert term(round(1.2 * size)) < -8


def test_minimum_counts_alone_are_named_as_unused():
    fates = rows("year,age,at_risk,deaths 2001,1+,50,5")
    data = read_study(herd(counts=HERD_COUNTS | {"minimum": True}, fates=fates)).likelihood()
    assert any("minimum counts were not used" in note for note in data.notes)


@pytest.mark.parametrize("beside", [[], [HERD_COUNTS]], ids=["alone", "beside a count"])
def test_an_index_gives_the_same_density_in_any_units(beside):
    def density(unit):
        index = pd.DataFrame({"year": [2001, 2002, 2003], "total": np.array([5, 7, 4]) * unit})
        _, path, terms = somewhere(herd(counts=[*beside, {"data": index, "detection": "fit"}]))
        return sum(terms.values()) + 3 * np.log(unit), *(path.total / path.total[0, 0]).ravel()

    assert density(1e-3) == pytest.approx(density(1e5))


@pytest.mark.parametrize(
    "given", [[0.5, 0.8, 0.9], rows("year,age,survival ,0,0.5 ,1,0.8 ,2+,0.9")["data"]]
)
def test_given_survival_is_not_fitted(given):
    _, path, _ = somewhere(herd(survival={"given": given}))
    assert path.rates["survival"] == pytest.approx(np.broadcast_to([0.5, 0.8, 0.9], (1, 3, 2, 3)))
    departed = somewhere(herd(survival={"given": given, "always": "1"}))[1].rates["survival"]
    shift = np.log(departed / (1 - departed) / np.array([1, 4, 9]))
    assert np.ptp(shift, axis=(2, 3)).max() < 1e-9 < abs(shift).min()


def test_each_groups_shock_has_the_mean_and_variance_of_whole_animals():
    data, path, _ = somewhere(EVERYTHING)
    model, count, rng = data.model, 40_000, np.random.default_rng(1)

    class Drawn(Shocks):
        groups = model.shocked_apart

        def shock(self, number, projected, log_variance):
            return rng.normal(0, np.sqrt(log_variance))

    start = census_of(np.full((count, 1, 2, 3), 15))
    rates = {name: path.rates[name][:, 0] for name in ("survival", "fecundity")}
    shocked, whole = (
        Drawn().by_group(
            next(project(model.processes, start, range(1), lambda *_: rates, c)).end.alive
        )
        for c in (Drawn(), WholeAnimals(rng=rng))
    )
    assert len(model.shocked_apart) == 4
    assert (abs(shocked.mean(0) - whole.mean(0)) < 4 * whole.std(0) * np.sqrt(2 / count)).all()
    assert shocked.var(axis=0) == pytest.approx(whole.var(axis=0), rel=4 * np.sqrt(6 / count))


def test_steering_the_shocks_leaves_their_prior_as_it_is():
    """The density of the coordinates is that of standard normals, times the Jacobian."""
    data = read_study(EVERYTHING).likelihood()
    model, parameters = data.model, data.model.parameters
    vector, places = first_guess(data.density, data.link), parameters.at["shock"]

    def standardised(coordinates):
        given, found = parameters.rows_of(vector), []
        given[0, places] = coordinates

        class Noted(GuidedShocks):
            def _steered(self, number, places, projected, log_variance):
                shock = super()._steered(number, places, projected, log_variance)
                found.append((shock / np.sqrt(log_variance)).ravel())
                return shock

        model.trajectory(
            given, chance := Noted(model, data.density.guides, given, parameters.sds_of(vector))
        )
        return np.concatenate(found), chance.log_density

    coordinates = np.cos(np.arange(places.stop - places.start))
    shocks, density = standardised(coordinates)
    steps = 1e-6 * np.eye(len(coordinates))
    jacobian = [(standardised(coordinates + step)[0] - shocks) / 1e-6 for step in steps]
    assert not np.allclose(shocks, coordinates, atol=0.1)
    assert density == pytest.approx(np.linalg.slogdet(jacobian)[1] - shocks @ shocks / 2, abs=1e-3)


def test_the_tape_has_the_gradient_of_every_survey():
    check_gradient(EVERYTHING)


@pytest.mark.system
def test_simulated_surveys_are_read_back_as_they_were_drawn(tmp_path):
    from mlsel.api.simulations import simulated_keys, simulator_of

    names = ["log size[all]", "log detection[ground / road]", "timing[rest]:(Intercept)"]
    truth = {
        "formula": "1",
        "coefficients": dict(zip([*names, "(Intercept)"], [5.7, -1, 0, 1.2], strict=True)),
        "count_sd": dict.fromkeys(read_study(EVERYTHING).likelihood().counts.names[3:7], 0.1),
    }
    world = simulator_of(EVERYTHING, truth)
    again = read_study(write_study(simulated_keys(world, 1, {}), tmp_path)).likelihood()
    drawn = replace(world.study, tables=world.study.tables | world.tables(1)).likelihood()
    assert [source.name for source in again.sources] == [source.name for source in drawn.sources]
    for read, made in zip(again.sources, drawn.sources, strict=True):
        seen = (getattr(source.observed, "tallies", source.observed) for source in (read, made))
        assert next(seen) == pytest.approx(next(seen), abs=0.5), read.name
        assert (read.times == made.times).all()
    assert (again.counts.days == drawn.counts.days).all()


def test_a_peel_keeps_the_surveys_up_to_its_last_census():
    tables = peeled(read_study(EVERYTHING), 1).tables
    assert tables["counts"]["year"].tolist() == [2002]
    assert set(tables["counts_2"]["year"]) == {2001}
    assert set(tables["estimates"].query("year == 2003")["quantity"]) == {"ratio"}


@pytest.mark.parametrize(
    ("sections", "said"),
    [
        ({"composition": rows("year,calves,cows 2001,3,9")}, "does not say whom"),
        (
            {"composition": rows("year,calves,cows 2001,3,9") | {"classes": HERD}},
            'no column "bulls"',
        ),
        (
            {
                "composition": rows("year,calves,cows 2001,3,9") | {"classes": HERD},
                "population": POPULATION | {"sexes": ["F"]},
                "survival": {},
            },
            "as calves usually are",
        ),
        ({"estimates": rows("quantity,estimate,se survival,85,3")}, "Write 85% as 0.85"),
        ({"estimates": rows("quantity,estimate,se survival,1,0")}, "it has no error"),
        ({"estimates": rows("quantity,estimate,se ratio,0.3,0.1")}, "a ratio needs two classes"),
        ({"estimates": rows("quantity,estimate,se lambda,1,0.1")}, 'not one of "survival"'),
        (
            {"counts": [HERD_COUNTS | {"name": "a"}, HERD_COUNTS | {"name": "a"}]},
            "two series are named",
        ),
        ({"counts": [HERD_COUNTS, HERD_COUNTS | {"sexx": "F"}]}, 'unknown key "sexx"'),
        (
            {
                "counts": HERD_COUNTS | {"on": "01-15"},
                "population": POPULATION | {"year_starts": None},
            },
            "day of the census",
        ),
        ({"survival": {"given": rows("age,survival 0,0.5 1,0.8")["data"]}}, "no rate for age 2"),
        ({"carcasses": [rows("year,age 2001,1")] * 2}, "there can be only one"),
    ],
)
def test_refusals(sections, said):
    with pytest.raises(mlsel.InputError, match=said):
        read_study(herd(**sections)).likelihood()
