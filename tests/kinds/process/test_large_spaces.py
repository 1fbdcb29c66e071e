"""What makes a search of millions quick changes none of its weights."""

from itertools import product

import numpy as np
import pytest

import mlsel
from mlsel.formulas.structure import Structure
from mlsel.kinds.population.search.fits import thinned
from mlsel.kinds.population.search.scores import Scores
from mlsel.kinds.registry import read_study
from mlsel.selection import ranking
from mlsel.selection.plan import Plan
from mlsel.space.priors import ODDS, ModelPrior
from tests.support import example, fitted, one_model

from .test_references import AGES, four_areas


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("share", [1, 0.2])
@pytest.mark.system
def test_groupings_scored_together_score_as_each_does_alone(restricted, share):
    keys = example("falling_otters", survival=one_model("age + time * group", "1 break"))
    keys["survival"]["max_groups"] = 5
    data = read_study(keys).likelihood()
    marginal, space = data.marginal, data.search.space
    rng, some = np.random.default_rng(0), space.groupings.within(np.arange(9) % 2 == 0)
    codes = rng.permutation(some.codes(np.arange(some.size)))[: int(share * some.size)]
    structure, breaks = Structure(space.terms, "1 break"), np.array([[1993], [1998]])
    together, ranks = Scores(marginal, structure, codes, breaks).by_point(restricted)
    for row in rng.choice(len(codes), 25, replace=False):
        alone, rank = Scores(marginal, structure, codes[[row]], breaks).by_point(restricted)
        assert together[:, :, row] == pytest.approx(alone[:, :, 0], abs=1e-7)
        assert (ranks[:, row] == rank[:, 0]).all()


@pytest.mark.system
def test_a_sample_stands_for_the_models_beyond_those_listed(tmp_path, monkeypatch):
    search = {"always": AGES, "optional": ["time", "group", "group:age", "age:sex"]}
    keys = example(
        "practice_otters", survival=search | {"time": ["linear"]}, process={"method": "approximate"}
    )
    whole = fitted(keys | {"selection": {"cumulative_weight": 1}}, tmp_path)
    expected = whole._analysis.averaged["typical_stages"]
    monkeypatch.setattr(ranking, "MOST_LISTED", 4)
    monkeypatch.setattr(ranking, "_STAND_INS", 200)
    analysis = mlsel.load(tmp_path)._analysis
    assert analysis.ranking.leaders["weight"].sum() < 0.8
    assert analysis.ranking.chosen["weight"].sum() == pytest.approx(1)
    assert len(analysis.ranking.chosen) <= 204
    found = analysis.averaged["typical_stages"]
    assert ((found["estimate"] - expected["estimate"]).abs() / expected["se"]).max() < 0.05
    assert found["se"].to_numpy() == pytest.approx(expected["se"], rel=0.03)


def test_thinning_keeps_the_total_and_the_heavy_weights():
    weights = np.append([50.0, 20], np.random.default_rng(0).random(5000) / 100)
    taken, new = thinned(weights, 100)
    assert (len(taken), *taken[:2], *new[:2]) == (100, 0, 1, 50, 20)
    assert new.sum() == pytest.approx(weights.sum(), rel=1e-4)
    assert new[taken < 2500].sum() == pytest.approx(weights[:2500].sum(), abs=new[-1])


@pytest.mark.parametrize("odds", ODDS.values())
def test_a_prior_gives_every_combination_of_factors_even_odds(odds):
    optional = ["sex", "age:sex", "time", "time:age", "group", "group:time"]
    search = {"always": "age", "optional": optional, "time": ["linear", "1 break"], "max_groups": 3}
    space = Plan.of(read_study(four_areas(survival=search, process=None))).search.space
    models = np.arange(space.size)
    structures, boundaries = space.structure_of(models), space.n_boundaries(models)
    prior = np.exp(ModelPrior([space], [space.groupings], odds).of(0, structures, boundaries))
    held = [space.masks[structures] & space.bits(name) != 0 for name in ("sex", "time", "group")]
    for wanted in product([False, True], repeat=3):
        assert prior[(np.transpose(held) == wanted).all(axis=1)].sum() == pytest.approx(1 / 8)
    last = structures == structures[-1]
    assert np.ptp(prior[last] / odds.boundary ** boundaries[last]) == pytest.approx(0, abs=1e-15)
    by_formula = {space.structure(own).formula: p for own, p in zip(structures, prior, strict=True)}
    assert by_formula["age + sex + age:sex"] / by_formula["age + sex"] == pytest.approx(odds.term)
