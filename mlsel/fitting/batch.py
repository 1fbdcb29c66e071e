"""Models of one structure at all their break positions, with the best optimum found for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlsel.formulas.structure import Structure
from mlsel.space.groupings import boundaries_of, even_grouping
from mlsel.space.space import Space

from .covariance import curvatures
from .fits import Status, column, pack_fits, params_of, rows_of, usable
from .optimiser import STRICT, USUAL, Tolerance, information, inverse_curvature, maximise
from .protocol import Likelihood, Members, Objective

_LEAST_CURVATURE = 10.0  # far from the peak, a first step should be short
# Far above both a flat direction and the error of forward differences, which is about 1e-5 of the
# largest curvature.
_PLAIN_CURVATURE, _PLAIN_SHARE = 1.0, 1e-3
_VAGUE = 0.2  # the summed variances of a model, in steps of its basis
_NEARBY = 1e-4  # log-likelihood units, over which such a Hessian holds


class Batch:
    """Task ``model * positions + position`` is one fit. A pilot for each number of groups follows.

    A pilot's Hessian is every sibling's first guess at its own, which cuts the evaluations that a
    fit takes by two thirds.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        structure: Structure,
        groupings: np.ndarray,
        positions: np.ndarray,
    ) -> None:
        self.n_models, self.n_positions = len(groupings), len(positions)
        sizes, size_of = np.unique(groupings.max(axis=1) + 1, return_inverse=True)
        pilots = np.array([even_grouping(groupings.shape[1], size) for size in sizes])
        self.pilots = self.n_models * self.n_positions + np.arange(len(pilots))
        self.pilot_of = np.repeat(size_of, self.n_positions)
        self.pilot_position = self.n_positions // 2
        self.objective = likelihood.objective(
            structure,
            np.vstack([np.repeat(groupings, self.n_positions, axis=0), pilots]),
            np.vstack(
                [
                    np.tile(positions, (self.n_models, 1)),
                    positions[[self.pilot_position] * len(pilots)],
                ]
            ),
        )
        self.labels: Sequence[Sequence[str]] = [self.objective.names]
        self._begin(
            likelihood.n_profiled + positions.shape[1] + boundaries_of(groupings).sum(axis=1)
        )

    def _begin(self, others: np.ndarray) -> None:
        """``others`` are what each model adds to its rank, to make K."""
        self.tasks = np.arange(self.n_models * self.n_positions)
        rank = self.objective.rank[self.tasks].reshape(self.n_models, -1)
        self.k = (rank + others[:, None]).ravel()
        self.width = len(self.objective.names)
        self.params = np.zeros((len(self.tasks), self.width))
        self.loglik = np.full(len(self.tasks), -np.inf)
        self.converged = np.zeros(len(self.tasks), dtype=bool)
        self.evaluations = 0

    def plain(self, tasks: np.ndarray) -> np.ndarray:
        """Starts that owe nothing to any fit."""
        return np.tile(self.objective.start(), (len(tasks), 1))

    def _stored(self, fits: pa.Table) -> np.ndarray:
        return params_of(fits, self.objective.names)

    def aim(self, params: np.ndarray) -> None:
        """Take the pilots' Hessians at these parameters."""
        points = np.tile(params, (len(self.pilots), 1))
        self.guesses = inverse_curvature(
            information(self.objective, self.pilots, points, central=False), _LEAST_CURVATURE
        )

    def maximise(
        self,
        tasks: np.ndarray,
        starts: np.ndarray,
        tolerance: Tolerance = USUAL,
        own_hessian: bool = False,
    ) -> None:
        """Keep, for each task, the highest optimum so far. A task may appear several times."""
        # Lanes are fastest when they share their number of groups and their break years.
        order = np.lexsort((tasks % self.n_positions, self.pilot_of[tasks]))
        tasks, starts = tasks[order], starts[order]
        if own_hessian:
            guesses = inverse_curvature(information(self.objective, tasks, starts), 1e-2)
            found = maximise(
                self.objective, tasks, starts, guesses, np.arange(len(tasks)), tolerance
            )
        else:
            # A restored fit has parameters at its best position alone.
            known = self.converged[tasks] & self.params[tasks].any(axis=1)
            peaks = self.params[tasks], np.where(known, self.loglik[tasks], -np.inf)
            guess = self.pilot_of[tasks]
            found = maximise(
                self.objective, tasks, starts, self.guesses, guess, tolerance, peaks=peaks
            )
        self.evaluations += int(found.evaluations.sum())
        # Of two optima level to within rounding, the converged one is the better.
        merit = found.loglik + 1e-8 * found.converged
        better = np.flatnonzero(
            merit > self.loglik[tasks] + 1e-8 * (self.converged[tasks] & (not own_hessian))
        )
        better = better[np.argsort(merit[better], kind="stable")]
        better = better[::-1][np.unique(tasks[better][::-1], return_index=True)[1]]
        self.params[tasks[better]] = found.params[better]
        self.loglik[tasks[better]] = found.loglik[better]
        self.converged[tasks[better]] = found.converged[better]

    def persist(self, tasks: np.ndarray) -> None:
        """Give those that stopped short another go, from their own Hessian."""
        stalled = tasks[~self.converged[tasks] & np.isfinite(self.loglik[tasks])]
        for first in range(0, len(stalled), 64):
            some = stalled[first : first + 64]
            self.maximise(some, self.params[some], own_hessian=True)

    def jitter(self, tasks: np.ndarray, centres: np.ndarray, size: float, seed: int) -> np.ndarray:
        """Starts about ``size`` from the centres on the link scale; the same for every model."""
        step = np.random.default_rng(seed).normal(size=self.width)
        designs, design_of = np.unique(self.objective.design[tasks], return_inverse=True)
        moves = (self.objective.basis[designs] @ step)[design_of]
        return centres + size * moves / np.sqrt(np.maximum(self.objective.rank[tasks], 1))[:, None]

    @property
    def best(self) -> np.ndarray:
        """Each model's best task."""
        return self.tasks[:: self.n_positions] + self.loglik.reshape(self.n_models, -1).argmax(
            axis=1
        )

    def restore(self, fits: pa.Table) -> None:
        """Begin from stored fits, which hold parameters for the best position alone."""
        self.loglik[:] = np.nan_to_num(
            rows_of(fits, "profile", self.n_positions, np.nan).ravel(), nan=-np.inf
        )
        self.converged[:] = np.isfinite(self.loglik)
        best = self.tasks[:: self.n_positions] + column(fits, "position")
        self.params[best] = self._stored(fits)
        self.loglik[best] = np.nan_to_num(column(fits, "loglik"), nan=-np.inf)
        self.converged[best] = usable(column(fits, "status"))

    def _examine(self, tasks: np.ndarray) -> np.ndarray:
        """Tighten the fits, and judge whether each is a peak. It returns which are singular."""
        self.maximise(tasks, self.params[tasks], STRICT, own_hessian=True)
        found = curvatures(self.objective, tasks, self.params[tasks])
        self.converged[tasks] = [curvature.is_peak for curvature in found]
        return np.array([curvature.flat.size > 0 for curvature in found])

    def fits(self, models: np.ndarray, examine: bool = False) -> pa.Table:
        """With ``examine``, the best fits are tightened, and then judged by their Hessians."""
        best = self.best
        fitted = best[np.isfinite(self.loglik[best])]
        singular = np.zeros(len(self.tasks), dtype=bool)
        if examine and len(fitted):
            singular[fitted] = self._examine(fitted)
        status = np.select(
            [
                np.isinf(self.loglik[best]),
                ~self.converged[best],
                self.objective.on_boundary(best, self.params[best]),
                singular[best],
            ],
            [Status.FAILED, Status.NOT_CONVERGED, Status.BOUNDARY, Status.SINGULAR],
            Status.OK,
        )
        loglik = np.where(status == Status.FAILED, np.nan, self.loglik[best])
        profile = np.where(self.converged, self.loglik, np.nan).reshape(self.n_models, -1)
        widths = self.objective.widths[best]
        return pack_fits(
            models,
            self.k[best],
            status,
            best % self.n_positions,
            loglik,
            self.params[best],
            widths,
            profile,
            self.labels,
            examine,
        )


