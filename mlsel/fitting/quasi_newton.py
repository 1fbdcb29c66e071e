"""BFGS ascent for a queue of tasks, WIDTH at a time, in compiled code.

Each lane climbs one task, in the orthonormal coordinates of its design, and takes the next task
as soon as it finishes. Vectors are padded to a multiple of WIDTH, so the algebra is SIMD too.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, inline, kernel
from mlsel.compiled.lanes import WIDTH, across, broadcast
from mlsel.compiled.views import in_blocks, view

from .protocol import evaluate_compiled

_SUFFICIENT_RISE = 1e-4
_STILL_STEEP = 0.9
_LONGEST_LINE_SEARCH = 25
_DOME = 1.0  # log-likelihood units below a peak; from 10 below, climbs can still find another
_IDLE = -1


class Tasks(NamedTuple):
    """With n tasks, and Q parameters after padding."""

    model: np.ndarray  # (n,)
    design: np.ndarray  # (n,)
    guess: np.ndarray  # (n,) which inverse curvature to start from
    basis: np.ndarray  # (designs, P, Q)
    basis_transposed: np.ndarray  # (designs, P, Q)
    inverse_curvature: np.ndarray  # (guesses, P, Q)
    params: np.ndarray  # (n, Q) the starts, and then the results
    loglik: np.ndarray  # (n,)
    gradient: np.ndarray  # (n, Q) in orthonormal coordinates
    evaluations: np.ndarray  # (n,)
    converged: np.ndarray  # (n,)
    peak: np.ndarray  # (n, Q) an optimum of the task that is known already
    peak_loglik: np.ndarray  # (n,) -inf where there is none
    most_evaluations: int
    gain_tolerance: float  # of the rise that the curvature still promises
    slope_tolerance: float  # of the gradient's length, which does not rely on that curvature
    longest_step: float


class Ascents(NamedTuple):
    """The state of each lane."""

    taken: np.ndarray  # (1,) how many tasks have been started
    task: np.ndarray  # (WIDTH,)
    model: np.ndarray  # (WIDTH,)
    trial: np.ndarray  # (WIDTH, Q) the parameters to evaluate next
    trial_loglik: np.ndarray  # (WIDTH,)
    trial_gradient: np.ndarray  # (WIDTH, Q) by the parameters
    inverse: np.ndarray  # (WIDTH, P, Q)
    direction: np.ndarray  # (WIDTH, Q) inverse curvature times gradient
    move: np.ndarray  # (WIDTH, Q) the direction, as a change in the parameters
    length: np.ndarray  # (WIDTH,) of the step on trial, in directions
    too_long: np.ndarray  # (WIDTH,) the shortest length that failed
    tries: np.ndarray  # (WIDTH,) in this line search
    restarted: np.ndarray  # (WIDTH,)
    scratch: np.ndarray  # (3, Q)


@inline
def _dot(left: Any, right: Any) -> float:
    total = broadcast(0.0)
    for block in range(len(left)):
        total += left[block] * right[block]
    return across(total)


@kernel
def _combine(rows: Any, weights: Any, result: Any) -> None:
    """result = weights @ rows"""
    blocks, count, sums = in_blocks(rows), len(rows), in_blocks(result)
    for block in range(len(sums)):
        even = odd = broadcast(0.0)
        for row in range(0, count - 1, 2):
            even += weights[row] * blocks[row, block]
            odd += weights[row + 1] * blocks[row + 1, block]
        if count % 2:
            even += weights[count - 1] * blocks[count - 1, block]
        sums[block] = even + odd


@kernel
def _place_trial(tasks: Tasks, lanes: Ascents, lane: int) -> None:
    trial, move = in_blocks(lanes.trial[lane]), in_blocks(lanes.move[lane])
    params = in_blocks(tasks.params[lanes.task[lane]])
    for block in range(len(trial)):
        trial[block] = params[block] + lanes.length[lane] * move[block]


@kernel
def _take_task(tasks: Tasks, lanes: Ascents, lane: int) -> None:
    task = lanes.taken[0]
    if task == len(tasks.model):
        lanes.task[lane] = _IDLE
        return
    lanes.taken[0] += 1
    lanes.task[lane], lanes.model[lane], lanes.restarted[lane] = task, tasks.model[task], False
    for p in range(lanes.trial.shape[1]):
        lanes.trial[lane, p] = tasks.params[task, p]


@kernel
def _set_out(tasks: Tasks, lanes: Ascents, lane: int) -> bool:
    """Begin a line search along ``direction``. False, if the task has converged."""
    task = lanes.task[lane]
    gradient, direction = in_blocks(tasks.gradient[task]), in_blocks(lanes.direction[lane])
    flat = _dot(gradient, gradient) < tasks.slope_tolerance**2
    if flat and _dot(gradient, direction) < 2 * tasks.gain_tolerance:
        tasks.converged[task] = True
        return False
    lanes.length[lane] = min(1.0, tasks.longest_step / np.sqrt(_dot(direction, direction)))
    lanes.too_long[lane], lanes.tries[lane] = np.inf, 0
    _combine(tasks.basis_transposed[tasks.design[task]], lanes.direction[lane], lanes.move[lane])
    _place_trial(tasks, lanes, lane)
    return True


@kernel
def _start_afresh(tasks: Tasks, lanes: Ascents, lane: int) -> bool:
    task = lanes.task[lane]
    inverse, guess = (
        in_blocks(lanes.inverse[lane]),
        in_blocks(tasks.inverse_curvature[tasks.guess[task]]),
    )
    for row in range(len(inverse)):
        for block in range(inverse.shape[1]):
            inverse[row, block] = guess[row, block]
    _combine(lanes.inverse[lane], tasks.gradient[task], lanes.direction[lane])
    return _set_out(tasks, lanes, lane)


@kernel
def _update_curvature(tasks: Tasks, lanes: Ascents, lane: int) -> None:
    """The BFGS update for the step on trial, and the next direction, in two matrix passes."""
    new, old = in_blocks(lanes.scratch[0]), in_blocks(tasks.gradient[lanes.task[lane]])
    direction, length = in_blocks(lanes.direction[lane]), lanes.length[lane]
    _combine(lanes.inverse[lane], lanes.scratch[0], lanes.scratch[1])
    onward, pulled = in_blocks(lanes.scratch[1]), in_blocks(lanes.scratch[2])
    for block in range(len(new)):
        pulled[block] = direction[block] - onward[block]  # inverse @ (old - new)
    bend = _dot(old, direction) - _dot(new, direction)
    if bend > 1e-10 * _dot(old, direction):
        stretch = (length + (_dot(old, pulled) - _dot(new, pulled)) / bend) / bend
        inverse = in_blocks(lanes.inverse[lane])
        for row in range(len(inverse)):
            along = stretch * lanes.direction[lane, row] - lanes.scratch[2, row] / bend
            against = lanes.direction[lane, row] / bend
            for block in range(len(new)):
                inverse[row, block] += along * direction[block] - against * pulled[block]
        against = _dot(new, direction) / bend
        along = stretch * _dot(new, direction) - _dot(new, pulled) / bend
        for block in range(len(new)):
            onward[block] += along * direction[block] - against * pulled[block]
    for block in range(len(new)):
        direction[block] = onward[block]


@kernel
def _accept(tasks: Tasks, lanes: Ascents, lane: int) -> None:
    task = lanes.task[lane]
    tasks.loglik[task] = lanes.trial_loglik[lane]
    params, gradient = in_blocks(tasks.params[task]), in_blocks(tasks.gradient[task])
    for block in range(len(params)):
        params[block], gradient[block] = (
            in_blocks(lanes.trial[lane])[block],
            in_blocks(lanes.scratch[0])[block],
        )


@kernel
def _nears_known_peak(tasks: Tasks, lanes: Ascents, lane: int) -> bool:
    """Whether the rest of the climb would only find ``peak`` again.

    On the dome of a peak, the rise that is left is half the slope towards it, and is also what the
    curvature promises. Elsewhere the three differ.
    """
    task = lanes.task[lane]
    left = tasks.peak_loglik[task] - tasks.loglik[task]
    if not 0 < left < _DOME:
        return False
    slope = in_blocks(lanes.trial_gradient[lane])
    towards = _dot(slope, in_blocks(tasks.peak[task])) - _dot(slope, in_blocks(tasks.params[task]))
    promised = _dot(in_blocks(tasks.gradient[task]), in_blocks(lanes.direction[lane]))
    return abs(towards / 2 - left) < 0.2 * left and abs(promised / 2 - left) < 0.5 * left


@kernel
def _learn(tasks: Tasks, lanes: Ascents, lane: int) -> bool:
    """Take in the lane's evaluation, and choose its next. False, if the task is over."""
    task = lanes.task[lane]
    _combine(tasks.basis[tasks.design[task]], lanes.trial_gradient[lane], lanes.scratch[0])
    gradient, direction = in_blocks(lanes.scratch[0]), in_blocks(lanes.direction[lane])
    possible = np.isfinite(lanes.trial_loglik[lane] + _dot(gradient, gradient))
    tasks.evaluations[task] += 1
    may_go_on = tasks.evaluations[task] < tasks.most_evaluations
    if tasks.evaluations[task] == 1:
        if possible:
            _accept(tasks, lanes, lane)
        return possible and may_go_on and _start_afresh(tasks, lanes, lane)

    length = lanes.length[lane]
    slope = _dot(in_blocks(tasks.gradient[task]), direction)
    rise = lanes.trial_loglik[lane] - tasks.loglik[task]
    rounding = 1e-13 * (100 + abs(tasks.loglik[task]))
    # Where the rise is lost in rounding, the slope still shows whether the step was sound.
    if possible and (
        rise > _SUFFICIENT_RISE * length * slope + rounding
        or (rise > -rounding and abs(_dot(gradient, direction)) < slope)
    ):
        longer = min(3 * length, tasks.longest_step / np.sqrt(_dot(direction, direction)))
        steep = _dot(gradient, direction) > _STILL_STEEP * slope
        if steep and may_go_on and 1.1 * length < longer < lanes.too_long[lane]:
            lanes.length[lane] = longer
            _place_trial(tasks, lanes, lane)
            return True
        _update_curvature(tasks, lanes, lane)
        _accept(tasks, lanes, lane)
        lanes.restarted[lane] &= rise < 1e-6
        going = _set_out(tasks, lanes, lane) and may_go_on
        return going and not _nears_known_peak(tasks, lanes, lane)

    lanes.tries[lane] += 1
    if lanes.tries[lane] == _LONGEST_LINE_SEARCH or not slope > 0:
        first_failure, lanes.restarted[lane] = not lanes.restarted[lane], True
        return first_failure and may_go_on and _start_afresh(tasks, lanes, lane)
    peak = 0.5 * length * slope / (length * slope - rise) if possible else 0.2
    lanes.too_long[lane], lanes.length[lane] = length, length * min(max(peak, 0.1), 0.5)
    _place_trial(tasks, lanes, lane)
    return may_go_on


@kernel
def _advance(tasks: Tasks, lanes: Ascents) -> bool:
    """Give every lane its next trial. False, when no task is left."""
    beginning, busy = lanes.taken[0] == 0, False
    for lane in range(WIDTH):
        if beginning or (lanes.task[lane] != _IDLE and not _learn(tasks, lanes, lane)):
            _take_task(tasks, lanes, lane)
        busy |= lanes.task[lane] != _IDLE
    return busy


@EntryPoint
def advance(tasks: Tasks, lanes: Ascents) -> bool:
    """One round, for a likelihood that Python evaluates."""
    return _advance(view(tasks), view(lanes))


@EntryPoint
def maximise_compiled(problem: Any, tasks: Tasks, lanes: Ascents) -> None:
    data, queue, state = view(problem), view(tasks), view(lanes)
    while _advance(queue, state):
        evaluate_compiled(
            data, state.task, state.model, state.trial, state.trial_loglik, state.trial_gradient
        )
