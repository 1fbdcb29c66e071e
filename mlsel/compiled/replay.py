"""One kernel that replays any tape, with its gradient, on WIDTH sets of inputs at once."""

from typing import Any, NamedTuple

import numpy as np

from .functions import FARTHEST_LOGIT, LONGEST_STEP, MOST_STEPS, SOLVED
from .graph import ONE, Function
from .jit import EntryPoint, inline, kernel
from .lanes import (
    WIDTH,
    Lanes,
    absolute,
    across,
    any_of,
    broadcast,
    exp,
    if_less,
    in_double,
    into_lanes,
    lanes,
    like,
    log,
    out_of_lanes,
    sqrt,
)
from .special import clip, log1p, log_rising, rough_rising_slope
from .tape import Tape
from .views import as_lanes, view

_SUM, _EXP, _LOGISTIC, _SQRT, _RECIPROCAL, _CLIP, _LOG, _LOG1P, _GUESS, _, _RISING, _ROOT = map(
    int, Function
)
_STEP = 1e-6  # of a finite difference of the gradient
_SINGLE_RANGE, _SINGLY_SOLVED = 1e18, 4e-6


class Replay(NamedTuple):
    """A tape with room to work in. The inputs' values and slopes start at slot 1."""

    tape: Tape
    values: np.ndarray  # (slots, WIDTH)
    slopes: np.ndarray  # (slots, WIDTH) of the first output; 0 between replays, but for the inputs'
    notes: np.ndarray
    solved: float  # the excess of an equation at which its root is found
    valued: bool = True  # or else only the gradient is wanted
    rough: bool = False  # whether that may err by 1e-4

    @classmethod
    def of(cls, tape: Tape, dtype: type = float) -> "Replay":
        """Single precision is for gradients alone. It brings guards against 0 into its range."""
        values, slopes, notes = (lanes(n, dtype=dtype) for n in (tape.size, tape.size, tape.notes))
        values[ONE] = 1
        if dtype is float:
            return cls(tape, values, slopes, notes, SOLVED)
        weight, bounds = (
            (np.sign(own) * np.abs(own).clip(1 / _SINGLE_RANGE, _SINGLE_RANGE)).astype(dtype)
            for own in (tape.weight, tape.bounds)
        )
        tape = tape._replace(weight=weight, bounds=bounds)
        return cls(tape, values, slopes, notes, _SINGLY_SOLVED, False, tape.tallied_last)


@inline
def _sum(tape: Any, v: Any, k: int, linear: int, products: int) -> Lanes:
    """It keeps two sums, so that a term need not wait for the last."""
    left, right, weight = tape.left, tape.right, tape.weight
    total = other = like(v[0], 0.0)
    for j in range(k, k + linear - 1, 2):
        total += v[left[j]] * weight[j]
        other += v[left[j + 1]] * weight[j + 1]
    k += linear
    if linear & 1:
        total += v[left[k - 1]] * weight[k - 1]
    for j in range(k, k + products):
        total, other = other, total + v[left[j]] * (v[right[j]] * weight[j])
    return total + other


@inline
def _passed(bar: Any, held: Any, slot: int, slope: Lanes) -> Any:
    """Neighbours often share an operand, and would each wait for the last to store its slope.

    So a slot and a sum are ``held``, and stored only when the slot changes.
    """
    if slot == held[0]:
        return slot, held[1] + slope
    bar[held[0]] += held[1]
    return slot, slope


@inline
def _slope_by_step(p: Lanes, step: Lanes, n: float, slope: Lanes) -> Lanes:
    """Of ``log_rising``, from its slope by p."""
    return (n - p * slope) / step if n != 1 else like(p, 0.0)


