import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mlsel import demography as dm
from mlsel import project, spread
from mlsel.errors import InputError
from mlsel.inference.average import chosen_models
from mlsel.inference.delta_method import FittedModel
from mlsel.inference.draws import draw
from tests.support import example, fitted, otters

PAGE = (Path(__file__).parents[2] / "docs" / "projections.md").read_text("utf-8")
SURVIVAL, BIRTHS = np.array([[0.5, 0.8, 0.7], [0.4, 0.7, 0.6]]), np.array([0, 1.0, 2.0])
START = np.array([[30.0, 20, 40], [30, 10, 5]])


def keys(**changes):
    return {
        "population": {"years": [2000, 2010], "ages": [0, 2], "last_age": "open"},
        "start": {"female": START[0].tolist(), "male": START[1].tolist()},
        "survival": {"female": SURVIVAL[0].tolist(), "male": SURVIVAL[1].tolist()},
        "reproduction": {"kind": "birth_pulse", "births": BIRTHS.tolist()},
    } | changes


def stable(**changes):
    return keys(population=keys()["population"] | {"size": 100}, start=None, **changes)


def test_every_kind_of_event_at_once_matches_a_loop_over_classes():
    result = project(
        keys(
            density=[
                {"on": "recruitment", "capacity": 400, "shape": 2},
                {"on": "survival", "ages": 0, "maximum": 0.9, "capacity": 150, "shape": 3},
            ],
            rates={"years": [2002, 2003], "ages": [0, 1], "multiply_survival": 0.5},
            scenario={
                "name": "all",
                "catastrophe": {"year": 2005, "ages": [1, 2], "sex": "F", "surviving": 0.3},
                "rates": [
                    {"years": 2003, "ages": 1, "survival": {"female": 0.99, "male": 0.1}},
                    {"years": 2007, "ages": 2, "multiply_births": 3},
                    {"ages": 2, "sex": "M", "survival": 0.2},
                ],
            },
        )
    )
    alive, history = START.copy(), [START]
    for year in range(2000, 2010):
        size, survival, births = alive.sum(), SURVIVAL.copy(), BIRTHS.copy()
        survival[1, 2] = 0.2
        survival[:, 0] += (0.9 - survival[:, 0]) * (1 - (size / 150) ** 3)
        survival[:, :2] *= 0.5 if year in (2002, 2003) else 1
        if year == 2003:
            survival[:, 1] = 0.99, 0.1
        births[2] *= 3 if year == 2007 else 1
        survival[0, 1:] *= 0.3 if year == 2005 else 1
        left = alive * np.maximum(survival, 0)
        young = left[0] @ births / 2 * (1 - (size / 400) ** 2)
        alive = np.array([[young, own[0], own[1] + own[2]] for own in left])
        history.append(alive)
    assert result.tables["structure"]["number"].tolist() == pytest.approx(np.ravel(history))
    assert result.trajectories["total"].tolist() == pytest.approx(np.sum(history, axis=(1, 2)))


def test_a_stable_start_grows_at_the_rate_of_its_matrix():
    growth = dm.growth_rate([[0, 0.4, 0.7], [0.5, 0, 0], [0, 0.8, 0.7]])
    totals = project(stable()).trajectories["total"]
    assert totals.tolist() == pytest.approx(100 * growth ** np.arange(11))


@pytest.mark.parametrize(
    "equilibrium", [{"solve": "births"}, {"solve": "survival"}, {"solve": "survival", "ages": 0}]
)
@pytest.mark.parametrize("flow", [{}, {"kind": "birth_flow", "weaning": 0.7}])
def test_a_solved_equilibrium_holds_the_population_steady(equilibrium, flow):
    result = project(stable(equilibrium=equilibrium, reproduction=keys()["reproduction"] | flow))
    assert result.trajectories["total"].tolist() == pytest.approx([100] * 11)
    assert result.recovery["outcome"][0] == "never below target"


def test_recovery_is_timed_from_the_last_catastrophe():
    growth = project(stable()).recovery["peak_growth"][0]
    events = [{"year": 2000, "surviving": 0.85}, {"year": 2004, "surviving": 0.7}]
    scenarios = stable(catastrophe=events)
    scenarios["population"]["years"] = [2000, 2030]
    row = project(scenarios).recovery.iloc[0]
    year = 2000 + np.ceil(-np.log(0.85 * 0.7) / np.log(growth))
    assert (row["outcome"], row["year"], row["years"]) == ("recovered", year, year - 2004)


