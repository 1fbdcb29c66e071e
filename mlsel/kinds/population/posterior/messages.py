"""The sampler's preconditioner: the quadratic's Cholesky factor, less its smallest entries.

Distant years hardly bear on each other, so what is left grows about in proportion to the years.
"""

from collections.abc import Iterator

import numpy as np

from mlsel.kinds.population.model.parameters import NONE, YEAR
from mlsel.kinds.population.search.quadratic import Quadratic

from .effects import Messages

# The variance of q that may be left out, in all rows together. A coefficient moves every year at
# once, so the rows' errors add up.
_DROPPED = 2.0


def _parts(quadratic: Quadratic) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The effects' rows of the information, with the places in the vector of its columns.

    They are by area, or all in one where the areas are linked. A last column holds the score.
    """
    source, n = quadratic.model.parameters.source, quadratic.model.parameters.n_effects
    if not quadratic.links.shape[1]:
        for matrix, own in zip(quadratic.matrix, source, strict=True):
            places, columns = (found[(own == NONE).any() * 1 :] for found in np.unique(own, True))
            yield matrix[np.ix_(1 + columns[places < n], np.append(1 + columns, 0))], places
        return
    places = np.unique(source[source != NONE])
    whole = np.zeros((len(places) + 1,) * 2)
    links = np.zeros((quadratic.links.shape[1], len(whole)))
    for matrix, own_links, own in zip(quadratic.matrix, quadratic.links, source, strict=True):
        columns = np.append(1 + np.flatnonzero(own != NONE), 0)
        into = np.append(np.searchsorted(places, own[own != NONE]), len(places))
        whole[np.ix_(into, into)] += matrix[np.ix_(columns, columns)]
        links[:, into] += own_links[:, columns]
    yield whole[:n] - links[:, :n].T @ links, places


def _factor(
    quadratic: Quadratic, prior: np.ndarray, sds: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The effects' rows of the precision's Cholesky factor, in blocks that are laid out as those.

    ``prior`` is the precision of the shared effects, whose block comes last.
    """
    from scipy.linalg import solve_triangular

    s, parameters = len(prior), quadratic.model.parameters
    pooled, borders, score = prior.copy(), [], np.zeros((s, 1))
    for information, places in _parts(quadratic):
        p = len(information) - s
        lower = np.linalg.cholesky(information[:p, :p] + np.diag(sds[places[:p]] ** -2))
        coupling = solve_triangular(lower, information[:p, p:], lower=True, check_finite=False)
        rest = information[p:, p:] - coupling[:, :s].T @ coupling
        pooled, score = pooled + rest[:, :s], score + rest[:, -1:]
        borders.append(rest[:, s:-1])
        yield np.hstack([lower.T, coupling]), places
    lower = np.linalg.cholesky(pooled)
    coupling = solve_triangular(lower, np.hstack([*borders, score]), lower=True, check_finite=False)
    places = np.append(np.arange(len(sds) - s, len(sds)), parameters.source[:, parameters.formula])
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
        years = parameters.source[0, parameters.at[YEAR]]
        root[years[:-1] - first, years[1:] - first] = -(slopes / sds)[years[:-1]]
    information, scores, columns, weights, counts = [], [], [], [], []
    for block, places in _factor(quadratic, root.T @ root, sds):
        rows = np.arange(len(block))
        pivots = block[rows, rows, None]
        # What is not the prior's part of the factor is the data's.
        block, own = block * pivots, places[rows]
        if (own < first).all():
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
