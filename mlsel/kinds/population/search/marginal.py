"""The quadratic with every effect integrated out, at each of some points of the SDs.

What is left is a deviance in the formula's values f[g], led by -1 for the constant:

    sum of f[g] blocks[g] f[g]'  -  |root (sum of border[g] f[g]')|²

Areas meet only in the border. A *level* has its own SDs, and in each lane a prior of the year
effects. That prior changes only the root, and only for the border's last T rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mlsel.compiled.lanes import WIDTH
from mlsel.kinds.population.model.parameters import FLAT, Parameters, autoregressive_root
from mlsel.kinds.population.paper.likelihood import CarcassCount

from .quadratic import Quadratic


@dataclass(frozen=True)
class Level:
    """F is the formula's width with its constant; S and P count the shared and own effects."""

    rows: np.ndarray  # (areas, F + S, F) the blocks, and below them the border
    year_roots: np.ndarray  # (WIDTH, T, T) C, for which C'C is the year effects' covariance
    offset: np.ndarray  # (WIDTH,) each point's log weight, less half the log determinant
    whitening: np.ndarray  # (S, shared effects) from those to the border
    links: int  # how many of the first shared effects only stand for the quadratic's links
    eliminated: Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]]  # as ``_own_effects``
    _summed: dict[bytes, list[np.ndarray]] = field(default_factory=dict)

    @property
    def border(self) -> np.ndarray:
        return self.rows[:, self.rows.shape[2] :]

    def by_unit(self, member: np.ndarray) -> list[np.ndarray]:
        """The blocks and the border (F, units, .) of the first unit, and then of the others.

        Most formulas ask for the same units.
        """
        if (found := self._summed.get(key := member.tobytes())) is None:
            self._summed.clear()
            areas, _, size = self.rows.shape
            summed = (member @ self.rows.reshape(areas, -1)).reshape(len(member), -1, size)
            parts = (own.transpose(2, 0, 1) for own in (summed[:1], summed[1:]))
            found = [half.copy() for own in parts for half in (own[..., :size], own[..., size:])]
            self._summed[key] = found
        return found

    @cached_property
    def year_lanes(self) -> np.ndarray:
        """``year_roots``, as the kernel takes them."""
        return np.ascontiguousarray(np.moveaxis(self.year_roots, 0, 2))

    @cached_property
    def _own(self) -> tuple[np.ndarray, np.ndarray]:
        """These are large, and no score needs them."""
        own, coupling, _ = self.eliminated()
        return own.mT, own.mT @ coupling

    @property
    def own_root(self) -> np.ndarray:
        """(areas, P, P) of the covariance of an area's own effects, given all others."""
        return self._own[0]

    def whitened(self, border: np.ndarray, lane: np.ndarray) -> np.ndarray:
        """The root times k borders (k, S, .), each in its lane."""
        first = border.shape[1] - self.year_roots.shape[1]
        return np.concatenate(
            [border[:, :first], self.year_roots[lane] @ border[:, first:]], axis=1
        )

    def completed(self, formula: np.ndarray, lane: np.ndarray) -> np.ndarray:
        """(areas, row, k): the effects' means, for k formulas (areas, F, k) in these lanes."""
        border, years = (self.border @ formula).sum(axis=0), self.year_roots.shape[1]
        for own in np.unique(lane):
            root = self.year_roots[own]
            border[-years:, lane == own] = root.T @ (root @ border[-years:, lane == own])
        return self._with_own(formula, -self.whitening.T @ border)

    def shared_root(self, weights: np.ndarray) -> np.ndarray:
        """(areas, row, S): a root of the shared effects' covariance, summed over the lanes."""
        years, roots = self.year_roots.shape[1], self.year_roots
        sizes, axes = np.linalg.eigh(np.tensordot(weights, roots.mT @ roots, 1))
        shared = self.whitening.T * np.sqrt(weights.sum())
        shared[:, -years:] = self.whitening[-years:].T @ (axes * np.sqrt(sizes.clip(0)))
        return self._with_own(np.zeros((*self.rows.shape[::2], shared.shape[1])), shared)

    def _with_own(self, formula: np.ndarray, shared: np.ndarray) -> np.ndarray:
        others = np.concatenate(
            [formula, np.broadcast_to(shared, (len(formula), *shared.shape))], axis=1
        )
        real = others[:, formula.shape[1] + self.links :]
        return np.concatenate([formula[:, 1:], real, -self._own[1] @ others], axis=1)


