"""Binomial and Poisson numbers by inversion, so that each uses exactly one uniform number.

NumPy's use as many as they need. Two simulations with one seed would then part for good at the
first difference, and lose their common random numbers.
"""

import math

import numpy as np

from .jit import EntryPoint, inline
from .lanes import WIDTH, Lanes, any_of, broadcast, exp, if_less
from .special import clip, log1p
from .views import as_lanes, view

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
def _rare(size: Lanes, chance: Lanes, uniform: Lanes) -> Lanes:
    """For a chance of at most a half, and a small mean."""
    mass, odds = exp(clip(size * log1p(0.0 - chance), -700.0, 0.0)), chance / (1.0 - chance)
    count, tried = broadcast(0.0), 0.0
    while True:
        more = if_less(mass, uniform, if_less(tried, size, if_less(0.0, mass, 1.0, 0.0), 0.0), 0.0)
        if not any_of(more):
            return count
        count, uniform = count + more, (uniform - mass) * more
        mass, tried = mass * (odds * (size - tried) * (1.0 / (tried + 1.0))), tried + 1.0


@EntryPoint
def _binomial(given: np.ndarray) -> None:
    """(4, n, WIDTH): the sizes, chances and uniform numbers, and room for the counts."""
    numbers = view(given)
    sizes, chances, uniforms, counts = numbers[0], numbers[1], numbers[2], numbers[3]
    for i in range(len(sizes)):
        size, chance, uniform = as_lanes(sizes)[i], as_lanes(chances)[i], as_lanes(uniforms)[i]
        rare, turned = (
            if_less(0.5, chance, 1.0 - chance, chance),
            if_less(0.5, chance, 1.0 - uniform, uniform),
        )
        large = if_less(_EXACT_MEAN, size * rare, 1.0, 0.0)
        as_lanes(counts)[i] = _rare(size, rare, turned * (1.0 - large))
        if any_of(large):
            as_lanes(chances)[i], as_lanes(uniforms)[i] = rare, turned
            for lane in range(WIDTH):
                p, mean = chances[i, lane], sizes[i, lane] * chances[i, lane]
                if mean > _EXACT_MEAN:
                    count = _skewed_normal(mean, mean * (1 - p), 1 - 2 * p, uniforms[i, lane])
                    counts[i, lane] = min(count, sizes[i, lane])
        as_lanes(counts)[i] = if_less(0.5, chance, size - as_lanes(counts)[i], as_lanes(counts)[i])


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
        room = np.empty((4, -(-sizes.size // WIDTH), WIDTH))
        room[:, -1:] = 0
        numbers = [own.ravel()[: sizes.size].reshape(sizes.shape) for own in room]
        numbers[0][...], numbers[1][...] = sizes, chances
        self.random(out=numbers[2])
        _binomial(room)
        return numbers[3].astype(np.int64)

    def poisson(self, means: np.ndarray) -> np.ndarray:
        counts = np.zeros(means.shape, dtype=np.int64)
        _poisson(counts.ravel(), means.flatten(), self.random(counts.size))
        return counts
