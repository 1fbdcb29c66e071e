"""Binomial and Poisson numbers by inversion, so that each uses exactly one uniform number.

NumPy's use as many as they need. Two simulations with one seed would then part for good at the
first difference, and lose their common random numbers.
"""

import math

import numpy as np

from .jit import EntryPoint, inline

_EXACT_MEAN = 60.0  # above this, a skewed normal is within 0.002 of the distribution function


@inline
def _skewed_normal(mean: float, variance: float, skew: float, uniform: float) -> int:
    """Cornish and Fisher's quantile. ``skew`` is the skewness times the SD."""
    tail = max(min(uniform, 1.0 - uniform), 1e-16)
    root = math.sqrt(-2.0 * math.log(tail))
    z = root - (2.30753 + 0.27061 * root) / (1.0 + root * (0.99229 + 0.04481 * root))
    z += (0.5 * math.erfc(z / math.sqrt(2.0)) - tail) * math.sqrt(2.0 * math.pi * math.exp(z * z))
    z = -z if uniform < 0.5 else z
    return int(max(mean + math.sqrt(variance) * z + skew * (z * z - 1.0) / 6.0 + 0.5, 0.0))


@inline
def _rare(size: int, chance: float, uniform: float) -> int:
    """For a chance of at most a half."""
    mean, miss = size * chance, 1.0 - chance
    if uniform < 1.0 - mean:
        return 0
    if mean > _EXACT_MEAN:
        return min(_skewed_normal(mean, mean * miss, miss - chance, uniform), size)
    mass, square, bits = 1.0, miss, size
    while bits:
        mass, square, bits = mass * (square if bits & 1 else 1.0), square * square, bits >> 1
    count, odds = 0, chance / miss
    while uniform > mass and count < size and mass > 0.0:
        uniform, count = uniform - mass, count + 1
        mass *= odds * (size - count + 1) / count
    return count


@EntryPoint
def _binomial(sizes: np.ndarray, chances: np.ndarray, uniforms: np.ndarray) -> None:
    for i in range(len(sizes)):
        if chances[i] <= 0.5:
            sizes[i] = _rare(sizes[i], chances[i], uniforms[i])
        else:
            sizes[i] -= _rare(sizes[i], 1.0 - chances[i], 1.0 - uniforms[i])


@EntryPoint
def _poisson(counts: np.ndarray, means: np.ndarray, uniforms: np.ndarray) -> None:
    for i in range(len(counts)):
        if means[i] > _EXACT_MEAN:
            counts[i] = _skewed_normal(means[i], means[i], 1.0, uniforms[i])
            continue
        uniform, mass = uniforms[i], math.exp(-means[i])
        while uniform > mass > 0.0:
            uniform -= mass
            counts[i] += 1
            mass *= means[i] / counts[i]


class Inverted:
    """The part of a NumPy generator that whole animals need."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.random = rng.random

    def binomial(self, sizes: np.ndarray, chances: np.ndarray) -> np.ndarray:
        counts = np.array(sizes, dtype=np.int64, order="C")
        chances = np.require(np.broadcast_to(chances, counts.shape), float, ["C", "W"])
        _binomial(counts.ravel(), chances.ravel(), self.random(counts.size))
        return counts

    def poisson(self, means: np.ndarray) -> np.ndarray:
        counts = np.zeros(means.shape, dtype=np.int64)
        _poisson(counts.ravel(), means.flatten(), self.random(counts.size))
        return counts
