"""Stochastic forecasts, and their scenarios."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsel
from benchmarks.futures import sampled_of
from benchmarks.herds import Herd, simulate
from mlsel.compiled.inversion import Inverted
from mlsel.errors import InputError
from mlsel.kinds.population.analyses.forecast.fading import Fading, evidence
from mlsel.kinds.population.analyses.forecast.future_formulas import Assumptions
from mlsel.kinds.population.analyses.forecast.futures import Futures
from mlsel.kinds.population.analyses.forecast.record import record
from mlsel.kinds.population.analyses.hindcasts import hindcast
from mlsel.kinds.population.analyses.retrospective import peeled
from mlsel.kinds.registry import read_study

from .test_cases import CASES

LAST = 2013
QUICK = {"process": {"draws": 500}}


@pytest.fixture(scope="module")
def herd(tmp_path_factory):
    keys = simulate(Herd((500, 300), years=12, movement=0.05), 3)[0]
    keys |= QUICK | {"causes": {}, "movement": {"rate": 0.05}}
    return mlsel.run(keys, tmp_path_factory.mktemp("herd") / "run", jobs=1)


def forecast(result, *scenarios, years=3, **keys):
    keys = {"population": {"years": [LAST, LAST + years]}, "run": {"stochastic": True}} | keys
    named = [{"name": f"s{i}"} | own for i, own in enumerate(scenarios)]
    return mlsel.project(keys | ({"scenario": named} if named else {}), result)


@pytest.mark.parametrize(("size", "chance"), [(0, 0.3), (7, 0.9), (400, 0.1), (10**6, 0.7)])
def test_inversion_gives_the_quantiles(size, chance):
    uniforms = np.random.default_rng(1).random(2000)
    found = Inverted(np.random.default_rng(1)).binomial(np.full(2000, size), np.array(chance))
    assert np.mean(found == stats.binom.ppf(uniforms, size, chance)) > 0.99
    found = Inverted(np.random.default_rng(1)).poisson(np.full(2000, size * chance))
    assert np.mean(found == stats.poisson.ppf(uniforms, size * chance)) > 0.99


def test_it_continues_the_fitted_abundance_at_the_fitted_growth(herd):
    areas = mlsel.forecast(herd, 5, trend="hold").tables["areas"]
    fitted = herd.tables["abundance"].query(f"year == {LAST}")
    assert areas.query(f"year == {LAST}")["total"].tolist() == pytest.approx(
        fitted["estimate"].tolist(), rel=0.02
    )
    totals, growth = areas.groupby("year")["total"].sum(), herd.tables["typical_growth"]["estimate"]
    assert (totals[LAST + 5] / totals[LAST]) ** 0.2 == pytest.approx(growth.mean(), abs=0.01)


def test_scenarios_share_their_random_numbers(herd):
    adults = {"ages": [2, 11], "sex": "M", "years": LAST}
    found = forecast(
        herd,
        {"removals": adults | {"number": 0}},
        {"removals": adults | {"number": 50}},
        {"releases": adults | {"number": 50, "area": 2}},
        {"removals": {"rate": 0.5, "years": LAST}},
        {"catastrophe": {"year": LAST, "surviving": 0.5}},
    )
    after = found.tables["differences"].query(f"year == {LAST + 1}").set_index("scenario")
    assert after.loc["s0", ["lower", "upper"]].tolist() == [0, 0]
    assert after["difference"][["s1", "s2"]].tolist() == pytest.approx([-44, 44], abs=2)
    assert after["upper"]["s1"] - after["lower"]["s1"] < 25
    whole = found.trajectories.query(f"year == {LAST + 1} and scenario == 'baseline'")["total"]
    assert after["difference"][["s3", "s4"]].tolist() == pytest.approx(
        [-whole.item() / 2] * 2, 0.02
    )


def test_without_one_cause_the_others_take_their_share(herd):
    rates = forecast(herd, {"cause": {"name": "Wolves", "multiply_hazard": 0}}).tables["rates"]
    hazard = -np.log(rates.query("age == 6").groupby("scenario")["survival"].mean())
    causes = herd.tables["causes"].query("stage == 'adult'").groupby("cause")["estimate"].mean()
    assert hazard["s0"] / hazard["baseline"] == pytest.approx(
        1 - causes["wolves"] / causes.sum(), abs=0.03
    )


def test_the_largest_take_is_the_last_that_is_safe(herd):
    risk = {"below": 300, "at_most": 0.1, "take": {"sex": "F"}}
    run = {"stochastic": True, "draws": 300}
    take = int(forecast(herd, risk=risk, run=run).tables["take"]["take"].item())
    quotas = [{"removals": {"sex": "F", "number": n}} for n in (take, int(1.01 * take) + 1)]
    found = forecast(herd, *quotas, risk={"below": 300}, run=run).trajectories
    risks = found.groupby("scenario")["p_below"].last()
    assert risks["s0"] <= 0.1 < risks["s1"]


def test_a_population_with_no_females_is_extinct(herd):
    found = forecast(herd, {"removals": {"sex": "F", "rate": 1, "years": LAST + 1}}).trajectories
    assert found["p_extinct"].tolist() == [0, 0, 1, 1] + [0] * 4


def test_the_summary_names_an_area_that_the_total_hides(herd):
    found = forecast(herd, {"removals": {"area": 2, "rate": 0.6}})
    emptied, baseline = " ".join(repr(found).split()).split("- baseline:")
    assert "In area 2, the median forecast goes from" in emptied
    assert "In area" not in baseline


def test_a_start_above_the_target_is_no_recovery(herd):
    said = " ".join(repr(forecast(herd, recovery={"target": 100})).split())
    assert "starts above 100" in said
    assert "chance of recovery" not in said


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"cause": {"name": "wolf", "multiply_hazard": 0}}, "wolves"),
        ({"removals": {"ages": 40, "number": 1}}, "age classes"),
        ({"removals": {"number": 1, "rate": 0.1}}, "one of"),
        ({"removals": {"number": 1}, "run": {}}, "stochastic = true"),
        ({"equilibrium": {"solve": "births"}}, "Remove `equilibrium`"),
        ({"population": {"years": [2010, 2020]}}, f"Start `years` at {LAST}"),
        ({"run": {"stochastic": True, "draws": 100_000}, "years": 400}, "too many"),
    ],
)
def test_refusals(herd, keys, said):
    with pytest.raises(InputError, match=said):
        forecast(herd, **keys)


@pytest.mark.system
def test_the_papers_model_is_told_to_add_a_process(two_stage):
    with pytest.raises(InputError, match=r"Add \[process\]"):
        mlsel.forecast(two_stage.folder)


def test_the_command_writes_beside_the_run(herd, cli):
    assert cli("forecast", herd.folder, "--years", 5, "--below", 700).code == 0
    table = pd.read_csv(f"{herd.folder}-forecast/trajectories.csv")
    assert table["p_below"].is_monotonic_increasing
    assert table["p_below"].iloc[-1] > table["p_below"].iloc[0]


def test_trends_and_covariates_carry_on_as_they_were_fitted():
    keys = simulate(Herd(years=12), 1)[0] | {"process": {"draws": 500, "year_sd": 0}}
    snow = np.sin(2.0 * np.arange(12))
    keys |= {
        "covariates": {"data": pd.DataFrame({"year": range(2001, LAST), "snow": snow})},
        "survival": {"always": "(age >= 1) + snow + time", "time": "linear"},
    }
    futures = Futures.of(sampled_of(read_study(keys)), 200, 1)
    parameters = futures.data.model.parameters
    drawn = parameters.rows_of(futures.vectors), parameters.sds_of(futures.vectors)
    past = futures.data.density.trajectory(*drawn).rates["survival"][:, 0]

    def survival(given):
        censuses = list(replace(futures, given=given).censuses(3))[1:]
        return np.stack([own.lived.year.rates["survival"] for own in censuses], 1).reshape(
            past[:, :3].shape
        )

    # From year 5, the years that followed it can be told to the single precision of a draw.
    later = {"snow": snow[None, 6:9]}
    assert survival(Assumptions(5, "continue", later)) == pytest.approx(past[:, 6:9], abs=1e-6)
    same = {"snow": snow[None, [5] * 3]}
    assert survival(Assumptions(5, "hold", same)) == pytest.approx(past[:, [5] * 3], abs=1e-6)
    assert np.ptp(survival(Assumptions(5, "hold")), axis=1).mean() > 1e-4


@pytest.mark.system
def test_a_hindcast_takes_the_removals_that_followed():
    study = read_study(simulate(Herd(years=12, births=1.0, hunted=0.1), 1)[0] | QUICK)
    table = hindcast(study.likelihood(), sampled_of(peeled(study, 4)))
    assert table["year"].tolist() == [2010, 2011, 2012, 2013]
    assert (table["estimate"] / table["observed"]).mean() == pytest.approx(1, abs=0.15)


def test_growth_is_as_elastic_as_the_life_cycle_is_long(herd):
    """With a pulse, survival's elasticities sum to 1, and that of births is 1 / generation time."""
    table = herd.tables["elasticities"].query("area == '1'")
    assert table["elasticity"].sum() == pytest.approx(1, abs=1e-3)
    assert 1 / table["births_elasticity"].iloc[0] == pytest.approx(10, abs=2)


