"""The two-sex, age-classed life cycle of Tinker et al. (2006), for many sets of rates at once.

Survival has shape (..., 2, A): females, then males, by age class.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsel.demography.euler_lotka import solve_growth

from .arrays import NO_MALES, Life, into_lanes, out_of_lanes
from .transition import advance_all


class Year(NamedTuple):
    """One year's rates."""

    survival: np.ndarray
    births: np.ndarray | float = 1.0  # (..., 1, A) a multiplier of the life cycle's own
    spared: np.ndarray | float = 1.0  # (..., 2, A) the share left by a loss just after the census


@dataclass(frozen=True)
class Trajectory:
    """What a model says of a population. Leading axes are any sets of parameters, then areas."""

    alive: np.ndarray  # (..., T + 1, 2, A)
    pups: np.ndarray  # (..., T + 1) those of them that are counted as pups
    deaths: np.ndarray  # (..., T, 2, A)
    growth: np.ndarray  # (...) of the first year's rates, in the long run
    fitted: Mapping[str, np.ndarray] = field(default_factory=dict)  # sources' parameters
    survival: np.ndarray | None = None  # (..., T, 2, A)
    births: np.ndarray | float = 1.0  # (..., T, A) as a multiple of the life cycle's own
    removed: np.ndarray | float = 0.0  # (..., T, 2, A)
    shares: np.ndarray | float = 1.0  # (..., T, causes, classes of cells) of the deaths

    @cached_property
    def counted(self) -> np.ndarray:
        """(..., T + 1, 3) independents, pups and the total."""
        total = self.alive.sum(axis=(-2, -1))
        return np.stack([total - self.pups, self.pups, total], axis=-1)

    @classmethod
    def stacked(cls, paths: Sequence["Trajectory"]) -> "Trajectory":
        return cls(
            **{name: np.array([getattr(own, name) for own in paths]) for name in _ARRAYS},
            fitted={
                name: np.array([own.fitted[name] for own in paths]) for name in paths[0].fitted
            },
        )

    def mean(self) -> "Trajectory":
        """Over the first axis."""
        return Trajectory(
            **{name: np.mean(getattr(self, name), axis=0) for name in _ARRAYS},
            fitted={name: own.mean(axis=0) for name, own in self.fitted.items()},
        )


_ARRAYS = [own.name for own in fields(Trajectory) if own.name != "fitted"]


