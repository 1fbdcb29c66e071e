"""How a year's natural hazard falls through the year. Days are fractions of it from the census."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np

TIMING = "timing"  # the rate that gives each season's share of the hazard


@dataclass(frozen=True)
class Calendar:
    """With no seasons, the hazard is even."""

    year_starts: str = "01-01"
    seasons: Mapping[str, Sequence[int]] = field(default_factory=dict)  # their months

    def day_of(self, month: int, day: int = 1) -> float:
        """From -1 to 1. Every month is a twelfth of the year."""

        def from_new_year(month: int, day: int) -> float:
            length = (date(2001 + month // 12, month % 12 + 1, 1) - date(2001, month, 1)).days
            return (month - 1 + (day - 1) / length) / 12

        return from_new_year(month, day) - from_new_year(*map(int, self.year_starts.split("-")))

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(months) / 12 for months in self.seasons.values()])

    def spent(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """(n, seasons) the share of each season that lies between two days."""
        begins = np.array([self.day_of(month) for month in range(1, 13)])
        member = np.array([np.isin(range(1, 13), months) for months in self.seasons.values()]).T

        def passed(day: np.ndarray) -> np.ndarray:
            years, within = np.divmod(np.asarray(day)[:, None] - begins, 1)
            return np.asarray(years + np.minimum(12 * within, 1))

        return np.asarray(((passed(stop) - passed(start)) @ member / member.sum(axis=0)).round(9))