@inline
def _forward_block(replay: Any, number: int) -> None:
    tape, v, notes = replay.tape, as_lanes(replay.values), as_lanes(replay.notes)
    block, low, high = tape.blocks[number], tape.bounds[number, 0], tape.bounds[number, 1]
    function, first, stop, linear, products = block[0], block[1], block[2], block[3], block[4]
    width = linear + products + (function >= _RISING)
    left, right, weight, k = tape.left, tape.right, tape.weight, block[5]
    if width == 1 and products:  # most nodes have few terms, and are spared the loops over them
        for i in range(first, stop):
            v[i] = v[left[k]] * (v[right[k]] * weight[k])
            k += 1
    elif 0 < width == linear <= 3:
        for i in range(first, stop):
            total = v[left[k]] * weight[k]
            if width > 1:
                total += v[left[k + 1]] * weight[k + 1]
            if width > 2:
                total += v[left[k + 2]] * weight[k + 2]
            v[i], k = total, k + width
    else:
        for i in range(first, stop):
            v[i] = _sum(tape, v, k, linear, products)
            k += width
    if function == _SUM:
        return
    if function == _EXP:
        for i in range(first, stop):
            v[i] = exp(clip(v[i], -700.0, 700.0))
    elif function == _LOGISTIC:
        for i in range(first, stop):
            v[i] = 1.0 / (1.0 + exp(clip(0.0 - v[i], -FARTHEST_LOGIT, FARTHEST_LOGIT)))
    elif function == _SQRT:
        for i in range(first, stop):
            v[i] = sqrt(v[i])
    elif function == _RECIPROCAL:
        for i in range(first, stop):
            v[i] = 1.0 / v[i]
    elif function == _CLIP:
        for i in range(first, stop):
            v[i] = clip(v[i], low, high)
    elif function == _LOG:
        for i in range(first, stop):
            v[i] = log(v[i])
    elif function == _LOG1P:
        for i in range(first, stop):
            v[i] = log1p(v[i])
    elif function == _RISING and replay.rough:
        for i in range(first, stop):
            k, note = block[5] + (i - first + 1) * width - 1, block[6] + 2 * (i - first)
            notes[note] = rough_rising_slope(v[i], v[left[k]], weight[k])
            notes[note + 1] = _slope_by_step(v[i], v[left[k]], weight[k], notes[note])
    elif function == _RISING:
        for i in range(first, stop):
            k, note = block[5] + (i - first + 1) * width - 1, block[6] + 2 * (i - first)
            p, step, n = in_double(v[i]), in_double(v[tape.left[k]]), np.float64(tape.weight[k])
            v[i], slope = log_rising(p, step, n, replay.valued or not tape.tallied_last)
            notes[note], notes[note + 1] = slope, _slope_by_step(p, step, n, slope)


@inline
def _backward_block(replay: Any, number: int) -> None:
    """Each node's slope becomes that of its sum, which is then passed on to the terms."""
    tape, v, bar = replay.tape, as_lanes(replay.values), as_lanes(replay.slopes)
    block, low, high = tape.blocks[number], tape.bounds[number, 0], tape.bounds[number, 1]
    function, first, stop, linear, products = block[0], block[1], block[2], block[3], block[4]
    left, right, weight, notes = tape.left, tape.right, tape.weight, as_lanes(replay.notes)
    width, k = linear + products + (function >= _RISING), block[5]
    one = two = three = np.int32(ONE), like(v[0], 0.0)
    if function == _SUM:
        pass
    elif function == _LOGISTIC:
        for i in range(first, stop):
            bar[i] *= v[i] * (1.0 - v[i])
    elif function == _SQRT:
        for i in range(first, stop):
            bar[i] *= 0.5 / v[i]
    elif function == _RECIPROCAL:
        for i in range(first, stop):
            bar[i] *= 0.0 - v[i] * v[i]
    elif function == _EXP:
        for i in range(first, stop):
            bar[i] *= v[i]
    elif function == _RISING:
        for i in range(first, stop):
            note, step = block[6] + 2 * (i - first), left[k + (i - first + 1) * width - 1]
            three = _passed(bar, three, step, bar[i] * notes[note + 1])
            bar[i] *= notes[note]
        bar[three[0]] += three[1]
    elif function == _CLIP:
        for i in range(first, stop):
            bar[i] = if_less(low, v[i], if_less(v[i], high, bar[i], 0.0), 0.0)
    elif function == _ROOT:
        for i in range(first, stop):
            bar[i] /= 0.0 - notes[block[6] + 5 * (i - first)]
    elif function == _GUESS:
        for i in range(first, stop):
            bar[i] = broadcast(0.0)
    else:
        for i in range(first, stop):
            total = _sum(tape, v, k + (i - first) * width, linear, products)
            bar[i] /= total + (function == _LOG1P) * 1.0
    if width == 1 and products:
        for i in range(first, stop):
            a, b, scaled, bar[i] = left[k], right[k], bar[i] * weight[k], broadcast(0.0)
            bar[a] += scaled * v[b]
            one, k = _passed(bar, one, b, scaled * v[a]), k + 1
        bar[one[0]] += one[1]
    elif 0 < width == linear <= 3:
        for i in range(first, stop):
            slope, bar[i] = bar[i], broadcast(0.0)
            one = _passed(bar, one, left[k], slope * weight[k])
            if width > 1:
                two = _passed(bar, two, left[k + 1], slope * weight[k + 1])
            if width > 2:
                three = _passed(bar, three, left[k + 2], slope * weight[k + 2])
            k += width
        bar[one[0]] += one[1]
        if width > 1:
            bar[two[0]] += two[1]
        if width > 2:
            bar[three[0]] += three[1]
    else:
        for i in range(first, stop):
            slope, bar[i] = bar[i], broadcast(0.0)
            for j in range(k, k + linear):
                bar[left[j]] += slope * weight[j]
            for j in range(k + linear, k + linear + products):
                a, b, scaled = left[j], right[j], slope * weight[j]
                bar[a] += scaled * v[b]
                bar[b] += scaled * v[a]
            k += width


