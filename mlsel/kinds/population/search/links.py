"""Where animals move between areas, the information is each area's block less some links.

    the sum over areas of x[g] blocks[g] x[g]'  -  |the sum over areas of links[g] x[g]'|²

In this form the search can treat the links as more effects that areas share. A link is found
between two nearby areas, so no matrix ever holds all the areas' effects.
"""

from collections import defaultdict

import numpy as np

from mlsel.kinds.population.model.parameters import Parameters

from .information import Curvature, positive

_NEGLIGIBLE = 0.02  # of the posterior's information in any direction
_FAINT = 0.005  # the same, between two areas
_REACH = 2  # moves; what an area does to those farther off is put down to nearer ones
_FLAT = 1e-6  # the information of no prior


def stepped_together(apart: np.ndarray) -> list[list[int]]:
    """Sets of areas that no area has two of within reach, from the moves between (areas, areas)."""
    sets: list[list[int]] = []
    for area, moves in enumerate(apart):
        if (own := next((own for own in sets if moves[own].min() > 2 * _REACH), None)) is None:
            sets.append(own := [])
        own.append(area)
    return sets


def _by_pair(
    curvature: Curvature, own: np.ndarray, apart: np.ndarray
) -> dict[tuple[int, int], np.ndarray]:
    """The information between two areas' own columns, with the lower area first."""
    pairs: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros((len(own),) * 2))
    for together in stepped_together(apart):
        causes = np.array(together)[apart[together].argmin(axis=0)].tolist()
        for area, (cause, part) in enumerate(zip(causes, curvature(own, together), strict=True)):
            pairs[cause, area] -= part[:, own] / 2
            pairs[area, cause] -= part[:, own].T / 2
    return {(g, h): block for (g, h), block in pairs.items() if g <= h}


def _links_of(
    pairs: dict[tuple[int, int], np.ndarray], areas: int, prior: np.ndarray
) -> np.ndarray:
    """(areas, k, own), by 2uv = u² + v² - (u - v)². The blocks must take up the first two."""
    roots = np.linalg.cholesky(
        [positive(pairs[g, g], single=False) + np.diag(prior) for g in range(areas)]
    )
    inverses, found = np.linalg.inv(roots), []
    for (g, h), block in pairs.items():
        if g != h:
            left, sizes, right = np.linalg.svd(inverses[g] @ block @ inverses[h].T)
            scale = np.sqrt(sizes[sizes > _FAINT, None])
            sides = left.T[: len(scale)] @ roots[g].T, -right[: len(scale)] @ roots[h].T
            found.append(([g, h], scale * np.array(sides)))
    stops = np.cumsum([0, *(sides.shape[1] for _, sides in found)])
    links = np.zeros((areas, stops[-1], len(prior)))
    for (pair, sides), first, stop in zip(found, stops, stops[1:], strict=False):
        links[pair, first:stop] = sides
    return links


def _with_a_peak(shared: np.ndarray, own: list[np.ndarray]) -> np.ndarray:
    """The blocks, from the shared columns' rows (areas, s, s + p) and each area's own (p, p).

    Only their sum need have a peak, since an area's copy of a shared effect acts on its neighbours.
    """
    areas, s, size = shared.shape
    whole, explained = shared[..., :s].sum(axis=0), np.zeros((s, s))
    blocks = np.zeros((areas, size, size))
    for block, cross, square in zip(blocks, shared[..., s:], own, strict=True):
        block[:] = positive(np.block([[whole, cross], [cross.T, square]]), single=False)
        flat = block[s:, s:] + _FLAT * np.eye(size - s)
        explained += block[:s, s:] @ np.linalg.solve(flat, block[s:, :s])
    blocks[:, :s, :s] = (explained + positive(whole - explained, single=False)) / areas
    return blocks


def _shares(
    blocks: np.ndarray, links: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What share of the blocks' information, with a prior's, some sums of the links take away.

    The shared columns come first in the blocks. It gives the shares, and the sums (k, shares).
    """
    s, count = len(prior) - links.shape[2], links.shape[1]
    taken, border, shared = np.zeros((count, count)), np.zeros((s, count)), np.diag(prior[:s])
    for block, own in zip(blocks, links, strict=True):
        some = np.flatnonzero(own.any(axis=1))
        root = np.linalg.cholesky(block[s:, s:] + np.diag(prior[s:]))
        cross, linked = np.hsplit(
            np.linalg.solve(root, np.hstack([block[s:, :s], own[some].T])), [s]
        )
        taken[np.ix_(some, some)] += linked.T @ linked
        border[:, some] += cross.T @ linked
        shared += block[:s, :s] - cross.T @ cross
    return np.linalg.eigh(taken + border.T @ np.linalg.solve(shared, border))


def of_joined_areas(
    parameters: Parameters,
    curvature: Curvature,
    free: np.ndarray,
    sds: np.ndarray,
    apart: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The blocks (free, free), and the links (areas, k, free) that matter at these named SDs."""
    common = (parameters.shared.start <= free) & (free < parameters.own.start)
    order, s, areas = np.argsort(~common, kind="stable"), common.sum(), parameters.areas
    sd = parameters.prior_sd(sds)[free[order]]
    prior = np.divide(1, sd**2, out=np.full(len(sd), _FLAT), where=sd > 0).clip(_FLAT)
    pairs = _by_pair(curvature, free[~common], apart)
    links = _links_of(pairs, areas, prior[s:])
    widened = [pairs[g, g] + own.T @ own for g, own in enumerate(links)]
    blocks = _with_a_peak(-curvature(free[common], range(areas))[..., free[order]], widened)

    # A share over 1 would make the likelihood curve upwards, and is turned as ``positive`` does.
    shares, sums = _shares(blocks, links, np.full(len(free), _FLAT))
    over = sums[:, shares > 1]
    less = np.sqrt((2 / shares[shares > 1] - 1).clip(0)) - 1
    links += over * less @ (over.T @ links)
    shares, sums = _shares(blocks, links, prior)
    links = sums[:, shares > _NEGLIGIBLE * (1 - shares)].T @ links
    back = np.argsort(order)
    return list(blocks[:, back[:, None], back]), np.pad(links, ((0, 0), (0, 0), (s, 0)))[..., back]
