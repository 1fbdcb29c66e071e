"""The compiled log-likelihood of a trellis, with its gradient.

One array holds the ``chances``: a block that starts with 1 and 0, then each rate's cells with
their complements, and last the routes of the choices. The ``tallies`` are laid out alike, and hold
how often each chance is expected to have come about, given the data. That is the derivative by its
log. Vectors run across a rate's cells, and not across models, since most structures have one model.
"""

from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, implement, inline, kernel
from mlsel.compiled.lanes import WIDTH, Lanes, absolute, across, broadcast, exp, if_less, log
from mlsel.compiled.views import in_blocks, view
from mlsel.fitting.protocol import evaluate_compiled

from .tracks import CERTAIN

ODDS = 3
LINK_CODES = {"logit": 0, "cloglog": 1, "log_hazard": 2, "odds": ODDS}
CHANCES, SLOPES, TALLIES, WORK_ROWS = range(4)
PARTS = 6
ABSENT = -1
NOISE_STRIDE = 61
_FARTHEST = 200.0  # on the logit scale
_LEAST = 1e-300
_RUN = 16  # blocks, which stay in the nearest cache


class Part(NamedTuple):
    """One rate, in cells that come in blocks of WIDTH. A block lies in one place: an area's year.

    A column of its design is one of the ``own`` columns, times a number for each place.
    """

    link: int
    first: int  # block, among the chances
    blocks: np.ndarray  # those that the trellis needs
    own: np.ndarray  # (all its blocks, own columns * WIDTH)
    place: np.ndarray  # (all its blocks,)
    lengths: np.ndarray  # (cells,) the powers of a yearly rate; or none
    shared: np.ndarray  # (designs or 1, columns, places)
    own_of: np.ndarray  # (columns,)
    parameter: np.ndarray  # (designs or 1, columns) ABSENT where a design lacks the column
    by_place: np.ndarray  # (places, own columns) scratch


class Chain(NamedTuple):
    """A trellis, for the cells of one model."""

    terminals: int
    edges: np.ndarray  # (edges, 4) each one's node, the node that it leads to, and two chances
    n_nodes: int  # padded
    entries: np.ndarray  # the nodes that animals start from
    weight: np.ndarray  # (entries,) those animals; padded
    counts: np.ndarray  # (chances,)
    odds: np.ndarray  # (choices, routes) where each route's odds stand among the chances
    routes: int  # and where its own chance does


class Problem(NamedTuple):
    part0: Part
    part1: Part
    part2: Part
    part3: Part
    part4: Part
    part5: Part
    parts: int
    design: np.ndarray  # (models,)
    chain: Chain
    work: np.ndarray  # (WORK_ROWS, chances)
    nodes: np.ndarray  # (2, nodes) their values, and the derivatives by those
    entered: np.ndarray  # (entries,) scratch; padded


@inline
def _part(problem: Problem, number: int) -> Part:
    if number < 3:
        return problem.part0 if number == 0 else problem.part1 if number == 1 else problem.part2
    return problem.part3 if number == 3 else problem.part4 if number == 4 else problem.part5


@inline
def _of_design(rows: Any, design: int) -> Any:
    return rows[design if len(rows) > 1 else 0]


@inline
def _of_hazard(hazard: Lanes) -> tuple[Lanes, Lanes]:
    """The chances of being spared and struck."""
    spared = exp(0.0 - if_less(hazard, 700.0, hazard, 700.0))
    return spared, if_less(hazard, 1e-4, hazard * (1 - hazard * (0.5 - hazard / 6)), 1.0 - spared)


@inline
def _exponential(link: int, predictor: Lanes) -> Lanes:
    """The lesser odds of a logit; else the hazard, or the odds of a route."""
    power = 0.0 - absolute(predictor) if link == 0 else predictor
    most = _FARTHEST if link == ODDS else 5.3
    return exp(if_less(power, -_FARTHEST, -_FARTHEST, if_less(most, power, most, power)))


