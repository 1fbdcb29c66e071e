"""Distributions of observations, each with its log-probability, a draw and a residual.

Observations lie along the last axis, and any axes before those are sets of parameters. The
parameters may be traced, so that a tape gives the gradient.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.functions import log_rising

Number = np.ndarray | float
TINY = 1e-100  # keeps a sum of animals, and so its logarithm, finite
_LEAST_STEP = 1e-14  # ``log_rising`` divides by it
_LEAST_CHANCE = 1e-15
_STEP_WIDTH = 0.02  # of the log of a bound
MOST_EVENTS = 1e15  # that are drawn at once


def _log_factorial(n: np.ndarray) -> np.ndarray:
    from scipy.special import gammaln

    return np.asarray(gammaln(n + 1))


class Distribution(ABC):
    @abstractmethod
    def log_probability(self, observed: Any) -> np.ndarray:
        """Of all the observations together, constants included."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def moments(self) -> tuple[np.ndarray, Number]:
        """The mean, and the variance that sampling gives without any overdispersion."""

    def residuals(
        self, observed: np.ndarray, average: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is expected and Pearson's residuals, on ``average`` over the sets of parameters."""
        mean, variance = map(average, np.broadcast_arrays(*self.moments()))
        return mean, (observed - mean) / np.sqrt(variance + 1e-300)


@dataclass(frozen=True)
class Normal(Distribution):
    mean: np.ndarray
    variance: Number

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        terms = (observed - self.mean) ** 2 / self.variance + np.log(2 * np.pi * self.variance)
        return -terms.sum(axis=-1) / 2

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.mean, np.sqrt(self.variance))

    def moments(self) -> tuple[np.ndarray, Number]:
        return self.mean, self.variance


