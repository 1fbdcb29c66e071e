"""The priors: from the sampler's coordinates to the effects and their SDs, and back.

An effect that the data pin down is best sampled as it is, and one that they hardly touch is best
sampled in units of its SD. ``guided`` passes smoothly between the two as the SD changes.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log, sqrt
from mlsel.compiled.special import clip, log1p
from mlsel.compiled.views import as_lanes

from .arrays import NONE
from .rates import clear
from .shocks import guided, guided_backward

MOST_CORRELATION = 0.9


class Effects(NamedTuple):
    """The vector holds the effects, then what is fitted of their priors, then the formula."""

    source: np.ndarray  # (G, row) each value's place in the vector, or NONE for a 0
    sd: np.ndarray  # (effects,) which SD each has, or NONE if it is sampled as it is
    precision: np.ndarray  # (effects,) of the prior of those that are sampled as they are
    information: np.ndarray  # (effects,) roughly what the data have on each
    target: np.ndarray  # (effects,) and where they put it
    year: np.ndarray  # (effects,) for a shared year effect, its year; or NONE
    sd_place: np.ndarray  # (SDs,) NONE if it is given
    sd_given: np.ndarray  # (SDs,)
    sd_unit: np.ndarray  # (SDs,) an SD is this times log(1 + exp(its coordinate))
    sd_prior: np.ndarray  # (SDs, 2) the shape and rate of a gamma distribution
    correlation_place: int
    correlation_prior: np.ndarray  # (2,) a mean and SD; the mean is its value if it is given
    tails_place: int  # of the logs of each year's multiple of the variance, which make Student's t
    freedom: float
    values: np.ndarray  # (vector, WIDTH) the result, in the model's own units
    standard: np.ndarray  # (T, WIDTH) each year effect over its SD


@inline
def _logistic(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(clip(0.0 - x, -200.0, 200.0)))


@kernel
def _fill_scales(effects: Any, x: Any, x_bar: Any, sds: Any) -> Lanes:
    values, density = as_lanes(effects.values), broadcast(0.0)
    for k in range(len(sds)):
        place, sds[k] = effects.sd_place[k], broadcast(effects.sd_given[k])
        if place != NONE:
            sd = effects.sd_unit[k] * log1p(exp(clip(x[place], -200.0, 200.0)))
            shape, rate, slope = effects.sd_prior[k, 0], effects.sd_prior[k, 1], _logistic(x[place])
            density += (shape - 1.0) * log(sd) - rate * sd + log(slope)
            x_bar[place] = 1.0 - slope + ((shape - 1.0) / sd - rate) * effects.sd_unit[k] * slope
            sds[k] = values[place] = sd
    if effects.tails_place != NONE:
        for place in range(effects.tails_place, effects.tails_place + len(effects.standard)):
            values[place] = exp(clip(x[place], -50.0, 50.0))
            density -= 0.5 * effects.freedom * (x[place] + 1.0 / values[place])
            x_bar[place] = 0.5 * effects.freedom * (1.0 / values[place] - 1.0)
    place = effects.correlation_place
    if place != NONE:
        share = _logistic(x[place])
        values[place] = MOST_CORRELATION * (2.0 * share - 1.0)
        distance = (values[place] - effects.correlation_prior[0]) / effects.correlation_prior[1]
        slope = 2.0 * MOST_CORRELATION * share * (1.0 - share)
        density += log(slope + 1e-300) - 0.5 * distance * distance
        x_bar[place] = 1.0 - 2.0 * share - slope * distance / effects.correlation_prior[1]
    return density


@inline
def _correlation(effects: Any) -> Lanes:
    if effects.correlation_place == NONE:
        return broadcast(effects.correlation_prior[0])
    return as_lanes(effects.values)[effects.correlation_place]


@inline
def _prior_of(effects: Any, sds: Any, i: int) -> tuple[Lanes, Lanes, Lanes]:
    """An effect's mean and SD given the year before, and its SD by itself."""
    t, whole = effects.year[i], sds[effects.sd[i]]
    if t != NONE and effects.tails_place != NONE:
        whole *= sqrt(as_lanes(effects.values)[effects.tails_place + t])
    if t <= 0:
        return broadcast(0.0), whole, whole
    rho = _correlation(effects)
    return rho * as_lanes(effects.standard)[t - 1] * whole, whole * sqrt(1.0 - rho * rho), whole


