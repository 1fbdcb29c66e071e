"""What models need beyond NumPy. Each works on ordinary arrays, and is one operation on a tape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import Function
from .traced import Traced, applied, graph_of, nodes_of, parts_of

FARTHEST_LOGIT = 30.0  # so that a rate and its complement both keep some digits
SOLVED, LONGEST_STEP, MOST_STEPS = 1e-12, 2.0, 150  # of the search for a root


def logistic(x: np.ndarray) -> np.ndarray:
    def plain(known: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(-np.clip(known, -FARTHEST_LOGIT, FARTHEST_LOGIT)))

    result: np.ndarray = applied(Function.LOGISTIC, plain, x)
    return result


def sum_of_last(x: np.ndarray, axes: int = 1) -> np.ndarray:
    """Over so many axes. NumPy's own sum is several times slower where they are short."""
    if isinstance(x, Traced):
        return x.sum(axis=tuple(range(-axes, 0)))
    return np.asarray(np.einsum(x, [..., *range(axes)], [...]))


def log_rising(p: Any, step: Any, n: np.ndarray) -> Any:
    """The log of p (p + step) (p + 2 step) ... to n factors. n is known, and need not be whole.

    As the step falls to 0 it becomes n log(p). So one expression gives the multinomial, the
    binomial and the Poisson, and their overdispersed forms.
    """
    if (graph := graph_of(p, step)) is None:
        from scipy.special import betaln, gammaln

        some = np.where(n > 0, n, 1)
        return (n > 0) * (some * np.log(step) + gammaln(some) - betaln(p / step, some))
    shape = np.broadcast_shapes(np.shape(p), np.shape(step), np.shape(n))
    steps = np.broadcast_to(nodes_of(graph, step).reshape(np.shape(step)), shape)
    node, weight, n = (np.broadcast_to(part, shape) for part in (*parts_of(p), n * 1.0))
    used, nodes = n > 0, np.zeros(shape, dtype=np.int32)
    terms = np.ones(used.sum(), dtype=np.int32), node[used], weight[used]
    nodes[used] = graph.add(Function.RISING, *terms, steps[used], n[used])
    return Traced(graph, nodes, used * 1.0)


def root(equation: Callable[[np.ndarray], np.ndarray], start: Any) -> Any:
    """Where each element of ``equation`` is 0, by the secant method within a bracket.

    An element must rise with its own unknown, with a slope of the order of 1, and depend on no
    other. A tape differentiates the root through its equation, and not through the search.
    """
    excess = equation(start)
    if (graph := graph_of(excess)) is None:
        return _secant(equation, np.broadcast_to(start, excess.shape), excess)
    sizes = np.ones(excess.size, dtype=np.int32)
    node, weight = (np.broadcast_to(part, excess.shape).flatten() for part in parts_of(start))
    guess, ones = graph.add(Function.GUESS, sizes, node, weight), np.ones(excess.shape)
    unknown: Any = Traced(graph, guess.reshape(excess.shape), ones)
    node, weight = (part.flatten() for part in parts_of(equation(unknown)))
    solved = graph.add(Function.ROOT, sizes, node, weight, guess)
    return Traced(graph, solved.reshape(excess.shape), ones)


def _secant(
    equation: Callable[[np.ndarray], np.ndarray], x: np.ndarray, excess: np.ndarray
) -> np.ndarray:
    low, high, slope = np.full(x.shape, -1e300), np.full(x.shape, 1e300), np.ones(x.shape)
    for _ in range(MOST_STEPS):
        step = np.clip(-excess / slope, -LONGEST_STEP, LONGEST_STEP)
        if not (moving := np.abs(excess) > SOLVED).any():
            break
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        target = np.where((low < x + step) & (x + step < high), x + step, (low + high) / 2)
        target = np.where(moving, target, x)
        later, moved = equation(target), target != x
        rise = np.maximum((later - excess) / np.where(moved, target - x, 1), SOLVED)
        x, excess, slope = target, later, np.where(moved, rise, slope)
    # That last step costs nothing, and leaves finite differences of the root smooth.
    return x + step * (np.abs(step) < 1e-6)
