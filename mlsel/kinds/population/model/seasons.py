"""How the hazards fall through the year. Days are fractions of it, from the census."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlsel.distributions import TINY

TIMING = "timing"  # the rate that gives each season's share of the hazard


class Window(NamedTuple):
    """Of a hunt. One that opens and closes on one day follows any survey of that day."""

    opens: float
    closes: float

    def passed(self, day: np.ndarray) -> np.ndarray:
        if self.opens == self.closes:
            return (day > self.opens + 1e-9) * 1.0
        return np.asarray(np.clip((day - self.opens) / (self.closes - self.opens), 0, 1))


AT_THE_CENSUS = Window(0.0, 0.0)


@dataclass(frozen=True)
class Calendar:
    """With no seasons, the hazard is even."""

    year_starts: str = "01-01"
    seasons: Mapping[str, Sequence[int]] = field(default_factory=dict)  # their months
    hunts: Sequence[Window] = ()

    def day_of(self, month: int, day: int = 1) -> float:
        """From -1 to 1. Every month is a twelfth of the year."""

        def from_new_year(month: int, day: int) -> float:
            length = (date(2001 + month // 12, month % 12 + 1, 1) - date(2001, month, 1)).days
            return (month - 1 + (day - 1) / length) / 12

        return from_new_year(month, day) - from_new_year(*map(int, self.year_starts.split("-")))

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(months) / 12 for months in self.seasons.values()])

    @property
    def turns(self) -> list[float]:
        """The days on which a season begins."""
        firsts = (m for own in self.seasons.values() for m in own if (m - 2) % 12 + 1 not in own)
        return [self.day_of(month) % 1 for month in firsts]

    def spent(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """(n, seasons) the share of each season that lies between two days."""
        begins = np.array([self.day_of(month) for month in range(1, 13)])
        member = np.array([np.isin(range(1, 13), months) for months in self.seasons.values()]).T

        def passed(day: np.ndarray) -> np.ndarray:
            years, within = np.divmod(np.asarray(day)[:, None] - begins, 1)
            return np.asarray(years + np.minimum(12 * within, 1))

        return np.asarray(((passed(stop) - passed(start)) @ member / member.sum(axis=0)).round(9))

    def natural_share(
        self, timing: np.ndarray | None, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        """(..., n, 2, A), or what broadcasts to that, from timing (..., n, seasons, 2, A)."""
        if timing is None:
            return np.asarray(stop - start)[:, None, None]
        return (timing * self.spent(start, stop)[..., None, None]).sum(axis=-3)

    def hunted_share(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """(n, hunts, 1, 1) of each hunt's hazard."""
        shares = [window.passed(stop) - window.passed(start) for window in self.hunts]
        return np.column_stack(shares)[..., None, None]


def killed_by(
    calendar: Calendar,
    alive: np.ndarray,
    survival: np.ndarray,
    timing: np.ndarray | None,
    hazards: np.ndarray,
) -> np.ndarray:
    """(..., hunts, 2, A) of those alive at the census: Baranov's equation, period by period."""
    opens, closes = np.array(calendar.hunts).T
    turns = [day for day in calendar.turns if ((opens < day) & (day < closes)).any()]
    killed, days = 0 * hazards, sorted({0.0, *opens, *closes, *turns})
    for start, stop in pairwise(np.repeat(days, 2)):
        if start == stop:
            shares, natural = 1.0 * ((opens == start) & (closes == start)), np.zeros(())
        else:
            shares = np.array(
                [np.diff(own.passed(np.array([start, stop])))[0] for own in calendar.hunts]
            )
            shares = shares * (opens < closes)
            natural = -np.log(survival) * calendar.natural_share(
                timing, np.array([start]), np.array([stop])
            )
        hunting = hazards * shares[:, None, None]
        total = hunting.sum(axis=-3) + natural
        spared = np.exp(-total)
        if start == stop and shares.sum() == 1:  # no other hazard competes
            killed = killed + shares[:, None, None] * (alive * (1 - spared))[..., None, :, :]
        elif shares.any():
            killed = killed + hunting * (alive * (1 - spared) / (total + TINY))[..., None, :, :]
        alive = alive * spared
    return killed