def _whitened(information: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W, for which W'W is the effects' covariance; and each one's term of the log determinant.

    ``root`` is that of their prior's covariance, or a vector of their prior SDs.
    """
    from scipy.linalg.lapack import dtrtri

    apart = root.ndim == 1
    scaled = information * root[:, None] * root if apart else root.mT @ information @ root
    lower = np.linalg.cholesky(scaled + np.eye(root.shape[-1]))
    inverse = np.array([dtrtri(own, lower=1)[0] for own in lower.reshape(-1, *lower.shape[-2:])])
    inverse = inverse.reshape(lower.shape)
    logs = 2 * np.log(np.diagonal(lower, axis1=-2, axis2=-1))
    return inverse * root if apart else inverse @ root.mT, logs


def _own_effects(matrix: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As ``_whitened``, with W times their information with all else (areas, P, F + S) between."""
    own, logs = _whitened(matrix[:, -len(sd) :, -len(sd) :], sd)
    return own, own @ matrix[:, -len(sd) :, : -len(sd)], logs


@dataclass(frozen=True, eq=False)
class Marginal:
    data: CarcassCount
    quadratic: Quadratic
    points: np.ndarray  # (levels, WIDTH, vector) a level takes its SDs from its first lane
    log_weights: np.ndarray  # (levels, WIDTH)

    @property
    def parameters(self) -> Parameters:
        return self.quadratic.model.parameters

    @classmethod
    def at(cls, data: CarcassCount, quadratic: Quadratic, vector: np.ndarray) -> "Marginal":
        """At the SDs of one vector."""
        return cls(
            data, quadratic, np.tile(vector, (1, WIDTH, 1)), np.full((1, WIDTH), -np.log(WIDTH))
        )

    def reweighted(self, log_weights: np.ndarray) -> "Marginal":
        other = replace(self, log_weights=log_weights)
        vars(other)["levels"] = [
            replace(level, offset=level.offset + change)
            for level, change in zip(self.levels, log_weights - self.log_weights, strict=True)
        ]
        return other

    @cached_property
    def levels(self) -> list[Level]:
        return [self._level(*own) for own in zip(self.points, self.log_weights, strict=True)]

    def _level(self, points: np.ndarray, log_weights: np.ndarray) -> Level:
        parameters, matrix = self.parameters, self.quadratic.with_links
        links = self.quadratic.links.shape[1]
        at, sd = parameters.at, parameters.prior_sd(parameters.sds_of(points[0]))
        first_own, first_shared = 1 + links + parameters.own.start, 1 + parameters.shared.start
        eliminated = partial(_own_effects, matrix, sd[parameters.own])
        _, coupling, own_logs = eliminated()
        leading = coupling[..., :first_shared]
        rest = matrix[:, :first_own, :first_shared] - coupling.mT @ leading
        stacked = coupling[..., first_shared:].reshape(-1, first_own - first_shared)
        shared = matrix[:, first_shared:first_own, first_shared:first_own].sum(axis=0)
        shared -= stacked.T @ stacked

        n = links + at["year"].start - parameters.shared.start
        others, other_logs = _whitened(
            shared[:n, :n], np.append(np.ones(links), sd[parameters.shared])[:n]
        )
        overlap = others @ shared[:n, n:]
        year_roots, year_logs = _whitened(
            shared[n:, n:] - overlap.T @ overlap,
            autoregressive_root(parameters.correlation_of(points), parameters.year_sds_of(points)),
        )
        whitening = np.block(
            [[others, np.zeros(overlap.shape)], [-overlap.T @ others, np.eye(parameters.years)]]
        )
        # What counts in K is maximised over, and the shocks' prior is in the quadratic already.
        own_logs[:, at["shock"].start - parameters.own.start :][:, : len(parameters.shocks)] -= (
            2 * np.log(FLAT) * parameters.shocks
        )
        determinant = own_logs[:, 1 + at["shock"].start - parameters.own.start :].sum()
        determinant += other_logs[links:][
            at["births_level"].start - parameters.shared.start :
        ].sum()
        determinant += other_logs[:links].sum()
        return Level(
            rows=np.concatenate(
                [rest[:, :first_shared], whitening @ rest[:, first_shared:]], axis=1
            ),
            year_roots=year_roots,
            offset=log_weights - (determinant + year_logs.sum(axis=1)) / 2,
            whitening=whitening,
            links=links,
            eliminated=eliminated,
        )
