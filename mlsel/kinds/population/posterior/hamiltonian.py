"""Hamiltonian Monte Carlo on WIDTH chains at once, with jumps between fits.

The chains move in coordinates q, in which each fit's posterior is nearly standard normal. So a
jump keeps q and changes only the fit, and Metropolis's rule accepts it on the exact density. Fits
with fewer coefficients than the widest have standard normals in the spare places.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, across, broadcast, exp, if_less
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes, in_blocks, view
from mlsel.kinds.population.model.effects import Effects
from mlsel.kinds.population.model.log_density import Joint, log_density

DIVERGENT = 1000.0  # an error in the energy, as in Stan


class Metric(NamedTuple):
    """q = R (x - centre) for the effects and scales, where R is sparse and upper triangular."""

    centre: np.ndarray  # (vector,)
    inverse_diagonal: np.ndarray  # (n,)
    start: np.ndarray  # (n + 1,) each row's first entry; it has a multiple of 4
    column: np.ndarray
    value: np.ndarray


class Formulas(NamedTuple):
    """Each fit's values, as its mean and then a column for each of its coefficients' q."""

    start: np.ndarray  # (fits,) in blocks of WIDTH numbers
    blocks: np.ndarray  # (fits,) of one column
    width: np.ndarray  # (fits,)
    place: np.ndarray  # (fits, areas) where in a column each area's values start
    columns: np.ndarray
    log_weight: np.ndarray  # (fits,) in the target, over the chance of being proposed
    scratch: np.ndarray


class State(NamedTuple):
    """Row 0 is where the chains are, and row 1 where they are asked to go."""

    fit: np.ndarray  # (2, WIDTH)
    q: np.ndarray  # (2, n + widest, WIDTH)
    gradient: np.ndarray  # (2, n + widest, WIDTH)
    density: np.ndarray  # (2, WIDTH)
    values: np.ndarray  # (vector, WIDTH) where they are, in the model's units
    x: np.ndarray  # (2, vector, WIDTH) scratch: the model's coordinates, and their gradient
    log_step: np.ndarray  # (1, WIDTH)
    stride: np.ndarray  # (n + widest,) each coordinate's multiple of that step


class Iterations(NamedTuple):
    """The random numbers for n iterations, and their results."""

    momentum: np.ndarray  # (n, coordinates, WIDTH)
    jump: np.ndarray  # (n, jumps, WIDTH) the fits to propose
    uniform: np.ndarray  # (n, jumps + 1, WIDTH) logs
    jitter: np.ndarray  # (n, WIDTH) of the step
    steps: np.ndarray  # (n,)
    learning: float  # how fast each chain's step adapts
    target: float  # the acceptance that it aims at
    error: np.ndarray  # (n, WIDTH) of the energy
    fit: np.ndarray  # (n, WIDTH)
    values: np.ndarray  # (n, vector, WIDTH)
    q: np.ndarray  # (n, coordinates, WIDTH)


class Target(NamedTuple):
    joint: Joint
    effects: Effects
    metric: Metric
    formulas: Formulas


@kernel
def _locate(target: Any, state: Any) -> None:
    """From the proposed q to x."""
    metric, formulas, x, q = target.metric, target.formulas, state.x[0], state.q[1]
    n, areas = len(metric.inverse_diagonal), formulas.place.shape[1]
    columns, sums, size = (
        in_blocks(formulas.columns),
        in_blocks(formulas.scratch),
        (len(x) - n) // areas,
    )
    for lane in range(WIDTH):
        fit = state.fit[1, lane]
        first, blocks = formulas.start[fit], formulas.blocks[fit]
        for b in range(blocks):
            total = columns[first + b]
            for c in range(formulas.width[fit]):
                total += columns[first + (c + 1) * blocks + b] * q[n + c, lane]
            sums[b] = total
        for g in range(areas):
            for j in range(size):
                x[n + g * size + j, lane] = formulas.scratch[formulas.place[fit, g] + j]
    moved, column, value = as_lanes(x), metric.column, metric.value
    for i in range(n, len(x)):
        moved[i] -= metric.centre[i]
    for i in range(n - 1, -1, -1):
        one = two = three = four = broadcast(0.0)
        for k in range(metric.start[i], metric.start[i + 1], 4):
            one += moved[column[k]] * value[k]
            two += moved[column[k + 1]] * value[k + 1]
            three += moved[column[k + 2]] * value[k + 2]
            four += moved[column[k + 3]] * value[k + 3]
        moved[i] = (as_lanes(q)[i] - (one + two) - (three + four)) * metric.inverse_diagonal[i]
    for i in range(len(x)):
        moved[i] += metric.centre[i]


@kernel
def _evaluate(target: Any, state: Any) -> None:
    """The proposed state's density and gradient."""
    metric, formulas, bar, gradient = target.metric, target.formulas, state.x[1], state.gradient[1]
    _locate(target, state)
    x_bar, q, column, value = as_lanes(bar), state.q[1], metric.column, metric.value
    as_lanes(state.density)[1] = log_density(
        target.joint, target.effects, as_lanes(state.x)[0], x_bar
    )
    n, areas = len(metric.inverse_diagonal), formulas.place.shape[1]
    for i in range(n):
        own = as_lanes(gradient)[i] = x_bar[i] * metric.inverse_diagonal[i]
        for k in range(metric.start[i], metric.start[i + 1], 2):
            x_bar[column[k]] -= own * value[k]
            x_bar[column[k + 1]] -= own * value[k + 1]
    columns, sums, size = (
        in_blocks(formulas.columns),
        in_blocks(formulas.scratch),
        (len(bar) - n) // areas,
    )
    for lane in range(WIDTH):
        fit = state.fit[1, lane]
        first, blocks = formulas.start[fit], formulas.blocks[fit]
        for b in range(blocks):
            sums[b] = broadcast(0.0)
        for g in range(areas):
            for j in range(size):
                formulas.scratch[formulas.place[fit, g] + j] += bar[n + g * size + j, lane]
        for c in range(formulas.width[fit]):
            total = broadcast(0.0)
            for b in range(blocks):
                total += columns[first + (c + 1) * blocks + b] * sums[b]
            gradient[n + c, lane] = across(total)
        for c in range(n + formulas.width[fit], len(q)):
            gradient[c, lane] = -q[c, lane]
            state.density[1, lane] -= 0.5 * q[c, lane] ** 2
        state.density[1, lane] += formulas.log_weight[fit]


