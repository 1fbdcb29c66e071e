"""How animals are laid out, and which of them a row of a table covers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY
from mlsel.errors import InputError, quoted

SEXES = {"F": [0], "M": [1], "U": [0, 1]}
CLASS_AXES = (-2, -1)


@dataclass(frozen=True, eq=False)
class Classes:
    """Females and then males, by age class. With states, each age has a class for each of those."""

    ages: np.ndarray  # (A,) of each class
    states: tuple[str, ...] = ()
    changes: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))  # (from, to)

    @property
    def shape(self) -> tuple[int, int]:
        return 2, len(self.ages)

    @property
    def state(self) -> np.ndarray:
        return np.arange(len(self.ages)) % len(self.changes)

    def in_state(self, state: int) -> np.ndarray:
        """(A,) the class of the same age in that state."""
        return np.arange(len(self.ages)) - self.state + state

    @property
    def cells(self) -> pd.DataFrame:
        """The variables that each class has, but for sex."""
        states = (
            {"state": pd.Categorical.from_codes(self.state, self.states)} if self.states else {}
        )
        return pd.DataFrame({"age": self.ages, **states})

    @property
    def labels(self) -> pd.DataFrame:
        return self.cells.astype({"age": np.int64} | ({"state": str} if self.states else {}))

    @property
    def _onward(self) -> np.ndarray:
        return self.changes | np.eye(len(self.changes), dtype=bool)

    @cached_property
    def held(self) -> np.ndarray:
        """(A,) whether a census can have any animal in each. The young enter the first state."""
        by_age = [np.arange(len(self.changes)) == 0]
        for _ in self.ages[len(self.changes) :: len(self.changes)]:
            by_age.append(by_age[-1] @ self._onward)
        by_age[-1] = by_age[-1] @ np.linalg.matrix_power(self._onward, len(self.changes))
        return np.concatenate(by_age)

    @property
    def held_in_the_year(self) -> np.ndarray:
        """The same, once the survivors have changed their states."""
        return np.asarray(self.held.reshape(-1, len(self.changes)) @ self._onward).ravel()

    def select(
        self, sex: str | None = None, ages: tuple[float, float] | None = None, state: str = ""
    ) -> np.ndarray:
        """Whether each class is of this sex, these ages and this state; by default, any."""
        youngest, oldest = ages or (self.ages[0], self.ages[-1])
        within = (self.ages >= youngest) & (self.ages <= oldest)
        if state:
            within &= self.state == self.states.index(state)
        selected = np.zeros(self.shape, dtype=bool)
        selected[SEXES[sex or "U"]] = within
        return selected

    def occupied(self, sex: str | None, ages: tuple[float, float] | None, state: str) -> np.ndarray:
        """As ``select``, for some animals that were seen at a census."""
        selected = self.select(sex, ages, state) & self.held
        if state and not selected.any():
            raise InputError(
                f"Some animals of age {(ages or self.ages)[0]:g} are said to be in the state "
                f"{quoted(state)}, which none so young can reach. The young enter "
                f"{quoted(self.states[0])}. Correct their age, or put that state first in `states`."
            )
        return selected

    def of_rows(self, table: pd.DataFrame, at_census: bool = True) -> np.ndarray:
        """(rows, 2, A) by their sex, ages and state. A negative oldest age has no limit."""
        table = table if "state" in table else table.assign(state="")
        grouped, last = table.groupby(["sex", "youngest", "oldest", "state"]), self.ages[-1]
        select = self.occupied if at_census else self.select
        distinct = [
            select(sex, (min(youngest, last), last if oldest < 0 else oldest), state)
            for sex, youngest, oldest, state in grouped.size().index
        ]
        return np.array(distinct, dtype=bool).reshape(-1, *self.shape)[grouped.ngroup()]

    def parted_by(self, covers: Sequence[np.ndarray]) -> np.ndarray:
        """(parts, 2 A) the fewest sets of classes of which each of these covers is a union."""
        marks = np.reshape(covers, (len(covers), -1)).T
        part = np.unique(marks, axis=0, return_inverse=True)[1].ravel()
        return np.asarray(np.arange(part.max() + 1)[:, None] == part)


@dataclass(frozen=True)
class Frame:
    """The areas, survival years and age classes that a population is followed over."""

    areas: tuple[str, ...]
    years: range
    classes: Classes

    @property
    def ages(self) -> np.ndarray:
        return self.classes.ages

    def by_age_alone(self) -> Self:
        return replace(self, classes=Classes(np.unique(self.ages)))

    def over_states(self, animals: np.ndarray) -> np.ndarray:
        """(..., ages), from (..., A)."""
        if not self.classes.states:
            return animals
        return animals @ (1.0 * (self.ages[:, None] == np.unique(self.ages)))

    def locate(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's area and year, from 0."""
        year = table["year"].to_numpy() - self.years[0]
        return pd.Index(self.areas).get_indexer(table["area"]), year


def summed(animals: np.ndarray, covered: np.ndarray) -> np.ndarray:
    """(..., n) the animals (..., n, 2, A) of the classes that each of n rows covers."""
    return (animals * covered).sum(axis=CLASS_AXES) + TINY


class Coverage:
    """Rows that each lie somewhere among some classes, in one area and year.

    An animal of uncertain age or sex is a random one of those that it might be.
    """

    def __init__(self, area: np.ndarray, year: np.ndarray, covered: np.ndarray) -> None:
        self.row, self.sex, self.age = np.nonzero(covered)
        self.area, self.year = area[self.row], year[self.row]
        self._starts = np.searchsorted(self.row, np.arange(len(covered)))
        self._alone = covered.sum(axis=CLASS_AXES)[self.row] == 1

    def of(self, by_class: np.ndarray) -> np.ndarray:
        """(..., entries) from (..., areas, years, 2, A): each class that each row covers."""
        return by_class[..., self.area, self.year, self.sex, self.age]

    def mean(self, values: np.ndarray, animals: np.ndarray) -> np.ndarray:
        """(..., rows) of values, by the numbers of animals. Both are (..., entries)."""
        weights = np.where(self._alone, 1.0, animals + TINY)
        sums, totals = (
            np.add.reduceat(x, self._starts, axis=-1) for x in (values * weights, weights)
        )
        return sums / totals
