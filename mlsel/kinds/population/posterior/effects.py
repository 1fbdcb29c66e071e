"""The priors: from the sampler's coordinates to the effects and their SDs, and back.

The effects are drawn one by one, from the last year to the first. Each is normal, given its prior
at the present SDs and what the quadratic says of it, given those already drawn. So an effect that
the data hardly touch scales with its SD, while a sum of effects that the counts pin down stays put.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, like, log, sqrt
from mlsel.compiled.special import clip, log1p
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.parameters import NONE
from mlsel.kinds.population.model.process_keys import MOST_CORRELATION

_LEAST_SD = -60.0  # unconstrained; a smaller one would be stored as 0


class Messages(NamedTuple):
    """What the data say of each effect, with the effects before it in the vector integrated out.

    Its score at 0 is ``score`` less a sparse sum over the values after it.
    """

    information: np.ndarray  # (effects,)
    score: np.ndarray  # (effects,)
    start: np.ndarray  # (effects + 1,) each one's first entry; it has a multiple of 4
    column: np.ndarray
    weight: np.ndarray


class Effects(NamedTuple):
    """The vector holds the effects, then the scales that are fitted, then the formula."""

    messages: Messages
    sd: np.ndarray  # (effects,) which named SD each has, or NONE
    given_sd: np.ndarray  # (effects,) of those that have none
    year: np.ndarray  # (effects,) for a shared year effect, its year; or NONE
    centre: np.ndarray  # (scales,) unconstrained, each is this plus its spread times its coordinate
    spread: np.ndarray  # (scales,)
    sd_place: np.ndarray  # (SDs,) NONE if it is given
    sd_given: np.ndarray  # (SDs,)
    sd_unit: np.ndarray  # (SDs,) an SD is this times log(1 + exp(its unconstrained value))
    sd_prior: np.ndarray  # (SDs, 2) the shape and rate of a gamma distribution
    correlation_place: int
    correlation_prior: np.ndarray  # (2,) a mean and SD; the mean is its value if it is given
    tails_place: int  # of the logs of each year's multiple of the variance, which make Student's t
    freedom: float
    values: np.ndarray  # (vector, WIDTH) the result, in the model's units: its tape's inputs
    bars: np.ndarray  # (vector, WIDTH) the slopes of the model's density by those values
    scale_bars: np.ndarray  # (scales, WIDTH) of the whole density, by each unconstrained scale
    sds: np.ndarray  # (SDs, 2, WIDTH) each one's value, and the slope of the priors by its log
    standard: np.ndarray  # (T, WIDTH) each year effect over its SD
    drawn: np.ndarray  # (effects, 2, WIDTH) its innovation, and its SD over its prior's


@inline
def _logistic(x: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(clip(0.0 - x, -200.0, 200.0)))


@inline
def _unconstrained(effects: Any, q: Any, place: int) -> Lanes:
    scale = place - len(effects.sd)
    return effects.centre[scale] + effects.spread[scale] * q[place]


@kernel
def _fill_scales(effects: Any, q: Any) -> Lanes:
    values, bars, density = as_lanes(effects.values), as_lanes(effects.scale_bars), broadcast(0.0)
    sds, first = as_lanes(effects.sds), len(effects.sd)
    for k in range(len(sds)):
        place, sds[k, 0], sds[k, 1] = (
            effects.sd_place[k],
            broadcast(effects.sd_given[k]),
            broadcast(0.0),
        )
        if place != NONE:
            x = _unconstrained(effects, q, place)
            sd = effects.sd_unit[k] * log1p(exp(clip(x, _LEAST_SD, 200.0)))
            shape, rate, slope = effects.sd_prior[k, 0], effects.sd_prior[k, 1], _logistic(x)
            density += (shape - 1.0) * log(sd) - rate * sd + log(slope)
            bars[place - first] = (
                1.0 - slope + ((shape - 1.0) / sd - rate) * effects.sd_unit[k] * slope
            )
            sds[k, 0] = values[place] = sd
    if effects.tails_place != NONE:
        for place in range(effects.tails_place, effects.tails_place + len(effects.standard)):
            x = _unconstrained(effects, q, place)
            values[place] = exp(clip(x, -50.0, 50.0))
            density -= 0.5 * effects.freedom * (x + 1.0 / values[place])
            bars[place - first] = 0.5 * effects.freedom * (1.0 / values[place] - 1.0)
    place = effects.correlation_place
    if place != NONE:
        share = _logistic(_unconstrained(effects, q, place))
        values[place] = MOST_CORRELATION * (2.0 * share - 1.0)
        distance = (values[place] - effects.correlation_prior[0]) / effects.correlation_prior[1]
        slope = 2.0 * MOST_CORRELATION * share * (1.0 - share)
        density += log(slope + 1e-300) - 0.5 * distance * distance
        bars[place - first] = 1.0 - 2.0 * share - slope * distance / effects.correlation_prior[1]
    return density


@inline
def _correlation(effects: Any) -> Lanes:
    if effects.correlation_place == NONE:
        return broadcast(effects.correlation_prior[0])
    return as_lanes(effects.values)[effects.correlation_place]


@inline
def _prior_of(effects: Any, i: int) -> tuple[Lanes, Lanes, Lanes]:
    """An effect's mean and SD given the year after, and its SD by itself."""
    t = effects.year[i]
    whole = (
        broadcast(effects.given_sd[i])
        if effects.sd[i] == NONE
        else as_lanes(effects.sds)[effects.sd[i], 0]
    )
    if t != NONE and effects.tails_place != NONE:
        whole *= sqrt(as_lanes(effects.values)[effects.tails_place + t])
    if t == NONE or t == len(effects.standard) - 1:
        return broadcast(0.0), whole, whole
    rho = _correlation(effects)
    return rho * as_lanes(effects.standard)[t + 1] * whole, whole * sqrt(1.0 - rho * rho), whole


