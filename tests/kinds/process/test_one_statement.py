"""The likelihood, simulation, tables and forecasts all follow from one projection."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.futures import sampled_of
from benchmarks.herds import Herd, simulate
from mlsel.inference.drawn_coefficients import drawn_coefficients
from mlsel.kinds.population.analyses.forecast.futures import Futures
from mlsel.kinds.population.analyses.hindcasts import hindcast
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.population.model.chance import Chance, Shocks, WholeAnimals
from mlsel.kinds.population.model.harvest import Hunts
from mlsel.kinds.population.model.projection import census_of, project
from mlsel.kinds.population.model.rate_tables import RateTables
from mlsel.kinds.population.model.simulation import lived
from mlsel.kinds.population.posterior.first_guess import first_guess
from mlsel.kinds.registry import read_study
from tests.report.reading import failed
from tests.support import fitted, keys_of

from .studies import STUDIES, rows
from .test_cases import CASES


def somewhere(keys):
    """The study, with rows and SDs in which every effect is at work."""
    data = read_study(keys).likelihood()
    parameters, vector = data.model.parameters, first_guess(data.density, data.link)
    noise = np.random.default_rng(0).normal(0, 0.2, parameters.shape)
    vector = parameters.vector_of(parameters.rows_of(vector) + noise)
    return data, parameters.rows_of(vector), parameters.sds_of(vector)


class Average:
    """A generator whose every number is its expectation."""

    binomial = staticmethod(np.multiply)
    poisson = staticmethod(np.asarray)


class Divisible(WholeAnimals):
    first = Chance.first

    def whole(self, numbers):
        return numbers


@pytest.mark.parametrize("name", STUDIES)
def test_with_no_chance_simulation_follows_the_likelihoods_path(name, monkeypatch):
    monkeypatch.setattr(Hunts, "as_recorded", lambda hunts: hunts)  # so it keeps these hazards
    data, given, sds = somewhere(STUDIES[name] | {"process": {"demographic": False}})
    names = ("alive", "pups", "deaths", "present")
    path = data.density.replayed(
        "path", lambda record: {k: getattr(record.path, k) for k in names}, given[None], sds[None]
    )
    sizes = path["alive"][0, :, 0].sum(axis=(1, 2))
    for chance in (Chance(sizes), Divisible(sizes, Average)):
        simulated = lived(data.model, given, chance)
        for key in names:
            assert getattr(simulated, key) == pytest.approx(path[key][0], rel=1e-9, abs=1e-7)


def test_a_simulated_population_loses_the_recorded_kill():
    data, given, _ = somewhere(STUDIES["removals"])
    removed = lived(data.model, given, Chance(5 * data.sizes)).removed
    assert removed.sum(axis=(2, 3)) == pytest.approx(data.model.removals.numbers.sum(axis=2), 1e-5)


def test_with_density_the_first_ages_do_not_depend_on_the_simulated_size():
    data, given, sds = somewhere(STUDIES["why, with a pulse"])
    likely = data.density.trajectory(given, sds)
    tenfold = lived(data.model, given, Chance(10 * likely.total[:, 0]))
    assert tenfold.alive[:, 0] == pytest.approx(10 * likely.alive[:, 0])
    assert tenfold.alive[:, 1] != pytest.approx(10 * likely.alive[:, 1], rel=0.01)


@pytest.mark.parametrize("name", ["why, with a pulse", "why, with a flow"])
def test_the_shocks_have_the_mean_and_variance_of_whole_animals(name):
    class Noted(Shocks):
        groups = np.ones((1, 10))

        def shock(self, number, projected, log_variance):
            self.moments = projected.total, np.expm1(log_variance[..., 0]) * projected.total**2
            return 0 * log_variance

    (data, given, _), count = somewhere(STUDIES[name]), 40_000
    model, start = data.model, census_of(np.full((3, 2, 5), 12))
    rates = model.in_year(model.rates_of(given), 2, model.density(start.total))
    many, shocks = census_of(np.tile(start.alive, (count, 1, 1, 1))), Noted()
    for census, chance in ((start, shocks), (many, WholeAnimals(rng=np.random.default_rng(1)))):
        rates = {
            k: np.broadcast_to(v, (*census.total.shape, *v.shape[1:])) for k, v in rates.items()
        }
        (step,) = project(model.processes, census, range(2, 3), lambda *_, r=rates: r, chance)
    mean, variance = shocks.moments
    assert (np.abs(step.end.total.mean(axis=0) - mean) < 4 * np.sqrt(variance / count)).all()
    assert step.end.total.var(axis=0) == pytest.approx(variance, rel=4 * np.sqrt(2 / count))


def test_a_year_as_it_happened_weights_its_ages_by_the_animals_present():
    data, given, sds = somewhere(STUDIES["why, with a pulse"] | {"stages": {"older": [2, 5]}})
    given[:, data.model.parameters.at["year"].start] = -3  # a crash
    path = data.density.trajectory(given, sds)
    tables = data.density.tables(given[None], sds[None])
    present, alive = path.present[..., 1:].sum(axis=-1), path.alive[:, :-1, :, 1:].sum(axis=-1)
    survivors = path.survivors[..., 1:].sum(axis=-1)
    assert tables["stages"][0] == pytest.approx((survivors / present).ravel())
    dying = tables["causes"].reshape(survivors.size, -1).sum(axis=1)
    assert dying == pytest.approx((1 - survivors / alive).ravel())
    mothers = path.present[:, :, 0, 1:]
    young = mothers * (path.rates["fecundity"][:, :, 0] * data.schedule)[..., 1:]
    assert tables["fecundity"][0] == pytest.approx((young.sum(-1) / mothers.sum(-1)).ravel())
    for name, table in RateTables(data.model, data.stage_ages, given, lambda: path).items():
        assert tables[name][0] == pytest.approx(table)


def test_a_hindcast_takes_the_later_removals_by_the_fitted_selectivity():
    """Nearly all of those removed are calves, so that the adults hardly feel it."""
    keys = simulate(Herd((4000,), years=10, births=1.0), 1)[0] | {"process": {"draws": 400}}
    taken = " ".join(f"{year},0,300 {year},11,1" for year in range(2001, 2011))
    adults = pd.DataFrame({"year": range(2001, 2012), "ages": "2+", "total": 2500, "total_se": 25})
    keys |= {"removals": rows(f"year,age,n {taken}"), "counts": {"data": adults}}
    whole = read_study(keys)
    sampled = sampled_of(peeled(whole, 1))
    table = hindcast(whole.likelihood(), sampled)
    spared = list(Futures.of(sampled, 2000, 1).censuses(1))
    untouched = np.median(
        np.concatenate([c.census.alive[..., 2:].sum((1, 2, 3)) for c in spared if c.step])
    )
    # Taken in proportion to their numbers, over 5% of the adults would have gone.
    assert table["estimate"].item() == pytest.approx(untouched, rel=0.015)


@pytest.mark.system
def test_an_index_is_set_beside_what_the_draws_expect_of_it(tmp_path):
    result = fitted(keys_of(CASES / "index_counts_false_fatal/study.toml"), tmp_path)
    counts = result.tables["fitted_counts"]
    assert counts["expected"].to_numpy() == pytest.approx(counts["observed"], rel=0.1)
    assert failed(result) == {}
    adults = result.tables["typical_stages"].query("stage == 'adult'")
    assert ((adults["estimate"] - 0.8).abs() < 2 * adults["se"]).all()


@pytest.fixture(scope="module")
def found_dead(tmp_path_factory):
    keys = keys_of(CASES / "coefficient_interval_too_narrow/study.toml")
    return keys, fitted(keys, tmp_path_factory.mktemp("recovery"))


def recovery_of(coefficients):
    return coefficients.set_index("coefficient").loc["log recovery[area all]"]


def test_a_coefficient_has_the_interval_of_the_draws(found_dead):
    result, limits = found_dead[1], ["lower", "upper"]
    share = result._presenter.results.process.set_index("source").loc["recovery", limits]
    assert np.exp(recovery_of(result.coefficients())[limits].tolist()) == pytest.approx(share, 1e-3)
    assert share["lower"] < 0.6 < 0.95 < share["upper"]


def test_a_model_with_few_draws_gets_its_own(found_dead):
    analysis = found_dead[1]._analysis
    sampled, whole = analysis.sampled, recovery_of(analysis.coefficients())
    of_others = replace(sampled.posterior, models=sampled.posterior.models + 1)
    anew = recovery_of(
        drawn_coefficients(replace(sampled, posterior=of_others), analysis.ranked(1), False)
    )
    error = whole["se"] / np.sqrt(150)  # the two effective sample sizes are each over 300
    assert 0 < abs(anew["estimate"] - whole["estimate"]) < 4 * error
    assert anew["se"] == pytest.approx(whole["se"], abs=4 * error)


@pytest.mark.system
def test_an_emptied_area_that_is_refilled_does_not_boom(tmp_path):
    result = fitted(keys_of(CASES / "refilled_area/study.toml"), tmp_path)
    outlook = mlsel.project(CASES / "refilled_area/refill.toml", result)
    last = outlook.trajectories.query("year == 2020").set_index("scenario")
    assert 20 < last["total"]["Cull all, then release 20"] < 50
    assert last["upper"]["Cull all, then release 20"] < 100
    said = " ".join(repr(outlook).split())
    assert (
        "Density left the range that was fitted in over 99% of the futures, typically by 2017"
        in said
    )


@pytest.mark.system
def test_crowding_still_acts_above_the_sizes_that_were_fitted(tmp_path):
    keys = simulate(Herd((500,), capacity=1500, crowding=2), 1)[0] | {"process": {"draws": 400}}
    result = fitted(keys | {"survival": {"always": "(age >= 1) + density"}}, tmp_path)
    flood = {"releases": {"number": 20_000, "ages": [2, 6], "years": 2021}}
    future = {"population": {"years": [2021, 2061]}, "run": {"stochastic": True, "draws": 200}}
    sizes = mlsel.project(future | flood, result).trajectories["total"]
    assert sizes.iloc[1] > 15_000
    assert sizes.iloc[-1] == pytest.approx(1500, rel=0.3)
