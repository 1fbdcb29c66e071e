"""Where animals move between areas, the information is each area's block less some links.

    the sum over areas of x[g] blocks[g] x[g]'  -  |the sum over areas of links[g] x[g]'|²

In this form the search can treat the links as more effects that areas share. The links are
found pair by pair, and then only those sums of them are kept that matter.
"""

from itertools import combinations

import numpy as np

from mlsel.kinds.population.model.parameters import Parameters

from .information import Curvature, positive

_NEGLIGIBLE = 0.02  # of the posterior's information in any direction
_FAINT = 0.002  # the same, between two areas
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


def _whole(
    apart: np.ndarray, curvature: Curvature, shared: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Of the shared columns, and then of each area's own."""
    areas, s, p = len(apart), len(shared), len(own)
    information, part = np.zeros((s + areas * p,) * 2), curvature(shared, range(areas))
    information[:s] = -np.hstack([part[..., shared].sum(axis=0), *part[..., own]])
    information[s:, :s] = information[:s, s:].T
    for together in stepped_together(apart):
        causes = np.array(together)[apart[together].argmin(axis=0)]
        for area, (cause, part) in enumerate(zip(causes, curvature(own, together), strict=True)):
            information[s + cause * p :, s + area * p :][:p, :p] = -part[:, own]
    return positive(information, single=False)


def _parted(between: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (areas, own, areas, own): the blocks and links, by 2uv = u² + v² - (u - v)²."""
    areas = np.arange(len(between))
    blocks, found = between[areas, :, areas], []
    roots = np.linalg.cholesky(blocks + np.diag(prior))
    inverses = np.linalg.inv(roots)
    for g, h in combinations(areas, 2):
        left, sizes, right = np.linalg.svd(inverses[g] @ between[g, :, h] @ inverses[h].T)
        sides = np.sqrt(sizes)[:, None] * np.array([left.T @ roots[g].T, -right @ roots[h].T])
        blocks[[g, h]] += sides.mT @ sides
        found.append(([g, h], sides[:, sizes > _FAINT]))
    stops = np.cumsum([0, *(sides.shape[1] for _, sides in found)])
    links = np.zeros((len(areas), stops[-1], len(prior)))
    for (pair, sides), first, stop in zip(found, stops, stops[1:], strict=False):
        links[pair, first:stop] = sides
    return blocks, links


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
    whole, p = _whole(apart, curvature, free[common], free[~common]), len(free) - s
    blocks, crosses = np.zeros((areas, s + p, s + p)), whole[s:, :s].reshape(areas, p, s)
    blocks[:, :s, :s], blocks[:, s:, :s], blocks[:, :s, s:] = (
        whole[:s, :s] / areas,
        crosses,
        crosses.mT,
    )
    blocks[:, s:, s:], links = _parted(whole[s:, s:].reshape(areas, p, areas, p), prior[s:])
    shares, sums = _shares(blocks, links, prior)
    links = sums[:, shares > _NEGLIGIBLE * (1 - shares)].T @ links
    back = np.argsort(order)
    return list(blocks[:, back[:, None], back]), np.pad(links, ((0, 0), (0, 0), (s, 0)))[..., back]
