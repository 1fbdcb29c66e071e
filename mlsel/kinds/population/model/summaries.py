"""The rates that are reported: survival by age and by stage, births, causes, and growth."""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import Lanes, broadcast, if_less
from mlsel.compiled.views import as_lanes, view

from .arrays import TINY, Population
from .predictors import density_of, fill_shares
from .rates import fill_lasting, fill_rates
from .stable import entering, inverse_growth


class Summaries(NamedTuple):
    effects: float  # 1 for the years as they happened, and 0 for typical years
    crowded: float  # 1 for the density of the path's totals, and 0 for the usual
    first_year: int  # to fill
    stage_ages: np.ndarray  # (stages, 2) each one's first and last class, from 0
    schedule: np.ndarray  # (A,) the given births
    spared: np.ndarray  # (G, T, 2 A, WIDTH) by the removals; empty unless they are a cause
    survival: np.ndarray  # (G, T, 2 A, WIDTH)
    stages: np.ndarray  # (G, T, 2, stages, WIDTH)
    growth: np.ndarray  # (G, T, WIDTH)
    fecundity: np.ndarray  # (G, T, WIDTH)
    causes: np.ndarray  # (G, T, 2, stages, causes, WIDTH) with no causes if none is wanted


@kernel
def _fill_stable_ages(
    life: Any, survival: Any, z: Lanes, first: int, last: int, numbers: Any
) -> None:
    """In these cells, as shares of them."""
    number, animals = broadcast(1.0), broadcast(0.0)
    for c in range(first, last + 1):
        if life.open_last and (c + 1) % len(life.late) == 0:
            number /= entering(survival[c], z)[0]
        numbers[c], animals = number, animals + number
        number *= survival[c] * z
    inverse = 1.0 / animals
    for c in range(first, last + 1):
        numbers[c] *= inverse


@kernel
def _fill_causes(
    model: Any, found: Any, g: int, t: int, first: int, last: int, chances: Any
) -> None:
    """Removals come first in the year, and last among the causes."""
    survival, numbers = as_lanes(found.survival)[g, t], as_lanes(model.path.scratch)[0]
    shares = as_lanes(model.path.shares)
    for cause in range(len(chances)):
        chances[cause] = broadcast(0.0)
    for c in range(first, last + 1):
        dying = numbers[c] * (1.0 - survival[c])
        if len(found.spared):
            chances[len(shares)] += numbers[c] * (1.0 - as_lanes(found.spared)[g, t, c])
            dying *= as_lanes(found.spared)[g, t, c]
        for cause in range(len(shares)):
            chances[cause] += dying * shares[cause, model.drivers.causes.kind[c]]


@EntryPoint
def summarise(given: Population, wanted: Summaries) -> None:
    """Of the path's rows. Means over ages are weighted by the year's stable ages."""
    model, found = view(given), view(wanted)
    life, ages, bounds = model.life, len(model.life.late), found.stage_ages
    numbers = as_lanes(model.path.scratch)[0]
    for g in range(len(found.growth)):
        fill_lasting(model, g)
        for t in range(found.first_year, found.growth.shape[1]):
            survival, births = as_lanes(found.survival)[g, t], as_lanes(model.path.births)[t, g]
            density = density_of(model, g, t, found.crowded)
            fill_rates(model, g, t, found.effects, density, survival, births)
            growth = 1.0 / inverse_growth(life, survival, births, numbers)
            if life.open_last:  # a last class that dwindles more slowly sets the rate by itself
                for last in (ages - 1, 2 * ages - 1):
                    growth = if_less(growth, survival[last], survival[last], growth)
            as_lanes(found.growth)[g, t], z = growth, 1.0 / growth
            _fill_stable_ages(life, survival, z, 0, ages - 1, numbers)
            young = mothers = broadcast(0.0)
            for a in range(ages):
                if found.schedule[a]:
                    young += (numbers[a] + TINY) * births[a] * found.schedule[a]
                    mothers += numbers[a] + TINY
            as_lanes(found.fecundity)[g, t] = young / mothers
            if found.causes.shape[4]:
                fill_shares(model, g, t, found.effects)
            for sex in range(2):
                for k in range(len(bounds)):
                    first, last = sex * ages + bounds[k, 0], sex * ages + bounds[k, 1]
                    _fill_stable_ages(life, survival, z, first, last, numbers)
                    mean = broadcast(0.0)
                    for c in range(first, last + 1):
                        mean += numbers[c] * survival[c]
                    as_lanes(found.stages)[g, t, sex, k] = mean
                    if found.causes.shape[4]:
                        chances = as_lanes(found.causes)[g, t, sex, k]
                        _fill_causes(model, found, g, t, first, last, chances)


class YearRates(NamedTuple):
    """One year of many rows. Each array starts with the passes and areas, and ends with WIDTH."""

    year: int
    rows: np.ndarray  # (row,)
    totals: np.ndarray  # () at its census
    survival: np.ndarray  # (2 A,) this and the next two are filled
    births: np.ndarray  # (A,)
    shares: np.ndarray  # (causes, classes) with no causes if none is wanted


@EntryPoint
def fill_year(given: Population, asked: YearRates) -> None:
    model, own = view(given), view(asked)
    rows, shares, t = as_lanes(own.rows), as_lanes(own.shares), own.year
    for i in range(len(rows)):
        for g in range(rows.shape[1]):
            for k in range(rows.shape[2]):
                as_lanes(model.path.rows)[g, k] = rows[i, g, k]
            as_lanes(model.path.total)[t, g] = as_lanes(own.totals)[i, g]
            fill_lasting(model, g)
            survival, births = as_lanes(own.survival)[i, g], as_lanes(own.births)[i, g]
            fill_rates(model, g, t, 1.0, density_of(model, g, t, 1.0), survival, births)
            if shares.shape[2]:
                fill_shares(model, g, t, 1.0)
            for cause in range(shares.shape[2]):
                for c in range(shares.shape[3]):
                    shares[i, g, cause, c] = as_lanes(model.path.shares)[cause, c]


@EntryPoint
def all_shares(given: Population, found: np.ndarray) -> None:
    """(G, T, causes, classes, WIDTH) of the path's rows and totals."""
    model, shares = view(given), as_lanes(view(found))
    for g in range(len(shares)):
        for t in range(shares.shape[1]):
            fill_shares(model, g, t, 1.0)
            for cause in range(shares.shape[2]):
                for c in range(shares.shape[3]):
                    shares[g, t, cause, c] = as_lanes(model.path.shares)[cause, c]