def test_a_simulation_can_count_less_often_and_more_precisely(herd):
    counts = mlsel.simulate(herd.folder, counts=4, count_cv=0.02)["counts"]["data"]
    assert counts["year"].tolist() == [2001, 2005, 2009, 2013] * 2
    assert (counts["total_se"] / counts["total"]).tolist() == pytest.approx([0.02] * 8, rel=0.01)


@pytest.mark.system
def test_future_covariates_come_from_a_table(tmp_path):
    keys, truth = simulate(Herd(years=12, year_sd=0.5), 1)
    snow = -np.log(truth["stages"][2::6] / (1 - truth["stages"][2::6]))
    keys |= QUICK | {
        "covariates": {"data": pd.DataFrame({"year": range(2001, LAST), "snow": snow})},
        "survival": {"always": "(age >= 1) + snow"},
    }
    result, path = mlsel.run(keys, tmp_path / "run", jobs=1), tmp_path / "snow.csv"
    run = {"stochastic": True, "covariates": str(path), "trend": "hold"}
    path.write_text(f"year,snow\n2014,{snow.min()}\n2013,{snow.max()}\n")
    rates = forecast(result, run=run, years=2).tables["rates"].query("age == 6 and sex == 'F'")
    fitted = result.tables["typical_survival"].query("age == 6 and sex == 'F'")["estimate"]
    assert fitted.max() - fitted.min() > 0.1
    assert rates["survival"].tolist() == pytest.approx([fitted.min(), fitted.max()], abs=0.02)
    with pytest.raises(InputError, match="2015"):
        forecast(result, run=run, years=3)