@kernel
def _backward(replay: Any, first: Any, stop: int) -> None:
    for number in range(stop - 1, first - 1, -1):
        _backward_block(replay, number)


@kernel
def _guess_again(replay: Any, number: int, begun: bool) -> bool:
    """A step of ``functions.root``, if any equation of this block is still unsolved.

    A lane that is solved stays put, so that its neighbours cannot alter its result.
    """
    tape, v, notes = replay.tape, as_lanes(replay.values), as_lanes(replay.notes)
    block, unsolved = tape.blocks[number], broadcast(0.0)
    for i in range(block[2] - block[1]):
        guess, note = tape.left[block[5] + 2 * i + 1], block[6] + 5 * i
        x, excess = v[guess], v[block[1] + i]
        slope, low, high = broadcast(1.0), broadcast(-1e30), broadcast(1e30)
        if begun:
            slope = (excess - notes[note + 1]) / (x - notes[note + 2])
            slope, low, high = (
                if_less(SOLVED, slope, slope, SOLVED),
                notes[note + 3],
                notes[note + 4],
            )
        low, high = if_less(excess, 0.0, x, low), if_less(0.0, excess, x, high)
        target, middle = x - clip(excess / slope, -LONGEST_STEP, LONGEST_STEP), 0.5 * (low + high)
        target = if_less(low, target, if_less(target, high, target, middle), middle)
        notes[note + 1], notes[note + 2], notes[note + 3], notes[note + 4] = excess, x, low, high
        v[guess] = v[block[1] + i] = if_less(replay.solved, absolute(excess), target, x)
        unsolved = if_less(replay.solved, absolute(excess), 1.0, unsolved)
    return any_of(unsolved)


@kernel
def _note_slopes_of_equations(replay: Any, number: int) -> None:
    """By a backward pass through them alone, whose other slopes are then wiped."""
    tape, bar, notes = replay.tape, as_lanes(replay.slopes), as_lanes(replay.notes)
    block = tape.blocks[number]
    for i in range(block[2] - block[1]):
        bar[tape.left[block[5] + 2 * i]] += broadcast(tape.weight[block[5] + 2 * i])
    _backward(replay, block[7] + 1, number)
    for i in range(block[2] - block[1]):
        notes[block[6] + 5 * i] = bar[tape.left[block[5] + 2 * i + 1]]
    for k in range(tape.blocks[block[7] + 1, 5], block[5] + 2 * (block[2] - block[1])):
        bar[tape.left[k]] = bar[tape.right[k]] = broadcast(0.0)


@kernel
def run(replay: Any, gradient: bool, number: Any) -> Lanes:
    """It gives the first output, whose ``gradient`` it leaves in the inputs' slopes.

    The blocks before this ``number`` keep their values from the last run.
    """
    tape, bar = replay.tape, as_lanes(replay.slopes)
    for i in range(1 + tape.inputs):
        bar[i] = broadcast(0.0)
    steps: Any = np.int64(0)  # a literal 0 would have each function compiled twice
    while number < len(tape.blocks):
        _forward_block(replay, number)
        if tape.blocks[number, 0] == _ROOT:
            if _guess_again(replay, number, steps > 0) and steps < MOST_STEPS:
                number, steps = tape.blocks[number, 7] + 1, steps + 1
                continue
            if gradient:
                _note_slopes_of_equations(replay, number)
            steps = 0
        number += 1
    if gradient:
        bar[tape.outputs[0]] = broadcast(1.0)
        _backward(replay, np.int64(0), len(tape.blocks))
    return as_lanes(replay.values)[tape.outputs[0]]


