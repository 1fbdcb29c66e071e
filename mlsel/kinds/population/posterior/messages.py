"""The sampler's preconditioner: the quadratic's Cholesky factor, less its smallest entries.

Distant years hardly bear on each other, so what is left grows about in proportion to the years.
"""

from collections.abc import Iterator

import numpy as np

from mlsel.kinds.population.model.arrays import NONE
from mlsel.kinds.population.model.effects import Messages
from mlsel.kinds.population.search.quadratic import Quadratic

# The variance of q that may be left out, in all rows together. A coefficient moves every year at
# once, so the rows' errors add up.
_DROPPED = 2.0


def _factor(quadratic: Quadratic, prior: np.ndarray, sds: np.ndarray) -> Iterator[tuple]:
    """The effects' rows of the precision's Cholesky factor, in blocks with their columns' places.

    ``prior`` is the shared effects' precision. A last column holds the score.
    """
    from scipy.linalg import solve_triangular

    parameters = quadratic.model.parameters
    source, size = parameters.source, parameters.formula.stop

    def ordered(part: slice) -> np.ndarray:
        free = part.start + np.flatnonzero(source[0, part] != NONE)
        return np.asarray(free[np.argsort(source[0, free])])

    own, shared = ordered(parameters.own), ordered(parameters.shared)
    columns, p, s = np.concatenate([own, shared, np.arange(size)]), len(own), len(shared)
    pooled, borders, score = prior.copy(), [], np.zeros((s, 1))
    for matrix, places in zip(quadratic.matrix, source[:, columns], strict=True):
        precision = matrix[np.ix_(1 + columns[: p + s], np.append(1 + columns, 0))]
        lower = np.linalg.cholesky(precision[:p, :p] + np.diag(sds[places[:p]] ** -2))
        coupling = solve_triangular(lower, precision[:p, p:], lower=True, check_finite=False)
        rest = precision[p:, p:] - coupling[:, :s].T @ coupling
        pooled, score = pooled + rest[:, :s], score + rest[:, -1:]
        borders.append(rest[:, s:-1])
        yield np.hstack([lower.T, coupling]), places
    lower = np.linalg.cholesky(pooled)
    coupling = solve_triangular(lower, np.hstack([*borders, score]), lower=True, check_finite=False)
    places = np.concatenate([source[0, shared], source[:, parameters.formula].ravel()])
    yield np.hstack([lower.T, coupling]), places


def _largest(sizes: np.ndarray, spare: float) -> np.ndarray:
    """In each row, the entries that are left once the least have made up ``spare``."""
    rising = np.sort(sizes, axis=1)
    dropped = np.cumsum(rising, axis=1) <= spare
    return np.asarray(sizes > (rising * dropped).max(axis=1, keepdims=True, initial=0))


def messages_of(
    quadratic: Quadratic,
    slopes: np.ndarray,
    sds: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
) -> Messages:
    """At priors with these slopes on the next year and SDs. What is dropped stays at its centre."""
    parameters = quadratic.model.parameters
    first = np.count_nonzero(parameters.source[:, parameters.own] != NONE)
    root = np.diag(1 / sds[first:])
    if parameters.process.year_sd:
        years = parameters.source[0, parameters.at["year"]]
        root[years[:-1] - first, years[1:] - first] = -(slopes / sds)[years[:-1]]
    information, scores, columns, weights, counts = [], [], [], [], []
    for number, (block, places) in enumerate(_factor(quadratic, root.T @ root, sds)):
        rows = np.arange(len(block))
        pivots = block[rows, rows, None]
        # What is not the prior's part of the factor is the data's.
        block, own = block * pivots, places[rows]
        if number < parameters.areas:
            block[rows, rows] -= sds[own] ** -2
        else:
            block[:, : len(root)] -= root / sds[own, None]
        information.append(block[rows, rows].clip(0))
        block[rows, rows] = 0
        block, score = block[:, :-1], block[:, -1]
        kept = _largest((block * spread[places] / pivots) ** 2, _DROPPED / max(len(sds), 1))
        scores.append(score - (block * ~kept) @ centre[places])
        # Zeros, in the formula's last column, bring each row to a multiple of 4.
        kept = np.hstack([kept, np.arange(3) < -kept.sum(axis=1, keepdims=True) % 4])
        columns.append(np.append(places, [parameters.size - 1] * 3)[np.nonzero(kept)[1]])
        weights.append(np.pad(block, ((0, 0), (0, 3)))[kept])
        counts.append(kept.sum(axis=1))
    return Messages(
        np.concatenate(information),
        np.concatenate(scores),
        np.append(0, np.cumsum(np.concatenate(counts))),
        np.concatenate(columns).astype(np.int32),
        np.concatenate(weights),
    )
