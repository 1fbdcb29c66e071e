"""The models of one structure: their likelihood, what they can estimate, and their rates."""

from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Objective
from mlsel.formulas.links import EDGE
from mlsel.formulas.orthonormal import orthonormal_basis

from . import kernel
from .chains import Chains, Layout
from .designs import Design
from .expected import m_arrays, pearson
from .paths import DETECTION, FIDELITY, MOVEMENT, REPORTING, SURVIVAL, TRANSITIONS
from .rates import Predictions
from .simulation import simulated
from .tracks import CERTAIN, Tracks

_STARTS = {
    SURVIVAL: 0.6,
    DETECTION: 0.45,
    REPORTING: 0.15,
    FIDELITY: 0.85,
    TRANSITIONS: 0.2,
    MOVEMENT: 0.1,
}
_REDUNDANT = 1e-10  # of the largest singular value
_MOVED = 1e-6  # on the link scale, by a unit step that changes no chance of the data
_SPARE_SKETCHES = 4


@cache
def _noise(bits: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=1 << bits)


def sketched(problem: kernel.Problem, points: np.ndarray) -> np.ndarray:
    """(designs, sketches, P) slopes that span those of the chances of the data."""
    count, width = points.shape
    slopes = np.zeros((count, width + _SPARE_SKETCHES, width))
    needed = problem.chain.n_nodes + kernel.NOISE_STRIDE * slopes.shape[1]
    kernel.sketch_slopes(problem, _noise(needed.bit_length()), points, slopes)
    return slopes


def estimable(
    chains: Chains, problem: Callable[[int], kernel.Problem], start: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each design's ``sketched`` slopes, and their rank, given its problem for a tier of tracks.

    That rank is the number of estimable parameters. It is taken at an arbitrary point, so a
    fit that ends on a boundary is charged for its parameter all the same.
    """
    free, step = basis.any(axis=1).sum(axis=1), np.cos(np.arange(1.0, basis.shape[1] + 1) ** 2)
    points = start + basis @ step / np.sqrt(np.maximum(free, 1))[:, None]
    for tier in (0, 1) if chains.has_many_tracks else (1,):
        slopes = sketched(problem(tier), points)
        values = np.linalg.svd(slopes @ basis, compute_uv=False)
        ranks = (values > _REDUNDANT * values[:, :1]).sum(axis=1)
        if (ranks == free).all():
            break
    return slopes, ranks


def near_an_edge(problem: kernel.Problem, designs: np.ndarray, params: np.ndarray) -> np.ndarray:
    least = np.ones(len(designs))
    kernel.nearest_edge(problem, designs, np.ascontiguousarray(params), least)
    return least < EDGE


class MarkObjective(Objective):
    """Parameters are in order of group, and within a group in order of rate."""

    def __init__(
        self,
        chains: Chains,
        predictions: Mapping[str, Predictions],
        designs: Mapping[str, Design],
        groupings: np.ndarray,
        design: np.ndarray,
    ) -> None:
        """``groupings`` has a row for each design."""
        self.chains, self.tracks, self.predictions = chains, chains.tracks, predictions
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
        self.compiled = self._problem()
        self._predicting: tuple[int, dict[str, np.ndarray]] = -1, {}

    def _problem(self, tier: int | None = None) -> kernel.Problem:
        return self.layout(tier).problem(self.designs, self.positions, self.design)

    def layout(self, tier: int | None = None) -> Layout:
        return self.chains.layout({n: own.packed.cells for n, own in self.designs.items()}, tier)

    @cached_property
    def _start(self) -> np.ndarray:
        start = np.zeros(len(self.names))
        for name, own in self.designs.items():
            if own.columns[0].name == "(Intercept)":
                start[self.positions[name][0]] = own.rate.link.predictor(np.array(_STARTS[name]))
        return start

    def start(self) -> np.ndarray:
        return self._start.copy()

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        return near_an_edge(self.compiled, self.design[which], params)

    @cached_property
    def _estimable(self) -> tuple[np.ndarray, np.ndarray]:
        return estimable(self.chains, self._problem, self._start, self.basis)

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
            name: self.predictions[name].rates(params[:, self.positions[name]] @ matrix.T)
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

    def probed(self, design: int) -> np.ndarray:
        """(probes, P) each column's product with its rate's fixed noise."""
        products = np.hstack(
            [own.products(design, own.packed.probes) for own in self.designs.values()]
        )
        return products[:, np.argsort(np.concatenate(list(self.positions.values())))]

    def span(self, which: int) -> np.ndarray:
        design = self.design[which]
        return np.asarray(np.square(self.probed(design) @ self.basis[design]).sum(axis=1))

    def _factors(self, which: int, params: np.ndarray, tracks: Tracks) -> np.ndarray:
        """Their values, for the study's own tracks or for others."""
        factors = 1.0 * (np.arange(tracks.n_factors) == CERTAIN)
        for name, own in self.designs.items():
            if tracks is self.tracks:
                own.rate.fill(factors, tracks, self._predictor(which, params, name))
            elif len(rows := own.rate.rows_of(tracks)):
                matrix = self._matrix(self.design[which], Predictions(own.rate, rows))
                own.rate.fill(factors, tracks, np.nan_to_num(matrix) @ params[self.positions[name]])
        return factors

    def m_arrays(self, which: int, params: np.ndarray) -> pd.DataFrame:
        return m_arrays(self.tracks, self._factors(which, params, self.tracks))

    def goodness_of_fit(self, which: int, params: np.ndarray) -> float:
        return pearson(self.tracks, self.m_arrays(which, params))

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        factors, design = partial(self._factors, which, params), self.tracks.design
        return {own.name: simulated(own, design, factors, rng) for own in self.tracks.samples}