class _Passes(NamedTuple):
    inputs: np.ndarray  # (passes, inputs, WIDTH)
    outputs: np.ndarray  # (outputs, passes, WIDTH)
    gradients: np.ndarray  # (inputs, passes, WIDTH), with no passes if they are not wanted
    stepped: np.ndarray  # (steps, k, WIDTH) the inputs that each lane steps together
    into: np.ndarray  # (steps, WIDTH) the row of the sums that each lane adds to
    first: np.ndarray  # (steps,) the first block that differs from the run before
    sums: np.ndarray  # (rows, inputs) of the changes of the gradient


@EntryPoint
def _replay(given: Replay, wanted: _Passes) -> None:
    replay, passes = view(given), view(wanted)
    tape, v, bar = replay.tape, as_lanes(replay.values), as_lanes(replay.slopes)
    inputs, gradients = as_lanes(passes.inputs), as_lanes(passes.gradients)
    for n in range(len(inputs)):
        for step in range(-1, len(passes.stepped)):
            for i in range(tape.inputs):
                v[1 + i] = inputs[n, i]
            for k in range(passes.stepped.shape[1] if step >= 0 else 0):
                for lane in range(WIDTH):
                    replay.values[1 + passes.stepped[step, k, lane], lane] += _STEP
            run(replay, gradients.shape[1] > 0, passes.first[step] if step >= 0 else np.int64(0))
            if step < 0:
                for i in range(len(tape.outputs)):
                    as_lanes(passes.outputs)[i, n] = v[tape.outputs[i]]
                for i in range(tape.inputs if gradients.shape[1] else 0):
                    gradients[i, n] = bar[1 + i]
                continue
            into = passes.into[step]
            for i in range(tape.inputs):
                bar[1 + i] = (bar[1 + i] - gradients[i, n]) * (1 / _STEP)
            if into[0] == into[WIDTH - 1]:
                sums = passes.sums[into[0]]
                for i in range(tape.inputs):
                    sums[i] += across(bar[1 + i])
                continue
            for lane in range(WIDTH):
                sums = passes.sums[into[lane]]
                for i in range(tape.inputs):
                    sums[i] += replay.slopes[1 + i, lane]


def _replayed(tape: Tape, inputs: np.ndarray, gradients: bool, **steps: np.ndarray) -> _Passes:
    packed, none = into_lanes(inputs), np.zeros((0, 0, WIDTH), dtype=np.int64)
    passes = _Passes(
        packed,
        lanes(len(tape.outputs), len(packed)),
        lanes(tape.inputs, len(packed) * gradients),
        none,
        none.reshape(0, WIDTH),
        none.ravel(),
        np.zeros((0, 0)),
    )._replace(**steps)
    _replay(Replay.of(tape)._replace(valued=not steps), passes)
    return passes


def outputs_at(tape: Tape, inputs: np.ndarray) -> np.ndarray:
    """(n, outputs) for (n, inputs)."""
    return out_of_lanes(_replayed(tape, inputs, False).outputs, len(inputs))


def gradients_at(tape: Tape, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first output (n,), and its gradients (n, inputs)."""
    passes, count = _replayed(tape, inputs, True), len(inputs)
    return out_of_lanes(passes.outputs, count)[:, 0], out_of_lanes(passes.gradients, count)


def mean_curvature(tape: Tape, inputs: np.ndarray, stepped: np.ndarray) -> np.ndarray:
    """(directions, inputs): the gradient's slope as the ``stepped`` (directions, k) rise together.

    It is the mean over n sets of inputs. n is a multiple of WIDTH; or it divides WIDTH, and the
    spare lanes take further directions.
    """
    copies, count = max(1, WIDTH // len(inputs)), len(stepped)
    into = np.arange(count + -count % copies).repeat(WIDTH // copies).reshape(-1, WIDTH)
    by_lane = np.ascontiguousarray(stepped[into.clip(max=count - 1)].mT, dtype=np.int64)
    sums = np.zeros((into.max() + 1, tape.inputs))
    # A year's effect changes nothing in the years before it.
    first = tape.first_uses[by_lane].min(axis=(1, 2))
    first[1:] = np.minimum(first[1:], first[:-1])
    steps = {"stepped": by_lane, "into": into, "first": first, "sums": sums}
    _replayed(tape, np.tile(inputs, (copies, 1)), True, **steps)
    sums /= len(inputs)
    return sums[:count]
