"""The draws: their seed, their diagnostics, their priors and their honest failure."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

import mlsel
from mlsel import InputError, MlselError
from mlsel.api.simulations import simulator_of
from mlsel.inference.convergence import rhat_and_ess
from mlsel.inference.sampling import Rounds
from mlsel.inference.spill import Spill
from mlsel.kinds.population.posterior import sampler
from mlsel.kinds.population.posterior.chains import Chains, Schedule, Weighed
from mlsel.kinds.population.posterior.metric import Metric
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.registry import read_study
from mlsel.runs.forecast import Forecast
from mlsel.selection.plan import Plan
from tests.report.reading import failed, said
from tests.support import fitted, keys_of, same_tables

from .test_cases import CASES

CONVERGED = "The chains converged"


def herd(**process):
    return keys_of(CASES / "die_off_midway" / "study.toml", process=process)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fitted(herd(), tmp_path_factory.mktemp("herd"))


def test_the_diagnostics_are_those_of_arviz():
    rng, draws = np.random.default_rng(0), np.zeros((6, 8, 125))
    for t in range(1, 125):
        draws[..., t] = np.linspace(-0.4, 0.97, 6)[:, None] * draws[..., t - 1] + rng.normal(
            size=(6, 8)
        )
    draws[1, 0] *= 4
    draws[2] = draws[2].clip(0)  # with many ties
    rhat, ess, tail = rhat_and_ess(draws)
    assert tail == pytest.approx(array_stats.ess(draws, method="tail", prob=0.05), rel=0.01)
    assert rhat == pytest.approx(array_stats.rhat(draws), rel=1e-9)
    assert ess == pytest.approx(array_stats.ess(draws), rel=0.01)


def test_the_tables_are_summaries_of_the_draws(run):
    draws = run.draws("stages")
    assert list(draws) == ["area", "year", "sex", "stage", "chain", "draw", "value"]
    by_row = draws.groupby(["area", "year", "sex", "stage"], sort=False)["value"]
    summaries = by_row.mean(), by_row.std(), by_row.quantile(0.025), by_row.quantile(0.975)
    columns = ["estimate", "se", "lower", "upper"]
    assert np.transpose(summaries) == pytest.approx(run.stages[columns].to_numpy())
    sizes = run.tables["sampling"].set_index("quantity")["ess"].filter(regex="^stages")
    assert len(sizes) == len(run.stages)
    assert sizes.quantile(0.1) > 400 < run.tables["sampling"]["tail_ess"].median()


def test_contrasts_and_derived_values_use_those_draws(run):
    by_year = run.draws("growth").pivot(index=["chain", "draw"], columns="year", values="value")
    difference = by_year[2008] - by_year[2007]
    expected = [difference.mean(), difference.std(), *difference.quantile([0.025, 0.975])]
    for table in (
        run.contrast("growth", year=(2008, 2007)),
        run.derive(lambda rates: rates.growth["a", 2008] - rates.growth["a", 2007]),
    ):
        assert table[["estimate", "se", "lower", "upper"]].iloc[0].tolist() == pytest.approx(
            expected
        )


def test_the_approximate_method_is_near_and_has_no_draws(run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    rough = fitted(herd(method="approximate"), folder)
    assert rough.models["weight"].equals(run.models["weight"])
    assert (
        (rough.stages["estimate"] - run.stages["estimate"]) / run.stages["se"]
    ).abs().max() < 0.5
    assert (rough.stages["se"] / run.stages["se"]).median() == pytest.approx(1, abs=0.15)
    assert "sampling" not in rough.tables
    assert failed(rough) == {}
    with pytest.raises(InputError, match='method = "exact"'):
        rough.draws("stages")


@pytest.mark.system
def test_the_seed_fixes_the_result_and_a_damaged_batch_is_made_again(run, tmp_path):
    run.stages  # noqa: B018
    folder = shutil.copytree(run.folder, tmp_path / "run")
    first, second = sorted(folder.glob("draws/*/*"))
    first.write_bytes(first.read_bytes()[:-100])
    written = second.stat().st_mtime_ns
    same_tables(mlsel.load(folder), run)
    assert second.stat().st_mtime_ns == written
    other = fitted(herd(seed=2), tmp_path / "other")._analysis.averaged["stages"]
    gaps = ((other["estimate"] - run.stages["estimate"]) / run.stages["se"]).abs()
    assert 0 < gaps.min() < gaps.max() < 0.25


@pytest.mark.parametrize(
    ("later", "fails"), [(Schedule(40, 0, 2), False), (Schedule(0, 0, most_steps=1), True)]
)
@pytest.mark.system
def test_short_chains_are_run_further_and_then_fail_a_check(later, fails, tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "_ROUNDS", (Schedule(0, 0, most_steps=1), later, later))
    result = fitted(herd(), tmp_path)
    assert result._analysis.sampled.round > 0
    assert (CONVERGED in failed(result)) == fails
    if fails:
        assert "the chains disagree on" in failed(result)[CONVERGED]
        assert "The fit failed" in said(result)


@pytest.mark.parametrize(
    ("first", "second", "goes_on"),
    [(2.1, 2.9, True), (30, 5, True), (6, 5, False), (900, 20, False)],
)
def test_the_longest_chains_run_only_if_their_trend_could_reach_the_aim(first, second, goes_on):
    rounds = Rounds(None, SimpleNamespace(rounds=3, batches=1))
    for number, shortfall in enumerate((first, second)):
        rounds.write(number, 0, "draws")
        rounds._judged[number] = SimpleNamespace(shortfall=shortfall, faults=["R-hat"])
    assert rounds.due() == (2 if goes_on else None)


def test_thin_tails_alone_call_for_more_draws(run):
    sampled = run._analysis.sampled
    thin = replace(sampled)
    vars(thin)["diagnostics"] = sampled.diagnostics.assign(tail_ess=100.0)
    assert sampled.faults == []
    assert thin.faults == ["the effective sample size in the tails is 100, and not 400"]
    assert thin.shortfall == pytest.approx(4)


def chains_of(run):
    data, rng = run._analysis.likelihood, np.random.default_rng(1)
    pilot, fits = data.pilot, run._analysis.sampled.posterior.objective.fits
    return Chains(pilot.marginal.quadratic, Weighed.of(fits), pilot.draws, pilot.draws[:8], rng)


def test_the_first_chains_start_wider_than_the_posterior(run):
    chains = chains_of(run)
    chains.warm_up(sampler._ROUNDS[0]._replace(warm_up=0))
    # Some 300 coordinates, whose SD in the posterior is about 1.
    assert chains.state.q[0, len(chains.target.effects.sd) :].std() > 1.5


def test_single_precision_is_used_until_its_gradient_goes_wrong(run):
    chains = chains_of(run)
    chains.warm_up(Schedule(10, 0))
    assert not chains.state.precise[0]
    chains.single.density.tape.weight[:] *= 1.01
    errors = chains.iterate(20, Schedule(0, 0)).error
    assert chains.state.precise[0]
    assert np.median(np.abs(errors)) < 1


@pytest.mark.parametrize(("most_steps", "iterations"), [(200, 60), (1, 120)])
def test_only_chains_that_mix_slowly_are_thinned(run, most_steps, iterations, monkeypatch):
    chains, counts = chains_of(run), []
    chains.warm_up(Schedule(40, 0, acceptance=0.95))
    monkeypatch.setattr("mlsel.kinds.population.posterior.chains._MIXED", 0.1)
    monkeypatch.setattr("mlsel.kinds.population.posterior.chains.DIVERGENT", np.inf)
    iterate = chains.iterate
    chains.iterate = lambda count, *rest: counts.append(count) or iterate(count, *rest)
    draws = chains.run(Schedule(0, 60, thinning=2, most_steps=most_steps, brisk=True))
    assert (sum(counts), len(draws.step)) == (iterations, 60 * 8)


def test_an_interval_is_named_as_unused_beside_draws():
    def notes(**process):
        keys = herd(**process) | {"selection": {"interval": "mata"}}
        return " ".join(Plan._unexpanded(read_study(keys)).notes)

    assert "`interval` under [selection] was not used" in notes()
    assert "`interval`" not in notes(method="approximate")


def test_a_metric_finds_a_ridge_among_many_coordinates():
    rng, ridge = np.random.default_rng(1), np.full(400, 1 / 20)
    normal = rng.standard_normal((200, 400))
    q, gradient = (normal + np.outer(normal @ ridge, ridge) * (own - 1) for own in (8, 1 / 8))
    metric = Metric.of(q, -gradient)
    assert abs(metric.axes[-1] @ ridge) > 0.95
    assert metric.multiples[-1] > 3


def test_check_runs_no_pilot(cli, monkeypatch):
    monkeypatch.delattr("mlsel.kinds.population.posterior.likelihood.expand")
    ran = cli("check", CASES / "movement_30_areas_cost" / "study.toml")
    assert ran.code == 0
    assert "rough time" in ran.out


def test_a_slower_machine_is_foretold_a_longer_run(monkeypatch):
    plan, totals = Plan.sketch(read_study(CASES / "movement_30_areas_cost" / "study.toml")), []
    for pace in (1, 3):
        monkeypatch.setattr("mlsel.runs.forecast._pace", lambda pace=pace: pace)
        totals.append(Forecast.of(plan, 1e-3 * pace, 2).total)
    assert totals[1] == pytest.approx(3 * totals[0])


def test_a_numerical_failure_is_an_error_and_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "mlsel.kinds.population.posterior.expansion.first_guess",
        lambda density, _: np.full(density.model.parameters.size, np.nan),
    )
    with pytest.raises(MlselError, match="could not be computed"):
        mlsel.run(herd(), tmp_path / "run", jobs=1)
    assert not (tmp_path / "run").exists()


def test_what_the_data_do_not_touch_keeps_its_prior(tmp_path):
    """Counts that are all but ignored leave every SD as the user set it."""
    priors = {
        "year_sd": {"mean": 0.1, "sd": 0.02},
        "sex_year_sd": {"mean": 0.6},
        "year_correlation": {"mean": 0.5, "sd": 0.1},
    }
    keys = herd(priors=priors) | {"carcasses": None, "survival": {"always": "1"}}
    keys["counts"] = {
        "data": pd.DataFrame({"area": "a", "year": [2000], "total": 1e5, "total_se": 1e3})
    }
    table = fitted(keys, tmp_path)._presenter.results.process.set_index("source")
    assert table["prior"][list(priors)].tolist() == pytest.approx([0.1, 0.6, 0.5], abs=1e-3)
    width = table["prior_upper"] - table["prior_lower"]
    assert ((table["estimate"] - table["prior"]).abs() < 0.04 * width).all()
    assert ((table["upper"] - table["lower"]) / width).to_numpy() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("process", "words"),
    [
        ({"year_sd": 0.1, "priors": {"year_sd": {"mean": 1}}}, "has a prior, but is not fitted"),
        ({"priors": {"year_sd": {"mean": 0.1, "sd": 1}}}, "pile the prior up at 0"),
        ({"priors": {"recovery": {"mean": 0.5, "sd": 0.6}}}, "below 0.5"),
        ({"priors": {"yaer_sd": {"mean": 1}}}, "year_sd"),
        ({"year_correlation": 1}, "within ±0.95"),
    ],
)
def test_bad_priors_are_refused(process, words):
    with pytest.raises(InputError, match=words):
        read_study(herd(**process))


def test_a_given_year_sd_keeps_its_meaning():
    parameters = read_study(herd(year_sd=0.2)).likelihood().model.parameters
    assert not (parameters.has_tails or parameters.fits_correlation)
    assert [parameters.sds[f"{name}_year_sd"] for name in ("young", "age", "sex")] == [0, 0, 0]


def test_normal_years_survive_the_run_folder(tmp_path):
    fitted(herd(year_df=float("inf"), method="approximate"), tmp_path)
    assert not mlsel.load(tmp_path)._analysis.likelihood.model.parameters.has_tails


def test_a_simulation_has_every_variance_of_the_fit(run):
    world = simulator_of(run.folder, None)
    fitted_sds = world.data.model.parameters.fitted_sds
    assert set(fitted_sds) <= {
        *world.sds,
        *world.keys.process.model_dump(exclude_defaults=True),
        "curve_sd",
        "start_sd",
    }
    quiet = dict.fromkeys(("year_sd", "young_year_sd", "age_year_sd", "sex_year_sd"), 0)
    truth = world.keys.model_dump()
    for name, cell in (("young_year_sd", 0), ("sex_year_sd", 5)):
        own = simulator_of(run.folder, truth | {"process": truth["process"] | quiet | {name: 0.4}})
        rates = np.array([own.rates(1, number)["survival"] for number in range(12)]).reshape(
            -1, 2, 12
        )
        logits = np.log(rates / (1 - rates))[:, 0]
        assert logits[:, cell].std() == pytest.approx(0.4 if cell == 0 else 0.2, rel=0.2)
        assert (logits[:, 1].std() < 0.05) == (cell == 0)


@pytest.mark.parametrize("memory", [2**26, 2**23])
def test_draws_that_outgrow_memory_come_back_by_row(memory, monkeypatch):
    monkeypatch.setattr("mlsel.inference.spill._IN_MEMORY", memory)
    draws, spill = np.random.default_rng(0).normal(size=(1000, 5000)), Spill(5000)
    for some in np.array_split(draws, 7):
        spill.append(some)
    assert len(blocks := list(spill.blocks())) > 1
    assert (np.vstack(blocks) == draws.T).all()


def test_a_level_too_light_for_a_covariance_still_has_a_root(run):
    mixture = Mixture.of(run._analysis.stored_draws.sampler.fits)
    weights = mixture.weights * np.geomspace(1, 1e-4, len(mixture.weights))[:, None, None]
    tilted = Mixture(mixture.fits, weights / weights.sum())
    assert np.linalg.norm(tilted.root(), axis=1) == pytest.approx(tilted.sd.ravel(), abs=1e-5)
