"""The two-sex, age-classed life cycle of Tinker et al. (2006), for many sets of rates at once.

Survival has shape (..., 2, A): females, then males, by age class.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LifeCycle:
    early: np.ndarray  # (A,) young born and weaned within the year (eq. 3)
    late: np.ndarray  # (A,) young still dependent at the census (eq. 4)
    open_last: bool

    @classmethod
    def birth_flow(cls, births: np.ndarray, weaning: np.ndarray, open_last: bool) -> "LifeCycle":
        months = np.arange(1, 7)[:, None]
        dependent = (weaning ** (0.32 * np.log((months - 0.5) / 6) + 1)).mean(axis=0)
        return cls(births / 2 * weaning, births / 2 * dependent, open_last)

    @classmethod
    def birth_pulse(cls, births: np.ndarray, open_last: bool) -> "LifeCycle":
        return cls(np.zeros_like(births), births, open_last)

    def recruits(self, survival: np.ndarray) -> np.ndarray:
        """(..., 2, A): the young of each sex that a female of a class adds to the next census."""
        mothers = survival[..., :1, :]
        young = self.late * mothers + np.zeros_like(survival)
        if self.early.any():
            root = np.sqrt(mothers)
            young += self.early * root * np.sqrt(root) * np.sqrt(np.sqrt(survival[..., :1]))
        return young / 2

    def step(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        """The next census."""
        recruits = (self.recruits(survival) * alive[..., :1, :]).sum(axis=-1)
        return advance(alive * survival, recruits, self.open_last)

    def pups(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        """The dependent young at the next census."""
        return (self.late * survival[..., 0, :] * alive[..., 0, :]).sum(axis=-1)

    def deaths(self, alive: np.ndarray, survival: np.ndarray) -> np.ndarray:
        deaths = alive * (1 - survival)
        if not self.open_last:
            deaths[..., -1] = alive[..., -1]
        return deaths

    def matrix(self, survival: np.ndarray) -> np.ndarray:
        """(2 A, 2 A), for one set of rates."""
        size = survival.size
        return self.step(np.eye(size).reshape(size, 2, -1), survival).reshape(size, size).T

    def growth(self, survival: np.ndarray) -> np.ndarray:
        """The dominant eigenvalue, by Newton's method on the log of the Euler-Lotka equation."""
        females = survival[..., 0, :]
        daughters = self.recruits(survival)[..., 0, :]
        daughters[..., 1:] *= np.cumprod(females[..., :-1], axis=-1)
        breeds_for_ever = self.open_last and self.early[-1] + self.late[-1] > 0
        staying = females[..., -1] * breeds_for_ever
        years = np.arange(1.0, females.shape[-1] + 1)
        growth = np.maximum(1.0, 1.001 * staying)
        for _ in range(200):
            terms = daughters * np.exp(np.minimum(-years * np.log(growth)[..., None], 600))
            lingering = growth / (growth - staying)
            terms[..., -1] *= lingering
            total = terms.sum(axis=-1) + 1e-300
            moment = terms @ years + terms[..., -1] * (lingering - 1) + 1e-300
            target = growth * np.exp(np.clip(np.log(total) * total / moment, -1, 1))
            target = np.where(
                target > staying * (1 + 1e-14), target, (growth + staying * (1 + 1e-14)) / 2
            )
            growth, change = target, np.abs(target - growth)
            if (change <= 1e-8 * (growth - staying)).all():
                break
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

    def project(self, survival: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a stable first census of 1, through survival of shape (..., T, 2, A).

        Returns the animals (..., T + 1, 2, A) and the pups (..., T + 1) at each census.
        """
        years = np.moveaxis(survival, -3, 0)
        alive = [self.stable(years[0])]
        pups = [self.pups(alive[0], years[0]) / self.growth(years[0])]
        for rates in years:
            pups.append(self.pups(alive[-1], rates))
            alive.append(self.step(alive[-1], rates))
        return np.stack(alive, axis=-3), np.stack(pups, axis=-1)


def advance(survivors: np.ndarray, recruits: np.ndarray, open_last: bool) -> np.ndarray:
    """Move survivors (..., A) up one class, and put recruits (...) into the first."""
    following = np.empty_like(survivors)
    following[..., 0] = recruits
    following[..., 1:] = survivors[..., :-1]
    if open_last:
        following[..., -1] += survivors[..., -1]
    return following
