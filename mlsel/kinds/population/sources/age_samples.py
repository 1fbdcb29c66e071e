"""The Dirichlet-multinomial log-probability of a sample of ages, compiled.

It is written as a Pólya urn, in which each animal makes its own record likelier for the next. A
record of several ages is drawn after those that lie within it, and gains from them. That is exact
where any two records are nested or apart. One that lies partly within counts by its share.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp
from mlsel.compiled.special import clip, log_rising
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.arrays import NONE, TINY

from .source import NO_NUMBERS, NO_PLACES, Sets, bias_at, bias_backward, rows_of, variance_of

DEAD, LIVING, REMOVED = range(3)


class Recovery(NamedTuple):
    """The relative chance that an animal of each age is in the sample."""

    given: np.ndarray = NO_NUMBERS  # (A,)
    place: np.ndarray = NO_PLACES  # (A,) of its log in a row, or NONE if it is not fitted


class AgeSamples(NamedTuple):
    start: np.ndarray = NO_PLACES  # each year and area's first sample
    among: np.ndarray = NO_PLACES  # (samples,) the set that it is drawn from
    size: np.ndarray = NO_NUMBERS
    first: np.ndarray = NO_PLACES  # (samples + 1,) its first record
    kind: np.ndarray = NO_PLACES  # (records,) each one's set
    tally: np.ndarray = NO_NUMBERS
    within: np.ndarray = NO_NUMBERS  # how many animals of earlier records lie within it
    sets: Sets = Sets()
    recovery: Recovery = Recovery()
    pool: int = DEAD
    sd: int = 0
    bias: int = 0  # towards older animals
    biased: bool = False  # whether to compute that


def nested_tallies(recorded: np.ndarray, tallies: np.ndarray) -> np.ndarray:
    """``within`` (samples, K), for records that cover these cells (K, 2 A)."""
    sizes = recorded.sum(axis=1)
    turn = np.argsort(np.argsort(sizes, kind="stable"))
    return tallies @ (recorded @ recorded.T / sizes[:, None] * (turn[:, None] < turn))


@kernel
def fill_recovery(recovery: Any, model: Any, g: int, weights: Any) -> None:
    for a in range(len(recovery.given)):
        weights[a] = broadcast(recovery.given[a])
        if recovery.place[a] != NONE:
            weights[a] = exp(clip(as_lanes(model.path.rows)[g, recovery.place[a]], -50.0, 50.0))


@kernel
def _samples(data: Any, low: int, high: int, step: Lanes, found: Any, bar: Any) -> tuple:
    start, cell, share = data.sets.start, data.sets.cell, data.sets.share
    density = step_bar = broadcast(0.0)
    for sample in range(low, high):
        among, total = data.among[sample], broadcast(TINY)
        for i in range(start[among], start[among + 1]):
            total += found[cell[i]] * share[i]
        value, slope = log_rising(broadcast(1.0), step, data.size[sample])
        density, step_bar = density - value, step_bar + slope
        inverse, pull = 1.0 / total, broadcast(0.0)
        for record in range(data.first[sample], data.first[sample + 1]):
            kind, own = data.kind[record], broadcast(0.0)
            for i in range(start[kind], start[kind + 1]):
                own += found[cell[i]] * share[i]
            chance = own * inverse + TINY
            value, slope = log_rising(chance + data.within[record] * step, step, data.tally[record])
            density, pull = density + value, pull + slope * chance
            for i in range(start[kind], start[kind + 1]):
                bar[cell[i]] += slope * inverse * share[i]
        step_bar -= pull
        for i in range(start[among], start[among + 1]):
            bar[cell[i]] -= pull * inverse * share[i]
    return density, step_bar


@kernel
def observe_ages(data: Any, model: Any, g: int, t: int) -> Lanes:
    low, high = rows_of(data.start, model, g, t)
    if low == high:
        return broadcast(0.0)
    path, bars, scratch = model.path, model.bars, as_lanes(model.path.scratch)
    alive, alive_bar = as_lanes(path.alive)[t, g], as_lanes(bars.alive)[t % 2, g]
    pool, pool_bar, ages = as_lanes(path.deaths), as_lanes(bars.deaths), len(alive) // 2
    if data.pool == LIVING:
        pool, pool_bar = alive, alive_bar
    elif data.pool == REMOVED:
        pool, pool_bar = scratch[3], scratch[4]
        for c in range(len(pool)):
            pool[c], pool_bar[c] = alive[c] - as_lanes(path.present)[t, g, c], broadcast(0.0)

    found, found_bar, weights = pool, pool_bar, scratch[2]
    weighted = data.biased or len(data.recovery.given) > 0
    if weighted:
        found, found_bar = scratch[0], scratch[1]
        for a in range(ages):
            weights[a] = broadcast(1.0)
        fill_recovery(data.recovery, model, g, weights)
        for a in range(ages):
            if data.biased:
                weights[a] *= exp(bias_at(model, data.bias, g, t) * (a / (ages - 1)))
            for c in (a, ages + a):
                found[c], found_bar[c] = pool[c] * weights[a], broadcast(0.0)

    density, step_bar = _samples(data, low, high, variance_of(model, data.sd), found, found_bar)
    as_lanes(bars.log_sds)[data.sd] += 2.0 * step_bar

    for a in range(ages * weighted):
        log_bar = broadcast(0.0)
        for c in (a, ages + a):
            pool_bar[c] += found_bar[c] * weights[a]
            log_bar += found_bar[c] * found[c]
        if len(data.recovery.place) and data.recovery.place[a] != NONE:
            as_lanes(bars.rows)[g, data.recovery.place[a]] += log_bar
        bias_backward(model, data.bias, g, t, log_bar * (a / (ages - 1)))
    for c in range(len(pool) * (data.pool == REMOVED)):
        alive_bar[c] += pool_bar[c]
        as_lanes(bars.present)[c] -= pool_bar[c]
    return density
