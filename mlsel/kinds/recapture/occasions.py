"""When a table's occasions were, and the steps of time between them.

Yearly occasions go by their years. Others are numbered from 1.
"""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from .options import DAYS, MarkOptions

_NEAR = 1 / 8  # of a year: an occasion this close to the turn of a year is taken to turn it


@dataclass(frozen=True, eq=False)
class Occasions:
    first: int
    times: np.ndarray  # in years, which are whole at a census

    @classmethod
    def of(
        cls, options: MarkOptions, first: int, last: int, year_starts: str | None = None
    ) -> Self:
        """Without a day for it, the year turns on that of the first occasion."""
        if options.is_yearly:
            return cls(first, np.arange(first, last + 1.0))
        start = float(options.first_year or 0)
        if options.dates:
            opening, day = options.dates[0], options.year_starts or year_starts
            turn = date.fromisoformat(f"{opening.year}-{day}") if day else opening
            start = opening.year + (opening - turn).days / DAYS
        return cls(1, start + np.append(0, np.cumsum(options.lengths(last - 1))))

    @cached_property
    def _at_turns(self) -> np.ndarray:
        """The times, with the nearest occasion to each turn of a year put on it."""
        times, turns = self.times.copy(), np.round(self.times)
        for turn in np.unique(turns):
            gaps = np.abs(self.times - turn)
            if gaps.min() <= _NEAR:
                times[gaps.argmin()] = turn
        return times

    @property
    def at_censuses(self) -> bool:
        return not (self._at_turns % 1).any()

    def year_of(self, occasion: np.ndarray | pd.Series) -> np.ndarray:
        return np.asarray(
            np.floor(self._at_turns).astype(np.int64)[np.asarray(occasion) - self.first]
        )

    @cached_property
    def steps(self) -> pd.DataFrame:
        """The intervals between occasions, cut where a year turns. Each has these columns.

        ===========  ==============================================================================
        year         its survival year
        start, stop  as shares of that year
        length       in years
        occasion     the one that opens its interval
        closes       whether it ends at the next occasion
        ===========  ==============================================================================
        """
        moved = self._at_turns
        points = np.union1d(moved, np.arange(np.ceil(moved[0]), moved[-1]))
        closes, year = np.isin(points, moved), np.floor(points[:-1])
        times = points.copy()
        times[closes] = self.times
        return pd.DataFrame(
            {
                "year": year.astype(np.int64),
                "start": points[:-1] - year,
                "stop": points[1:] - year,
                "length": np.diff(times).round(12),
                "occasion": self.first + closes[:-1].cumsum() - 1,
                "closes": closes[1:],
            }
        )

    def step_from(self, occasion: np.ndarray | pd.Series) -> np.ndarray:
        return np.asarray(np.searchsorted(self.steps["occasion"], occasion))
