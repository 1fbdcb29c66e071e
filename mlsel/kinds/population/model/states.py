"""The life cycle of animals with a state, which survivors may change before they breed."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mlsel.compiled.functions import root
from mlsel.distributions import Number

from .classes import Classes
from .life_cycle import LifeCycle

_ROUGH_ODDS = 0.5  # of leaving a state, before anything is fitted
_LEAST_CORNER = 1e-9


@dataclass(frozen=True)
class StatedLifeCycle(LifeCycle):
    classes: Classes = field(kw_only=True)
    changes: np.ndarray = field(kw_only=True)  # (..., to, 2, A) the shares of the survivors

    @classmethod
    def of(cls, life: LifeCycle, classes: Classes, breeders: np.ndarray) -> Self:
        """From the life cycle of ages alone. ``breeders`` says which states have its young."""
        early, late = (np.outer(young, breeders).ravel() for young in (life.early, life.late))
        routes = classes.changes / np.maximum(classes.changes.sum(axis=1, keepdims=True), 1)
        odds = _ROUGH_ODDS * routes + np.eye(len(routes))
        changes = (odds / odds.sum(axis=1, keepdims=True))[classes.state].T[:, None] * [[1], [1]]
        return cls(early, late, life.open_last, life.females_only, classes=classes, changes=changes)

    def given(self, changes: np.ndarray) -> Self:
        return replace(self, changes=changes)

    @property
    def states(self) -> int:
        return len(self.classes.states)

    def litters_each(self, survival: np.ndarray, births: Number) -> tuple[np.ndarray, np.ndarray]:
        """Dependent young are those of the state in which their mother ends the year."""
        ends_in = np.array([self.classes.in_state(state) for state in range(self.states)])
        young = np.moveaxis((self.late * births * np.ones((1, 1)))[..., ends_in], -2, -3)
        dependent = survival[..., :1, :] * (self.changes[..., :1, :] * young).sum(axis=-3)
        return dependent, super().litters_each(survival, births)[1]

    def renewal(self, survival: np.ndarray, births: Number = 1.0) -> np.ndarray:
        daughters = self.recruits(survival, births)[..., :1, :]

        def shortfall(log_growth: np.ndarray) -> np.ndarray:
            females = self.stable_numbers(survival[..., :1, :], np.exp(log_growth))
            return log_growth - np.log((daughters * females).sum(axis=(-2, -1)) + 1e-300)

        return np.exp(root(shortfall, np.zeros(np.shape(daughters)[:-2])))

    def growth(self, survival: np.ndarray, births: Number = 1.0) -> np.ndarray:
        return self.renewal(survival, births)

    def stable_numbers(self, survival: np.ndarray, growth: np.ndarray) -> np.ndarray:
        sexes, count = np.shape(survival)[-2], self.states
        onward = (survival / growth[..., None, None])[..., None, :, :] * self.changes[
            ..., :sexes, :
        ]
        # By age: for each state at its end, (..., sexes, states at its start).
        by_age = [
            list(np.moveaxis(onward[..., first : first + count], -3, 0))
            for first in range(0, len(self.late), count)
        ]
        numbers = [(np.arange(count) == 0) + 0 * by_age[0][0]]
        for shares in by_age[:-1]:
            numbers.append(np.stack([(own * numbers[-1]).sum(axis=-1) for own in shares], axis=-1))
        if self.open_last:
            numbers[-1] = self._gathered(by_age[-1], numbers[-1])
        return np.concatenate(numbers, axis=-1)

    def _gathered(self, staying: list[np.ndarray], entering: np.ndarray) -> np.ndarray:
        """The numbers in an open last age: those ``entering``, and those ``staying`` of itself.

        It is Gauss-Jordan elimination, in which nothing is subtracted but for the pivots.
        """
        life = replace(self, corner=max(self.corner, _LEAST_CORNER))
        rows = [np.concatenate([own, entering[..., [i]]], axis=-1) for i, own in enumerate(staying)]
        for state in range(self.states):
            others = np.arange(self.states + 1) != state
            solved = rows[state] * others / life.above_zero(1 - rows[state][..., [state]])
            rows = [row * others + row[..., [state]] * solved for row in rows]
            rows[state] = solved
        return np.stack([row[..., -1] for row in rows], axis=-1)