class FamilyBatch(Batch):
    """Structures of one family, with one task each. Their family aims them, in place of a pilot."""

    objective: Members

    def __init__(self, likelihood: Likelihood, structures: Sequence[Structure]) -> None:
        self.objective = likelihood.members(structures)
        self.n_models, self.n_positions, self.labels = len(structures), 1, self.objective.labels
        self._begin(np.full(self.n_models, likelihood.n_profiled))
        self.pilots, self.pilot_of = self.tasks[:0], self.tasks
        self.starts, self.guesses = self.objective.first_guesses()

    @property
    def vague(self) -> np.ndarray:
        """The tasks that have a ridge, on which their family's guess may be by the lower peak."""
        variances = np.einsum("npp->np", self.guesses) * self.objective.basis.any(axis=1)
        return np.flatnonzero(variances.sum(axis=1) > _VAGUE)

    def plain(self, tasks: np.ndarray) -> np.ndarray:
        return np.asarray(self.objective.plain[tasks])

    def _stored(self, fits: pa.Table) -> np.ndarray:
        params = np.zeros_like(self.params)
        for row, names in enumerate(self.labels):
            params[row, : len(names)] = params_of(fits.take([row]), names)[0]
        return params

    def aim(self, params: np.ndarray) -> None:
        return

    def _examine(self, tasks: np.ndarray) -> np.ndarray:
        """A plain peak shows in one Hessian of forward differences, for a quarter of the work."""
        starts, free = self.params[tasks], self.objective.basis[tasks].any(axis=1)
        rough = np.nan_to_num(information(self.objective, tasks, starts, central=False))
        values = np.linalg.eigvalsh(rough)
        least = np.maximum(_PLAIN_CURVATURE, _PLAIN_SHARE * values[:, -1:])
        plain = np.flatnonzero((values > least).sum(axis=1) == free.sum(axis=1))
        guesses = inverse_curvature(rough[plain], _PLAIN_CURVATURE)
        own = tasks[plain]
        found = maximise(self.objective, own, starts[plain], guesses, np.arange(len(own)), STRICT)
        self.evaluations += int(found.evaluations.sum())
        near = found.converged & (found.loglik < self.loglik[own] + _NEARBY)
        own = own[near]
        self.params[own], self.loglik[own] = found.params[near], found.loglik[near]
        self.converged[own] = True
        singular, doubtful = np.zeros(len(tasks), dtype=bool), ~np.isin(tasks, own)
        if doubtful.any():
            singular[doubtful] = super()._examine(tasks[doubtful])
        return singular


@dataclass(frozen=True)
class Rebuilt:
    """Stored fits of one structure, with their objective at their best break years."""

    rows: np.ndarray  # their positions in the table that they came from
    structure: Structure
    objective: Objective
    params: np.ndarray


def rebuild(
    likelihood: Likelihood, space: Space, fits: pa.Table, most: int = 128
) -> Iterator[Rebuilt]:
    models = column(fits, "model")
    for index, members in space.by_structure(models):
        structure = space.structure(index)
        for rows in np.array_split(members, -(-len(members) // most)):
            breaks = space.timeline.positions(structure.dating)[column(fits, "position")[rows]]
            objective = likelihood.objective(structure, space.codes(models[rows]), breaks)
            yield Rebuilt(rows, structure, objective, params_of(fits.take(rows), objective.names))
