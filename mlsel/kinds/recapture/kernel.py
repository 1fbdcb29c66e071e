"""The compiled log-likelihood, with its gradient.

A step is one survival year of the animals that share all that a model asks of them. Those that
were found again add only counts of successes and failures of each rate. Those that never were add
the log of chi, the chance of that, which a step takes from the one that follows it:

    chi = (1 - survival) (1 - reporting) + survival (1 - detection) chi[following]

with no reporting for recaptures (Cormack-Jolly-Seber), and no detection for recoveries (Seber).
Vectors run across a rate's cells, and not across models, since most structures have one model.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, inline, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, absolute, across, broadcast, exp, if_less, log
from mlsel.compiled.views import in_blocks, view

LINK_CODES = {"logit": 0, "cloglog": 1, "log_hazard": 2}
_RATE, _REST, _UP, _DOWN, _YES, _NO, WORK_ROWS = range(7)
_FARTHEST = 200.0  # on the logit scale
_LEAST_CHI = 1e-200


class Part(NamedTuple):
    """One rate, in cells that come in blocks of WIDTH. A block lies in one place: an area's year.

    A column of its design is one of the ``own`` columns, times a number for each place.
    """

    link: int
    own: np.ndarray  # (blocks, own columns * WIDTH)
    place: np.ndarray  # (blocks,)
    counts: np.ndarray  # (2, cells) of successes and failures; 0 in the padding
    shared: np.ndarray  # (designs, columns, places)
    own_of: np.ndarray  # (columns,)
    parameter: np.ndarray  # (columns,)
    by_place: np.ndarray  # (places, own columns) scratch
    work: np.ndarray  # (WORK_ROWS, cells + WIDTH) scratch; the last cell is a rate of 0


class Chain(NamedTuple):
    """The steps, in order of time."""

    survival: np.ndarray  # each step's cell
    observed: np.ndarray  # its cell of detection or of reporting
    dead: np.ndarray  # whether it is reporting
    following: np.ndarray  # for a last step, a spare one whose chi is 1
    never: np.ndarray  # the animals released at it and never found; padded past the spare step


class Problem(NamedTuple):
    survival: Part
    detection: Part
    reporting: Part
    chain: Chain
    work: np.ndarray  # (2, padded steps) chi, and the derivative by it


class Sketch(NamedTuple):
    """Made-up counts for one rate, which hold animals that were found again and no others."""

    blocks: np.ndarray  # those that have any
    counts: np.ndarray  # (sketches, 2, their cells)


@inline
def _link(link: int, predictor: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The rate and its complement, their logs, and the slopes of those by the predictor."""
    if link == 0:
        size = absolute(predictor)
        small = exp(0.0 - if_less(_FARTHEST, size, _FARTHEST, size))
        large, log_large = 1.0 / (1.0 + small), 0.0 - log(1.0 + small)
        rate = if_less(predictor, 0.0, small * large, large)
        rest = if_less(predictor, 0.0, large, small * large)
        log_rate = log_large + if_less(predictor, 0.0, predictor, 0.0)
        return rate, rest, log_rate, log_rate - predictor, rest, 0.0 - rate
    hazard = exp(
        if_less(predictor, -_FARTHEST, -_FARTHEST, if_less(5.3, predictor, 5.3, predictor))
    )
    spared = exp(0.0 - hazard)
    struck = if_less(hazard, 1e-4, hazard * (1 - hazard * (0.5 - hazard / 6)), 1.0 - spared)
    slope = hazard * spared / struck
    if link == 1:
        return struck, spared, log(struck), 0.0 - hazard, slope, 0.0 - hazard
    return spared, struck, 0.0 - hazard, log(struck), 0.0 - hazard, slope


@kernel
def _fill(part: Part, design: int, params: Any) -> float:
    """Work out the rates, and return the log-likelihood of their counts."""
    by_place, shared = part.by_place, part.shared[design]
    n_places, n_own = by_place.shape
    for place in range(n_places):
        for u in range(n_own):
            by_place[place, u] = 0.0
    for column in range(len(shared)):
        u, value = part.own_of[column], params[part.parameter[column]]
        for place in range(n_places):
            by_place[place, u] += value * shared[column, place]
    own, counts, work = in_blocks(part.own), in_blocks(part.counts), in_blocks(part.work)
    total, link, places = broadcast(0.0), part.link, part.place
    for block in range(len(own)):
        predictor = broadcast(0.0)
        for u in range(n_own):
            predictor += by_place[places[block], u] * own[block, u]
        rate, rest, log_rate, log_rest, up, down = _link(link, predictor)
        total += counts[0, block] * log_rate + counts[1, block] * log_rest
        work[_RATE, block], work[_REST, block] = rate, rest
        work[_UP, block], work[_DOWN, block] = up, down
        work[_YES, block], work[_NO, block] = counts[0, block], counts[1, block]
    work[_REST, len(own)], work[_NO, len(own)] = broadcast(1.0), broadcast(0.0)
    return across(total)


