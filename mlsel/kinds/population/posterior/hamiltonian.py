"""Hamiltonian Monte Carlo on WIDTH chains at once, with jumps between fits.

The chains move in coordinates q, in which each fit's posterior is nearly standard normal. So a
jump keeps q and changes only the fit, and Metropolis's rule accepts it on the exact density. Fits
with fewer coefficients than the widest have standard normals in the spare places.

The leapfrog steps take their gradient in single precision. Any gradient keeps them reversible, so
the chains stay exact: only the density decides what is accepted, and that is in double precision.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, absolute, across, any_of, broadcast, exp, if_less
from mlsel.compiled.replay import Replay, run
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes, in_blocks, view

from .effects import Effects, effects_backward, fill_effects

DIVERGENT = 1000.0  # an error in the energy, as in Stan
_FAR = 10.0  # a mean distance of the coordinates, in SDs
_ROUNDING = 1e-4  # the most that it may add to the gradient's square, as a share of that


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
    taken: np.ndarray  # (1, WIDTH) scratch
    log_step: np.ndarray  # (1, WIDTH)
    stride: np.ndarray  # (n + widest,) each coordinate's multiple of that step
    axes: np.ndarray  # (k, n + widest) orthonormal, in strides: the few that need other steps
    stretch: np.ndarray  # (k,) the square of each one's multiple, less 1
    along: np.ndarray  # (k, WIDTH) scratch
    precise: np.ndarray  # (1,) whether single precision has failed, and is given up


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
    gradient: np.ndarray  # (n, coordinates, WIDTH)


class Target(NamedTuple):
    density: Replay
    effects: Effects
    formulas: Formulas

    def in_single(self) -> "Target":
        replay, effects = Replay.of(self.density.tape, np.float32), self.effects
        inputs, weight = slice(1, 1 + len(effects.values)), effects.messages.weight
        effects = effects._replace(
            messages=effects.messages._replace(weight=weight.astype(np.float32)),
            values=replay.values[inputs],
            bars=replay.slopes[inputs],
        )
        return Target(replay, effects, self.formulas)


@kernel
def _fill_formula(target: Any, state: Any) -> None:
    """From the proposed q."""
    formulas, values, q = target.formulas, target.effects.values, state.q[1]
    n, areas = len(target.effects.sd) + len(target.effects.spread), formulas.place.shape[1]
    columns, sums = in_blocks(formulas.columns), in_blocks(formulas.scratch)
    size = (len(values) - n) // areas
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
                values[n + g * size + j, lane] = formulas.scratch[formulas.place[fit, g] + j]


@kernel
def _density(target: Any, state: Any, for_gradient: Any) -> None:
    """Of the proposed state. A literal flag would have it compiled once for each value."""
    formulas, q = target.formulas, state.q[1]
    _fill_formula(target, state)
    prior = fill_effects(target.effects, as_lanes(q))
    as_lanes(state.density)[1] = prior + run(target.density, for_gradient, np.int64(0))
    n = len(target.effects.sd) + len(target.effects.spread)
    for lane in range(WIDTH):
        fit = state.fit[1, lane]
        for c in range(n + formulas.width[fit], len(q)):
            state.density[1, lane] -= 0.5 * q[c, lane] ** 2
        state.density[1, lane] += formulas.log_weight[fit]


@kernel
def _gradient(target: Any, state: Any) -> None:
    """Of the proposed state, with its density."""
    formulas, bar, q, gradient = target.formulas, target.effects.bars, state.q[1], state.gradient[1]
    _density(target, state, np.bool_(True))
    effects_backward(target.effects, as_lanes(q), as_lanes(gradient))
    n, areas = len(target.effects.sd) + len(target.effects.spread), formulas.place.shape[1]
    columns, sums = in_blocks(formulas.columns), in_blocks(formulas.scratch)
    size = (len(bar) - n) // areas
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


@kernel
def _out_of_range(state: Any) -> bool:
    """Whether a gradient is not finite, on a trajectory that has not yet diverged.

    Single precision cannot square the numbers of an area that has died out.
    """
    q, gradient = as_lanes(state.q)[1], as_lanes(state.gradient)[1]
    distance = slope = broadcast(0.0)
    for i in range(len(q)):
        distance, slope = distance + absolute(q[i]), slope + absolute(gradient[i])
    return any_of(if_less(distance, _FAR * len(q), if_less(slope, np.inf, 0.0, 1.0), 0.0))


@kernel
def _quick_gradient(target: Any, single: Any, state: Any) -> None:
    if not state.precise[0]:
        _gradient(single, state)
    if state.precise[0] or _out_of_range(state):
        _gradient(target, state)


@kernel
def _try_single(single: Any, state: Any) -> None:
    """Where the chains are, against the gradient in double precision that they hold."""
    _gradient(single, state)
    for lane in range(WIDTH):
        error, size = 0.0, 100.0
        for i in range(len(state.stride)):
            error += (state.gradient[1, i, lane] - state.gradient[0, i, lane]) ** 2
            size += state.gradient[0, i, lane] ** 2
        if np.isfinite(state.density[0, lane]) and not error < _ROUNDING * size:
            state.precise[0] = True


@kernel
def _accept(target: Any, state: Any, log_ratio: Lanes, uniform: Lanes) -> None:
    """A NaN is never less than anything, and so is refused."""
    q, gradient = as_lanes(state.q), as_lanes(state.gradient)
    values, proposed = as_lanes(state.values), as_lanes(target.effects.values)
    for i in range(q.shape[1]):
        q[0, i] = if_less(uniform, log_ratio, q[1, i], q[0, i])
        gradient[0, i] = if_less(uniform, log_ratio, gradient[1, i], gradient[0, i])
    for i in range(len(values)):
        values[i] = if_less(uniform, log_ratio, proposed[i], values[i])
    density = as_lanes(state.density)
    density[0] = if_less(uniform, log_ratio, density[1], density[0])
    as_lanes(state.taken)[0] = if_less(uniform, log_ratio, 1.0, 0.0)
    for lane in range(WIDTH):
        if state.taken[0, lane]:
            state.fit[0, lane] = state.fit[1, lane]
        state.fit[1, lane] = state.fit[0, lane]
    for i in range(q.shape[1]):
        q[1, i] = q[0, i]


@kernel
def _twice_kinetic(state: Any, momentum: Any) -> Lanes:
    """It leaves the part of the velocity that each axis adds in ``along``."""
    along, total = as_lanes(state.along), broadcast(0.0)
    for k in range(len(along)):
        part = broadcast(0.0)
        for i in range(len(momentum)):
            part += momentum[i] * state.axes[k, i]
        along[k] = part * state.stretch[k]
        total += part * along[k]
    for i in range(len(momentum)):
        total += momentum[i] * momentum[i]
    return total


@kernel
def _trajectory(
    target: Any, single: Any, state: Any, momentum: Any, step: Lanes, steps: int
) -> Lanes:
    """Leapfrog steps from where the chains are. It gives the error in the energy.

    The shortened drift makes a step an exact rotation where the target is standard normal, so that
    only its departures from that make an error (as in Casas, Sanz-Serna and Shaw 2022).
    """
    q, gradient, along = as_lanes(state.q)[1], as_lanes(state.gradient), as_lanes(state.along)
    drift = step / (1.0 + 0.25 * step * step)
    error = as_lanes(state.density)[0] - 0.5 * _twice_kinetic(state, momentum)
    for i in range(len(q)):
        gradient[1, i] = 0.5 * gradient[0, i]
    for _ in range(steps):
        for i in range(len(q)):
            momentum[i] += step * state.stride[i] * gradient[1, i]
        if len(along):
            _twice_kinetic(state, momentum)
        for i in range(len(q)):
            velocity = momentum[i]
            for k in range(len(along)):
                velocity += along[k] * state.axes[k, i]
            q[i] += drift * state.stride[i] * velocity
        _quick_gradient(target, single, state)
    if not state.precise[0]:
        _density(target, state, np.bool_(False))
    for i in range(len(q)):
        momentum[i] += 0.5 * step * state.stride[i] * gradient[1, i]
    error += 0.5 * _twice_kinetic(state, momentum) - as_lanes(state.density)[1]
    error = if_less(-np.inf, error, error, DIVERGENT)  # an overflow may have either sign
    return if_less(error, DIVERGENT, error, DIVERGENT)


@EntryPoint
def run_chains(given: Target, in_single: Target, chains: State, wanted: Iterations) -> None:
    """It begins by taking the proposed state, wherever that has a density."""
    target, single, state, iterations = view(given), view(in_single), view(chains), view(wanted)
    density, log_step, jumps = (
        as_lanes(state.density),
        as_lanes(state.log_step),
        iterations.jump.shape[1],
    )
    _gradient(target, state)
    _accept(target, state, density[1], broadcast(-np.inf))
    if not state.precise[0]:
        _try_single(single, state)
    for it in range(len(iterations.steps)):
        for jump in range(jumps):
            for lane in range(WIDTH):
                state.fit[1, lane] = iterations.jump[it, jump, lane]
            _density(target, state, np.bool_(False))
            _accept(target, state, density[1] - density[0], as_lanes(iterations.uniform)[it, jump])
        if jumps or not it:
            _quick_gradient(target, single, state)
            for i in range(state.q.shape[1]):
                as_lanes(state.gradient)[0, i] = as_lanes(state.gradient)[1, i]
        step = exp(log_step[0]) * as_lanes(iterations.jitter)[it]
        error = _trajectory(
            target, single, state, as_lanes(iterations.momentum)[it], step, iterations.steps[it]
        )
        _accept(target, state, 0.0 - error, as_lanes(iterations.uniform)[it, jumps])
        as_lanes(iterations.error)[it] = error
        log_step[0] += iterations.learning * (
            exp(clip(0.0 - error, -50.0, 0.0)) - iterations.target
        )
        for lane in range(WIDTH):
            iterations.fit[it, lane] = state.fit[0, lane]
        for i in range(len(state.values)):
            as_lanes(iterations.values)[it, i] = as_lanes(state.values)[i]
        for i in range(state.q.shape[1]):
            as_lanes(iterations.q)[it, i] = as_lanes(state.q)[0, i]
            as_lanes(iterations.gradient)[it, i] = as_lanes(state.gradient)[0, i]