def test_a_scenario_changes_a_risk_with_an_interval_and_each_area_has_a_fan(herd, tmp_path):
    found = forecast(herd, {"removals": {"rate": 0.1}}, risk={"below": 700})
    last = found.tables["differences"].iloc[-1]
    risks = found.trajectories.groupby("scenario")["p_below"].last()
    assert last["risk_difference"] == pytest.approx(risks["s0"] - risks["baseline"])
    assert 0 < last["risk_lower"] < last["risk_difference"] < last["risk_upper"]
    found.report(tmp_path)
    assert {"areas.png", "differences.csv", "risk.png"} <= {p.name for p in tmp_path.iterdir()}

    mlsel.forecast(herd, 3).report(tmp_path)
    assert not {"differences.csv", "risk.png"} & {p.name for p in tmp_path.iterdir()}


def test_a_record_does_not_know_the_counts_that_it_forecasts(herd):
    data, vectors = herd._presenter.results.data, herd._presenter.results.some_vectors
    rows = record(data, vectors).query("area == '1'")
    assert rows["year"].tolist() == list(range(2006, LAST + 1))
    # Forecasts that knew their own counts would miss by less than the counts' CV of 0.1.
    assert 0.07 < np.log(rows["observed"] / rows["forecast"]).std() < 0.25


