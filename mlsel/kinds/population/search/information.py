"""The information of the rows, over some draws: a block for each area, less what links the areas.

    the sum over areas of x[g] blocks[g] x[g]'  -  |the sum over areas of links[g] x[g]'|²

Only movement makes links. In this form the search can treat them as more effects that areas share.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from mlsel.kinds.population.model.parameters import Parameters

# (areas, columns, row) of the Hessian, where these columns are stepped in these areas at once.
Curvature = Callable[[np.ndarray, range], np.ndarray]
_NEGLIGIBLE = 0.02  # of the posterior's information in any direction


def _positive(information: np.ndarray, single: bool) -> np.ndarray:
    """A likelihood may curve upwards where the prior holds it. A quadratic that did has no peak."""
    from scipy.linalg import eigh

    if not np.isfinite(information.sum()):
        raise FloatingPointError("its gradient is not finite")
    symmetric = ((information + information.T) / 2).astype(np.float32 if single else float)
    sizes, axes = eigh(symmetric, overwrite_a=True, check_finite=False, driver="evd")
    root = (axes * np.sqrt(np.abs(sizes))).astype(float)
    return np.asarray(root @ root.T)


def of_separate_areas(
    parameters: Parameters, curvature: Curvature, free: np.ndarray, single: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks (free, free) and no links. One pass steps a column in every area."""
    # The shared year effect acts just as an area's own does, so its column is a copy.
    twin, local, year = (
        np.arange(parameters.shape[1]),
        parameters.at["local"],
        parameters.at["year"],
    )
    if np.isin(twin[local], free).all():
        twin[year] = twin[local]
    columns, places = np.unique(twin[free], return_inverse=True)
    blocks = [
        _positive(-own[:, columns], single)[np.ix_(places, places)]
        for own in curvature(columns, range(parameters.areas))
    ]
    return blocks, np.zeros((parameters.areas, 0, len(free)))


def _whole(areas: int, curvature: Curvature, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Of the shared columns, and then of each area's own."""
    steps = [(shared, range(areas)), *((own, range(area, area + 1)) for area in range(areas))]
    rows = (curvature(*step) for step in steps)
    hessian = [np.hstack([part[..., shared].sum(axis=0), *part[..., own]]) for part in rows]
    return _positive(-np.vstack(hessian), single=False)


def _slack(between: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(areas, own, own) which, added to each area's block, outweigh all its cross terms."""
    areas = np.arange(len(between))
    roots = np.linalg.cholesky(between[areas, :, areas] + np.diag(prior))
    inverses, slack = np.linalg.inv(roots), np.zeros(roots.shape)
    for g, h in combinations(areas, 2):
        left, sizes, right = np.linalg.svd(inverses[g] @ between[g, :, h] @ inverses[h].T)
        slack[g] += left * sizes @ left.T
        slack[h] += right.T * sizes @ right
    return np.asarray(roots @ slack @ roots.mT)


def of_joined_areas(
    parameters: Parameters, curvature: Curvature, free: np.ndarray, sds: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks (free, free), and the links (areas, k, free) that matter at these named SDs."""
    from scipy.linalg import block_diag, eigh

    areas, common = (
        parameters.areas,
        (parameters.shared.start <= free) & (free < parameters.own.start),
    )
    s, p, sd = common.sum(), (~common).sum(), parameters.prior_sd(sds)[free]
    whole = _whole(areas, curvature, free[common], free[~common])
    prior = np.divide(1, sd**2, out=np.full(len(sd), 1e-6), where=sd > 0)
    between = whole[s:, s:].reshape(areas, p, areas, p)
    widened = between[range(areas), :, range(areas)] + _slack(between, prior[~common])

    explained = whole[s:, :s] @ np.linalg.solve(
        whole[:s, :s] + np.diag(prior[common]), whole[:s, s:]
    )
    posterior = whole[s:, s:] - explained + np.diag(np.tile(prior[~common], areas))
    sizes, axes = eigh(block_diag(*widened) - whole[s:, s:], posterior)
    kept = sizes > _NEGLIGIBLE
    links = np.zeros((areas, kept.sum(), len(free)))
    links[..., ~common] = (
        (posterior @ axes[:, kept] * np.sqrt(sizes[kept])).reshape(areas, p, -1).mT
    )

    back = np.argsort(np.argsort(~common, kind="stable"))
    crosses = whole[s:, :s].reshape(areas, p, s)
    blocks = [
        np.block([[whole[:s, :s] / areas, cross.T], [cross, own]])[np.ix_(back, back)]
        for cross, own in zip(crosses, widened, strict=True)
    ]
    return blocks, links
