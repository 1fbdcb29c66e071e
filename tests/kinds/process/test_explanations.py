"""Density, fecundity, causes of death and movement, on herds from another simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mlsel
from benchmarks.explanations import study_of
from benchmarks.herds import Herd, simulate
from mlsel.api.simulations import simulator_of
from mlsel.kinds.population.analyses.changes import clear_changes
from mlsel.kinds.population.model.parameters import NONE
from mlsel.kinds.population.search.marginal import Marginal
from mlsel.kinds.population.search.mixture import Mixture
from mlsel.kinds.population.search.quadratic import Quadratic
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.registry import read_study
from tests.support import example, fitted

SMALL = Herd((900, 200), years=8, examined=0.1, collared=0.03)
ALL = {
    "survival": {"always": "(age >= 1) + density"},
    "fecundity": {"optional": ["time"], "time": ["linear", "1 break"]},
    "causes": {"optional": ["time"]},
    "movement": {},
}


@pytest.fixture(scope="module")
def herd(tmp_path_factory):
    world = replace(SMALL, movement=0.1, roads=8, births_trend=0.4, capacity=900, count_cv=0.03)
    keys, truth = simulate(replace(world, examined=0.3, found=0.4), 1)
    keys |= ALL | {"process": {"draws": 600}}
    return mlsel.run(keys, tmp_path_factory.mktemp("herd"), jobs=1), truth, keys


def near(table, truth):
    return ((table["estimate"] - truth).abs() < 4 * table["se"]).all()


@pytest.mark.parametrize("name", ["stages", "fecundity", "causes", "movement", "abundance"])
@pytest.mark.system
def test_each_rate_is_near_the_truth(herd, name):
    """The rows of one data set err together, so each is held to a limit and none to a share."""
    result, truth, _ = herd
    table = result.tables[name]
    assert near(table, truth[name])
    assert (table["se"] / table["estimate"]).median() < 0.3


@pytest.mark.system
def test_the_changes_are_named(herd):
    said, support = " ".join(repr(herd[0]).split()), herd[0].tables["support"].set_index("factor")
    assert (support["weight"][["fecundity:time", "causes:time"]] > 0.95).all()
    for words in ("Typical births fell", "most was that of roads", "deaths of unknown cause"):
        assert words in said
    figures = {path.stem for path in herd[0].folder.glob("figures/*")}
    assert {"fecundity", "causes", "density", "movement"} <= figures


@pytest.mark.system
def test_the_causes_sum_to_the_deaths(herd):
    tables = herd[0].tables
    dying = tables["causes"].groupby(["area", "year", "sex", "stage"], sort=False)["estimate"].sum()
    assert dying.to_numpy() == pytest.approx(1 - tables["stages"]["estimate"].to_numpy())


@pytest.mark.system
def test_a_contrast_of_causes(herd):
    rows = herd[0].contrast("causes", year=(2008, 2001), cause="roads")
    roads = herd[1]["causes"].reshape(2, 8, 2, 3, 3)[..., 1]  # by area, year, sex and stage
    assert ((rows["estimate"] - (roads[:, -1] - roads[:, 0]).ravel()).abs() < 3 * rows["se"]).all()
    assert (rows["estimate"] > 0).all()


@pytest.mark.system
def test_the_approximate_method_agrees(herd, tmp_path):
    keys = herd[2] | {"process": {"method": "approximate"}}
    rough = mlsel.Result(fitted(keys, tmp_path)._analysis)._analysis.averaged
    for name in ("stages", "fecundity", "causes", "movement"):
        exact = herd[0].tables[name]
        assert ((rough[name]["estimate"] - exact["estimate"]) / exact["se"]).abs().median() < 0.5


@pytest.mark.system
def test_a_simulated_study_has_them_all(herd):
    world = simulator_of(herd[0].folder, None)
    assert world.keys.causes.formula == "time"
    assert world.keys.process.movement_rate == pytest.approx(0.1, abs=0.05)
    tables = read_study(mlsel.simulate(herd[0].folder)).tables
    pd.testing.assert_series_equal(
        *(own["causes"].groupby("cause")["n"].sum() for own in (tables, world.tables(1)))
    )
    small = tables["counts"].query("area == '2'")["count"]
    assert small.iloc[-1] > 1.5 * small.iloc[0]


@pytest.mark.system
def test_hunted_collars_give_the_abundance(tmp_path):
    keys, truth = simulate(Herd(births=1.0, hunted=0.1, collared=0.1, years=8), 1)
    keys |= {"counts": None, "causes": {"removed": "hunting"}, "process": {"draws": 600}}
    tables = fitted(keys, tmp_path)._analysis.averaged
    assert near(tables["abundance"], truth["abundance"])
    assert (tables["abundance"]["se"] / truth["abundance"]).median() < 0.2
    hunted = tables["causes"].query("cause == 'hunting' and stage == 'adult'")["estimate"]
    assert hunted.mean() == pytest.approx(0.1, abs=0.025)


def test_a_steady_harvest_is_no_change_but_a_doubled_one_is():
    keys = simulate(Herd(births=1.0, hunted=0.1, years=8), 1)[0] | {"causes": {}}
    data = read_study(keys).likelihood()
    rows = {name: own.rows for name, own in data.quantities().items()}
    hunted, last = rows["causes"]["cause"] == "removals", rows["causes"]["year"] == 2008
    stages = rows["stages"].assign(extrapolated=False)

    def named(rise):
        """With some 50 of each sex taken, a share of 0.1 has a binomial SD of about 0.013."""
        chances = rows["causes"].assign(estimate=np.where(hunted, 0.1 + rise * last, 0.03))
        change = np.where(rows["cause_changes"]["cause"] == "removals", rise, -rise * 0.03)
        changes = rows["cause_changes"].assign(
            estimate=change, se=1e-5, lower=change - 2e-5, upper=change + 2e-5
        )
        averaged = {"causes": chances, "cause_changes": changes, "stages": stages}
        return set(clear_changes(averaged, data)["cause"])

    assert not named(0.02)
    assert "removals" in named(0.1)


@pytest.mark.system
def test_density_that_a_trend_can_mimic_is_still_reported(tmp_path):
    result = fitted(study_of("growing-beside-time", 1)[0], tmp_path)
    assert (result.tables["support"]["weight"] < 0.95).all()
    assert "either density or a change over time" in " ".join(repr(result).split())


def test_a_covariate_called_density_comes_first():
    keys = simulate(SMALL, 1)[0] | {"survival": {"always": "density"}}
    given = pd.DataFrame({"year": range(2001, 2009), "density": np.arange(8.0)})
    assert read_study(keys).likelihood().has_density
    assert not read_study(keys | {"covariates": given}).likelihood().has_density


def test_a_cause_may_be_typed_in_several_ways():
    keys = simulate(SMALL, 1)[0] | {"causes": {}}
    typed = keys["carcasses"]["data"].copy()
    typed.loc[1::2, "cause"] = typed["cause"].replace({"roads": "roads.", "": "Unknown."})
    pd.testing.assert_frame_equal(
        *(read_study(keys | own).tables["causes"] for own in ({}, {"carcasses": {"data": typed}}))
    )


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"survival": {"always": "density:time"}}, "Write density alone"),
        ({"survival": {"always": "density"}, "counts": None}, "only .counts. can give"),
        ({"fecundity": {"optional": ["sex"]}}, "only females give birth"),
        ({"fecundity": {"always": "0 + age"}}, "needs its intercept"),
        ({"causes": {"unknown": ["roads", "wolves"]}}, "needs 2 to 12 known causes"),
        ({"causes": {"removed": "wolves"}}, "needs .removals."),
        ({"movement": {"rate": 0}}, "no animal would move"),
        ({"movement": {"rate": 0.6, "relative": 2}}, "must be below 0.5"),
        ({"movement": {"neighbours": [[1, 3]]}}, 'no area "3"'),
        ({"movement": {}, "process": None}, "needs the state-space model"),
    ],
)
def test_what_cannot_be_fitted(sections, message):
    with pytest.raises(mlsel.InputError, match=message):
        read_study(simulate(SMALL, 1)[0] | sections).likelihood()


@pytest.mark.system
def test_the_example(tmp_path):
    result = fitted(example("crowded_deer"), tmp_path)
    support = result.tables["support"].set_index("factor")["weight"]
    assert (support[["density", "fecundity:time", "causes:time"]] > 0.95).all()
    assert near(result.tables["movement"], 0.06)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_quadratic_of_joined_areas_is_that_of_dense_algebra(copies):
    """The posterior at given SDs, from the Hessian of every effect by every other.

    Of nine areas, the distant ones share a pass.
    """
    herd = Herd((1600, 500, 100) * copies, years=8, movement=0.1)
    keys = simulate(herd, 1)[0] | {"movement": {}}
    keys |= {"survival": {"always": "1"}, "process": {"year_df": np.inf, "year_correlation": 0}}
    data = read_study(keys).likelihood()
    model, parameters, vector = data.model, data.model.parameters, data.pilot.draws.vectors.mean(0)
    n, source = parameters.n_effects, parameters.source
    places = np.unique(source[source != NONE])
    moved = vector + 1e-6 * np.vstack([0 * vector, np.eye(parameters.size)[places]])
    scores = data.density.scores(parameters.rows_of(moved), parameters.sds_of(moved))[1]
    scores = scores[:, source != NONE] @ (source[source != NONE, None] == places)
    sizes, axes = np.linalg.eigh(((change := scores[0] - scores[1:]) + change.T) / 2e-6)
    intercept = np.isin(places, source[:, model.survival_formula.intercepts])
    root = np.vstack([np.eye(n, len(places)), intercept]) @ axes * np.sqrt(np.abs(sizes))
    prior = parameters.prior_sd(parameters.sds_of(vector))[parameters.effect_columns] ** -2
    dense = np.linalg.inv(root @ root.T + np.diag([*prior, 0]))

    marginal = Marginal.at(data, Quadratic.over(data.density, vector[None]), vector)
    whole = np.zeros((1, len(data.areas)), int)
    one = Scores(marginal, data.search.space.structure(0), whole, np.zeros((1, 0), int))
    root = Mixture.of_one(one).root().reshape(*parameters.shape, -1)
    # Between areas, where movement matters most: their mean local effects, and first sizes.
    for block in (parameters.at["local"], parameters.at["shock"].start + np.arange(1)):
        for g, h in ((0, 1), (1, 2)):
            contrast = np.isin(range(n + 1), source[g, block]) * 1.0
            contrast -= np.isin(range(n + 1), source[h, block])
            ours = ((root[g, block] - root[h, block]).sum(axis=0) ** 2).sum()
            assert ours == pytest.approx(contrast @ dense @ contrast, rel=0.03)


@pytest.mark.system
@pytest.mark.parametrize("number", [1, 3])
def test_fast_movement_is_not_taken_for_an_area_effect(number, tmp_path):
    """A small area fills from two large ones. All three have the same survival."""
    world = Herd((8000, 500, 8000), years=15, movement=0.03, count_cv=0.02, year_sd=0.03, found=0.1)
    keys = simulate(world, number)[0] | {
        "survival": {"always": "(age >= 1)", "optional": ["group"]}
    }
    closed, moving = (
        fitted(keys | extra, tmp_path / name)
        .tables["support"]
        .set_index("factor")["weight"]["group"]
        for name, extra in {"closed": {}, "moving": {"movement": {}}}.items()
    )
    assert moving < 0.5 < 0.99 < closed