@kernel
def fill_rows(effects: Any, x: Any, x_bar: Any, path: Any) -> Lanes:
    """Fill the path's rows and SDs, give the log prior of x, and begin its gradient."""
    values, sds, rows = as_lanes(effects.values), as_lanes(path.sds), as_lanes(path.rows)
    for i in range(len(x)):
        values[i] = x[i]
    clear(x_bar)
    density, shares = _fill_scales(effects, x, x_bar, sds), broadcast(1.0)
    for i in range(len(effects.sd)):
        if effects.sd[i] == NONE:
            density -= 0.5 * effects.precision[i] * x[i] * x[i]
            continue
        mean, sd, whole = _prior_of(effects, sds, i)
        shift, share = guided(x[i], sd, sd * sd * effects.information[i], effects.target[i] - mean)
        values[i], innovation = mean + shift, shift / sd
        density, shares = density - 0.5 * innovation * innovation, shares * share
        if i % 16 == 0:  # one logarithm serves many
            density, shares = density + log(shares), broadcast(1.0)
        if effects.year[i] != NONE:
            as_lanes(effects.standard)[effects.year[i]] = values[i] / whole
    for g in range(len(rows)):
        row, source = rows[g], effects.source[g]
        for j in range(len(row)):
            row[j] = broadcast(0.0) if source[j] == NONE else values[source[j]]
    return density + log(shares)


@kernel
def rows_backward(effects: Any, x: Any, x_bar: Any, path: Any, bars: Any) -> None:
    sds, log_sds_bar = as_lanes(path.sds), as_lanes(bars.log_sds)
    for g in range(len(bars.rows)):
        row_bar, source = as_lanes(bars.rows)[g], effects.source[g]
        for j in range(len(row_bar)):
            if source[j] != NONE:
                x_bar[source[j]] += row_bar[j]
    values, standard, rho = (
        as_lanes(effects.values),
        as_lanes(effects.standard),
        _correlation(effects),
    )
    standard_bar = rho_bar = broadcast(0.0)  # the first is of the year that is next to come
    for i in range(len(effects.sd) - 1, -1, -1):
        if effects.sd[i] == NONE:
            x_bar[i] -= effects.precision[i] * x[i]
            continue
        (mean, sd, whole), t, bar = _prior_of(effects, sds, i), effects.year[i], x_bar[i]
        if t != NONE:
            bar += standard_bar / whole
        inverse, pull = 1.0 / sd, sd * sd * effects.information[i]
        innovation, gap = (values[i] - mean) * inverse, effects.target[i] - mean
        x_bar[i], pull_bar, gap_bar = guided_backward(
            x[i], sd, pull, gap, bar - innovation * inverse
        )
        log_bar = x_bar[i] * x[i] + innovation * innovation + 2.0 * pull_bar * pull
        if t != NONE:
            if t:
                rho_bar += (bar - gap_bar) * standard[t - 1] * whole - log_bar * rho / (
                    1.0 - rho * rho
                )
            log_bar += (bar - gap_bar) * mean - standard_bar * standard[t]
            standard_bar = (bar - gap_bar) * rho * whole
            if effects.tails_place != NONE:
                x_bar[effects.tails_place + t] += 0.5 * log_bar
        log_sds_bar[effects.sd[i]] += log_bar
    if effects.correlation_place != NONE:
        slope = (MOST_CORRELATION**2 - rho * rho) / (2 * MOST_CORRELATION)
        x_bar[effects.correlation_place] += rho_bar * slope
    for k in range(len(sds)):
        place = effects.sd_place[k]
        if place != NONE:
            x_bar[place] += log_sds_bar[k] * effects.sd_unit[k] * _logistic(x[place]) / sds[k]
