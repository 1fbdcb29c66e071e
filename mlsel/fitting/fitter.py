"""Where each fit starts. That depends on the models asked for, never on earlier work."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, TIME
from mlsel.space.space import Space

from .batch import Batch, FamilyBatch, rebuild
from .fits import Status, column, join, pack_fits, unfitted
from .optimiser import information, inverse_curvature
from .protocol import Likelihood, Objective, Solved

_BATCH_FITS = 2048
_BATCH_NUMBERS = 8_000_000  # of a batch's largest arrays
_BATCH_MEMBERS = 128  # of a family
_JITTERS = (0.5, 1.5, 1.0, 2.5)
_CLOSE_POSITION = 2.0  # log-likelihood units behind a model's best break years
_KEPT_ANCHORS = 512
_SCOUTS, _WORTH_SCOUTS = 8, 400  # siblings
_LEAST_AT_A_PEAK = 1.0  # of curvature
Anchor = tuple[Sequence[str], np.ndarray]  # parameter names, and their values at each position


@dataclass
class Fitter:
    likelihood: Likelihood
    space: Space
    multimodal: bool = (
        False  # whether the surface has several peaks, so that every fit needs several starts
    )
    _anchors: dict[Structure, Anchor] = field(default_factory=dict)

    def fit(self, models: np.ndarray) -> pa.Table:
        """Fit models by number. One that raises is recorded as failed, and stops no other."""
        if pieces := self.likelihood.solve(self.space, models):
            own = np.split(models, np.cumsum([len(piece.loglik) for piece in pieces])[:-1])
            return join(list(map(self._packed, own, pieces)))
        return join([self._guarded(self._fit, models[rows]) for rows in self.batches(models)])

    def _packed(self, models: np.ndarray, solved: Solved) -> pa.Table:
        k = solved.rank + self.likelihood.n_profiled + self.space.n_boundaries(models)
        k += self.space.n_breaks[self.space.structure_of(models)]
        status = np.select(
            [
                k > (self.space.max_k or np.inf),
                np.isnan(solved.loglik),
                ~solved.converged,
                solved.on_boundary,
            ],
            [Status.OVER_MAX_K, Status.FAILED, Status.NOT_CONVERGED, Status.BOUNDARY],
            Status.OK,
        )
        profile = solved.profile
        if profile is None:
            profile = np.where(solved.converged, solved.loglik, np.nan)[:, None]
        return pack_fits(
            models,
            k,
            status,
            np.nan_to_num(profile, nan=-np.inf).argmax(axis=1),
            solved.loglik,
            solved.params,
            solved.widths,
            profile,
            solved.labels,
            checked=True,
        )

    def scrutinise(self, fits: pa.Table) -> pa.Table:
        """Give fits their extra starts, and judge each by its Hessian."""
        return self._revise(
            fits, lambda batch, _: self._explore(batch), examine=True, together=True
        )

    def restart(self, fits: pa.Table, parents: pa.Table) -> pa.Table:
        """Fit each model again from its row of ``parents``: a better fit of a nested model."""

        def from_parents(batch: Batch, rows: np.ndarray) -> None:
            for parent in rebuild(self.likelihood, self.space, parents.take(rows)):
                for own, (row, params) in enumerate(zip(parent.rows, parent.params, strict=True)):
                    tasks = row * batch.n_positions + np.arange(batch.n_positions)
                    for some in np.array_split(tasks, -(-len(tasks) // 64)):
                        copies = np.tile(params, (len(some), 1))
                        batch.maximise(
                            some,
                            batch.objective.adopt(
                                some, parent.objective, np.full(len(some), own), copies
                            ),
                        )

        return self._revise(fits, from_parents, examine=False, together=False)

    def batch(
        self, structure: Structure, groupings: np.ndarray, positions: np.ndarray | None = None
    ) -> Batch:
        positions = (
            self.space.timeline.positions(structure.dating) if positions is None else positions
        )
        return Batch(self.likelihood, structure, groupings, positions)

    def batches(self, models: np.ndarray, together: bool = True) -> Iterator[np.ndarray]:
        """Each is of one structure or, if they may be ``together``, of one family."""
        families: dict[Hashable, list[int]] = {}
        for index, rows in self.space.by_structure(models):
            structure = self.space.structure(index)
            if together and (family := self.likelihood.family_of(structure)) is not None:
                families.setdefault(family, []).extend(rows)
                continue
            annual = "annual" in (structure.time, *(term.form for term in structure.terms))
            width = len(self.space.terms) * (len(self.space.timeline.years) if annual else 3)
            fits = min(_BATCH_FITS, _BATCH_NUMBERS // width**2)
            yield from np.array_split(
                rows, min(len(rows), -(-len(rows) * self.space.fits_each[index] // max(fits, 1)))
            )
        for members in families.values():
            yield from np.array_split(members, -(-len(members) // _BATCH_MEMBERS))

    def _guarded(self, work: Callable[[np.ndarray], pa.Table], models: np.ndarray) -> pa.Table:
        try:
            return work(models)
        except (MemoryError, OSError):
            raise  # the machine's fault, not the model's: a later run may succeed
        except Exception as error:
            if len(models) == 1:
                return unfitted(models, Status.FAILED, f"{type(error).__name__}: {error}")
            return join([self._guarded(work, half) for half in np.array_split(models, 2)])

    def batch_of(self, models: np.ndarray, together: bool = True) -> tuple[Structure, Batch]:
        """With the structure of the first."""
        indices = self.space.structure_of(models)
        structure = self.space.structure(int(indices[0]))
        if together and self.likelihood.family_of(structure) is not None:
            members = list(map(self.space.structure, indices.tolist()))
            return structure, FamilyBatch(self.likelihood, members)
        return structure, self.batch(structure, self.space.codes(models))

    def _fit(self, models: np.ndarray) -> pa.Table:
        structure, batch = self.batch_of(models)
        over = batch.k.reshape(len(models), -1).max(axis=1) > (self.space.max_k or np.inf)
        if over.any():
            rest = [self._fit(models[~over])] if not over.all() else []
            return join([unfitted(models[over], Status.OVER_MAX_K), *rest])
        self.search(structure, batch)
        return batch.fits(models)

    def starts(self, structure: Structure, objective: Objective) -> np.ndarray:
        """The fit of the same model without its groups or, failing that, without its time.

        One row, or one for each break position.
        """
        simpler = structure.without(GROUP) if structure.grouped else structure.without(TIME)
        if simpler == structure or not simpler.terms or self.likelihood.concave:
            return objective.start()[None]
        return objective.copy_named(*self._anchor(simpler))

    def _aimed(self, structure: Structure, batch: Batch) -> np.ndarray:
        """Each task's start."""
        if isinstance(batch, FamilyBatch):
            return batch.starts
        starts = self.starts(structure, batch.objective)
        whole = len(starts) == batch.n_positions
        batch.aim(starts[batch.pilot_position if whole else 0])
        return np.asarray(starts[batch.tasks % batch.n_positions if whole else batch.tasks * 0])

    def search(self, structure: Structure, batch: Batch) -> None:
        starts = self._aimed(structure, batch)
        rest = batch.tasks if self.multimodal else self._scout(batch, starts)
        batch.maximise(rest, starts[rest])
        if self.multimodal:
            self.widen(batch, batch.tasks, 2)
            self._share_best(batch)
        elif len(lost := batch.tasks[np.isinf(batch.loglik)]):
            self.widen(batch, lost, 2)
        if isinstance(batch, FamilyBatch) and not self.multimodal:
            self.widen(batch, batch.vague, 0)
        batch.persist(batch.tasks)

    def _scout(self, batch: Batch, starts: np.ndarray) -> np.ndarray:
        """Fit a few of many siblings first, to aim the rest, which are returned.

        Their mean Hessian at the peak saves a quarter of the evaluations that the pilot's needs.
        """
        waiting = np.ones(len(batch.tasks), dtype=bool)
        for pilot in range(len(batch.pilots)):
            siblings = batch.tasks[batch.pilot_of == pilot]
            if len(siblings) < max(_WORTH_SCOUTS, 2 * _SCOUTS * batch.width):
                continue
            scouts = siblings[np.linspace(0, len(siblings) - 1, _SCOUTS).astype(int)]
            batch.maximise(scouts, starts[scouts])
            waiting[scouts], peaks = False, batch.params[scouts]
            # Where fits stall or run to a boundary, bolder steps could end on another peak.
            if (batch.converged[scouts] & ~batch.objective.on_boundary(scouts, peaks)).all():
                hessians = information(batch.objective, scouts, peaks, central=False)
                if np.isfinite(mean := hessians.mean(axis=0, keepdims=True)).all():
                    batch.guesses[pilot] = inverse_curvature(mean, _LEAST_AT_A_PEAK)[0]
        return batch.tasks[waiting]

    def _anchor(self, structure: Structure) -> Anchor:
        if structure not in self._anchors:
            batch = self.batch(structure, np.zeros((1, len(self.space.areas)), dtype=np.int64))
            self.search(structure, batch)
            # A fit that ran to a boundary is a trap for those that would start from it.
            sound = batch.converged & ~batch.objective.on_boundary(batch.tasks, batch.params)
            if len(self._anchors) == _KEPT_ANCHORS:
                self._anchors.clear()
            self._anchors[structure] = (
                batch.objective.names,
                np.where(sound[:, None], batch.params, batch.objective.start()),
            )
        return self._anchors[structure]

    def widen(self, batch: Batch, tasks: np.ndarray, jitters: int) -> None:
        """Climb from the plainest start, and from points scattered about it and the best fit."""
        if self.likelihood.concave:
            return
        plain = batch.plain(tasks)
        fitted = batch.params[batch.best[tasks // batch.n_positions]]
        scattered = [
            batch.jitter(tasks, fitted if i % 2 else plain, _JITTERS[i // 2 % 4], seed=i)
            for i in range(jitters)
        ]
        batch.maximise(np.tile(tasks, 1 + jitters), np.vstack([plain, *scattered]))

    def _share_best(self, batch: Batch) -> None:
        """The peak found at one break position often continues through the others."""
        if batch.n_positions > 1:
            batch.maximise(batch.tasks, batch.params[batch.best[batch.tasks // batch.n_positions]])

    def _explore(self, batch: Batch) -> None:
        if self.multimodal:
            self.widen(batch, batch.tasks, 4)
        behind = batch.loglik[batch.best[batch.tasks // batch.n_positions]] - np.nan_to_num(
            batch.loglik
        )
        self.widen(batch, batch.tasks[behind < _CLOSE_POSITION], 24 if self.multimodal else 6)
        self._share_best(batch)

    def _revise(
        self,
        fits: pa.Table,
        improve: Callable[[Batch, np.ndarray], None],
        examine: bool,
        together: bool,
    ) -> pa.Table:
        numbers = column(fits, "model")

        def work(models: np.ndarray) -> pa.Table:
            rows, batch = np.searchsorted(numbers, models), self.batch_of(models, together)[1]
            batch.restore(fits.take(rows))
            batch.aim(
                batch.params[batch.best[0]]
                * (np.arange(batch.width) < batch.objective.widths.min())
            )
            before = batch.loglik.copy()
            improve(batch, rows)
            batch.persist(batch.tasks[batch.loglik > before])
            return batch.fits(models, examine)

        return join(
            [self._guarded(work, numbers[rows]) for rows in self.batches(numbers, together)]
        )
