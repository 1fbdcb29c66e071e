"""The first census: the stable ages of a typical first year, times the initial age deviations.

They are those of the area's usual density, and of no movement.
"""

from typing import Any

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .predictors import density_of
from .rates import clear, combine, combine_backward, fill_rates, rates_backward
from .stable import fill_stable_shape, inverse_growth, stable_shape_backward
from .transition import advance, advance_backward


@kernel
def _unscaled(model: Any, g: int, z: Lanes, births: Any) -> Lanes:
    """Fill scratch with the stable shape, its next census and the deviations; give the total."""
    path, scratch = model.path, as_lanes(model.path.scratch)
    shape, following, deviation = scratch[0], scratch[1], scratch[2]
    survival, ages, total = as_lanes(path.typical)[g], len(births), broadcast(0.0)
    fill_stable_shape(model.life, survival, z, shape)
    advance(model.life, shape, survival, births, following)
    clear(deviation)
    combine(model.bases.start, as_lanes(path.rows)[g], model.at.start, deviation, 0)
    for a in range(ages):
        deviation[a] = exp(clip(deviation[a], -30.0, 30.0))
        total += deviation[a] * (following[0] * shape[a] + following[ages] * shape[ages + a])
    return total


@kernel
def fill_start(model: Any, g: int) -> Lanes:
    """Fill the first census for a total of 1, and give its pups."""
    path, scratch = model.path, as_lanes(model.path.scratch)
    survival, births = as_lanes(path.typical)[g], as_lanes(path.typical_births)[g]
    alive, ages = as_lanes(path.alive)[0, g], len(births)
    fill_rates(model, g, 0, 0.0, density_of(model, g, 0, 0.0), survival, births)
    z = inverse_growth(model.life, survival, births, scratch[0])
    as_lanes(path.growth)[g] = 1.0 / z
    scale = 1.0 / _unscaled(model, g, z, births)
    for first in (0, ages):
        for a in range(ages):
            alive[first + a] = scale * scratch[1, first] * scratch[0, first + a] * scratch[2, a]
    return z * advance(model.life, alive, survival, births, scratch[3])


@kernel
def start_backward(model: Any, g: int, alive_bar: Any, pups_bar: Lanes) -> None:
    """From the bars of that census and of the growth rate.

    z depends on the rates through log R = 0. So that constraint is differentiated too, times the
    multiplier that cancels the bar of z.
    """
    life, path, bars, scratch = model.life, model.path, model.bars, as_lanes(model.path.scratch)
    survival, births = as_lanes(path.typical)[g], as_lanes(path.typical_births)[g]
    shape, following, deviation, alive = scratch[0], scratch[1], scratch[2], scratch[3]
    following_bar, shape_bar = scratch[4], as_lanes(bars.present)
    survival_bar, ages, z = as_lanes(bars.survival), len(births), 1.0 / as_lanes(path.growth)[g]
    scale = 1.0 / _unscaled(model, g, z, births)
    for first in (0, ages):
        for a in range(ages):
            alive[first + a] = scale * following[first] * shape[first + a] * deviation[a]

    for values in (following_bar, shape_bar, survival_bar, as_lanes(bars.births)):
        clear(values)
    advance_backward(life, alive, survival, births, following_bar, pups_bar * z, bars)
    log_z_bar = pups_bar * as_lanes(path.projected)[0, g, 2] - as_lanes(bars.growth)[g] / z
    mean = broadcast(0.0)  # scaling to a total of 1 takes it off every bar
    for c in range(2 * ages):
        alive_bar[c] += shape_bar[c]
        mean += alive_bar[c] * alive[c]
    for first in (0, ages):
        for a in range(ages):
            own = alive_bar[first + a] - mean
            alive_bar[first + a] = own * alive[first + a]
            shape_bar[first + a] = own * scale * following[first] * deviation[a]
            following_bar[first] += alive_bar[first + a] / following[first]
        combine_backward(
            model.bases.start, as_lanes(bars.rows)[g], model.at.start, alive_bar, first
        )
    advance_backward(life, shape, survival, births, following_bar, broadcast(0.0), bars)
    log_z_bar += stable_shape_backward(life, survival, z, shape, shape_bar, survival_bar)
    rates_backward(model, g, 0, 0.0, density_of(model, g, 0, 0.0), survival, births)

    for values in (following_bar, shape_bar, survival_bar, as_lanes(bars.births)):
        clear(values)
    following_bar[0] = z
    advance_backward(life, shape, survival, births, following_bar, broadcast(0.0), bars)
    generation = 1.0 + stable_shape_backward(life, survival, z, shape, shape_bar, survival_bar)
    multiplier = 0.0 - log_z_bar / generation
    for values in (survival_bar, as_lanes(bars.births)):
        for c in range(len(values)):
            values[c] *= multiplier
    rates_backward(model, g, 0, 0.0, density_of(model, g, 0, 0.0), survival, births)