def fading_of(growth, past, rng, of_harvest=0.0):
    steady = np.array(np.broadcast_arrays(growth, 1.0, of_harvest))
    return Fading.of(steady, evidence(np.exp(past.cumsum(axis=1))[None]), rng)


def test_a_decline_that_the_harvest_explains_is_not_shrunk():
    rng = np.random.default_rng(1)
    past, growth = rng.normal(-0.03, 0.1, (4, 16)), rng.normal(-0.08, 0.02, (4000, 4))
    fading = fading_of(growth, past, rng, np.array([-0.3, -0.08, -0.03, 0]))
    ahead = growth + fading.lift_in(9, slice(None))
    assert ahead[:, 0] == pytest.approx(growth[:, 0], abs=0.01)  # nor is the doubt about it
    assert np.median(fading.harvested[:, 2:], axis=0) == pytest.approx([-0.03, 0])
    assert (ahead[:, 2:].mean(axis=0) > -0.075).all()


def test_steady_growth_is_expected_to_last_and_noise_is_not():
    past, rng = np.array([[0.08] * 24, [0.1, -0.1] * 12]), np.random.default_rng(1)
    growth = rng.normal(0.05, 0.02, (2000, 2))
    fading = fading_of(growth, past, rng)
    steady, noisy = fading.left(4).mean(axis=0)
    assert steady > 0.7 > 2 * noisy


def test_a_decline_lasts_as_far_as_it_is_known():
    past, rng = np.array([[0.1, -0.1] * 12] * 2), np.random.default_rng(1)
    growth = rng.normal(-0.2, [0.002, 0.05], (2000, 2))
    fading = fading_of(growth, past, rng)
    known, doubtful = fading.left(19).mean(axis=0)
    assert known > 0.9 and 0.05 < doubtful < 0.6


@pytest.mark.system
def test_a_bad_last_year_does_not_last_for_ever(tmp_path):
    result = mlsel.run(CASES / "last_year_for_ever" / "study.toml", tmp_path / "run", jobs=1)
    held, faded = (mlsel.forecast(result, 20, trend=trend) for trend in ("hold", "fade"))
    assert held.trajectories["total"].iloc[-1] == pytest.approx(350, rel=0.25)
    assert held.trajectories["p_extinct"].iloc[-1] < 0.01
    assert 350 < faded.trajectories["total"].iloc[-1] < 700
    crash = faded.tables["record"].set_index("year").loc[2007]
    assert crash["forecast"] > 1.4 * crash["observed"]


@pytest.mark.system
def test_a_forecast_names_the_restriction_of_its_run(tmp_path, cli):
    result = mlsel.run(CASES / "forecast_hides_restriction" / "study.toml", tmp_path, jobs=1)
    before = set(mlsel.forecast(result, 10).cautions)
    assert cli("report", tmp_path, "--with-term", "time", "--jobs", 1).code == 0
    assert "describes only the" in " ".join(set(mlsel.forecast(tmp_path, 10).cautions) - before)


