"""The joint log density of the state-space model, with its gradient.

The forward pass takes the population through the years. The backward pass lets each source
observe each year, and carries its derivatives back through the same step. Both are linear in
years, areas and ages.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, broadcast
from mlsel.compiled.views import as_lanes, view
from mlsel.kinds.population.sources.registry import Observed, observe

from .arrays import Population
from .effects import fill_rows, rows_backward
from .step import begin, begin_backward, clear_bars, open_year, shocks_backward, step, step_backward

_STEP = 1e-6


class FormulaPrior(NamedTuple):
    """On the formula's values, and so the same for every formula and every order of its terms."""

    steady: float  # the predictor that holds the population steady
    precision: float  # of an area's mean square about that
    share: float  # of the other rates' priors, that each area has
    change: float  # the precision of its mean square change from one year to the next


class Joint(NamedTuple):
    population: Population
    observed: Observed
    prior: FormulaPrior


class Steps(NamedTuple):
    """The columns of the rows whose Hessian is wanted, by finite differences of the gradient."""

    columns: np.ndarray  # (passes, WIDTH)
    first: int  # of the areas in which they are stepped, all at once
    stop: int
    sharing: int  # how many lanes step each column
    sums: np.ndarray  # (G, columns, row)


@kernel
def _formula_prior(prior: Any, model: Any, g: int) -> Lanes:
    row, row_bar = as_lanes(model.path.rows)[g], as_lanes(model.bars.rows)[g]
    width, years, density = len(model.bases.varying), len(model.path.survival), broadcast(0.0)
    for j in range(model.at.lasting + len(model.bases.lasting)):
        varies = j < model.at.lasting
        gap = row[j] - prior.steady * (varies and j % width == 0)
        pull = gap * (prior.precision / years if varies else prior.precision)
        density, row_bar[j] = density - 0.5 * gap * pull, row_bar[j] - pull
        if varies and j >= width:
            pull = (row[j] - row[j - width]) * prior.change
            density -= 0.5 * (row[j] - row[j - width]) * pull
            row_bar[j] -= pull
            row_bar[j - width] += pull
    first = model.at.lasting + len(model.bases.lasting)
    for j in range(len(model.drivers.precision)):
        pull = row[first + j] * (prior.share * model.drivers.precision[j])
        density, row_bar[first + j] = (
            density - 0.5 * row[first + j] * pull,
            row_bar[first + j] - pull,
        )
    return density


@kernel
def given_rows(joint: Any) -> Lanes:
    """Of the data, the latent state and the formula, given the path's rows and SDs."""
    model = joint.population
    areas, years = len(model.path.rows), len(model.path.survival)
    density = begin(model)
    for t in range(years):
        density += step(model, t)
    clear_bars(model)
    for t in range(years, -1, -1):
        if t < years:
            shocks_backward(model, t + 1)
        for g in range(areas):
            open_year(model, g, t)
            density += observe(joint.observed, model, g, t)
            if t < years:
                step_backward(model, g, t)
    begin_backward(model)
    for g in range(areas):
        density += _formula_prior(joint.prior, model, g)
    return density


@kernel
def log_density(joint: Any, effects: Any, q: Any, q_bar: Any) -> Lanes:
    """Of everything, up to a constant, at the sampler's coordinates. It fills their gradient."""
    path = joint.population.path
    density = fill_rows(effects, q, path)
    density += given_rows(joint)
    rows_backward(effects, q, q_bar, path, joint.population.bars)
    return density


@kernel
def _step(rows: Any, steps: Any, i: int, size: float) -> None:
    for g in range(steps.first, steps.stop):
        for lane in range(WIDTH):
            rows[g, steps.columns[i, lane], lane] += size


@EntryPoint
def differentiate(given: Joint, wanted: Steps, value: np.ndarray, gradient: np.ndarray) -> None:
    """``given_rows`` with its gradient. It adds the lanes' Hessians to the sums."""
    joint, steps, start = view(given), view(wanted), as_lanes(view(gradient))
    rows, bars = joint.population.path.rows, joint.population.bars.rows
    as_lanes(view(value))[0] = given_rows(joint)
    for g in range(len(rows)):
        for j in range(rows.shape[1]):
            start[g, j] = as_lanes(bars)[g, j]
    for i in range(len(steps.columns)):
        _step(rows, steps, i, _STEP)
        given_rows(joint)
        _step(rows, steps, i, -_STEP)
        for g in range(len(rows)):
            for j in range(rows.shape[1]):
                as_lanes(bars)[g, j] = (as_lanes(bars)[g, j] - start[g, j]) * (1 / _STEP)
            for lane in range(WIDTH):
                sums, change = steps.sums[g, (i * WIDTH + lane) // steps.sharing], bars[g]
                for j in range(rows.shape[1]):
                    sums[j] += change[j, lane]