@kernel
def fill_effects(effects: Any, q: Any) -> Lanes:
    """Fill the effects and scales, and give the log prior of q. The formula is filled already."""
    values = as_lanes(effects.values)
    messages, drawn = effects.messages, as_lanes(effects.drawn)
    start, column, weight = messages.start, messages.column, messages.weight
    density, shares = _fill_scales(effects, q), broadcast(1.0)
    for i in range(len(effects.sd) - 1, -1, -1):
        mean, sd, whole = _prior_of(effects, i)
        kept = 1.0 / (1.0 + sd * sd * messages.information[i])
        share, score = sqrt(kept), messages.score[i] - messages.information[i] * mean
        one = two = three = four = like(values[0], 0.0)
        for k in range(start[i], start[i + 1], 4):
            one -= values[column[k]] * weight[k]
            two -= values[column[k + 1]] * weight[k + 1]
            three -= values[column[k + 2]] * weight[k + 2]
            four -= values[column[k + 3]] * weight[k + 3]
        innovation = sd * kept * (score + ((one + two) + (three + four))) + share * q[i]
        values[i], drawn[i, 0], drawn[i, 1] = mean + sd * innovation, innovation, share
        density, shares = density - 0.5 * innovation * innovation, shares * share
        if i % 16 == 0:  # one logarithm serves many
            density, shares = density + log(shares), broadcast(1.0)
        if effects.year[i] != NONE:
            as_lanes(effects.standard)[effects.year[i]] = values[i] / whole
    return density


@kernel
def _effects_backward(effects: Any, q: Any, q_bar: Any) -> Lanes:
    """It gives the bar of the correlation."""
    bars, standard, drawn = (
        as_lanes(effects.bars),
        as_lanes(effects.standard),
        as_lanes(effects.drawn),
    )
    messages, rho = effects.messages, _correlation(effects)
    start, column, weight = messages.start, messages.column, messages.weight
    standard_bar = rho_bar = broadcast(0.0)  # the first is of the year that is next to come
    for i in range(len(effects.sd)):
        (mean, sd, whole), t, bar = _prior_of(effects, i), effects.year[i], bars[i]
        if t != NONE:
            bar += standard_bar / whole
        innovation, share = drawn[i, 0], drawn[i, 1]
        kept, innovation_bar = share * share, sd * bar - innovation
        q_bar[i], score_bar = innovation_bar * share, like(bars[0], innovation_bar * sd * kept)
        for k in range(start[i], start[i + 1], 2):
            bars[column[k]] -= score_bar * weight[k]
            bars[column[k + 1]] -= score_bar * weight[k + 1]
        slope = innovation * (2.0 * kept - 1.0) - kept * share * q[i]
        log_bar = bar * sd * innovation + innovation_bar * slope + kept - 1.0
        if t != NONE:
            mean_bar = bar - effects.messages.information[i] * score_bar
            if t < len(standard) - 1:
                rho_bar += mean_bar * standard[t + 1] * whole - log_bar * rho / (1.0 - rho * rho)
            log_bar += mean_bar * mean - standard_bar * standard[t]
            standard_bar = mean_bar * rho * whole
            if effects.tails_place != NONE:
                as_lanes(effects.scale_bars)[effects.tails_place + t - len(effects.sd)] += (
                    0.5 * log_bar
                )
        if effects.sd[i] != NONE:
            as_lanes(effects.sds)[effects.sd[i], 1] += log_bar
    return rho_bar


@kernel
def effects_backward(effects: Any, q: Any, q_bar: Any) -> None:
    """Fill the gradient of q, and leave the formula's in the bars of the values."""
    sds, bars, first = as_lanes(effects.sds), as_lanes(effects.scale_bars), len(effects.sd)
    rho, rho_bar = _correlation(effects), _effects_backward(effects, q, q_bar)
    if effects.correlation_place != NONE:
        slope = (MOST_CORRELATION**2 - rho * rho) / (2 * MOST_CORRELATION)
        bars[effects.correlation_place - first] += rho_bar * slope
    for k in range(len(sds)):
        place = effects.sd_place[k]
        if place != NONE:
            slope = effects.sd_unit[k] * _logistic(_unconstrained(effects, q, place))
            bars[place - first] += (as_lanes(effects.bars)[place] + sds[k, 1] / sds[k, 0]) * slope
    for scale in range(len(bars)):
        q_bar[first + scale] = bars[scale] * effects.spread[scale]
