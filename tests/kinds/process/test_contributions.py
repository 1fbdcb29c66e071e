"""The split of growth among its sources, in a population whose rates are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from mlsel.kinds.population.analyses.contributions import linear_parts, split
from mlsel.kinds.population.analyses.growth_rates import ClosedYear
from mlsel.kinds.population.analyses.log_growth import log_change
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.processes import closed_year
from mlsel.kinds.population.model.projection import advanced

LIFE, YOUNG = LifeCycle.birth_pulse(np.array([0, 0.5, 1.0]), True), np.array([1, 0, 0])
YEAR = ClosedYear(closed_year(LIFE), {"young": YOUNG, "old": 1 - YOUNG})
LATER = np.arange(40) >= 20


def path_of(source, noise):
    survival = (
        0.7 + noise[:, None, None] * YEAR.stages.get(source.split()[-1], 0) + np.zeros((2, 3))
    )
    births = 1 + noise[:, None, None] * (source == "births") + np.zeros(3)
    alive = [LIFE.stable(survival.mean(axis=0))]
    for own in zip(survival, births, strict=True):
        alive.append(advanced(LIFE, alive[-1], *own))
    total = np.sum(alive, axis=(1, 2))[None, None]
    return SimpleNamespace(
        alive=np.array(alive)[None, None],
        total=total,
        projected=total[..., 1:],
        rates={"survival": survival[None, None], "fecundity": births[None, None]},
        spared=np.ones((1, 1, *survival.shape)),
        breeding=None,
    )


@pytest.mark.parametrize("source", ["survival, young", "survival, old", "births"])
def test_the_variance_is_laid_on_the_one_rate_that_varies(source):
    path = path_of(source, np.random.default_rng(1).normal(0, 0.1, len(LATER)))
    shares = (path.alive / path.total[..., None, None])[:, :, :-1]
    parts = linear_parts(YEAR, shares, YEAR.rates(path, np.arange(len(LATER))))
    parts["total"] = path.total[..., 1:] / path.total[..., :-1]
    found = {name: own.item() for name, own in split(parts, ~LATER, LATER)["variance"].items()}
    assert found.keys() == {source, "age structure", "remainder", "total"}
    assert found[source] > 0.7 * found["total"]
    assert abs(found["remainder"]) < 0.1 * found["total"]


def test_greater_variability_about_the_same_mean_costs_growth():
    path = path_of("survival, old", np.resize([1, 1, -1, -1], 40) * np.where(LATER, 0.2, 0.02))
    parts = log_change(YEAR, path, [np.flatnonzero(~LATER), np.flatnonzero(LATER)])
    found = {name: own[0, 0] for name, own in parts.items()}
    assert found["total"] < -0.01
    assert found["survival, old: variability"] == pytest.approx(found["total"], rel=0.2)
    assert "survival, old: mean" not in found
    assert abs(found["remainder"]) < 0.1 * abs(found["total"])