@dataclass(frozen=True)
class LifeCycle:
    early: np.ndarray  # (A,) young born and weaned within the year (eq. 3)
    late: np.ndarray  # (A,) young still dependent at the census (eq. 4)
    open_last: bool
    females_only: bool = False  # if so, those young are all daughters

    @classmethod
    def birth_flow(cls, births: np.ndarray, weaning: np.ndarray, open_last: bool) -> "LifeCycle":
        months = np.arange(1, 7)[:, None]
        dependent = (weaning ** (0.32 * np.log((months - 0.5) / 6) + 1)).mean(axis=0)
        return cls(births / 2 * weaning, births / 2 * dependent, open_last)

    @classmethod
    def birth_pulse(cls, births: np.ndarray, open_last: bool) -> "LifeCycle":
        return cls(np.zeros_like(births), births, open_last)

    def of_females(self) -> "LifeCycle":
        return LifeCycle(self.early / 2, self.late / 2, self.open_last, females_only=True)

    @property
    def born(self) -> np.ndarray:
        return np.array([1, NO_MALES] if self.females_only else [0.5, 0.5])

    def recruits(self, survival: np.ndarray, births: np.ndarray | float = 1.0) -> np.ndarray:
        """(..., 2, A): the young of each sex that a female of a class adds to the next census."""
        mothers = survival[..., :1, :]
        young = self.late * mothers + np.zeros_like(survival)
        if self.early.any():
            root = np.sqrt(mothers)
            young += self.early * root * np.sqrt(root) * np.sqrt(np.sqrt(survival[..., :1]))
        return young * (births * self.born[:, None])

    def project(
        self,
        start: np.ndarray,
        n_years: int,
        rates: Callable[[int, np.ndarray], Year],
        settle: Callable[[int, np.ndarray], np.ndarray] = lambda _, alive: alive,
    ) -> Iterator[np.ndarray]:
        """The animals (..., 2, A) at each census, from the first.

        Both functions take a year, from 0, and animals. ``rates`` sees those at its start, and
        ``settle`` may change those at its end, as migration does.
        """
        yield (alive := start)
        for year in range(n_years):
            survival, births, spared = rates(year, alive)
            yield (alive := settle(year, self.advanced(alive * spared, survival, births)))

    @property
    def packed(self) -> Life:
        return Life(
            self.early * 1.0, self.late * 1.0, self.open_last, bool(self.early.any()), self.born
        )

    def advanced(
        self, present: np.ndarray, survival: np.ndarray, births: np.ndarray | float = 1.0
    ) -> np.ndarray:
        """The animals that are expected a year on, by the model's compiled transition."""
        given = np.broadcast_arrays(present, survival, births)
        shape, ages = given[0].shape, len(self.late)
        present, survival = (into_lanes(own.reshape(-1, 2 * ages)) for own in given[:2])
        births, following = into_lanes(given[2][..., 0, :].reshape(-1, ages)), 0 * present
        advance_all(self.packed, present, survival, births, following)
        return out_of_lanes(following, given[0].size // (2 * ages)).reshape(shape)

    def pups(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        """The dependent young at the next census."""
        return (self.late * survival[..., 0, :] * alive[..., 0, :]).sum(axis=-1)

    def deaths(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        deaths = alive * (1 - survival)
        if not self.open_last:
            deaths[..., -1] = alive[..., -1]
        return deaths

    def matrix(self, survival: np.ndarray, births: float = 1.0) -> np.ndarray:
        """(2 A, 2 A), for one set of rates."""
        size = survival.size
        alone = np.eye(size).reshape(size, 2, -1)
        _, following = self.project(alone, 1, lambda *_: Year(survival, births))
        return following.reshape(size, size).T

    def growth(self, survival: np.ndarray, births: np.ndarray | float = 1.0) -> np.ndarray:
        """The dominant eigenvalue."""
        females = survival[..., 0, :]
        daughters = self.recruits(survival, births)[..., 0, :]
        daughters[..., 1:] *= np.cumprod(females[..., :-1], axis=-1)
        breeds_for_ever = self.open_last and self.early[-1] + self.late[-1] > 0
        growth = solve_growth(daughters, females[..., -1] * breeds_for_ever)
        # An open last class that dwindles more slowly than the rest sets the rate by itself.
        return np.maximum(growth, survival[..., -1].max(axis=-1)) if self.open_last else growth

    def log_stable(self, survival: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """(..., 2, A): the log of each class's stable number, relative to its sex's first class."""
        ratio = np.maximum(survival / growth[..., None, None], 1e-300)
        logs = np.zeros_like(survival)
        np.cumsum(np.log(ratio[..., :-1]), axis=-1, out=logs[..., 1:])
        if self.open_last:
            logs[..., -1] -= np.log(np.maximum(1 - ratio[..., -1], 1e-300))
        return logs

    def stable(self, survival: np.ndarray) -> np.ndarray:
        """(..., 2, A): the stable distribution, which sums to 1."""
        return self.settled(survival, self.growth(survival))

    def settled(self, survival: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """(..., 2, A): the distribution that births which grow at a given rate would leave."""
        logs = self.log_stable(survival, growth)
        numbers = np.exp(logs - logs.max(axis=(-2, -1), keepdims=True))
        numbers *= (self.recruits(survival) * numbers[..., :1, :]).sum(axis=-1, keepdims=True)
        return numbers / numbers.sum(axis=(-2, -1), keepdims=True)

    def trajectory(self, survival: np.ndarray, sizes: np.ndarray) -> Trajectory:
        """From a stable first census of ``sizes`` (...), through survival (..., T, 2, A)."""
        first = survival[..., 0, :, :]
        growth = self.growth(first)
        start = self.settled(first, growth) * sizes[..., None, None]
        censuses = self.project(
            start, survival.shape[-3], lambda t, _: Year(survival[..., t, :, :])
        )
        alive = np.stack(list(censuses), axis=-3)
        pups = self.pups(alive[..., :-1, :, :], survival)
        pups = np.concatenate([pups[..., :1] / growth[..., None], pups], axis=-1)
        return Trajectory(alive, pups, self.deaths(alive[..., :-1, :, :], survival), growth)
