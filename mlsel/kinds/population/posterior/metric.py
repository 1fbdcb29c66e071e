"""The sampler's preconditioner: the quadratic's Cholesky factor, less its smallest entries.

Distant years hardly bear on each other, so what is left grows about in proportion to the years.
"""

import numpy as np
from scipy.linalg import solve_triangular

from mlsel.kinds.population.model.arrays import NONE

from .coordinates import Coordinates
from .hamiltonian import Metric

_DROPPED = 0.1  # in SDs of q: how much of each row may be left out


def _factor(coordinates: Coordinates) -> list[tuple[np.ndarray, np.ndarray]]:
    """The effects' rows of the precision's Cholesky factor, in blocks with their columns."""
    parameters, source = coordinates.parameters, coordinates.parameters.source
    n, size = parameters.n_effects, parameters.formula.stop
    scale = np.ones(parameters.size)
    scale[:n] = coordinates.guided(coordinates.middle)[1]
    prior = (scale[:n] / coordinates.priors(coordinates.middle)[1]) ** 2

    def ordered(part: slice) -> np.ndarray:
        free = part.start + np.flatnonzero(source[0, part] != NONE)
        return np.asarray(free[np.argsort(source[0, free])])

    own, shared = ordered(parameters.own), ordered(parameters.shared)
    columns, p, s = np.concatenate([own, shared, np.arange(size)]), len(own), len(shared)
    blocks, pooled, borders = [], np.diag(prior[n - s : n]), []
    for matrix, places in zip(coordinates.quadratic.matrix, source[:, columns], strict=True):
        precision = matrix[np.ix_(1 + columns[: p + s], 1 + columns)]
        precision *= np.outer(scale[places[: p + s]], scale[places])
        lower = np.linalg.cholesky(precision[:p, :p] + np.diag(prior[places[:p]]))
        coupling = solve_triangular(lower, precision[:p, p:], lower=True, check_finite=False)
        rest = precision[p:, p:] - coupling[:, :s].T @ coupling
        pooled += rest[:, :s]
        borders.append(rest[:, s:])
        blocks.append((np.hstack([lower.T, coupling]), places))
    lower = np.linalg.cholesky(pooled)
    coupling = solve_triangular(lower, np.hstack(borders), lower=True, check_finite=False)
    places = np.concatenate([source[0, shared], source[:, parameters.formula].ravel()])
    return [*blocks, (np.hstack([lower.T, coupling]), places)]


def metric_of(coordinates: Coordinates, sparse: bool) -> tuple[Metric, np.ndarray]:
    """And each draw's q, but for its formula's. ``sparse`` trusts the spread of the draws."""
    parameters, x = coordinates.parameters, coordinates.unconstrained(coordinates.vectors)
    centre, spread, n = x.mean(axis=0), x.std(axis=0), parameters.scales["tails"].stop
    spread[n:] = coordinates.formula_spread(centre[n:])

    diagonal, columns, values, counts = [], [], [], []
    q = np.empty((len(x), n))
    for block, places in _factor(coordinates):
        rows = np.arange(len(block))
        diagonal.append(block[rows, rows].copy())
        block[rows, rows] = 0
        sizes = (block * spread[places]) ** 2
        order = np.argsort(sizes, axis=1)
        dropped = np.cumsum(np.take_along_axis(sizes, order, axis=1), axis=1)
        count = (dropped > _DROPPED**2).sum(axis=1) if sparse else (block != 0).sum(axis=1)
        kept = np.zeros(block.shape, dtype=bool)
        np.put_along_axis(kept, order, np.arange(len(places))[::-1] < count[:, None], axis=1)
        block *= kept
        moved = (x - centre)[:, places]
        q[:, places[rows]] = moved @ block.T + moved[:, rows] * diagonal[-1]
        # Zeros, in the formula's last column, bring each row to a multiple of 4.
        kept = np.hstack([kept, np.arange(3) < -count[:, None] % 4])
        columns.append(np.append(places, [parameters.size - 1] * 3)[np.nonzero(kept)[1]])
        values.append(np.pad(block, ((0, 0), (0, 3)))[kept])
        counts.append(kept.sum(axis=1))
    # The scales stand alone. A few draws tell their spread only roughly.
    scales, trust = slice(parameters.n_effects, n), len(x) / (len(x) + 20) * sparse
    diagonal.append((trust * spread[scales] ** 2 + (1 - trust) * 0.25) ** -0.5)
    q[:, scales] = (x - centre)[:, scales] * diagonal[-1]
    counts.append(np.zeros(len(diagonal[-1]), dtype=np.int64))
    metric = Metric(
        centre,
        1 / np.concatenate(diagonal),
        np.append(0, np.cumsum(np.concatenate(counts))),
        np.concatenate(columns).astype(np.int32),
        np.concatenate(values),
    )
    return metric, q