def test_a_population_that_dies_out_gets_a_plain_answer():
    result = project(keys(catastrophe={"year": 2001, "surviving": 0}))
    assert "does not recover to 135. It ends at 0 in 2010" in repr(result)
    assert result.recovery["outcome"][0] == "not recovered"
    assert np.isfinite(result.trajectories.drop(columns="scenario").to_numpy()).all()
    assert len(result.figure().axes) == 1


DENSITY = {"on": "survival", "ages": 0, "maximum": 0.6, "capacity": 100, "shape": 2}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survival": {"female": 1.1, "male": 0.5}}, r"\[survival\] female: it is 1.1 at age 0"),
        ({"survival": {"female": "open('x')", "male": 0.5}}, "never runs code"),
        ({"survival": None}, r"\[survival\] is missing"),
        ({"start": None}, "size is missing"),
        ({"start": {"female": 0, "male": 0}}, "no animals"),
        ({"rates": {"survival": 1.5}}, "from 0 to 1"),
        ({"rates": {"years": 2001, "multiply_survival": 1.5}}, "in 2001: .* to 1.2"),
        ({"rates": {"years": 1990, "survival": 0.5}}, "1990 is not among"),
        ({"rates": {"survival": True}}, "from 0 to 1"),
        ({"rates": {"years": 2001}}, "give one of"),
        ({"catastrophe": {"year": 2010, "surviving": 0.5}}, "2000 to 2009"),
        ({"catastrophe": {"year": 2001, "ages": 7, "surviving": 0.5}}, "0 to 2"),
        ({"density": DENSITY | {"maximum": 0.45}}, "crowding would help"),
        ({"density": [DENSITY, DENSITY]}, "density 2: an earlier"),
        (
            {
                "rates": {"ages": 0, "survival": 0.01},
                "equilibrium": {"solve": "survival", "ages": 1},
            },
            "declines even",
        ),
        ({"scenario": [{"name": "a"}, {"name": "a"}]}, "two scenarios"),
        ({"run": {"folder": "x"}}, "comes from the run"),
    ],
)
def test_impossible_scenarios(changes, message):
    with pytest.raises(InputError, match=message):
        project(keys(**changes))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    study = otters(
        optional=["sex", "time", "group"], time="1 break", groupings=["AAAAAABBBC", "AAAAAABCCC"]
    )
    return fitted(study, tmp_path_factory.mktemp("otters") / "run")


def drawn(run, years=(2002, 2003), structure=None, **keys):
    population = {"years": years} | ({"size": 1, "structure": structure} if structure else {})
    return project({"population": population, "run": keys}, run)


@pytest.mark.parametrize("selection", [{}, {"c_hat": 4, "criterion": "QAIC"}])
@pytest.mark.system
def test_one_years_band_is_the_runs_own_interval_for_growth(run, selection):
    # Tail-area intervals allow for a mixture of models, as draws do.
    run = run.average(interval="mata", break_doubt=False, **selection)
    growth = run.growth.query("area == '1' and year == 2001").iloc[0]
    last = drawn(run, structure="stable", areas=1, draws=4000).trajectories.iloc[-1]
    expected = growth[["estimate", "lower", "upper"]].tolist()
    assert last[["total", "lower", "upper"]].tolist() == pytest.approx(
        expected, abs=0.25 * growth["se"]
    )
    chances = []
    for model in chosen_models(ranking := run._analysis.ranking, ranking.chosen):
        found = model.delta_method(
            FittedModel.estimates, {"growth": "log"}, ranking.criterion.c_hat
        )
        value, variance = (column[growth.name] for column in found["growth"])
        share = ranking.chosen["share"].iloc[model.rank]
        chances.append(share * stats.norm.cdf(1, value, variance**0.5))
    assert last["p_decline"] == pytest.approx(sum(chances), abs=0.05)


def test_doubt_about_the_year_of_change_is_drawn_too(run):
    errors = []
    for doubt in (False, True):
        one = run.average(c_hat=4, criterion="QAIC", with_terms=["time"], best=1, break_doubt=doubt)
        draws = draw(
            one._analysis.ranking,
            None,
            FittedModel.estimates,
            {"growth": "log"},
            2000,
            1,
            gauge="growth",
        )
        departures = draws.values["growth"][:, 2] - one.growth["estimate"][2]
        errors.append(one.growth["se"][2])
        assert np.sqrt(np.mean(departures**2)) == pytest.approx(errors[-1], rel=0.1)
    assert errors[1] > 1.5 * errors[0]


