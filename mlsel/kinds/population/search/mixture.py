"""The normal approximation: the mean and covariance of the rows, over fits and points of the SDs.

Each fit and point has a normal posterior. The heavy ones enter with their own weights, and a
systematic sample stands for the many light ones.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.kinds.population.model.harvest import KILL
from mlsel.kinds.population.model.parameters import SHOCK, Parameters

from .fits import Fits, thinned
from .marginal import Marginal
from .scores import Scores

COMPONENTS = 2_000
_NUMBERS = 15_000_000  # of the components' means
_PER_COVARIANCE = 12  # covariances differ less than means do, so fewer stand for all
_NEGLIGIBLE = 1e-5  # of a variance


def components(marginal: Marginal) -> int:
    return min(COMPONENTS, _NUMBERS // int(np.prod(marginal.parameters.shape)))


def _of_rates(parameters: Parameters) -> tuple[np.ndarray, np.ndarray]:
    """Where a rate's effects stand: the lasting, with the first formula; (T, k) each year's."""
    places, at, years = np.arange(parameters.shape[1]), parameters.at, parameters.years
    blocks = (*parameters.shared_blocks, *parameters.own_blocks)
    blocks = tuple(block for block in blocks if block.name not in (SHOCK, KILL))
    yearly = ["varying", *(b.name for b in blocks if b.per_year and b.sd and b.size)]
    by_year = [places[at[name]].reshape(years, -1) for name in yearly]
    lasting = [places[at[name]] for name in ("lasting", "births_level", "curve")]
    return np.concatenate([by_year[0][0], *lasting]), np.hstack(by_year)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """For a stack of covariances, which may be singular. It has no needless columns."""
    scale = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1)) + 1e-150
    sizes, axes = np.linalg.eigh(covariance / scale[..., None] / scale[..., None, :])
    kept = sizes.reshape(-1, sizes.shape[-1]).max(axis=0) > 1e-11
    return (scale[..., None] * axes * np.sqrt(sizes.clip(0))[..., None, :])[..., kept]


@dataclass(frozen=True, eq=False)
class Mixture:
    fits: Fits
    weights: np.ndarray  # (levels, fits, WIDTH)

    @classmethod
    def of(cls, fits: Fits) -> "Mixture":
        """With each fit's weight shared over the points by its restricted likelihood.

        The plain one would let a term take up process variation, and narrow the intervals.
        """
        by_point = np.exp(fits.by_point - fits.by_point.max(axis=(0, 2), keepdims=True))
        return cls(fits, by_point * (fits.weights / by_point.sum(axis=(0, 2)))[:, None])

    @classmethod
    def of_one(cls, scores: Scores) -> "Mixture":
        return cls.of(Fits.only(scores))

    @property
    def marginal(self) -> Marginal:
        return self.fits.marginal

    @cached_property
    def _components(self) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each level: its components' weights and means, and a root of their formulas' spread.

        Last is the lane of each column of that root.
        """
        most = components(self.marginal)
        taken, weights = thinned(self.weights.ravel(), most)
        level, fit, lane = np.unravel_index(taken, self.weights.shape)
        shares = np.zeros(len(taken))
        sampled, sampled_weights = thinned(weights, most // _PER_COVARIANCE)
        shares[sampled] = sampled_weights
        found, (structure, grouping, position) = [], self.fits.places[fit].T
        for number in np.unique(level).tolist():
            own, here = self.marginal.levels[number], np.flatnonzero(level == number)
            here = here[np.argsort(structure[here], kind="stable")]
            means, roots, lanes = [], [], []
            for rows in np.split(here, np.flatnonzero(np.diff(structure[here])) + 1):
                scores, some = self.fits.scores[structure[rows[0]]], shares[rows] > 0
                solved = scores.solved(own, grouping[rows], position[rows], lane[rows])
                root = solved.values(some, slice(1, None)) * np.sqrt(shares[rows[some], None])
                means.append(solved.values(slice(None), slice(1))[..., 0])
                roots.append(root.reshape(*root.shape[:2], -1))
                lanes.append(np.repeat(lane[rows[some]], root.shape[3]))
            completed = own.completed(np.concatenate(means, axis=2), lane[here])
            root = np.concatenate(roots, axis=2)
            found.append((number, weights[here], completed, root, np.concatenate(lanes)))
        return found

    @cached_property
    def mean(self) -> np.ndarray:
        """(areas, row)"""
        total = sum(weights.sum() for _, weights, *_ in self._components)
        return (
            np.sum([means @ weights for _, weights, means, *_ in self._components], axis=0) / total
        )

    def _joint_roots(self) -> Iterator[np.ndarray]:
        """(areas, row, k) pieces of a root of the covariance that areas share."""
        for number, weights, means, root, lane in self._components:
            yield (means - self.mean[..., None]) * np.sqrt(weights)
            yield self.marginal.levels[number].completed(root, lane)
        for level, weights in zip(self.marginal.levels, self.weights.sum(axis=1), strict=True):
            if weights.sum() > _NEGLIGIBLE:
                yield level.shared_root(weights)

    @cached_property
    def _own_covariance(self) -> np.ndarray:
        shares = self.weights.sum(axis=(1, 2))
        roots = [level.own_root for level in self.marginal.levels]
        return np.asarray(
            sum(share * root @ root.mT for share, root in zip(shares, roots, strict=True))
        )

    @cached_property
    def covariance(self) -> np.ndarray:
        """(areas, row, row) within each area."""
        covariance, own = (
            sum(root @ root.mT for root in self._joint_roots()),
            self.marginal.parameters.own,
        )
        assert isinstance(covariance, np.ndarray)
        covariance[:, own, own] += self._own_covariance
        return covariance

    @cached_property
    def sd(self) -> np.ndarray:
        """(areas, row)"""
        variance = np.asarray(
            sum(np.einsum("ark,ark->ar", root, root) for root in self._joint_roots())
        )
        variance[:, self.marginal.parameters.own] += np.diagonal(
            self._own_covariance, axis1=1, axis2=2
        )
        return np.sqrt(variance)

    def variance_of(self, slopes: np.ndarray) -> float:
        """Of the sum of the effects, each times its slope (areas, row)."""
        own = slopes[:, self.marginal.parameters.own]
        shared = sum((np.tensordot(slopes, root, 2) ** 2).sum() for root in self._joint_roots())
        return float(shared + np.einsum("ap,apq,aq->", own, self._own_covariance, own))

    @cached_property
    def yearly_root(self) -> np.ndarray:
        """(areas * row, k), right for any one year's rates, with or without the first's formula.

        Years share its columns, so that there are as few for 100 years as for 10.
        """
        parameters = self.marginal.parameters
        if parameters.others.start < parameters.others.stop:
            return self.root_within_areas
        lasting, by_year = _of_rates(parameters)
        common = root_of(self.covariance[:, lasting[:, None], lasting])
        overlap = (
            self.covariance[:, by_year[..., None], lasting] @ np.linalg.pinv(common).mT[:, None]
        )
        own = self.covariance[:, by_year[..., None], by_year[:, None]] - overlap @ overlap.mT
        sizes, axes = np.linalg.eigh(own)
        root = np.zeros((*parameters.shape, common.shape[2] + by_year.shape[1]))
        root[:, by_year] = np.concatenate(
            [overlap, axes * np.sqrt(sizes.clip(0))[..., None, :]], axis=3
        )
        root[:, lasting] = np.pad(common, ((0, 0), (0, 0), (0, by_year.shape[1])))
        return root.reshape(self.mean.size, -1)

    @cached_property
    def root_within_areas(self) -> np.ndarray:
        """(areas * row, k), right for any function of one area's row."""
        return root_of(self.covariance).reshape(self.mean.size, -1)

    def root(self, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(areas * row, k), right for any function of these columns of all the rows."""
        parameters, wanted = self.marginal.parameters, np.zeros(self.mean.shape[1], dtype=bool)
        wanted[columns] = True
        pieces = [np.concatenate(root[:, wanted]) for root in self._joint_roots()]
        shared = np.hstack(pieces)
        if shared.shape[1] > len(shared):
            shared = root_of(shared @ shared.T)
        places = np.flatnonzero(wanted[parameters.own])
        own = root_of(self._own_covariance[:, places[:, None], places])
        root = np.zeros((*parameters.shape, shared.shape[1] + len(own) * own.shape[2]))
        root[:, wanted, : shared.shape[1]] = shared.reshape(len(own), -1, shared.shape[1])
        for area, first in enumerate(range(shared.shape[1], root.shape[2], own.shape[2] or 1)):
            root[area, parameters.own.start + places, first : first + own.shape[2]] = own[area]
        return root.reshape(self.mean.size, -1)