@kernel
def _never_found(problem: Problem) -> float:
    """Their log-likelihood. Their expected successes and failures join the counts."""
    chain, chi, bar = problem.chain, problem.work[0], problem.work[1]
    cell, observed, dead, following = chain.survival, chain.observed, chain.dead, chain.following
    lives, dies = problem.survival.work[_RATE], problem.survival.work[_REST]
    unseen, unreported = problem.detection.work[_REST], problem.reporting.work[_REST]
    for step in range(len(cell), len(chi)):
        chi[step] = 1.0
    for step in range(len(cell) - 1, -1, -1):
        died, lived = dies[cell[step]], lives[cell[step]] * chi[following[step]]
        if dead[step]:
            chi[step] = died * unreported[observed[step]] + lived
        else:
            chi[step] = died + lived * unseen[observed[step]]

    total, never = broadcast(0.0), in_blocks(chain.never)
    for block in range(len(never)):
        chance = in_blocks(chi)[block] + _LEAST_CHI
        total += never[block] * log(chance)
        in_blocks(bar)[block] = never[block] / chance

    yes, no = problem.survival.work[_YES], problem.survival.work[_NO]
    missed, lost = problem.detection.work[_NO], problem.reporting.work[_NO]
    for step in range(len(cell)):
        died, onward = bar[step] * dies[cell[step]], bar[step] * lives[cell[step]]
        if dead[step]:
            died *= unreported[observed[step]]
            lost[observed[step]] += died
        else:
            onward *= unseen[observed[step]]
            missed[observed[step]] += onward * chi[following[step]]
        no[cell[step]] += died
        yes[cell[step]] += onward * chi[following[step]]
        bar[following[step]] += onward
    return across(total)


@kernel
def _spread(part: Part, design: int, gradient: Any) -> None:
    """From the derivatives by each place's coefficients to those by the parameters."""
    by_place, shared = part.by_place, part.shared[design]
    for column in range(len(shared)):
        total, u = 0.0, part.own_of[column]
        for place in range(len(by_place)):
            total += by_place[place, u] * shared[column, place]
        gradient[part.parameter[column]] = total


@kernel
def _gradient(part: Part, design: int, gradient: Any) -> None:
    own, work, by_place = in_blocks(part.own), in_blocks(part.work), part.by_place
    first, places = 0, part.place
    for block in range(len(own)):
        work[_YES, block] = work[_YES, block] * work[_UP, block]
        work[_YES, block] += work[_NO, block] * work[_DOWN, block]
        if block + 1 == len(own) or places[block + 1] != places[block]:
            for u in range(by_place.shape[1]):
                total = broadcast(0.0)
                for member in range(first, block + 1):
                    total += work[_YES, member] * own[member, u]
                by_place[places[block], u] = across(total)
            first = block + 1
    _spread(part, design, gradient)


@EntryPoint
def evaluate(problem: Problem, designs: np.ndarray, params: np.ndarray, found: np.ndarray) -> None:
    """Each row of ``found`` gets a gradient, and then its log-likelihood."""
    own = view(problem)
    for row in range(len(designs)):
        design, point, result = designs[row], view(params)[row], view(found)[row]
        total = _fill(own.survival, design, point) + _fill(own.detection, design, point)
        total += _fill(own.reporting, design, point)
        result[len(point)] = total + _never_found(own)
        _gradient(own.survival, design, result)
        _gradient(own.detection, design, result)
        _gradient(own.reporting, design, result)


@EntryPoint
def nearest_edge(part: Part, designs: np.ndarray, params: np.ndarray, least: np.ndarray) -> None:
    """Lower ``least`` to each model's smallest distance of a rate from 0 or 1."""
    own = view(part)
    for row in range(len(designs)):
        _fill(own, designs[row], view(params)[row])
        rate, rest, nearest = own.work[_RATE], own.work[_REST], least[row]
        for cell in range(WIDTH * len(own.own)):
            nearest = min(nearest, rate[cell], rest[cell])
        least[row] = nearest


@EntryPoint
def sketch_slopes(part: Part, sketch: Sketch, params: np.ndarray, slopes: np.ndarray) -> None:
    """Into (designs, sketches, P): the gradient of each sketch, at each design's parameters."""
    rate, blocks = view(part), view(sketch).blocks
    own, work, by_place = in_blocks(rate.own), in_blocks(rate.work), rate.by_place
    for design in range(len(params)):
        _fill(rate, design, view(params)[design])
        for k in range(slopes.shape[1]):
            counts = in_blocks(view(sketch).counts[k])
            for place in range(len(by_place)):
                for u in range(by_place.shape[1]):
                    by_place[place, u] = 0.0
            for i in range(len(blocks)):
                block = blocks[i]
                slope = counts[0, i] * work[_UP, block] + counts[1, i] * work[_DOWN, block]
                for u in range(by_place.shape[1]):
                    by_place[rate.place[block], u] += across(slope * own[block, u])
            _spread(rate, design, view(slopes)[design, k])
