"""How animals are laid out, and which of them a row of a table covers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mlsel.distributions import TINY

SEXES = {"F": [0], "M": [1], "U": [0, 1]}
CLASS_AXES = (-2, -1)


@dataclass(frozen=True)
class Classes:
    """Females and then males, by age class."""

    ages: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return 2, len(self.ages)

    def select(self, sex: str | None = None, ages: tuple[float, float] | None = None) -> np.ndarray:
        """Whether each class is of this sex and within these ages; by default, any."""
        youngest, oldest = ages or (self.ages[0], self.ages[-1])
        selected = np.zeros(self.shape, dtype=bool)
        selected[SEXES[sex or "U"]] = (self.ages >= youngest) & (self.ages <= oldest)
        return selected

    def of_rows(self, table: pd.DataFrame) -> np.ndarray:
        """(rows, 2, A) by their sex and ages. A negative oldest age is unknown, or has no limit."""
        grouped, last = table.groupby(["sex", "youngest", "oldest"]), self.ages[-1]
        distinct = [
            self.select(sex, (min(youngest, last), last if oldest < 0 else oldest))
            for sex, youngest, oldest in grouped.size().index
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
    ages: np.ndarray

    @property
    def classes(self) -> Classes:
        return Classes(self.ages)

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
