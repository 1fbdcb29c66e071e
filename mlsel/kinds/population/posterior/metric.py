"""How far the chains step in each direction, learned from their draws and gradients.

A step lies between a direction's SD and its SD given all the others. Where the target is normal
the two samples err alike, so a few hundred draws are enough for thousands of coordinates
(Seyboldt, Carlson and Carpenter's Fisher divergence, as in nutpie).
"""

from typing import NamedTuple

import numpy as np

_CANDIDATES = 12  # of the widest directions, and of the stiffest
_WORTH_AN_AXIS = 1.4  # a multiple of the stride, or its inverse
_STEEPEST = 1e3  # a chain that is stuck on a cliff may have any gradient


class Metric(NamedTuple):
    stride: np.ndarray  # (coordinates,)
    axes: np.ndarray  # (k, coordinates) orthonormal, in strides
    multiples: np.ndarray  # (k,) of the stride

    @classmethod
    def of(cls, q: np.ndarray, gradient: np.ndarray) -> "Metric":
        """From (draws, coordinates) of each."""
        gradient = gradient.clip(-_STEEPEST, _STEEPEST)
        q, gradient = q - q.mean(axis=0), gradient - gradient.mean(axis=0)
        stride = np.sqrt(q.std(axis=0) / (gradient.std(axis=0) + 1e-9)).clip(0.2, 5)
        q, gradient = q / stride, gradient * stride
        basis = np.linalg.qr(np.hstack([_leading(q), _leading(gradient)]))[0]
        spread, slope = (_covariance(own @ basis) for own in (q, gradient))
        root, inverse = _power(slope, 0.5), _power(slope, -0.5)
        squares, axes = np.linalg.eigh(inverse @ _power(root @ spread @ root, 0.5) @ inverse)
        multiples = np.sqrt(squares.clip(0.01, 100))
        kept = np.abs(np.log(multiples)) > np.log(_WORTH_AN_AXIS)
        return cls(stride, np.ascontiguousarray((basis @ axes[:, kept]).T), multiples[kept])

    def scaled(self, values: np.ndarray, axis: int) -> np.ndarray:
        """With the part along each axis over its multiple."""
        values = np.moveaxis(values, axis, -1)
        change = (values @ self.axes.T * (1 / self.multiples - 1)) @ self.axes
        return np.ascontiguousarray(np.moveaxis(values + change, -1, axis))


def _leading(values: np.ndarray) -> np.ndarray:
    """(coordinates, few) that span about the same as the first principal axes."""
    basis = values[:: max(1, len(values) // _CANDIDATES)][:_CANDIDATES].T
    for _ in range(3):
        basis = np.linalg.qr(values.T @ (values @ basis))[0]
    return basis


def _covariance(values: np.ndarray) -> np.ndarray:
    """With one draw's worth of the unit matrix, in case the chains have not moved."""
    return np.asarray((values.T @ values + np.eye(values.shape[1])) / len(values))


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * sizes.clip(1e-12) ** power @ axes.T)
