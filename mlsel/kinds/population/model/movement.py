"""Survivors that move to a neighbouring area, and immigrants. Both breed where they arrive.

It corrects a projection in which all stayed. An area's survivors and arrivals are binomial, and its
immigrants Poisson; the areas' demographic shocks stay independent.
"""

from typing import Any

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes


@inline
def leaving(model: Any, g: int) -> Lanes:
    """The share that goes to each neighbour. At its most, none would stay in some area."""
    own, row = model.drivers.movement, as_lanes(model.path.rows)[g]
    if not own.most:
        return broadcast(0.0)
    return own.most / (1.0 + exp(clip(0.0 - own.centre - row[model.at.movement], -40.0, 40.0)))


@inline
def arriving(model: Any, g: int, t: int) -> Lanes:
    """Immigrants for each resident."""
    own, row = model.drivers.movement, as_lanes(model.path.rows)[g]
    if not own.immigration:
        return broadcast(0.0)
    effects = row[model.at.immigration] + row[model.at.immigration_year + t]
    return own.immigration * exp(clip(effects, -30.0, 30.0))


@kernel
def move(model: Any, t: int) -> None:
    path, life, own = model.path, model.life, model.drivers.movement
    present, survival = as_lanes(path.present)[t], as_lanes(path.survival)[t]
    ages, squares = len(life.late), as_lanes(path.scratch)[0]
    for g in range(len(path.rows)):
        arrived, following = as_lanes(path.arrived)[t, g], as_lanes(path.alive)[t + 1, g]
        out = leaving(model, g) * (own.start[g + 1] - own.start[g])
        immigrants = arriving(model, g, t) * as_lanes(path.total)[t, g]
        for c in range(2 * ages):
            lived, stays = present[g, c] * survival[g, c], 1.0 - out * own.relative[c]
            arrived[c] = lived * (stays - 1.0) + immigrants * own.immigrants[c]
            squares[c] = lived * survival[g, c] * (stays * stays - 1.0)
        for edge in range(own.start[g], own.start[g + 1]):
            h = own.neighbour[edge]
            rate = leaving(model, h)
            for c in range(2 * ages):
                chance = survival[h, c] * rate * own.relative[c]
                arrived[c] += present[h, c] * chance
                squares[c] += present[h, c] * chance * chance
        pups = gained = certain = broadcast(0.0)
        for a in range(ages):
            pups += life.late[a] * as_lanes(path.births)[t, g, a] * arrived[a]
        for first in (0, ages):
            following[first] += life.born[first // ages] * pups
            for a in range(ages - 1 + life.open_last):
                following[first + min(a + 1, ages - 1)] += arrived[first + a]
                gained, certain = gained + arrived[first + a], certain + squares[first + a]
        projected = as_lanes(path.projected)[t + 1, g]
        projected[0] += gained + pups
        projected[1] += gained + pups - certain
        projected[2] += pups


@inline
def _recruit_bar(model: Any, g: int, t: int) -> Lanes:
    following_bar = as_lanes(model.bars.alive)[(t + 1) % 2, g]
    born, ages = model.life.born, len(model.life.late)
    both = born[0] * following_bar[0] + born[1] * following_bar[ages]
    return as_lanes(model.bars.projected)[g, 1] + both


@kernel
def _add_values(model: Any, g: int, t: int, values: Any) -> None:
    """The bar of one more survivor of each cell in this area."""
    life, following_bar = model.life, as_lanes(model.bars.alive)[(t + 1) % 2, g]
    ages, recruit_bar = len(life.late), _recruit_bar(model, g, t)
    variance_bar = as_lanes(model.bars.projected)[g, 0]
    for a in range(ages):
        values[a] += recruit_bar * life.late[a] * as_lanes(model.path.births)[t, g, a]
    for first in (0, ages):
        for a in range(ages - 1 + life.open_last):
            values[first + a] += following_bar[first + min(a + 1, ages - 1)] + variance_bar


@kernel
def move_backward(model: Any, g: int, t: int) -> None:
    """Of what leaves area g, and of the births among those that arrive in it."""
    path, bars, life, own = model.path, model.bars, model.life, model.drivers.movement
    present, survival = as_lanes(path.present)[t, g], as_lanes(path.survival)[t, g]
    here, there, ages = as_lanes(path.scratch)[0], as_lanes(path.scratch)[1], len(life.late)
    for c in range(2 * ages):
        here[c] = there[c] = broadcast(0.0)
    _add_values(model, g, t, here)
    degree, variance_there = own.start[g + 1] - own.start[g], broadcast(0.0)
    for edge in range(own.start[g], own.start[g + 1]):
        _add_values(model, own.neighbour[edge], t, there)
        variance_there += as_lanes(bars.projected)[own.neighbour[edge], 0]
    rate, variance_here = leaving(model, g), as_lanes(bars.projected)[g, 0]
    rate_bar = immigrants_bar = broadcast(0.0)
    for c in range(2 * ages):
        counted = 1.0 if life.open_last or (c + 1) % ages else 0.0
        share, s = rate * own.relative[c], survival[c]
        stays, gain = 1.0 - degree * share, there[c] - degree * here[c]
        square = counted * (variance_here * (stays * stays - 1.0) + variance_there * share * share)
        as_lanes(bars.present)[c] += s * (share * gain - s * square)
        as_lanes(bars.survival)[c] += present[c] * (share * gain - 2.0 * s * square)
        slope = 2.0 * counted * (variance_there * share - variance_here * stays * degree)
        rate_bar += own.relative[c] * present[c] * s * (gain - s * slope)
        immigrants_bar += here[c] * own.immigrants[c]
    recruit_bar, row_bar = _recruit_bar(model, g, t), as_lanes(bars.rows)[g]
    for a in range(ages):
        as_lanes(bars.births)[a] += recruit_bar * life.late[a] * as_lanes(path.arrived)[t, g, a]
    if own.most:
        row_bar[model.at.movement] += rate_bar * rate * (1.0 - rate / own.most)
    if own.immigration:
        total_bar = immigrants_bar * arriving(model, g, t)
        as_lanes(bars.total)[t % 2, g] += total_bar
        row_bar[model.at.immigration] += total_bar * as_lanes(path.total)[t, g]
        row_bar[model.at.immigration_year + t] += total_bar * as_lanes(path.total)[t, g]
