"""Models of one structure at all their break positions, with the best optimum found for each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlsel.formulas.structure import Structure
from mlsel.space.groupings import boundaries_of, even_grouping
from mlsel.space.space import Space

from .covariance import curvatures
from .fits import Status, column, pack_fits, params_of, rows_of, usable
from .optimiser import STRICT, USUAL, Tolerance, information, inverse_curvature, maximise
from .protocol import Likelihood, Objective

_LEAST_CURVATURE = 10.0  # far from the peak, a first step should be short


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
        self.tasks = np.arange(self.n_models * self.n_positions)
        sizes, size_of = np.unique(groupings.max(axis=1) + 1, return_inverse=True)
        pilots = np.array([even_grouping(groupings.shape[1], size) for size in sizes])
        self.pilots = len(self.tasks) + np.arange(len(pilots))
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
        rank = self.objective.rank[self.tasks].reshape(self.n_models, -1)
        others = likelihood.n_profiled + positions.shape[1] + boundaries_of(groupings).sum(axis=1)
        self.k = (rank + others[:, None]).ravel()
        self.width = len(self.objective.names)
        self.params = np.zeros((len(self.tasks), self.width))
        self.loglik = np.full(len(self.tasks), -np.inf)
        self.converged = np.zeros(len(self.tasks), dtype=bool)
        self.evaluations = 0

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
        self.params[best] = params_of(fits, self.objective.names)
        self.loglik[best] = np.nan_to_num(column(fits, "loglik"), nan=-np.inf)
        self.converged[best] = usable(column(fits, "status"))

    def fits(self, models: np.ndarray, examine: bool = False) -> pa.Table:
        """With ``examine``, the best fits are tightened, and then judged by their Hessians."""
        best = self.best
        fitted = best[np.isfinite(self.loglik[best])]
        singular = np.zeros(len(self.tasks), dtype=bool)
        if examine and len(fitted):
            self.maximise(fitted, self.params[fitted], STRICT, own_hessian=True)
            for task, curvature in zip(
                fitted, curvatures(self.objective, fitted, self.params[fitted]), strict=True
            ):
                self.converged[task], singular[task] = curvature.is_peak, curvature.flat.size > 0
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
            [self.objective.names],
            examine,
        )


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
