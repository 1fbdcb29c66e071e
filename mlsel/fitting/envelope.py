"""One rough fit of a wide model, which aims the fits of all that have some of its columns."""

import numpy as np

from mlsel.formulas.orthonormal import orthonormal_basis

from .optimiser import Tolerance, information, inverse_curvature, maximise
from .protocol import Objective

_ROUGH = Tolerance(gain=0.05, slope=np.inf)  # which also stops well short of any boundary
_ONLY = np.zeros(1, dtype=np.int64)
_LEAST_AT_THE_START, _LEAST_AT_THE_PEAK = 10.0, 1.0  # of curvature


class Envelope:
    """A nested model is a row of ``columns``: its places among the envelope's, padded with -1."""

    def __init__(self, objective: Objective, gram: np.ndarray) -> None:
        start, basis = objective.start(), objective.basis[0]
        far = information(objective, _ONLY, start[None], central=False)
        guess = inverse_curvature(far, _LEAST_AT_THE_START)
        peak = maximise(objective, _ONLY, start[None], guess, tolerance=_ROUGH).params
        near = information(objective, _ONLY, peak, central=False)[0]
        values, vectors = np.linalg.eigh(np.nan_to_num(near))
        # Padding picks the last row and column, which are zero.
        self._gram, self._start = np.pad(gram, (0, 1)), np.append(start, 0)
        # Coordinates in which the log-likelihood falls by half the squared distance from the peak.
        self._scaled = self._gram[:, :-1] @ basis @ vectors * np.sqrt(np.abs(values))
        self._peak = peak[0] @ self._scaled[:-1]

    def bases(self, columns: np.ndarray) -> np.ndarray:
        return orthonormal_basis(self._gram[columns[:, :, None], columns[:, None]])

    def plain(self, columns: np.ndarray) -> np.ndarray:
        return np.asarray(self._start[columns])

    def first_guesses(
        self, columns: np.ndarray, bases: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each model's peak and inverse curvature, if the log-likelihood were quadratic.

        Where the data say little, the peak stays by the plain start: a boundary would be a trap.
        """
        scaled, plain = self._scaled[columns], self.plain(columns)
        steps = bases.transpose(0, 2, 1) @ scaled
        least = _LEAST_AT_THE_PEAK * np.eye(columns.shape[1])
        root = orthonormal_basis(steps @ steps.transpose(0, 2, 1) + least)
        inverse = root @ root.transpose(0, 2, 1)
        slopes = steps @ (self._peak - plain[:, None] @ scaled).transpose(0, 2, 1)
        return plain + (bases @ (inverse @ slopes))[..., 0], inverse
