"""How chance enters a projection: not at all, as a shock to each census, or animal by animal.

A process says only where animals may go. These classes take them there.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.functions import sum_of_last
from mlsel.distributions import MOST_EVENTS, TINY, Number

from .classes import CLASS_AXES

_HALF_AN_ANIMAL, _LEAST_VARIANCE = 0.5, 1e-12
Destination = Callable[[np.ndarray], np.ndarray]  # moves or merges classes, and scales none


def in_place(animals: np.ndarray) -> np.ndarray:
    return animals


class Flow(NamedTuple):
    chance: Number  # for each animal
    to: Destination = in_place


class Inflow(NamedTuple):
    mean: np.ndarray  # of a Poisson number
    to: Destination = in_place
    pups: np.ndarray | None = None  # (..., areas) how many of that mean are dependent young


class Flows(NamedTuple):
    """An animal takes one of the ``paths`` at most, and otherwise leaves the population."""

    paths: Sequence[Flow] = (Flow(1.0),)
    inflow: Inflow | None = None
    known: np.ndarray | None = None  # the animals that are left, if that is no matter of chance


class Animals(NamedTuple):
    """At some point in a year."""

    expected: np.ndarray  # given the last numbers that were known
    number: np.ndarray  # the same, unless animals are drawn
    squares: np.ndarray  # the sum of each one's squared chance of being there, if it is needed
    pups: Number = 0.0

    @classmethod
    def known(cls, number: np.ndarray, pups: Number = 0.0) -> "Animals":
        return cls(number, number, number, pups)


class Census(NamedTuple):
    alive: np.ndarray
    total: np.ndarray  # (..., areas)
    pups: np.ndarray  # (..., areas) those of them that are dependent

    def times(self, factor: Number) -> "Census":
        alive = self.alive * np.expand_dims(factor, CLASS_AXES)
        return Census(alive, self.total * factor, self.pups * factor)


def _followed(numbers: np.ndarray, paths: Sequence[Flow], squared: bool = False) -> np.ndarray:
    """On a tape, a lone path's first product is recorded already, and several share few chances."""
    arrived = []
    for chance, to in paths:
        if isinstance(chance, float) and chance == 1:
            arrived.append(to(numbers))
        elif squared:
            arrived.append(to(numbers * chance**2 if paths[1:] else numbers * chance * chance))
        else:
            arrived.append(to(numbers * chance))
    return sum(arrived[1:], arrived[0])


@dataclass
class Chance:
    """None: every number is its expectation."""

    first_size: Number = 1.0

    def first(self, shares: Census) -> Census:
        return shares.times(self.first_size)

    def follow(self, animals: Animals, flows: Flows) -> Animals:
        if flows.known is not None:
            return Animals.known(flows.known, animals.pups)
        expected, pups = _followed(animals.expected, flows.paths), animals.pups
        if inflow := flows.inflow:
            expected = expected + inflow.to(inflow.mean)
            pups = pups if inflow.pups is None else inflow.pups
        return Animals(expected, expected, animals.squares, pups)

    def census(self, number: int, animals: Animals) -> Census:
        total = sum_of_last(animals.number, 2)
        return Census(animals.number, total, animals.pups + 0 * total)


class Shocks(Chance):
    """The log of each group's number is normal about its projection, and its classes scale with it.

    Its variance is that of binomial survivors and Poisson newcomers. All shocks are independent.
    """

    groups: np.ndarray  # (groups, 2 A) the classes of each

    def by_group(self, animals: np.ndarray) -> np.ndarray:
        return animals.reshape(*animals.shape[:-2], -1) @ self.groups.T

    def follow(self, animals: Animals, flows: Flows) -> Animals:
        followed = super().follow(animals, flows)
        if flows.known is not None:
            return followed
        return followed._replace(squares=_followed(animals.squares, flows.paths, squared=True))

    def census(self, number: int, animals: Animals) -> Census:
        projected = super().census(number, animals)
        total, squares = projected.total + TINY, self.by_group(animals.squares)
        projected = projected._replace(total=total)
        if len(self.groups) == 1:
            log_variance = np.log1p((total[..., None] - squares) / (total * total)[..., None])
            shock = self.shock(number, projected, log_variance)[..., 0]
            return projected.times(np.exp(np.clip(shock, -100.0, 100.0)))
        # A group may be small or empty. So its variance is bounded, and its mean is kept.
        means = self.by_group(projected.alive)
        variance = np.maximum(means - squares, 0.0) / (means * means + _HALF_AN_ANIMAL**2)
        log_variance = np.log1p(variance) + _LEAST_VARIANCE
        shocks = self.shock(number, projected, log_variance) - log_variance / 2
        factors = np.exp(np.clip(shocks, -100.0, 100.0)) @ self.groups
        alive = projected.alive * factors.reshape(projected.alive.shape)
        young, expected = (own[..., 0].sum(axis=-1) + TINY for own in (alive, projected.alive))
        return Census(alive, alive.sum(axis=CLASS_AXES) + TINY, projected.pups * young / expected)

    @abstractmethod
    def shock(self, number: int, projected: Census, log_variance: np.ndarray) -> np.ndarray:
        """(..., areas, groups), as that variance is."""


def rounded(numbers: np.ndarray, rng: Any) -> np.ndarray:
    """(..., 2, A) up or down at random, so that each area's sum stays."""
    sums = numbers.reshape(*numbers.shape[:-2], -1).cumsum(axis=-1)
    sums += rng.random((*numbers.shape[:-2], 1))
    return np.diff(sums.astype(np.int64), prepend=0).reshape(numbers.shape)


@dataclass
class WholeAnimals(Chance):
    """Births follow the expected mothers, as they do in the variance of the shocks."""

    rng: Any = None  # a NumPy generator; or, from a given census, an ``Inverted`` one

    def first(self, shares: Census) -> Census:
        sizes = np.round(self.first_size).astype(np.int64)
        alive = self.rng.multinomial(sizes, shares.alive.reshape(len(sizes), -1))
        pups = np.minimum(self.rng.poisson(shares.pups * self.first_size), sizes)
        return Census(alive.reshape(shares.alive.shape), sizes, pups)

    def whole(self, numbers: np.ndarray) -> np.ndarray:
        return numbers if numbers.dtype.kind == "i" else rounded(numbers, self.rng)

    def follow(self, animals: Animals, flows: Flows) -> Animals:
        if flows.known is not None:
            return Animals.known(self.whole(flows.known), animals.pups)
        undecided, number, pups = animals.number, np.zeros_like(animals.number), animals.pups
        left: Number = 1.0
        for chance, to in flows.paths:
            taking = undecided
            if not (isinstance(chance, float) and chance == 1):
                taking = self.rng.binomial(undecided, np.minimum(chance / left, 1))
            number, undecided = number + to(taking), undecided - taking
            left = np.maximum(left - chance, TINY)
        if inflow := flows.inflow:
            newcomers = self.rng.poisson(np.minimum(inflow.mean, MOST_EVENTS))
            number = number + inflow.to(newcomers)
            if inflow.pups is not None:
                share = np.minimum(inflow.pups / (inflow.mean.sum(axis=CLASS_AXES) + TINY), 1)
                pups = self.rng.binomial(newcomers.sum(axis=CLASS_AXES), share)
        whole = number.astype(animals.number.dtype, copy=False)
        return super().follow(animals, flows)._replace(number=whole, pups=pups)
