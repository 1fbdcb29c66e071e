"""The one loop over years, and what it leaves for the sources to observe."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.functions import sum_of_last
from mlsel.distributions import TINY, Number

from .chance import Animals, Census, Chance
from .classes import CLASS_AXES
from .life_cycle import LifeCycle
from .processes import FECUNDITY, SURVIVAL, Ageing, Deaths, Process, Year, closed_year
from .seasons import TIMING, Calendar, killed_by

YearRates = Callable[[int, Census], Mapping[str, np.ndarray]]  # given the census that opens it


class Step(NamedTuple):
    year: Year
    expected: np.ndarray  # the animals that its start would lead one to expect at its end
    end: Census
    unshocked: np.ndarray  # that census, but for any shocks


def project(
    processes: Sequence[Process], census: Census, years: range, rates: YearRates, chance: Chance
) -> Iterator[Step]:
    for number in years:
        year, animals = Year(number, census, rates(number, census)), Animals.known(census.alive)
        for process in processes:
            year.before[type(process)] = animals
            animals = chance.follow(animals, process.flows(year, animals.expected))
            year.after[type(process)] = animals
        census = chance.census(number + 1, animals)
        yield Step(year, animals.expected, census, animals.number)


def _by_year(arrays: Iterable[np.ndarray], after: int = 2) -> np.ndarray:
    """With so many axes ``after`` the years. Each year stays whole in memory, which is quickest."""
    return np.moveaxis(np.stack(list(arrays)), 0, -1 - after)


def census_of(alive: np.ndarray) -> Census:
    return Chance().census(0, Animals.known(alive))


def advanced(
    life: LifeCycle, alive: np.ndarray, survival: np.ndarray, births: Any = 1.0
) -> np.ndarray:
    """The animals that are expected a year on, in a closed population with no states."""
    return expected_after(closed_year(life), alive, {SURVIVAL: survival, FECUNDITY: births})


def expected_after(
    processes: Sequence[Process], alive: np.ndarray, rates: Mapping[str, np.ndarray]
) -> np.ndarray:
    return next(project(processes, census_of(alive), range(1), lambda *_: rates, Chance())).expected


def matrix(life: LifeCycle, survival: np.ndarray, births: float = 1.0) -> np.ndarray:
    """(2 A, 2 A), for one set of rates."""
    alone = np.eye(survival.size).reshape(-1, *survival.shape)
    return advanced(life, alone, survival, births).reshape(survival.size, -1).T


def first_census(
    life: LifeCycle, survival: np.ndarray, births: Number, growth: np.ndarray, tilt: Number = 1.0
) -> Census:
    """Of one animal: the stable ages, times any ``tilt``, with the pups that go with them."""
    alive = life.settled(survival, growth, births) * tilt
    alive = alive / alive.sum(axis=CLASS_AXES, keepdims=True)
    pups = alive[..., :1, :] * life.litters_each(survival, births)[0]
    return Census(alive, 1 + 0 * growth, pups.sum(axis=CLASS_AXES) / growth)


@dataclass(frozen=True)
class Trajectory:
    """What a model says of a population. Leading axes are any sets of parameters, then areas."""

    alive: np.ndarray  # (..., T + 1, 2, A)
    total: np.ndarray  # (..., T + 1)
    pups: np.ndarray  # (..., T + 1) those of them that are counted as pups
    deaths: np.ndarray  # (..., T, 2, A)
    present: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # as if the hunts all came first
    projected: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (..., T) next totals
    # For each year: its survivors, before they move; and the next census, unshocked.
    ends: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    hunting: np.ndarray | None = None  # (..., T, hunts, 2, A) their hazards
    life: LifeCycle | None = None
    calendar: Calendar = field(default_factory=Calendar)
    growth: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the first year's rates
    rates: Mapping[str, np.ndarray] = field(default_factory=dict)  # (..., T, 2, A) and the like
    shares: Mapping[str, np.ndarray] = field(default_factory=dict)  # (..., T, to, 2, A) of routes
    breeding: np.ndarray | None = None  # with states, the survivors in those that they end in
    # What the sources need beside the animals, by their names.
    fitted: Mapping[str, np.ndarray] = field(default_factory=dict)  # (..., parameters)
    sds: Mapping[str, Number] = field(default_factory=dict)  # with no axis of areas
    biases: Mapping[str, np.ndarray] = field(default_factory=dict)  # (..., T + 1)
    drawn: bool = False  # whether its first axis holds the draws of one posterior

    @classmethod
    def through(cls, life: LifeCycle, steps: Sequence[Step], **others: Any) -> "Trajectory":
        alive, total, pups = zip(steps[0].year.start, *(step.end for step in steps), strict=True)
        present = _by_year(step.year.before[Deaths].number for step in steps)
        survival = _by_year(step.year.rates[SURVIVAL] for step in steps)
        hunting = [step.year.hunting for step in steps if step.year.hunting is not None]
        path = cls(
            alive=_by_year(alive),
            total=np.stack(total, axis=-1),
            pups=np.stack(pups, axis=-1),
            deaths=life.deaths(present, survival),
            present=present,
            projected=np.stack([sum_of_last(step.expected, 2) for step in steps], axis=-1),
            ends=[(step.year.after[Deaths].number, step.unshocked) for step in steps],
            hunting=_by_year(hunting, 3) if hunting else None,
            life=life,
            breeding=_by_year(step.year.before[Ageing].number for step in steps)
            if life.states > 1
            else None,
            **others,
        )
        return replace(path, deaths=path.deaths + path.forestalled) if hunting else path

    @classmethod
    def from_stable(cls, life: LifeCycle, survival: np.ndarray, sizes: np.ndarray) -> "Trajectory":
        """From a stable first census of ``sizes`` (...), through survival (..., T, 2, A)."""
        by_year = [{SURVIVAL: rates} for rates in np.moveaxis(survival, -3, 0)]
        growth = life.growth(by_year[0][SURVIVAL])
        first = first_census(life, by_year[0][SURVIVAL], 1.0, growth).times(sizes)
        years = range(len(by_year))
        steps = project(closed_year(life), first, years, lambda t, _: by_year[t], Chance())
        return cls.through(life, list(steps), growth=growth, rates={SURVIVAL: survival})

    @cached_property
    def survivors(self) -> np.ndarray:
        return _by_year(survivors for survivors, _ in self.ends)

    @cached_property
    def unshocked(self) -> np.ndarray:
        return _by_year(unshocked for _, unshocked in self.ends)

    @cached_property
    def counted(self) -> np.ndarray:
        """(..., T + 1, 3) independents, pups and the total."""
        return np.stack([self.total - self.pups, self.pups, self.total], axis=-1)

    @cached_property
    def killed(self) -> np.ndarray:
        """(..., T, hunts, 2, A)"""
        assert self.hunting is not None
        timing = self.rates[TIMING] if self.calendar.seasons else None
        alive = self.alive[..., :-1, :, :]
        return killed_by(self.calendar, alive, self.rates[SURVIVAL], timing, self.hunting)

    @cached_property
    def removed(self) -> np.ndarray:
        return 0 * self.deaths if self.hunting is None else self.killed.sum(axis=-3)

    @cached_property
    def spared(self) -> np.ndarray:
        """The share of each class that the hunts would leave, were there no other deaths."""
        return (
            np.ones(self.deaths.shape)
            if self.hunting is None
            else np.exp(-self.hunting.sum(axis=-3))
        )

    @property
    def forestalled(self) -> Number:
        """Those that the hunts would have taken, but that died naturally first."""
        if not any(window.closes for window in self.calendar.hunts):
            return 0.0
        return np.maximum(self.alive[..., :-1, :, :] * (1 - self.spared) - self.removed, 0.0)

    @cached_property
    def harvest_rate(self) -> np.ndarray:
        """The share of each class at the census that people kill or move."""
        if not any(window.closes for window in self.calendar.hunts):
            return 1 - self.spared
        return self.removed / (self.alive[..., :-1, :, :] + TINY)

    def hazard_between(
        self, area: np.ndarray, year: np.ndarray, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        """(..., n, 2, A), or what broadcasts to that: the share of each year's natural hazard."""
        timing = self.rates[TIMING][..., area, year, :, :, :] if self.calendar.seasons else None
        return self.calendar.natural_share(timing, start, stop)

    def hunted_between(
        self, area: np.ndarray, year: np.ndarray, start: np.ndarray, stop: np.ndarray
    ) -> np.ndarray:
        """(..., n, 2, A) the hazard of all the hunts."""
        if self.hunting is None:
            return np.zeros((len(area), 1, 1))
        hazards = self.hunting[..., area, year, :, :, :]
        return (hazards * self.calendar.hunted_share(start, stop)).sum(axis=-3)

    def at(self, area: np.ndarray, time: np.ndarray, by_class: bool = True) -> Census:
        """(..., n) the population at times in years from the first census.

        Animals keep the class that they had at the last census. The young of a birth flow join the
        first class evenly through the year. Unless it is ``by_class``, only its totals are right.
        """
        census = np.floor(time).astype(np.int64)
        day, pups = time - census, self.pups[..., area, census]
        alive = self.alive[..., area, census, :, :] if by_class or day.any() else np.zeros(0)
        if not day.any():
            return Census(alive, self.total[..., area, census], pups)
        assert self.life
        year, first = census - (day == 0) * (census > 0), np.arange(alive.shape[-1]) == 0
        place, later = (..., area, year, slice(None), slice(None)), (day > 0)[:, None, None]
        survival, following = self.rates[SURVIVAL][place], self.alive[..., 1:, :, :][place]
        # A shock to the next census's older animals is one to this year's survivors.
        shocked, unshocked = (
            (animals * ~first).sum(axis=-1, keepdims=True) + TINY
            for animals in (following, self.unshocked[place])
        )
        present, survivors = self.present[place], self.survivors[place] * (shocked / unshocked)
        dead = (1 - survival ** self.hazard_between(area, year, 0 * day, day)) / (1 - survival)
        yet_to_come = np.exp(self.hunted_between(area, year, day, 1 + 0 * day))
        if self.life.early.any():
            animals = (present + (survivors * self.life.continuing - present) * dead) * yet_to_come
            animals = animals + following * (first * day[:, None, None])
            pups = pups + (self.pups[..., area, year + 1] - pups) * day
        else:
            animals = (present + (survivors - present) * dead) * yet_to_come
            pups = np.where(day > 0, animals[..., 0].sum(axis=-1), pups)
        animals = np.where(later, animals, alive)
        return Census(animals, animals.sum(axis=CLASS_AXES), pups)

    def bias(self, source: str, area: Any = slice(None), year: Any = slice(None)) -> Number:
        """It is 0, but its score tests a source for conflict with the others."""
        return self.biases[source][..., area, year] if source in self.biases else 0.0

    def over_draws(self, values: np.ndarray) -> np.ndarray:
        """Their posterior mean. A function of the mean trajectory could be far from it."""
        return values.mean(axis=0) if self.drawn else values