@dataclass(frozen=True)
class LogNormal(Distribution):
    median: np.ndarray
    log_variance: Number

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        logs = np.log(observed)
        return Normal(np.log(self.median), self.log_variance).log_probability(logs) - logs.sum()

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.median * np.exp(Normal(0 * self.median, self.log_variance).draw(rng))

    def moments(self) -> tuple[np.ndarray, Number]:
        mean = self.median * np.exp(self.log_variance / 2)
        return mean, mean**2 * np.expm1(self.log_variance)


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    mean: np.ndarray
    overdispersion: Number  # the squared coefficient of variation of a Poisson rate

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        square = self.overdispersion + _LEAST_STEP
        inflation = np.log1p(self.mean * square)
        terms = observed * (np.log(self.mean) - inflation) - inflation / square
        terms = terms + log_rising(1.0, square, observed) - _log_factorial(observed)
        return terms.sum(axis=-1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        shape = 1 / np.maximum(self.overdispersion, 1e-8)
        return rng.poisson(np.minimum(rng.gamma(shape, self.mean / shape), MOST_EVENTS))

    def moments(self) -> tuple[np.ndarray, Number]:
        return self.mean, self.mean


@dataclass(frozen=True)
class LowerBound(Distribution):
    """Of numbers that cannot pass a limit, and say no more of it.

    The step at the limit is a logistic, so that a sampler has a gradient to follow.
    """

    limit: np.ndarray

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        some = observed > 0
        room = (np.log(self.limit[..., some]) - np.log(observed[some])) / _STEP_WIDTH
        tail = np.log1p(np.exp(-np.clip(abs(room), 0.0, 50.0)))
        return -(np.maximum(-room, 0.0) + tail).sum(axis=-1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """That likelihood has no draw of its own, so a survey finds from half to all."""
        return np.floor(self.limit * rng.uniform(0.5, 1, self.limit.shape))

    def moments(self) -> tuple[np.ndarray, Number]:
        return 0.75 * self.limit, self.limit**2 / 48


@dataclass(frozen=True)
class Either(Distribution):
    """Each observation has one distribution or the other, with the same parameters."""

    is_first: np.ndarray
    first: Callable[..., Distribution]
    second: Callable[..., Distribution]
    parameters: tuple[np.ndarray, ...]

    def _parts(self) -> list[tuple[np.ndarray, Distribution]]:
        kinds = (self.is_first, self.first), (~self.is_first, self.second)
        return [
            (rows, kind(*(values[..., rows] for values in self.parameters)))
            for rows, kind in kinds
            if rows.any()
        ]

    def _joined(self, values: Callable[[Distribution], Number]) -> np.ndarray:
        joined = np.zeros(np.broadcast_shapes(*map(np.shape, self.parameters)))
        for rows, part in self._parts():
            joined[..., rows] = values(part)
        return joined

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        return np.sum(
            np.stack([part.log_probability(observed[rows]) for rows, part in self._parts()]), axis=0
        )

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self._joined(lambda part: part.draw(rng))

    def moments(self) -> tuple[np.ndarray, Number]:
        return self._joined(lambda p: p.moments()[0]), self._joined(lambda p: p.moments()[1])


@dataclass(frozen=True)
class BetaBinomial(Distribution):
    """Of which animals died, and not only how many; so it has no binomial coefficient."""

    size: np.ndarray
    chance: np.ndarray
    overdispersion: Number  # about the variance of the log of the hazard

    @property
    def _risk(self) -> np.ndarray:
        return np.clip(self.chance, _LEAST_CHANCE, 1 - _LEAST_CHANCE)

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        risk = self._risk
        step = (self.overdispersion + _LEAST_STEP) * risk / (1 - risk) + _LEAST_STEP
        terms = log_rising(risk, step, observed) + log_rising(1 - risk, step, self.size - observed)
        return (terms - log_rising(1.0, step, self.size)).sum(axis=-1)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        risk = self._risk
        if np.any(self.overdispersion):
            weight = (1 - risk) / (risk * self.overdispersion)
            risk = rng.beta(risk * weight, (1 - risk) * weight)
        return rng.binomial(self.size, risk)

    def moments(self) -> tuple[np.ndarray, Number]:
        mean = self.size * self._risk
        return mean, mean * (1 - self._risk)


@dataclass(frozen=True)
class Multinomial(Distribution):
    sizes: np.ndarray  # (samples,)
    shares: np.ndarray  # (..., samples, categories)

    def log_probability(self, observed: np.ndarray) -> np.ndarray:
        sample, category = seen = np.nonzero(observed)
        return (
            self._arrangements(observed)
            + np.log(self.shares[..., sample, category]) @ observed[seen]
        )

    def _arrangements(self, tallies: np.ndarray) -> float:
        return float(_log_factorial(self.sizes).sum() - _log_factorial(tallies).sum())

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(self.sizes, self.shares / self.shares.sum(axis=-1, keepdims=True))

    def moments(self) -> tuple[np.ndarray, Number]:
        mean = self.sizes[..., None] * self.shares
        return mean, mean * (1 - self.shares)


class Records(NamedTuple):
    """Samples in which an animal is known only to lie in a set of the categories."""

    sets: np.ndarray  # (sets, categories)
    tallies: np.ndarray  # (samples, sets)


@dataclass(frozen=True)
class DirichletMultinomial(Multinomial):
    """A Pólya urn, in which each animal makes its own record likelier for the next.

    A record of several categories is drawn after those that lie within it, and gains from them.
    That is exact where any two records are nested or apart. One that lies partly within counts by
    its share.
    """

    overdispersion: Number = 0.0  # one over the sum of the Dirichlet's parameters

    def log_probability(self, observed: Any) -> np.ndarray:
        (sets, tallies), step = observed, self.overdispersion + _LEAST_STEP
        widths = sets.sum(axis=1)
        turn = np.argsort(np.argsort(widths, kind="stable"))
        within = tallies @ ((sets * 1.0) @ sets.T / widths[:, None] * (turn[:, None] < turn))

        sample, kind = np.nonzero(tallies)
        record, category = np.nonzero(sets[kind])
        starts = np.searchsorted(record, np.arange(len(kind)))
        chances = np.add.reduceat(self.shares[..., sample[record], category], starts, axis=-1)
        drawn = log_rising(chances + within[sample, kind] * step, step, tallies[sample, kind])
        urns = log_rising(1.0, step, self.sizes)
        return self._arrangements(tallies) + drawn.sum(axis=-1) - urns.sum(axis=-1)

    def drawn_shares(self, rng: np.random.Generator) -> np.ndarray:
        """In proportion to each sample's own chances."""
        if not np.any(self.overdispersion):
            return self.shares
        return rng.gamma(self.shares / self.overdispersion) + 1e-200 * self.shares

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return Multinomial(self.sizes, self.drawn_shares(rng)).draw(rng)
