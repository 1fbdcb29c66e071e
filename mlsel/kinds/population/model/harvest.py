"""Hunts, and any other removals by people. Each is a hazard that competes with natural deaths.

The hazards are parameters, and the kill is an observation of them. To subtract the kill instead
would magnify every error in the numbers, year after year, and could leave fewer than none.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .chance import Flows
from .classes import CLASS_AXES
from .processes import SURVIVAL, Process, Year
from .rates import exponential
from .seasons import TIMING, Calendar, Window, killed_by

SELECTIVITY, HARVEST, KILL = "selectivity", "harvest", "kill"
MOST_HAZARD = 5.0  # of a hunt: it then spares under 1%
_SOLVING_STEPS = 60
_FIRST_YEARS = 3  # whose hunts stand for those that shaped the first census


class Removals(Process):
    """It leaves each year's hazards (..., hunts, 2, A) in the ``Year``, and spares the rest."""

    numbers: np.ndarray  # (areas, T, 3) the females, the males and either that were killed
    magnifies = False  # errors in the numbers, by taking the same kill whatever they are

    @abstractmethod
    def hazards(self, year: Year, animals: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def as_recorded(self, first_year: int = 0) -> Self:
        """One that takes the recorded numbers from any population, from this year on."""

    def first_spared(self, rates: Callable[[str, int], np.ndarray]) -> np.ndarray | None:
        """(..., areas, 2, A) in the years that shaped the first census, from ``rates`` by year."""
        return None

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        year.hunting = self.hazards(year, animals)
        return Flows(known=animals * np.exp(-year.hunting.sum(axis=-3)))


@dataclass(frozen=True)
class Hunt:
    """Its *tallies* are the sets of classes whose kill is known apart. Each has its own hazard."""

    name: str
    window: Window
    tallies: np.ndarray  # (U, 2, A)
    kill: np.ndarray  # (areas, T, U), reported or not
    variance: np.ndarray  # of the log of that
    selectivity: str = ""  # the rate that sets the ages of a tally apart, if any does


@dataclass(frozen=True)
class Hunts(Removals):
    hunts: Sequence[Hunt]
    rough: np.ndarray  # (areas, T, tallies) the animals at the census, from the data alone
    calendar: Calendar
    solved: bool = False  # whether its hazards are those that take the recorded kill

    @cached_property
    def tallies(self) -> np.ndarray:
        return np.concatenate([hunt.tallies for hunt in self.hunts]) * 1.0

    @cached_property
    def kill(self) -> np.ndarray:
        return np.concatenate([hunt.kill for hunt in self.hunts], axis=-1)

    @cached_property
    def hunt_of(self) -> np.ndarray:
        """(tallies,)"""
        return np.repeat(range(len(self.hunts)), [len(hunt.tallies) for hunt in self.hunts])

    @property
    def rates(self) -> tuple[str, ...]:  # type: ignore[override]
        selective = [hunt.selectivity for hunt in self.hunts if hunt.selectivity]
        return KILL, *selective, *[TIMING] * (self.solved and bool(self.calendar.seasons))

    @property
    def numbers(self) -> np.ndarray:  # type: ignore[override]
        sexes = self.tallies.sum(axis=2) > 0
        return np.asarray(
            self.kill @ (np.where(sexes.all(axis=1), 2, sexes[:, 1])[:, None] == range(3))
        )

    @cached_property
    def rough_hazards(self) -> np.ndarray:
        """Each fitted hazard is a multiple of one of these."""
        return -np.log1p(-np.minimum(self.kill / self.rough, 0.7))

    def _levels(self, year: int, effects: np.ndarray) -> np.ndarray:
        return self.rough_hazards[:, year] * exponential(effects)

    def first_spared(self, rates: Callable[[str, int], np.ndarray]) -> np.ndarray | None:
        if not self.kill[:, :_FIRST_YEARS].any():
            return None
        years = range(min(_FIRST_YEARS, self.kill.shape[1]))
        levels = np.stack([self._levels(year, rates(KILL, year)) for year in years]).sum(axis=0)
        hazards = (levels[..., None, None] * self.tallies).sum(axis=-3) / len(years)
        return np.exp(-np.clip(hazards, 0.0, MOST_HAZARD))

    def as_recorded(self, first_year: int = 0) -> Self:
        hunts = [replace(hunt, kill=hunt.kill[:, first_year:]) for hunt in self.hunts]
        return replace(self, hunts=hunts, rough=self.rough[:, first_year:], solved=True)

    def _exposure(self, year: Year, animals: np.ndarray) -> np.ndarray:
        """(..., tallies, 2, A) each class's hazard, over that of its tally."""
        even = np.ones(animals.shape)
        by_hunt = np.stack(
            [even * year.rates.get(hunt.selectivity, 1.0) for hunt in self.hunts], -3
        )
        return by_hunt[..., self.hunt_of, :, :] * self.tallies

    def _by_hunt(self, levels: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        hazards = np.moveaxis(levels[..., None, None] * exposure, -3, -1)
        return np.moveaxis(hazards @ np.eye(len(self.hunts))[self.hunt_of], -1, -3)

    def by_tally(self, by_hunt: np.ndarray) -> np.ndarray:
        """(..., tallies) sums, from (..., hunts, 2, A)."""
        return (by_hunt[..., self.hunt_of, :, :] * self.tallies).sum(axis=CLASS_AXES)

    def hazards(self, year: Year, animals: np.ndarray) -> np.ndarray:
        exposure = self._exposure(year, animals)
        if self.solved:
            return self._taking(year, animals, exposure)
        return self._by_hunt(self._levels(year.number, year.rates[KILL]), exposure)

    def _taking(self, year: Year, animals: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        kill, timing = self.kill[:, year.number], year.rates.get(TIMING)
        levels = kill / ((exposure * animals[..., None, :, :]).sum(axis=CLASS_AXES) + 1e-9)
        for _ in range(_SOLVING_STEPS if kill.any() else 0):
            levels = np.minimum(levels, MOST_HAZARD)
            hazards = self._by_hunt(levels, exposure)
            taken = self.by_tally(
                killed_by(self.calendar, animals, year.rates[SURVIVAL], timing, hazards)
            )
            if np.allclose(taken, kill, rtol=1e-6):
                break
            levels = levels * kill / (taken + 1e-9)
        return self._by_hunt(np.minimum(levels, MOST_HAZARD), exposure)