@pytest.mark.system
def test_a_programme_stays_on_unless_a_scenario_ends_it(tmp_path):
    keys = simulate(Herd(years=12, roads=30), 1)[0] | QUICK
    building = pd.DataFrame({"year": range(2001, LAST), "road": np.arange(12) // 8})
    keys |= {"covariates": {"data": building}, "survival": {"always": "(age >= 1) + road"}}
    result = mlsel.run(keys, tmp_path, jobs=1)
    scenarios = [{"covariate": {"name": "road", "value": value}} for value in (1, 0)]
    found = forecast(result, *scenarios)
    last = found.tables["differences"].groupby("scenario").last()
    assert last.loc["s0", ["lower", "upper"]].tolist() == [0, 0]
    assert last.loc["s1", "difference"] > 20
    late = forecast(result, {"covariate": {"name": "road", "value": 0, "years": LAST + 2}})
    assert (late.tables["differences"]["difference"] > 0).tolist() == [False] * 3 + [True]
    # What lasts is the decline since the road was built, and not the mean of all the years.
    held, faded = (mlsel.forecast(result, 15, trend=own).trajectories for own in ("hold", "fade"))
    assert held["total"].iloc[-1] < faded["total"].iloc[-1] < faded["total"].iloc[0]
    with pytest.raises(InputError, match="road"):
        forecast(result, {"covariate": {"name": "raod", "value": 0}})


@pytest.mark.system
def test_a_cause_scenario_keeps_the_caution_about_removals(tmp_path):
    keys = simulate(Herd(years=12, births=1.0, hunted=0.1), 1)[0] | QUICK | {"causes": {}}
    found = forecast(
        mlsel.run(keys, tmp_path, jobs=1), {"cause": {"name": "roads", "multiply_hazard": 0}}
    )
    assert "The run had removals" in " ".join(found.cautions)


def test_a_run_splits_its_realised_growth(herd):
    table = herd.tables["contributions"].query("area == 'all' and measure == 'variance'")
    parts = table.set_index("source")["estimate"]
    by_draw = herd.draws("abundance").groupby(["chain", "draw", "year"])["value"].sum().unstack()
    sizes = by_draw.to_numpy()
    assert parts["total"] == pytest.approx((sizes[:, 1:] / sizes[:, :-1]).var(1).mean(), rel=0.1)
    assert abs(parts["remainder"]) < 0.05 * parts["total"]

    table = herd.contributions((2001, 2003), (2008, 2012))
    parts = table.query("area == 'all' and measure == 'log change'").set_index("source")["estimate"]
    growth = np.log(by_draw[2013] / by_draw[2008]) / 5 - np.log(by_draw[2004] / by_draw[2001]) / 3
    assert parts["total"] == pytest.approx(growth.mean(), abs=0.005)
    assert abs(parts["remainder"]) < 0.002
    with pytest.raises(InputError, match="no overlap"):
        herd.contributions((2001, 2008), (2008, 2012))


@pytest.mark.system
def test_an_untreated_area_takes_the_effect_that_the_areas_share(tmp_path):
    keys = simulate(Herd((500, 500), years=12, sink=2), 1)[0] | QUICK
    table = pd.DataFrame({"area": [1, 2]}).merge(pd.Series(range(2001, LAST), name="year"), "cross")
    table["mine"] = 1 * ((table["area"] == 2) & (table["year"] > 2002))
    keys |= {"covariates": {"data": table}, "survival": {"always": "(age >= 1) + mine"}}
    result = mlsel.run(keys, tmp_path, jobs=1)
    found = forecast(result, {"covariate": {"name": "mine", "value": 1, "area": 1}})
    ends = found.tables["areas"].groupby(["area", "scenario"])["total"].last()
    assert ends["1", "s0"] < 0.9 * ends["1", "baseline"]


@pytest.mark.system
def test_a_report_takes_the_users_periods(herd, cli, tmp_path):
    periods = ("--periods", "2001-2003", "2008-2012")
    assert cli("report", herd.folder, *periods, "--out", tmp_path, "--jobs", 1).code == 0
    table = pd.read_csv(tmp_path / "period_contributions.csv").query("measure == 'log change'")
    assert set(table["years"]) == {"2008 to 2012 less 2001 to 2003"}