@inline
def _link(
    link: int, predictor: Lanes, exponential: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The rate and its complement, their logs, and the slopes of those by the predictor."""
    if link == 0:
        small = exponential
        large, log_large = 1.0 / (1.0 + small), 0.0 - log(1.0 + small)
        rate = if_less(predictor, 0.0, small * large, large)
        rest = if_less(predictor, 0.0, large, small * large)
        log_rate = log_large + if_less(predictor, 0.0, predictor, 0.0)
        return rate, rest, log_rate, log_rate - predictor, rest, 0.0 - rate
    hazard, one = exponential, broadcast(1.0)
    if link == ODDS:
        return hazard, one, predictor, predictor, one, one
    spared, struck = _of_hazard(hazard)
    slope = hazard * spared / struck
    if link == 1:
        return struck, spared, log(struck), 0.0 - hazard, slope, 0.0 - hazard
    return spared, struck, 0.0 - hazard, log(struck), 0.0 - hazard, slope


@kernel
def _fill(problem: Problem, part: Part, design: int, params: Any, timed: bool) -> float:
    """Work out a rate's chances, and return the log-likelihood of their counts."""
    shared, parameter = _of_design(part.shared, design), _of_design(part.parameter, design)
    by_place = part.by_place
    n_places, n_own = by_place.shape
    for place in range(n_places):
        for u in range(n_own):
            by_place[place, u] = 0.0
    for column in range(len(shared)):
        if parameter[column] == ABSENT:
            continue
        u, value = part.own_of[column], params[parameter[column]]
        for place in range(n_places):
            by_place[place, u] += value * shared[column, place]
    own, counts, work = (
        in_blocks(part.own),
        in_blocks(problem.chain.counts),
        in_blocks(problem.work),
    )
    total, link, places, blocks = broadcast(0.0), part.link, part.place, part.blocks
    lengths, first, timed = in_blocks(part.lengths), part.first, timed and len(part.lengths) > 0
    # In short passes, so that the processor can overlap the long sums of several blocks.
    for opening in range(0, len(blocks), _RUN):
        stop = min(opening + _RUN, len(blocks))
        for i in range(opening, stop):
            block, predictor = blocks[i], broadcast(0.0)
            for u in range(n_own):
                predictor += by_place[places[block], u] * own[block, u]
            work[SLOPES, first + 2 * block] = predictor
        for i in range(opening, stop):
            yes = first + 2 * blocks[i]
            work[SLOPES, yes + 1] = _exponential(link, work[SLOPES, yes])
        for i in range(opening, stop):
            block, yes = blocks[i], first + 2 * blocks[i]
            rate, rest, log_rate, log_rest, up, down = _link(
                link, work[SLOPES, yes], work[SLOPES, yes + 1]
            )
            if timed:
                log_rate = if_less(rest, 1e-8, 0.0 - rest, log_rate) * lengths[block]
                rate, rest = _of_hazard(0.0 - log_rate)
                up *= lengths[block]
                log_rest, down = log(rest), 0.0 - up * rate / rest
            total += counts[yes] * log_rate + counts[yes + 1] * log_rest
            work[CHANCES, yes], work[CHANCES, yes + 1] = rate, rest
            work[SLOPES, yes], work[SLOPES, yes + 1] = up, down
            work[TALLIES, yes], work[TALLIES, yes + 1] = counts[yes], counts[yes + 1]
    return across(total)


@kernel
def _chances(problem: Problem, design: int, params: Any, timed: bool) -> float:
    """Of every rate and route. It returns the log-likelihood of their counts."""
    total = 0.0
    for number in range(problem.parts):
        total += _fill(problem, _part(problem, number), design, params, timed)
    odds, chances, first = problem.chain.odds, problem.work[CHANCES], problem.chain.routes
    choices, width = odds.shape
    for choice in range(choices):
        together = 0.0
        for route in range(width):
            together += chances[odds[choice, route]]
        for route in range(width):
            chances[first + choice * width + route] = chances[odds[choice, route]] / together
    counts, work, logs = in_blocks(problem.chain.counts), in_blocks(problem.work), broadcast(0.0)
    for block in range(first // WIDTH, len(counts)):
        logs += counts[block] * log(work[CHANCES, block] + _LEAST)
        work[TALLIES, block] = counts[block]
    return total + across(logs)


@kernel
def _sum_paths(problem: Problem) -> None:
    """Each node's value, from those of the terminals."""
    edges, chances, value = problem.chain.edges, problem.work[CHANCES], problem.nodes[0]
    node, total = -1, 0.0
    for edge in range(len(edges)):
        onward = chances[edges[edge, 2]] * chances[edges[edge, 3]] * value[edges[edge, 1]]
        total = onward + (total if edges[edge, 0] == node else 0.0)
        node = edges[edge, 0]
        value[node] = total


@kernel
def _tally(problem: Problem) -> None:
    """From the derivatives by the nodes that animals start from, back to each rate's cells."""
    edges, chances, tallies = problem.chain.edges, problem.work[CHANCES], problem.work[TALLIES]
    value, slope, terminals = problem.nodes[0], problem.nodes[1], problem.chain.terminals
    for edge in range(len(edges) - 1, -1, -1):
        to, first, second = edges[edge, 1], edges[edge, 2], edges[edge, 3]
        onward = slope[edges[edge, 0]] * chances[first] * chances[second]
        animals = onward * value[to]
        tallies[first] += animals
        # Nothing reads these two sums, and half of all edges would queue to add to them.
        if to >= terminals:
            slope[to] += onward
        if second != CERTAIN:
            tallies[second] += animals
    odds = problem.chain.odds
    choices, width = odds.shape
    for choice in range(choices):
        first, together = problem.chain.routes + choice * width, 0.0
        for route in range(width):
            together += tallies[first + route]
        for route in range(1, width):
            excess = tallies[first + route] - together * chances[first + route]
            tallies[odds[choice, route]] += excess


@kernel
def _gradient(problem: Problem, part: Part, design: int, gradient: Any) -> None:
    """It clears the tallies that it uses."""
    own, work, by_place = in_blocks(part.own), in_blocks(problem.work), part.by_place
    opening, places, blocks, first = 0, part.place, part.blocks, part.first
    for place in range(len(by_place)):
        for u in range(by_place.shape[1]):
            by_place[place, u] = 0.0
    for i in range(len(blocks)):
        yes = first + 2 * blocks[i]
        slope = work[TALLIES, yes] * work[SLOPES, yes]
        work[TALLIES, yes] = slope + work[TALLIES, yes + 1] * work[SLOPES, yes + 1]
        if i + 1 == len(blocks) or places[blocks[i + 1]] != places[blocks[i]]:
            for u in range(by_place.shape[1]):
                total = broadcast(0.0)
                for member in range(opening, i + 1):
                    total += work[TALLIES, first + 2 * blocks[member]] * own[blocks[member], u]
                by_place[places[blocks[i]], u] = across(total)
            for member in range(opening, i + 1):
                work[TALLIES, first + 2 * blocks[member]] = broadcast(0.0)
                work[TALLIES, first + 2 * blocks[member] + 1] = broadcast(0.0)
            opening = i + 1
    shared, parameter = _of_design(part.shared, design), _of_design(part.parameter, design)
    for column in range(len(shared)):
        if parameter[column] == ABSENT:
            continue
        summed, u = 0.0, part.own_of[column]
        for place in range(len(by_place)):
            summed += by_place[place, u] * shared[column, place]
        gradient[parameter[column]] = summed


@kernel
def _enter(problem: Problem) -> float:
    """The log-likelihood of the nodes' values. It sets the derivatives by them."""
    entries, nodes, entered = problem.chain.entries, problem.nodes, problem.entered
    for i in range(len(entries)):
        entered[i] = nodes[0, entries[i]]
    weight, blocks, total = in_blocks(problem.chain.weight), in_blocks(entered), broadcast(0.0)
    for block in range(len(weight)):
        chance = blocks[block] + 1e-200
        total += weight[block] * log(chance)
        blocks[block] = weight[block] / chance
    slopes = in_blocks(nodes[1])
    for block in range(len(slopes)):
        slopes[block] = broadcast(0.0)
    for i in range(len(entries)):
        nodes[1, entries[i]] = entered[i]
    return across(total)


def _evaluate(
    problem: Problem, task: Any, model: Any, params: Any, loglik: Any, gradient: Any
) -> None:
    for lane in range(WIDTH):
        if task[lane] < 0:
            continue
        design = problem.design[model[lane]]
        counted = _chances(problem, design, params[lane], True)
        _sum_paths(problem)
        loglik[lane] = counted + _enter(problem)
        _tally(problem)
        for p in range(gradient.shape[1]):  # a wider model may have had the lane
            gradient[lane, p] = 0.0
        for number in range(problem.parts):
            _gradient(problem, _part(problem, number), design, gradient[lane])


implement(evaluate_compiled, Problem, _evaluate)


@EntryPoint
def nearest_edge(
    problem: Problem, designs: np.ndarray, params: np.ndarray, least: np.ndarray
) -> None:
    """Lower ``least`` to each model's smallest distance of a rate from 0 or 1."""
    own = view(problem)
    chances, odds = own.work[CHANCES], own.chain.odds
    for row in range(len(designs)):
        _chances(own, designs[row], view(params)[row], False)
        nearest = least[row]
        for number in range(own.parts):
            part = _part(own, number)
            for cell in range(2 * WIDTH * len(part.own) * (part.link != ODDS)):
                nearest = min(nearest, chances[WIDTH * part.first + cell])
        for choice in range(len(odds)):
            for route in range(odds.shape[1]):
                if chances[odds[choice, route]] > 0:
                    at = own.chain.routes + choice * odds.shape[1] + route
                    nearest = min(nearest, chances[at])
        least[row] = nearest


@EntryPoint
def sketch_slopes(
    problem: Problem, noise: np.ndarray, params: np.ndarray, slopes: np.ndarray
) -> None:
    """Into (designs, sketches, P): the gradients of random sums of the chances of all finds.

    A sketch weighs each release, and each way of being found, by its own stretch of the noise.
    """
    own, random = view(problem), view(noise)
    entries, nodes, work = own.chain.entries, own.nodes, in_blocks(own.work)
    for design in range(len(params)):
        _chances(own, design, view(params)[design], True)
        for k in range(slopes.shape[1]):
            for node in range(own.chain.n_nodes):
                nodes[1, node] = 0.0
            for i in range(len(entries)):
                nodes[1, entries[i]] = random[k * NOISE_STRIDE + entries[i]]
            for node in range(own.chain.terminals):
                nodes[0, node] = random[k * NOISE_STRIDE + node]
            _sum_paths(own)
            _tally(own)
            for number in range(own.parts):
                _gradient(own, _part(own, number), design, view(slopes)[design, k])
            for block in range(own.chain.routes // WIDTH, work.shape[1]):
                work[TALLIES, block] = broadcast(0.0)
