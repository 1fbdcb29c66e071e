"""The models of one structure: their likelihood, what they can estimate, and their rates."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.compiled.lanes import aligned_zeros
from mlsel.fitting.protocol import Objective
from mlsel.formulas.links import EDGE
from mlsel.formulas.orthonormal import orthonormal_basis

from . import kernel
from .designs import Design, Designer, no_part
from .expected import expected_m_arrays, pearson
from .keys import DETECTION, REPORTING, SURVIVAL
from .rates import Predictions
from .simulation import simulated

_STARTS = {SURVIVAL: 0.6, DETECTION: 0.45, REPORTING: 0.15}
_REDUNDANT = 1e-10  # of the largest singular value
_MOVED = 1e-6  # on the link scale, by a unit step that changes no chance of the data
_SPARE_SKETCHES = 4
_MANY_STEPS = 3_000  # from which it pays to try a few tracks first


class MarkObjective(Objective):
    """Parameters are in order of group, and within a group in order of rate."""

    def __init__(
        self,
        tables: Mapping[str, pd.DataFrame],
        designers: Mapping[str, Designer],
        predictions: Mapping[str, Predictions],
        designs: Mapping[str, Design],
        chain: kernel.Chain,
        groupings: np.ndarray,
        design: np.ndarray,
    ) -> None:
        """``groupings`` has a row for each design."""
        self.tables, self.designers, self.predictions = tables, designers, predictions
        self.designs, self.groupings, self.design = designs, groupings, design
        columns = [(own.rate.prefix, c) for own in designs.values() for c in own.columns]
        group = np.array([column.group for _, column in columns])
        order = np.argsort(group, kind="stable")
        self.names = [columns[i][0] + columns[i][1].name for i in order]
        self.widths = np.searchsorted(group[order], groupings.max(axis=1) + 1)[design]
        self.gram = np.zeros((len(groupings), len(order), len(order)))
        self.positions: dict[str, np.ndarray] = {}
        rest = np.argsort(order)
        for name, own in designs.items():
            at, rest = rest[: len(own.columns)], rest[len(own.columns) :]
            self.positions[name], self.gram[:, at[:, None], at] = at, own.gram
        self.basis = orthonormal_basis(self.gram)
        self.parts = {name: own.part(self.positions[name]) for name, own in designs.items()}
        survival, detection, reporting = (self.parts.get(name) or no_part() for name in _STARTS)
        work = aligned_zeros(2, len(chain.never))
        self.problem = kernel.Problem(survival, detection, reporting, chain, work)
        self._predicting: tuple[int, dict[str, np.ndarray]] = -1, {}

    @cached_property
    def _start(self) -> np.ndarray:
        start = np.zeros(len(self.names))
        for name, own in self.designs.items():
            if own.columns[0].name == "(Intercept)":
                start[self.positions[name][0]] = own.rate.link.predictor(np.array(_STARTS[name]))
        return start

    def start(self) -> np.ndarray:
        return self._start.copy()

    def evaluate(self, which: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.empty((len(which), len(self.names) + 1))
        kernel.evaluate(self.problem, self.design[which], np.ascontiguousarray(params), found)
        return found[:, -1], found[:, :-1]

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        least = np.ones(len(which))
        for part in self.parts.values():
            kernel.nearest_edge(part, self.design[which], np.ascontiguousarray(params), least)
        return least < EDGE

    def _jacobian(self, tier: int) -> tuple[np.ndarray, np.ndarray]:
        """(designs, sketches, P) slopes that span those of the chances of the data; their ranks.

        That rank is the number of estimable parameters. It is taken at an arbitrary point, so a
        fit that ends on a boundary is charged for its parameter all the same.
        """
        width = len(self.names)
        step = np.cos(np.arange(1.0, width + 1) ** 2) / np.sqrt(width)
        points = self._start + self.basis @ step
        slopes = np.zeros((len(points), width + _SPARE_SKETCHES, width))
        count = 1 << max(5, (slopes.shape[1] - 1).bit_length())
        for name, part in self.parts.items():
            sketch = self.designs[name].packed.cells.sketch(self.designers[name], count, tier)
            kernel.sketch_slopes(part, sketch, points, slopes)
        values = np.linalg.svd(slopes @ self.basis, compute_uv=False)
        return slopes, (values > _REDUNDANT * values[:, :1]).sum(axis=1)

    @cached_property
    def _estimable(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self.problem.chain.never) > _MANY_STEPS:
            slopes, ranks = self._jacobian(tier=0)
            if (ranks == self.basis.any(axis=1).sum(axis=1)).all():
                return slopes, ranks
        return self._jacobian(tier=1)

    @property
    def rank(self) -> np.ndarray:
        return self._estimable[1][self.design]

    def _redundant(self, design: int) -> np.ndarray:
        """(P, k) steps that change no chance of the data."""
        (slopes, ranks), sizes = self._estimable, np.sqrt(np.diag(self.gram[design]))
        sizes = np.where(sizes > 0, sizes, 1)
        directions = np.linalg.svd(slopes[design] / sizes, full_matrices=False)[2]
        return np.asarray((directions[ranks[design] :] / sizes).T)

    def _matrix(self, design: int, rows: Predictions) -> np.ndarray:
        own = self.designs[rows.rate.name]
        return rows.matrix(own.columns, own.times[design], self.groupings[design])

    def estimates(self, which: int, params: np.ndarray) -> Mapping[str, np.ndarray]:
        """A confounded rate has no value, since where a fit left it would sway the average."""
        design, (held, matrices) = int(self.design[which]), self._predicting
        if held != design:
            redundant, matrices = self._redundant(design), {}
            for name, rows in self.predictions.items():
                matrices[name] = matrix = self._matrix(design, rows)
                moved = np.abs(matrix @ redundant[self.positions[name]]) > _MOVED
                matrix[moved.any(axis=1)] = np.nan
            self._predicting = design, matrices
        return {
            name: self.designs[name].rate.link.rate(params[:, self.positions[name]] @ matrix.T)
            for name, matrix in matrices.items()
        }

    def _predictor(self, which: int, params: np.ndarray, name: str) -> np.ndarray:
        return self.designs[name].predictor(self.design[which], params[self.positions[name]])

    def adopt(
        self, which: np.ndarray, other: Objective, theirs: np.ndarray, params: np.ndarray
    ) -> np.ndarray:
        assert isinstance(other, MarkObjective)
        adopted = np.zeros((len(which), len(self.names)))
        for row, design in enumerate(self.design[which]):
            for name, own in self.designs.items():
                predictor = other._predictor(theirs[row], params[row], name)
                sums = own.packed.sums(own.packed.cells.pooled(predictor[None] / len(predictor)))
                adopted[row, self.positions[name]] = own.products(design, sums)[0]
            adopted[row] = self.basis[design] @ (adopted[row] @ self.basis[design])
        return adopted

    def span(self, which: int) -> np.ndarray:
        design = self.design[which]
        products = sum(
            own.products(design, own.packed.probes) @ self.basis[design, self.positions[name]]
            for name, own in self.designs.items()
        )
        return np.asarray(np.square(products).sum(axis=1))

    def expected(self, which: int, params: np.ndarray) -> np.ndarray:
        """As ``Tracks.m_array``."""
        tracks = self.designs[SURVIVAL].rate.tracks
        rates = {name: np.zeros(tracks.released.shape) for name in _STARTS}
        for name, own in self.designs.items():
            at = tracks.track[own.rate.steps], tracks.time[own.rate.steps]
            rates[name][at] = own.rate.link.rate(self._predictor(which, params, name))
        return expected_m_arrays(tracks, *rates.values())

    def goodness_of_fit(self, which: int, params: np.ndarray) -> float:
        return pearson(self.designs[SURVIVAL].rate.tracks, self.expected(which, params))

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        def chances(name: str, animals: pd.DataFrame) -> np.ndarray:
            rate = self.designs[name].rate
            matrix = self._matrix(self.design[which], Predictions(rate, rate.seen_from(animals)))
            return rate.link.rate(np.nan_to_num(matrix) @ params[self.positions[name]])

        return {name: simulated(name, rows, chances, rng) for name, rows in self.tables.items()}
