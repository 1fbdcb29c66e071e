"""The likelihood as one quadratic in the rows, from its mean score and information over draws.

That is the quadratic whose normal posterior lies nearest the true one. It feels the curvature of
the link and of a crash across the whole range of the draws, which one point cannot.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsel.kinds.population.model.arrays import NONE
from mlsel.kinds.population.model.joint import Model
from mlsel.selection.survey import evenly

_CURVED_DRAWS = 32  # the information takes a pass for each column, and varies less than the score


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
        curved: int = _CURVED_DRAWS,
        without: Sequence[str] = (),
        biased: bool = False,
    ) -> "Quadratic":
        """Sources may be left out, or have their biases taken in."""
        parameters = model.parameters
        joint = model.compiled(without, biased) if without or biased else None
        rows, sds = parameters.rows_of(vectors), parameters.sds_of(vectors)
        free = parameters.source[0] != NONE
        free[parameters.at["births_level"]] = True  # even if it is exact, to try other births
        for source in model.sources if biased else ():
            free[parameters.at[f"{source.name} bias"]] = True
        columns, some = np.flatnonzero(free), evenly(len(rows), curved)
        loglik, scores, _ = model.derivatives(rows, sds, columns[:0], joint)
        hessian = model.derivatives(rows[some], sds[some], columns, joint)[2]

        if not (np.isfinite(scores).all() and np.isfinite(hessian).all()):
            raise FloatingPointError("its gradient is not finite")
        centre, score = rows.mean(axis=0), scores.mean(axis=0) * free
        matrix, peak = np.zeros((len(rows[0]), 1 + len(free), 1 + len(free))), loglik.mean()
        for area, own in enumerate(matrix):
            information = _positive(-hessian[area][np.ix_(columns, columns)])
            own[np.ix_(1 + columns, 1 + columns)] = information
            own[0, 1:] = own[1:, 0] = score[area] + own[1:, 1:] @ centre[area]
            own[0, 0] = (score[area] + own[0, 1:]) @ centre[area]
            spread = (rows[:, area] - centre[area])[:, columns]
            peak += np.vdot(spread @ information, spread) / len(rows) / 2
        matrix[:, 0, 0] -= 2 * (peak - _size_terms(model, sds)) / len(matrix)
        return cls(model, matrix)

    def with_births(self, factor: float) -> "Quadratic":
        """Were the given births this multiple of what they are."""
        matrix, level = self.matrix.copy(), 1 + self.model.parameters.at["births_level"].start
        matrix[:, 0] -= np.log(factor) * matrix[:, level]
        matrix[:, :, 0] -= np.log(factor) * matrix[:, :, level]
        return Quadratic(self.model, matrix)


def _positive(information: np.ndarray) -> np.ndarray:
    """A likelihood may curve upwards where the prior holds it. A quadratic that did has no peak."""
    sizes, axes = np.linalg.eigh((information + information.T) / 2)
    return np.asarray(axes * np.abs(sizes) @ axes.T)


def _size_terms(model: Model, sds: np.ndarray) -> float:
    """The Jacobian of the first sizes, which count in K and so are maximised over."""
    guides = model.guides
    fitted = np.where(guides.sd[0] == NONE, 0, sds[:, guides.sd[0]] ** 2)
    return float(-np.log1p(guides.size_sd**2 / (guides.variance[0] + fitted)).sum() / 2 / len(sds))
