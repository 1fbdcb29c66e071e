"""The log-probability of counts in the state-space model, compiled."""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip, negative_binomial
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.arrays import NONE, TINY
from mlsel.kinds.population.readers.counts import MEASURES

from .source import (
    NO_NUMBERS,
    NO_PLACES,
    Sets,
    bias_at,
    bias_backward,
    rows_of,
    variance_of,
)

_OF_TOTAL_AND_PUPS = (1.0, -1.0), (0.0, 1.0), (1.0, 0.0)  # by measure


class Censuses(NamedTuple):
    start: np.ndarray = NO_PLACES
    measure: np.ndarray = NO_PLACES
    seen: np.ndarray = NO_NUMBERS
    log_count: np.ndarray = NO_NUMBERS
    detection: np.ndarray = NO_NUMBERS
    variance: np.ndarray = NO_NUMBERS  # on the log scale, where it is given
    sd: np.ndarray = NO_PLACES  # which fitted SD it has; NONE where it is given
    small: np.ndarray = NO_PLACES  # whether it is negative binomial, and not lognormal
    effect: np.ndarray = NO_PLACES  # the place of the log of its fitted detection, or NONE
    parts: Sets = Sets()  # the cells of each measure beyond the first three
    bias: int = 0


@kernel
def observe_counts(data: Any, model: Any, g: int, t: int) -> Lanes:
    low, high = rows_of(data.start, model, g, t)
    density, path, bars = broadcast(0.0), model.path, model.bars
    for i in range(low, high):
        part, of_total, of_pups, first, stop = data.measure[i] - len(MEASURES), 0.0, 0.0, 0, 0
        if part < 0:
            of_total, of_pups = _OF_TOTAL_AND_PUPS[data.measure[i]]
        else:
            first, stop = data.parts.start[part], data.parts.start[part + 1]
        animals = of_total * as_lanes(path.total)[t, g] + of_pups * as_lanes(path.pups)[t, g]
        for k in range(first, stop):
            animals += as_lanes(path.alive)[t, g, data.parts.cell[k]]
        animals, effect = clip(animals, TINY, 1 / TINY), bias_at(model, data.bias, g, t)
        if data.effect[i] != NONE:
            effect += clip(as_lanes(path.rows)[g, data.effect[i]], -50.0, 50.0)
        mean = animals * data.detection[i] * exp(effect)
        variance = broadcast(data.variance[i])
        if data.sd[i] != NONE:
            variance = variance_of(model, data.sd[i])
        if data.small[i]:
            value, log_bar, variance_bar = negative_binomial(data.seen[i], mean, variance)
        else:
            residual = data.log_count[i] - log(mean)
            log_bar = residual / variance
            value = -0.5 * (residual * log_bar + log(variance))
            variance_bar = 0.5 * (residual * log_bar - 1.0)
        density += value
        if data.sd[i] != NONE:
            as_lanes(bars.log_sds)[data.sd[i]] += 2.0 * variance_bar
        as_lanes(bars.total)[t % 2, g] += of_total * log_bar / animals
        as_lanes(bars.pups)[t % 2, g] += of_pups * log_bar / animals
        for k in range(first, stop):
            as_lanes(bars.alive)[t % 2, g, data.parts.cell[k]] += log_bar / animals
        if data.effect[i] != NONE:
            as_lanes(bars.rows)[g, data.effect[i]] += log_bar
        bias_backward(model, data.bias, g, t, log_bar)
    return density