@kernel
def _accept(target: Any, state: Any, log_ratio: Lanes, uniform: Lanes, taken: Any) -> None:
    """``taken`` is a row of scratch. A NaN is never less than anything, and so is refused."""
    q, gradient = as_lanes(state.q), as_lanes(state.gradient)
    values, proposed = as_lanes(state.values), as_lanes(target.effects.values)
    for i in range(q.shape[1]):
        q[0, i] = if_less(uniform, log_ratio, q[1, i], q[0, i])
        gradient[0, i] = if_less(uniform, log_ratio, gradient[1, i], gradient[0, i])
    for i in range(len(values)):
        values[i] = if_less(uniform, log_ratio, proposed[i], values[i])
    density = as_lanes(state.density)
    density[0] = if_less(uniform, log_ratio, density[1], density[0])
    as_lanes(taken)[0] = if_less(uniform, log_ratio, 1.0, 0.0)
    for lane in range(WIDTH):
        if taken[0, lane]:
            state.fit[0, lane] = state.fit[1, lane]
        state.fit[1, lane] = state.fit[0, lane]
    for i in range(q.shape[1]):
        q[1, i] = q[0, i]


@kernel
def _trajectory(target: Any, state: Any, momentum: Any, step: Lanes, steps: int) -> Lanes:
    """Leapfrog steps from where the chains are. It gives the error in the energy."""
    q, gradient = as_lanes(state.q)[1], as_lanes(state.gradient)
    error = as_lanes(state.density)[0]
    for i in range(len(q)):
        error -= 0.5 * momentum[i] * momentum[i]
        gradient[1, i] = 0.5 * gradient[0, i]
    for _ in range(steps):
        for i in range(len(q)):
            momentum[i] += step * state.stride[i] * gradient[1, i]
            q[i] += step * state.stride[i] * momentum[i]
        _evaluate(target, state)
    for i in range(len(q)):
        last = momentum[i] + 0.5 * step * state.stride[i] * gradient[1, i]
        error += 0.5 * last * last
    error -= as_lanes(state.density)[1]
    return if_less(error, DIVERGENT, error, DIVERGENT)


@EntryPoint
def run_chains(given: Target, chains: State, wanted: Iterations) -> None:
    """It begins by taking the proposed state, wherever that has a density."""
    target, state, own = view(given), view(chains), view(wanted)
    density, log_step, jumps = as_lanes(state.density), as_lanes(state.log_step), own.jump.shape[1]
    taken = state.x[0]
    _evaluate(target, state)
    _accept(target, state, density[1], broadcast(-np.inf), taken)
    for it in range(len(own.steps)):
        for jump in range(jumps):
            for lane in range(WIDTH):
                state.fit[1, lane] = own.jump[it, jump, lane]
            _evaluate(target, state)
            _accept(target, state, density[1] - density[0], as_lanes(own.uniform)[it, jump], taken)
        step = exp(log_step[0]) * as_lanes(own.jitter)[it]
        error = _trajectory(target, state, as_lanes(own.momentum)[it], step, own.steps[it])
        _accept(target, state, 0.0 - error, as_lanes(own.uniform)[it, jumps], taken)
        as_lanes(own.error)[it] = error
        log_step[0] += own.learning * (exp(clip(0.0 - error, -50.0, 0.0)) - own.target)
        for lane in range(WIDTH):
            own.fit[it, lane] = state.fit[0, lane]
        for i in range(len(state.values)):
            as_lanes(own.values)[it, i] = as_lanes(state.values)[i]
        for i in range(state.q.shape[1]):
            as_lanes(own.q)[it, i] = as_lanes(state.q)[0, i]
