"""The likelihood as one quadratic in the rows, from its mean score and information over draws.

That is the quadratic whose normal posterior lies nearest the true one. It feels the curvature of
the link and of a crash across the whole range of the draws, which one point cannot.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Protocol

import numpy as np

from mlsel.compiled.lanes import WIDTH
from mlsel.compiled.tape import Tape
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL
from mlsel.selection.survey import evenly

from .information import of_separate_areas
from .links import of_joined_areas, stepped_together

# The information takes a pass for each column, and varies less than the score. So it is taken over
# 8 to 32 of the draws, with no more than about this many cells in all its passes.
_CURVED_CELLS, _ROUGH_CELLS = 1e7, 2e6
_HUNTED = 4  # times as long a tape, with hazards; format 3's removals keep their stored quadratic
_ROUGHLY_LINKED = 600  # parameters, at most


class Differentiable(Protocol):
    """What the search and the sampler see of a log density. ``posterior.density`` explains each."""

    model: Model

    @property
    def of_vectors(self) -> Tape: ...

    def free(self, biased: bool) -> np.ndarray: ...

    def scores(
        self, rows: np.ndarray, sds: np.ndarray, without: Sequence[str] = (), biased: bool = False
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def hessian(
        self,
        rows: np.ndarray,
        sds: np.ndarray,
        without: Sequence[str],
        biased: bool,
        columns: np.ndarray,
        areas: Sequence[int],
    ) -> np.ndarray: ...

    def first_sizes_jacobian(self, sds: np.ndarray) -> float: ...


@dataclass(frozen=True, eq=False)
class Quadratic:
    density: Differentiable
    # (areas, 1 + row, 1 + row): the deviance is the sum over areas of [-1, row] M [-1, row]'.
    matrix: np.ndarray
    links: np.ndarray  # (areas, k, 1 + row): less the square of the sum over areas of L [-1, row]'

    @property
    def model(self) -> Model:
        return self.density.model

    @classmethod
    def over(
        cls,
        density: Differentiable,
        vectors: np.ndarray,
        without: Sequence[str] = (),
        biased: bool = False,
        rough: bool = False,
        most: int = 32,
    ) -> "Quadratic":
        """Sources may be left out, or have their biases taken in. ``most`` draws give information.

        A ``rough`` one, if it is large, may rest on a single draw and on single precision. It
        then also takes the areas to move in step, so that each stands in for its neighbours.
        """
        model, parameters, free = density.model, density.model.parameters, density.free(biased)
        rows, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
        filled, apart = np.flatnonzero(free), model.steps_apart
        cells = parameters.areas * parameters.years * len(model.frame.ages)
        cells *= _HUNTED if model.removals and not model.removals.magnifies else 1
        passes = parameters.size * len(stepped_together(apart)) // parameters.areas
        joined = model.joins_areas and not (rough and parameters.size > _ROUGHLY_LINKED)
        cells *= passes if joined else len(free)
        count = min(most, _ROUGH_CELLS / cells if rough else WIDTH * max(1, _CURVED_CELLS / cells))
        some = evenly(len(rows), 2 ** int(np.log2(np.clip(count, 1, len(rows)))))
        curvature = partial(density.hessian, rows[some], sds[some], without, biased)
        loglik, scores = density.scores(rows, sds, without, biased)
        if not np.isfinite(scores).all():
            raise FloatingPointError("its gradient is not finite")
        blocks, between = (
            of_joined_areas(parameters, curvature, filled, sds.mean(axis=0), apart)
            if joined
            else of_separate_areas(parameters, curvature, filled, single=count < WIDTH)
        )

        centre, score, peak = rows.mean(axis=0), scores.mean(axis=0) * free, loglik.mean()
        matrix = np.zeros((parameters.areas, 1 + len(free), 1 + len(free)))
        links = np.zeros((*between.shape[:2], 1 + len(free)))
        links[..., 1 + filled], spread = between, (rows - centre)[..., filled].swapaxes(0, 1)
        runs = _runs(1 + filled)
        for area, block in enumerate(matrix):
            information = blocks.pop(0)
            for (down, own_rows), (across, columns) in product(runs, runs):
                block[down, across] = information[own_rows, columns]
            peak += np.vdot(spread[area] @ information, spread[area]) / len(rows) / 2
        peak -= ((spread @ between.mT).sum(axis=0) ** 2).sum() / len(rows) / 2
        _centre(matrix, links, centre, score)
        matrix[:, 0, 0] -= 2 * (peak - density.first_sizes_jacobian(sds)) / len(matrix)
        return cls(density, matrix, links)

    @cached_property
    def with_links(self) -> np.ndarray:
        """``matrix``, with each link as a standard normal effect before the shared ones.

        To integrate such an effect out is to subtract the link's square.
        """
        if not (count := self.links.shape[1]):
            return self.matrix
        first = 1 + self.model.parameters.shared.start
        old, new = (
            np.r_[:first, first + count : count + len(self.matrix[0])],
            np.s_[first : first + count],
        )
        matrix = np.zeros((len(self.matrix), len(old) + count, len(old) + count))
        matrix[:, old[:, None], old] = self.matrix
        matrix[:, new, old], matrix[:, old, new] = self.links, self.links.mT
        return matrix

    def with_score_at(self, rows: np.ndarray, sds: np.ndarray) -> "Quadratic":
        """With the same information, and the mean score of other draws. Its constant is stale."""
        matrix, links = self.matrix.copy(), self.links.copy()
        parts = (slice(first, first + WIDTH) for first in range(0, len(rows), WIDTH))
        sums = [self.density.scores(rows[part], sds[part])[1].sum(axis=0) for part in parts]
        score = np.sum(sums, axis=0) / len(rows) * matrix[:, 1:, 1:].any(axis=2)
        _centre(matrix, links, rows.mean(axis=0), score)
        return Quadratic(self.density, matrix, links)

    def with_births(self, factor: float) -> "Quadratic":
        """Were the given births this multiple of what they are."""
        matrix, level = self.matrix.copy(), 1 + self.model.parameters.at[BIRTHS_LEVEL].start
        matrix[:, 0] -= np.log(factor) * matrix[:, level]
        matrix[:, :, 0] -= np.log(factor) * matrix[:, :, level]
        return replace(self, matrix=matrix)


def _centre(matrix: np.ndarray, links: np.ndarray, centre: np.ndarray, score: np.ndarray) -> None:
    """Fill the first row and column, for a deviance of 0 at these rows, with this score."""
    matrix[:, 0, 1:] = matrix[:, 1:, 0] = score + (matrix[:, 1:, 1:] @ centre[..., None])[..., 0]
    matrix[:, 0, 0] = ((score + matrix[:, 0, 1:]) * centre).sum(axis=1)
    links[..., :1] = links[..., 1:] @ centre[..., None]


def _runs(places: np.ndarray) -> list[tuple[slice, slice]]:
    """Each unbroken run of them, and where it stands among them. Slices are quick to copy."""
    ends = [0, *(np.flatnonzero(np.diff(places) > 1) + 1), len(places)]
    return [(slice(places[i], places[j - 1] + 1), slice(i, j)) for i, j in pairwise(ends)]
