"""The rates that are reported: survival by age and by stage, and long-run growth."""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import Lanes, broadcast, if_less
from mlsel.compiled.views import as_lanes, view

from .arrays import Population
from .rates import fill_lasting, fill_rates
from .stable import entering, inverse_growth


class Summaries(NamedTuple):
    effects: float  # 1 for the years as they happened, and 0 for typical years
    stage_ages: np.ndarray  # (stages, 2) each one's first and last class, from 0
    survival: np.ndarray  # (G, T, 2 A, WIDTH)
    stages: np.ndarray  # (G, T, 2, stages, WIDTH)
    growth: np.ndarray  # (G, T, WIDTH)


@kernel
def _stage_mean(life: Any, survival: Any, z: Lanes, first: int, last: int) -> Lanes:
    """Weighted by the stable ages."""
    number, animals, survivors = broadcast(1.0), broadcast(0.0), broadcast(0.0)
    for c in range(first, last + 1):
        if life.open_last and (c + 1) % len(life.late) == 0:
            number /= entering(survival[c], z)[0]
        animals, survivors = animals + number, survivors + number * survival[c]
        number *= survival[c] * z
    return survivors / animals


@EntryPoint
def summarise(given: Population, wanted: Summaries) -> None:
    """Of the path's rows."""
    model, found = view(given), view(wanted)
    life, ages, bounds = model.life, len(model.life.late), found.stage_ages
    for g in range(len(found.growth)):
        fill_lasting(model, g)
        for t in range(found.growth.shape[1]):
            survival, births = as_lanes(found.survival)[g, t], as_lanes(model.path.births)[t, g]
            fill_rates(model, g, t, found.effects, survival, births)
            growth = 1.0 / inverse_growth(life, survival, births, as_lanes(model.path.scratch)[0])
            if life.open_last:  # a last class that dwindles more slowly sets the rate by itself
                for last in (ages - 1, 2 * ages - 1):
                    growth = if_less(growth, survival[last], survival[last], growth)
            as_lanes(found.growth)[g, t] = growth
            for sex in range(2):
                for k in range(len(bounds)):
                    first, last = sex * ages + bounds[k, 0], sex * ages + bounds[k, 1]
                    mean = _stage_mean(life, survival, 1.0 / growth, first, last)
                    as_lanes(found.stages)[g, t, sex, k] = mean