@pytest.mark.system
def test_models_are_drawn_by_weight(run):
    """Area 8 is in the growing group under one grouping, and not under the other."""
    averaged = run.growth.query("area == '8' and year == 2001").iloc[0]
    mean = (
        drawn(run, structure="stable", areas=8, draws=4000)
        .tables["structure"]
        .query("year == 2003")
    )
    assert mean["number"].sum() == pytest.approx(averaged["estimate"], abs=0.1 * averaged["se"])
    best = run.average(best=1).growth.query("area == '8' and year == 2001")["estimate"].item()
    assert abs(best - averaged["estimate"]) > 0.3 * averaged["se"]


def test_a_projection_starts_from_the_fitted_population(run):
    first = drawn(run, years=(1992, 1993), draws=100).trajectories.iloc[0]
    counts = pd.read_csv(example("practice_otters")["counts"]["file"]).set_index("year")
    totals = (counts["independents"] + counts["pups"]).groupby("year").sum()
    assert first[["lower", "upper"]].tolist() == pytest.approx([totals[1992]] * 2)
    last = drawn(run, draws=300).trajectories.iloc[0]
    assert last["lower"] < last["total"] < last["upper"]
    assert last["total"] == pytest.approx(totals[2002], rel=0.05)


@pytest.mark.system
def test_the_manuals_example_gives_chances_that_agree_with_its_bands(run, tmp_path):
    (text,) = [
        block for block in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL) if "[run]" in block
    ]
    (tmp_path / "futures.toml").write_text(
        re.sub(r'folder = ".*"', f"folder = '{run.folder}'", text)
    )
    result = project(tmp_path / "futures.toml")
    spill = result.trajectories.query("scenario == 'Spill'").set_index("year")
    row = result.recovery.set_index("scenario").loc["Spill"]
    assert spill["p_recovered"].is_monotonic_increasing
    assert 0 == spill["p_recovered"][2004] < row["p_recovered"] == spill["p_recovered"].iloc[-1] < 1
    assert spill["p_recovered"][row["year"] - 1] < 0.5 <= spill["p_recovered"][row["year"]]
    assert spill["p_decline"].iloc[-1] == pytest.approx(1 - row["p_recovered"], abs=0.02)
    assert len(result.figure().axes) == 2
    pd.testing.assert_frame_equal(result.recovery, project(tmp_path / "futures.toml", run).recovery)


def test_spread_from_a_run_follows_its_growth(run):
    # With one Gaussian kernel for every move, the speed is sd * sqrt(2 log growth).
    growth = run.growth.query("area == '10' and year == 2001").iloc[0]
    found = spread(run, 6.2, "gaussian", area=10, draws=300).iloc[0]
    implied = np.exp((found[["estimate", "lower", "upper"]].to_numpy(float) / 6.2) ** 2 / 2)
    assert implied == pytest.approx(
        growth[["estimate", "lower", "upper"]].tolist(), abs=0.5 * growth["se"]
    )
    declining = spread(run, 6.2, area=1, draws=100).iloc[0]
    assert declining["p_decline"] > 0.5
    assert declining["estimate"] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: drawn(run, areas=11), 'no area "11"'),
        (lambda run: drawn(run, year=2002), "1992 to 2001"),
        (lambda run: drawn(run, years=(2020, 2030)), "no population for 2020"),
        (lambda run: spread(run, 6.2), "Give `area`"),
        (lambda run: spread(run, [1, 2], area=1), "each of the 20 age"),
    ],
)
def test_impossible_questions_of_a_run(run, call, message):
    with pytest.raises(InputError, match=message):
        call(run)


def test_a_run_that_does_not_determine_its_rates_is_refused(tmp_path):
    study = example("california_carcasses", survival={"always": "1"})
    del study["population"]["growth"]
    with pytest.raises(InputError, match="do not determine"):
        drawn(fitted(study, tmp_path / "run"), years=(1986, 1990), structure="stable")


def test_loosely_known_rates_bring_a_caution(run):
    assert not any("too loosely" in caution for caution in drawn(run, draws=200).cautions)
    loose = run.average(c_hat=60, criterion="QAIC", with_terms=["group", "time"])
    assert any("too loosely" in caution for caution in drawn(loose, draws=200).cautions)


def test_an_event_takes_open_ages_as_a_class_does():
    def projected(ages):
        return project(keys(catastrophe={"year": 2003, "ages": ages, "surviving": 0.3}))

    assert projected("1+").trajectories.equals(projected([1, 2]).trajectories)
    with pytest.raises(InputError, match="within the age classes, 0 to 2"):
        projected("3+")
