"""The two-sex, age-classed life cycle of Tinker et al. (2006), for many sets of rates at once.

Survival has the shape (..., 2, A), and births (..., 1, A) are a multiple of the life cycle's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlsel.compiled.functions import root
from mlsel.distributions import Number

from .classes import CLASS_AXES

NO_MALES = 1e-12  # in place of their share, in a population of females only
_FARTHEST = 300.0  # of the log of one class's number over another's


@dataclass(frozen=True)
class LifeCycle:
    early: np.ndarray  # (A,) young born and weaned within the year (eq. 3)
    late: np.ndarray  # (A,) young still dependent at the census (eq. 4)
    open_last: bool
    females_only: bool = False  # if so, those young are all daughters
    # Where an open last class outlasts the growth rate, it alone is the stable state. A density
    # that is sampled needs that corner rounded, by this share of the class.
    corner: float = 1e-50

    @classmethod
    def birth_flow(cls, births: np.ndarray, weaning: np.ndarray, open_last: bool) -> "LifeCycle":
        months = np.arange(1, 7)[:, None]
        dependent = (weaning ** (0.32 * np.log((months - 0.5) / 6) + 1)).mean(axis=0)
        return cls(births / 2 * weaning, births / 2 * dependent, open_last)

    @classmethod
    def birth_pulse(cls, births: np.ndarray, open_last: bool) -> "LifeCycle":
        return cls(np.zeros_like(births), births, open_last)

    def of_females(self) -> "LifeCycle":
        return replace(self, early=self.early / 2, late=self.late / 2, females_only=True)

    def given(self, changes: np.ndarray) -> "LifeCycle":
        """With these changes of state, if it has states."""
        return self

    @property
    def states(self) -> int:
        return 1

    @property
    def born(self) -> np.ndarray:
        return np.array([1, NO_MALES] if self.females_only else [0.5, 0.5])

    @property
    def breeding(self) -> np.ndarray:
        return self.early + self.late > 0

    @property
    def continuing(self) -> np.ndarray:
        """(A,) 1 if a class's survivors reach the next census. A closed last one's only breed."""
        return np.append(np.ones(len(self.late) - self.states), [self.open_last] * self.states)

    def aged(self, animals: np.ndarray) -> np.ndarray:
        each = self.states
        oldest = animals[..., -2 * each : -each] + animals[..., -each:] * self.open_last
        return np.concatenate([0 * oldest, animals[..., : -2 * each], oldest], axis=-1)

    def deaths(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        return alive - alive * (survival * self.continuing)

    def litters(
        self, females: Number, surviving: np.ndarray, survival: np.ndarray, births: Number
    ) -> tuple[np.ndarray, np.ndarray]:
        """(..., 1, A) by the mother's age: the young that are dependent at the census, and weaned.

        A mother must live three quarters of the year to wean an early birth.
        """
        dependent = surviving * self.late * births
        if not self.early.any():
            return dependent, np.zeros((1, 1))
        half = np.sqrt(survival[..., :1, :])
        return dependent, females * (half * np.sqrt(half)) * self.early * births

    def litters_each(self, survival: np.ndarray, births: Number) -> tuple[np.ndarray, np.ndarray]:
        """Of one female that begins the year in each class."""
        return self.litters(1.0, survival[..., :1, :], survival, births)

    def entering(
        self, dependent: np.ndarray, weaned: np.ndarray, survival: np.ndarray
    ) -> np.ndarray:
        """(..., 2, .) those young by sex, once the weaned have lived a quarter of a year alone."""
        if self.early.any():
            dependent = dependent + weaned * np.sqrt(np.sqrt(survival[..., :1]))
        return dependent * self.born[:, None]

    def recruits(self, survival: np.ndarray, births: Number = 1.0) -> np.ndarray:
        """(..., 2, A): the young of each sex that a female of a class adds to the next census."""
        return self.entering(*self.litters_each(survival, births), survival)

    def renewal(self, survival: np.ndarray, births: Number = 1.0) -> np.ndarray:
        """The long-run growth rate of the breeding females, from the Euler-Lotka equation."""
        females, last = survival[..., 0, :], int(np.flatnonzero(self.breeding)[-1])
        reaching = np.concatenate([1 + 0 * females[..., :1], females[..., :last]], axis=-1)
        daughters = self.recruits(survival, births)[..., 0, : last + 1] * np.cumprod(reaching, -1)
        oldest, *younger = np.moveaxis(daughters, -1, 0)[::-1]
        staying = females[..., -1] * (self.open_last and self.breeding[-1])

        def shortfall(log_excess: np.ndarray) -> np.ndarray:
            """Growth is ``staying`` plus an excess, which keeps it clear of the equation's pole."""
            discount, discounted = 1 / (staying + np.exp(log_excess)), oldest * np.exp(-log_excess)
            for born_earlier in younger:
                discounted = (born_earlier + discounted) * discount
            return -np.log(discounted + 1e-300)

        return staying + np.exp(root(shortfall, np.log(1.01 - staying)))

    def growth(self, survival: np.ndarray, births: Number = 1.0) -> np.ndarray:
        """The dominant eigenvalue. A last class that dwindles more slowly than the rest sets it."""
        growth = self.renewal(survival, births)
        for sex in (0, 1) if self.open_last else ():
            growth = np.maximum(growth, survival[..., sex, -1])
        return growth

    def log_stable(self, survival: np.ndarray, growth: np.ndarray) -> np.ndarray:
        """(..., 2, A): the log of each class's stable number, relative to its sex's first class."""
        ratio = survival / growth[..., None, None]
        steps = np.concatenate([0 * ratio[..., :1], np.log(ratio[..., :-1] + 1e-300)], axis=-1)
        if not self.open_last:
            return np.cumsum(steps, -1)
        new = 1 - ratio[..., -1:]  # the share of the last class that has just entered it
        is_last = np.arange(len(self.late)) == len(self.late) - 1
        return np.cumsum(steps, -1) - is_last * np.log(self.above_zero(new))

    def above_zero(self, share: np.ndarray) -> np.ndarray:
        rounding = self.corner**2 / 2 / (np.sqrt(share**2 + self.corner**2) + abs(share))
        return np.maximum(share, 0.0) + rounding

    def stable_numbers(self, survival: np.ndarray, growth: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.log_stable(survival, growth), -_FARTHEST, _FARTHEST))

    def settled(self, survival: np.ndarray, growth: np.ndarray, births: Number = 1.0) -> np.ndarray:
        """(..., 2, A): the distribution that births which grow at a given rate would leave."""
        numbers = self.stable_numbers(survival, growth)
        young = (self.recruits(survival, births) * numbers[..., :1, :]).sum(axis=-1, keepdims=True)
        numbers = numbers * young
        return numbers / numbers.sum(axis=CLASS_AXES, keepdims=True)

    def stable(self, survival: np.ndarray) -> np.ndarray:
        """(..., 2, A): the stable distribution, which sums to 1."""
        return self.settled(survival, self.growth(survival))
