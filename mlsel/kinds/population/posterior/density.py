"""The model's log density and tables, recorded once and then replayed."""

import threading
from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mlsel.compiled.replay import gradients_at, mean_curvature, outputs_at
from mlsel.compiled.tape import Tape, tape_of
from mlsel.compiled.traced import Traced
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.model.chance import Census
from mlsel.kinds.population.model.classes import summed
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, NONE
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_tables import (
    BY_STAGE,
    REALISED,
    RELATIVE,
    TYPICAL,
    RateTables,
)

from .guides import SIZE_SD, GuidedShocks, Guides

Kept = TypeVar("Kept")
_recording = threading.RLock()  # a Dask worker's threads share the model
_ALONE = ("survival", TYPICAL + "survival", "abundance")  # large, or often asked for alone


class _Record(NamedTuple):
    graph: Any
    rows: np.ndarray
    path: Trajectory
    terms: dict[str, np.ndarray]


class Density:
    """Of the data, the latent state and the formulas, given rows and named SDs.

    Each area has its own copy of the shared effects in the rows, so its gradient is its own.
    """

    def __init__(self, model: Model, stages: np.ndarray) -> None:
        self.model, self.stages, self.guides = model, stages, Guides.of(model)
        self._kept: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker records anew, which is quicker than to be sent the tapes."""
        return vars(self) | {"_kept": {}}

    def _once(self, key: Any, make: Callable[[], Kept]) -> Kept:
        with _recording:
            if key not in self._kept:
                self._kept[key] = make()
            kept: Kept = self._kept[key]
            return kept

    def trajectory(self, rows: np.ndarray, sds: np.ndarray) -> Trajectory:
        return self.model.observable(rows, sds, GuidedShocks(self.model, self.guides, rows, sds))

    def evaluated(
        self, rows: np.ndarray, sds: np.ndarray
    ) -> tuple[Trajectory, dict[str, np.ndarray]]:
        """The path, and the terms of the log density by source."""
        shocks = GuidedShocks(self.model, self.guides, rows, sds)
        path = self.model.observable(rows, sds, shocks)
        terms = self.model.log_probabilities(rows, path)
        return path, terms | {"": terms[""] + shocks.log_density}

    def free(self, biased: bool = False) -> np.ndarray:
        """(row,) the values that a tape reads. The others are 0."""
        at, free = self.model.parameters.at, self.model.parameters.source[0] != NONE
        free[at[BIRTHS_LEVEL]] = True  # even if it is exact, to try other births
        for source in self.model.sources if biased else ():
            free[at[f"{source.name} bias"]] = True
        return free

    def _recorded(self) -> _Record:
        parameters = self.model.parameters
        size, given = prod(parameters.shape), parameters.sds_of(np.zeros(parameters.size))
        inputs = Traced.inputs(size + len(given))
        rows = inputs[:size].reshape(parameters.shape) * self.free(biased=True)
        sds = np.where(parameters.sd_source == NONE, given, inputs[size:])
        return _Record(inputs.graph, rows, *self.evaluated(rows, sds))

    @property
    def _record(self) -> _Record:
        return self._once("record", self._recorded)

    def _biased_terms(self) -> dict[str, np.ndarray]:
        _, rows, path, terms = self._record
        biased = self.model.log_probabilities(rows, self.model.with_biases(rows, path))
        return biased | {"": terms[""]}

    def _tape(self, without: Sequence[str], biased: bool) -> Tape:
        def make() -> Tape:
            terms = self._biased_terms() if biased else self._record.terms
            total = sum(terms[name] for name in terms if name not in without)
            return tape_of(self._record.graph, [total])

        return self._once((*without, biased), make)

    @property
    def of_vectors(self) -> Tape:
        """For the sampler."""
        parameters = self.model.parameters
        source = np.append(parameters.source, parameters.sd_source)
        return self._tape((), False).fed_from(source, parameters.size)

    def scores(
        self, rows: np.ndarray, sds: np.ndarray, without: Sequence[str] = (), biased: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """At n sets of rows: the log densities and their gradients."""
        values, gradients = gradients_at(self._tape(without, biased), _inputs(rows, sds))
        return values, gradients[:, : rows[0].size].reshape(rows.shape)

    def hessian(
        self,
        rows: np.ndarray,
        sds: np.ndarray,
        without: Sequence[str],
        biased: bool,
        columns: np.ndarray,
        areas: Sequence[int],
    ) -> np.ndarray:
        """(areas, columns, row): its mean over n sets of rows, with these areas stepped at once."""
        stepped = columns[:, None] + rows.shape[2] * np.array(areas)
        changes = mean_curvature(self._tape(without, biased), _inputs(rows, sds), stepped)
        return changes[:, : rows[0].size].reshape(-1, *rows.shape[1:]).swapaxes(0, 1)

    def first_sizes_jacobian(self, sds: np.ndarray) -> float:
        """Its mean over n sets of SDs. The sizes count in K, and so are maximised over."""
        pull = SIZE_SD**2 * self.guides.precision(self.model, sds)[..., 0]
        return float(-np.log1p(pull).sum(axis=-1).mean() / 2)

    def replayed(
        self,
        name: str,
        wanted: Callable[[_Record], Mapping[str, np.ndarray]],
        rows: np.ndarray,
        sds: np.ndarray,
    ) -> dict[str, np.ndarray]:
        """Arrays (n, ...) that follow from the path, by a tape that is kept under this name."""

        def make() -> tuple[Tape, dict[str, tuple[int, ...]]]:
            arrays = wanted(self._record)
            shapes = {key: np.shape(array) for key, array in arrays.items()}
            return tape_of(self._record.graph, list(arrays.values())), shapes

        tape, shapes = self._once(name, make)
        stops = np.cumsum([prod(shape) for shape in shapes.values()])
        parts = np.split(outputs_at(tape, _inputs(rows, sds)), stops[:-1], axis=1)
        return {
            key: part.reshape(-1, *shapes[key]) for key, part in zip(shapes, parts, strict=True)
        }

    def totals(self, rows: np.ndarray, sds: np.ndarray, of: np.ndarray | None = None) -> np.ndarray:
        """(n, areas, T + 1) of all the animals, or ``of`` some classes (2, A)."""
        some = None if of is None or of.all() else of

        def wanted(record: _Record) -> dict[str, np.ndarray]:
            return {"": record.path.total if some is None else summed(record.path.alive, some)}

        return self.replayed(f"totals of {some is None or some.tolist()}", wanted, rows, sds)[""]

    def last_census(self, rows: np.ndarray, sds: np.ndarray) -> tuple[Census, np.ndarray]:
        """With the totals of every census."""

        def wanted(record: _Record) -> dict[str, np.ndarray]:
            path = record.path
            return {"alive": path.alive[:, -1], "pups": path.pups[:, -1], "totals": path.total}

        alive, pups, totals = self.replayed("last census", wanted, rows, sds).values()
        return Census(alive, totals[..., -1], pups), totals

    def tables(self, rows: np.ndarray, sds: np.ndarray) -> Mapping[str, np.ndarray]:
        return _ReplayedTables(self, rows, sds)


def _inputs(rows: np.ndarray, sds: np.ndarray) -> np.ndarray:
    return np.hstack([rows.reshape(len(rows), -1), sds])


def _group(name: str) -> str:
    """Tables that share their work share a tape."""
    if name in (REALISED, RELATIVE, BY_STAGE):
        return "abundance"
    return (
        name if name in _ALONE else TYPICAL if name.startswith((TYPICAL, "changes")) else "yearly"
    )


class _ReplayedTables(RateTables):
    def __init__(self, density: Density, rows: np.ndarray, sds: np.ndarray) -> None:
        super().__init__(density.model, density.stages, rows, lambda: density.trajectory(rows, sds))
        self.density, self.given, self.replayed = density, (rows, sds), dict[str, np.ndarray]()

    def __getitem__(self, name: str) -> np.ndarray:
        def wanted(record: _Record) -> dict[str, np.ndarray]:
            tables = RateTables(
                self.population, self.density.stages, record.rows, lambda: record.path
            )
            return {other: tables[other] for other in tables if _group(other) == _group(name)}

        if name not in self.replayed:
            self.replayed |= self.density.replayed(_group(name), wanted, *self.given)
        return self.replayed[name]
