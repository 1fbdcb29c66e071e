"""The yearly step, which serves the likelihood, the tables of rates and simulation.

Each phase is done in every area before the next begins, since animals pass between areas.
"""

from typing import Any

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import Lanes, broadcast
from mlsel.compiled.views import as_lanes, view

from .arrays import TINY, Population
from .harvest import fill_selectivity, remove, remove_backward, selectivity_backward
from .movement import move, move_backward
from .predictors import density_backward, density_of
from .rates import clear, fill_lasting, fill_rates, lasting_backward, rates_backward
from .shocks import apply_shock, shock_backward
from .start import fill_start, start_backward
from .transition import advance, advance_backward


@kernel
def begin(model: Any) -> Lanes:
    """Fill the first census, and give the log density of its size."""
    density = broadcast(0.0)
    for g in range(len(model.path.rows)):
        fill_lasting(model, g)
        if len(model.harvest.numbers):
            fill_selectivity(model, g)
        projected = as_lanes(model.path.projected)[0, g]
        projected[0], projected[2] = broadcast(1.0), fill_start(model, g)
        density += apply_shock(model, g, 0)
    return density


@kernel
def step(model: Any, t: int) -> Lanes:
    """Take every area from census t to the next, and give the log density of its shocks."""
    path, life, density = model.path, model.life, broadcast(0.0)
    areas, ages = len(path.rows), len(life.late)
    present, following = as_lanes(path.present)[t], as_lanes(path.alive)[t + 1]
    survival, births = as_lanes(path.survival)[t], as_lanes(path.births)[t]
    projected = as_lanes(path.projected)[t + 1]
    for g in range(areas):
        fill_rates(model, g, t, 1.0, density_of(model, g, t, 1.0), survival[g], births[g])
        if len(model.harvest.numbers):
            remove(model, g, t)
        projected[g, 2] = advance(life, present[g], survival[g], births[g], following[g])
        # Survivors are binomial, and recruits are Poisson.
        total = variance = following[g, 0] + following[g, ages] + TINY
        animals, rates = present[g], survival[g]
        for a in range(ages - 1 + life.open_last):
            females, males = animals[a] * rates[a], animals[ages + a] * rates[ages + a]
            total += females + males
            variance += females * (1.0 - rates[a]) + males * (1.0 - rates[ages + a])
        projected[g, 0], projected[g, 1] = total, variance
    if len(path.arrived):
        move(model, t)
    for g in range(areas):
        density += apply_shock(model, g, t + 1)
    return density


@kernel
def shocks_backward(model: Any, census: int) -> None:
    """Turn the bars of a census, in every area, into those of its projection."""
    for g in range(len(model.path.rows)):
        bar, following_bar = (
            as_lanes(model.bars.projected)[g],
            as_lanes(model.bars.alive)[census % 2, g],
        )
        bar[0], bar[1] = shock_backward(model, g, census)
        for first in (0, len(model.life.late)):
            following_bar[first] += bar[0]


@kernel
def open_year(model: Any, g: int, t: int) -> None:
    """Before the sources observe an area's census t and the year that follows it."""
    path, bars, side = model.path, model.bars, t % 2
    clear(as_lanes(bars.alive)[side, g])
    as_lanes(bars.total)[side, g] = as_lanes(bars.pups)[side, g] = broadcast(0.0)
    if t == len(path.survival):
        return
    present, survival = as_lanes(path.present)[t, g], as_lanes(path.survival)[t, g]
    deaths, ages = as_lanes(path.deaths), len(model.life.late)
    for c in range(2 * ages):
        deaths[c] = present[c] * (1.0 - survival[c])
        as_lanes(bars.deaths)[c] = as_lanes(bars.present)[c] = broadcast(0.0)
        as_lanes(bars.survival)[c] = broadcast(0.0)
    clear(as_lanes(bars.births))
    if not model.life.open_last:
        for last in (ages - 1, 2 * ages - 1):
            deaths[last] = present[last]


@kernel
def step_backward(model: Any, g: int, t: int) -> None:
    """From the bars of census t + 1 and of what the sources saw, to census t's and the row's."""
    path, bars, life, ages = model.path, model.bars, model.life, len(model.life.late)
    present, survival = as_lanes(path.present)[t, g], as_lanes(path.survival)[t, g]
    present_bar, survival_bar = as_lanes(bars.present), as_lanes(bars.survival)
    following_bar, alive_bar = as_lanes(bars.alive)[(t + 1) % 2, g], as_lanes(bars.alive)[t % 2, g]
    deaths_bar, births = as_lanes(bars.deaths), as_lanes(path.births)[t, g]
    variance_bar, pups_bar = as_lanes(bars.projected)[g, 0], as_lanes(bars.projected)[g, 1]
    for first in (0, ages):
        for c in range(first, first + ages - 1 + life.open_last):
            dying = 1.0 - survival[c]
            present_bar[c] += (variance_bar * survival[c] + deaths_bar[c]) * dying
            survival_bar[c] += (variance_bar * (dying - survival[c]) - deaths_bar[c]) * present[c]
        if not life.open_last:
            present_bar[first + ages - 1] += deaths_bar[first + ages - 1]
    advance_backward(life, present, survival, births, following_bar, pups_bar, bars)
    if len(path.arrived):
        move_backward(model, g, t)
    if len(model.harvest.numbers):
        remove_backward(model, g, t, alive_bar)
    else:
        for c in range(2 * ages):
            alive_bar[c] += present_bar[c]
    density = density_of(model, g, t, 1.0)
    density_backward(model, g, t, rates_backward(model, g, t, 1.0, density, survival, births))


@kernel
def clear_bars(model: Any) -> None:
    bars = model.bars
    clear(as_lanes(bars.log_sds))
    clear(as_lanes(bars.growth))
    for g in range(len(bars.rows)):
        clear(as_lanes(bars.rows)[g])
        clear(as_lanes(bars.lasting)[g])
        clear(as_lanes(bars.log_selectivity)[g])


@kernel
def begin_backward(model: Any) -> None:
    for g in range(len(model.path.rows)):
        pups_bar = shock_backward(model, g, 0)[1]
        start_backward(model, g, as_lanes(model.bars.alive)[0, g], pups_bar)
        lasting_backward(model, g)
        if len(model.harvest.numbers):
            selectivity_backward(model, g)


@EntryPoint
def project(given: Population, censuses: np.ndarray) -> None:
    """Fill these censuses of the path, each from the one before."""
    model = view(given)
    for i in range(len(censuses)):
        if censuses[i]:
            step(model, censuses[i] - 1)
        else:
            begin(model)
