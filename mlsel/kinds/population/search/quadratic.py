"""The likelihood as one quadratic in the rows, from its mean score and information over draws.

That is the quadratic whose normal posterior lies nearest the true one. It feels the curvature of
the link and of a crash across the whole range of the draws, which one point cannot.

Where animals move, an area's information is summed over its neighbours'. That is exact for whatever
the areas share, and too high for their differences; the draws correct the support for those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsel.compiled.lanes import WIDTH
from mlsel.kinds.population.model.arrays import NONE
from mlsel.kinds.population.model.joint import Model
from mlsel.selection.survey import evenly

# The information takes a pass for each column, and varies less than the score. So it is taken over
# 8 to 32 of the draws, with no more than about this many cells in all its passes.
_CURVED_CELLS = 1e7


@dataclass(frozen=True, eq=False)
class Quadratic:
    model: Model
    # (areas, 1 + row, 1 + row): the deviance is the sum over areas of [-1, row] M [-1, row]'.
    matrix: np.ndarray

    @classmethod
    def over(
        cls,
        model: Model,
        vectors: np.ndarray,
        without: Sequence[str] = (),
        biased: bool = False,
        rough: bool = False,
    ) -> "Quadratic":
        """Sources may be left out, or have their biases taken in.

        A ``rough`` one, if it is large, may rest on a single draw and on single precision.
        """
        parameters = model.parameters
        joint = model.compiled(without, biased) if without or biased else None
        rows, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
        free = parameters.source[0] != NONE
        free[parameters.at["births_level"]] = True  # even if it is exact, to try other births
        for source in model.sources if biased else ():
            free[parameters.at[f"{source.name} bias"]] = True
        # The shared year effect acts just as an area's own does, so its column is a copy.
        twin, local, year = np.arange(len(free)), parameters.at["local"], parameters.at["year"]
        if free[local].all():
            twin[year] = twin[local]
        cells = parameters.areas * parameters.years * len(model.frame.ages) * len(free)
        count = _CURVED_CELLS / cells if rough else WIDTH * max(1, _CURVED_CELLS / cells)
        single, count = count < WIDTH, 2 ** int(np.log2(np.clip(count, 1, min(len(rows), 32))))
        columns, some = np.unique(twin[free]), evenly(len(rows), count)
        loglik, scores, _ = model.derivatives(rows, sds, columns[:0], joint)
        matrix = model.derivatives(rows[some], sds[some], columns, joint)[2]

        if not (np.isfinite(scores).all() and np.isfinite(matrix.sum())):
            raise FloatingPointError("its gradient is not finite")
        centre, score = rows.mean(axis=0), scores.mean(axis=0) * free
        peak, filled, places = (
            loglik.mean(),
            np.flatnonzero(free),
            np.searchsorted(columns, twin[free]),
        )
        # Of two columns, to step the one that areas share more gives their exact cross term.
        commoner = (columns < parameters.own.start) * (1 + (columns >= parameters.shared.start))
        for area, own in enumerate(matrix):
            information = -own[np.ix_(1 + columns, 1 + columns)]
            if model.explanations.joins_areas:
                information = np.where(commoner[:, None] >= commoner, information, information.T)
            information = _positive(information, single)
            information, own[:] = information[places][:, places], 0
            own[np.ix_(1 + filled, 1 + filled)] = information
            own[0, 1:] = own[1:, 0] = score[area] + own[1:, 1:] @ centre[area]
            own[0, 0] = (score[area] + own[0, 1:]) @ centre[area]
            spread = (rows[:, area] - centre[area])[:, filled]
            peak += np.vdot(spread @ information, spread) / len(rows) / 2
        matrix[:, 0, 0] -= 2 * (peak - _size_terms(model, sds)) / len(matrix)
        return cls(model, matrix)

    def with_score_at(self, rows: np.ndarray, sds: np.ndarray) -> "Quadratic":
        """With the same information, and the mean score of other draws. Its constant is stale."""
        matrix, scores = self.matrix.copy(), self.model.derivatives(rows, sds, np.arange(0))[1]
        score = scores.mean(axis=0) * matrix[:, 1:, 1:].any(axis=2)
        pull = (matrix[:, 1:, 1:] @ rows.mean(axis=0)[..., None])[..., 0]
        matrix[:, 0, 1:] = matrix[:, 1:, 0] = score + pull
        return Quadratic(self.model, matrix)

    def with_births(self, factor: float) -> "Quadratic":
        """Were the given births this multiple of what they are."""
        matrix, level = self.matrix.copy(), 1 + self.model.parameters.at["births_level"].start
        matrix[:, 0] -= np.log(factor) * matrix[:, level]
        matrix[:, :, 0] -= np.log(factor) * matrix[:, :, level]
        return Quadratic(self.model, matrix)


def _positive(information: np.ndarray, single: bool) -> np.ndarray:
    """A likelihood may curve upwards where the prior holds it. A quadratic that did has no peak."""
    from scipy.linalg import eigh

    symmetric = ((information + information.T) / 2).astype(np.float32 if single else float)
    sizes, axes = eigh(symmetric, overwrite_a=True, check_finite=False, driver="evd")
    root = (axes * np.sqrt(np.abs(sizes))).astype(float)
    return np.asarray(root @ root.T)


def _size_terms(model: Model, sds: np.ndarray) -> float:
    """The Jacobian of the first sizes, which count in K and so are maximised over."""
    guides = model.guides
    fitted = np.where(guides.sd[0] == NONE, 0, sds[:, guides.sd[0]] ** 2)
    return float(-np.log1p(guides.size_sd**2 / (guides.variance[0] + fitted)).sum() / 2 / len(sds))
