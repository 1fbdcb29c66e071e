"""A scenario's keys, to the rates that it gives in each year at each density.

Survival has shape (D, G, 2, A): draws, areas, sexes and age classes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlsel.errors import InputError, located
from mlsel.kinds.population.model.classes import Classes as AllClasses
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.states import StatedLifeCycle
from mlsel.kinds.recapture.options import position_among
from mlsel.study.settings import ANY_OLDER
from mlsel.study.toml import Origin

from .keys import ACTIONS, Catastrophe, Classes, Density, Equilibrium, Rates, Scenarios, SexShares

Placed = list[tuple[Any, str]]  # keys, each with its place in the file


@dataclass(frozen=True)
class Baseline:
    life: LifeCycle
    ages: np.ndarray  # (A,)
    survival: np.ndarray
    births: np.ndarray | float = 1.0  # (D, 1) a fitted multiple of the life cycle's own

    def cells(self, classes: Classes) -> np.ndarray:
        """(2, A) whether each sex and age is among them."""
        first, last = classes.ages or (self.ages[0], self.ages[-1])
        if first < self.ages[0] or (first if last == ANY_OLDER else last) > self.ages[-1]:
            raise InputError(
                f"`ages` must lie within the age classes, {self.ages[0]:g} to {self.ages[-1]:g}."
            )
        states = self.classes.states
        if classes.state and not states:
            raise InputError("the population has no states. Remove `state`.")
        state = states[position_among(classes.state, states, "state")] if classes.state else ""
        return self.classes.select(classes.sex, classes.ages, state)

    @property
    def classes(self) -> AllClasses:
        return (
            self.life.classes if isinstance(self.life, StatedLifeCycle) else AllClasses(self.ages)
        )


@dataclass(frozen=True)
class Regime:
    """One scenario, with its baseline set and solved."""

    baseline: Baseline
    births: np.ndarray  # (D, G) the baseline's multiplier, or the one that an equilibrium gave
    equilibrium: Equilibrium | None
    dated: Placed
    densities: list[Density]
    catastrophes: list[Catastrophe]
    actions: Placed

    def spared(self, year: int) -> np.ndarray:
        """(2, A) the share that the year's catastrophes leave alive."""
        share = np.ones((2, len(self.baseline.ages)))
        for event in self.catastrophes:
            if event.year == year:
                share *= np.where(self.baseline.cells(event), _column(event.surviving), 1)
        return share

    def rates(
        self, year: int, size: np.ndarray, drawn: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """After a census of ``size`` (D,): survival, and a multiplier (D, G, 1, A) of births.

        Those ``drawn`` for the year take the baseline's place. In a good year, a multiple of
        survival then stops at 1.
        """
        base = replace(self.baseline, survival=drawn[0]) if drawn else self.baseline
        survival = base.survival
        births = drawn[1] if drawn else self.births[..., None, None] * np.ones(len(base.ages))
        for density in self.densities:
            room = (
                1 - np.minimum(size / density.capacity, 100)[:, None, None, None] ** density.shape
            )
            if density.maximum is None:
                births = births * np.maximum(room, 0)  # Eberhardt and Siniff (1988), eq. 9.5
            else:
                logistic = base.survival + (_column(density.maximum) - base.survival) * room
                survival = np.where(base.cells(density), np.maximum(logistic, 0), survival)
        for change, place in self.dated:
            if change.years and not change.years[0] <= year <= change.years[1]:
                continue
            if change.multiply_births is None:
                with located(f"{place}, in {year}"):
                    survival = _changed(base, survival, change, capped=bool(drawn))
            else:
                births = births * np.where(base.cells(change)[0], change.multiply_births, 1)
        return survival, births


def regime_of(keys: Scenarios, index: int, given: Baseline, origin: Origin) -> Regime:
    own, (first, last) = keys.scenario[index], keys.population.years

    def placed(kind: str) -> Iterator[tuple[Any, str]]:
        for holder, path in ((keys, ()), (own, ("scenario", index))):
            for position, event in enumerate(getattr(holder, kind)):
                place = origin.place(*path, kind, position)
                with located(place):
                    given.cells(event)
                    years = (event.year,) if kind == "catastrophe" else getattr(event, "years", ())
                    if years and not first <= years[0] < last:
                        raise InputError(
                            f"{years[0]} is not among the survival years, {first} to {last - 1}. "
                            "Correct it, or widen `years` under [population]."
                        )
                yield event, place

    survival, births = given.survival, given.births * np.ones(given.survival.shape[:2])
    for change, place in placed("rates"):
        with located(place):
            if change.years is None:
                survival = _changed(given, survival, change)
            elif keys.stochastic and change.multiply_survival:
                _changed(given, survival, change)  # refuses what even a typical year cannot bear
    if equilibrium := own.equilibrium or keys.equilibrium:
        with located(origin.place(*("scenario", index) * bool(own.equilibrium), "equilibrium")):
            survival, births = _steady(replace(given, survival=survival), equilibrium)
    baseline, densities = replace(given, survival=survival), list(placed("density"))
    _check_densities(baseline, densities)
    return Regime(
        baseline,
        births,
        equilibrium,
        [(change, place) for change, place in placed("rates") if change.years or keys.stochastic],
        [density for density, _ in densities],
        [event for event, _ in placed("catastrophe")],
        [own for kind in ACTIONS for own in placed(kind)],
    )


def _column(shares: SexShares) -> np.ndarray:
    return np.array([[shares.female], [shares.male]])


def _in_draws(faulty: np.ndarray) -> str:
    count = faulty.reshape(len(faulty), -1).any(axis=1).sum()
    return f" in {count:,} of the {len(faulty):,} draws" * (len(faulty) > 1)


def _changed(
    base: Baseline, survival: np.ndarray, change: Rates, capped: bool = False
) -> np.ndarray:
    new = _column(change.survival) if change.survival else survival * change.multiply_survival
    changed = np.where(base.cells(change), new, survival)
    if capped:
        return np.minimum(changed, 1)
    if (faulty := changed > 1).any():
        raise InputError(
            f"`multiply_survival` takes survival to {changed.max():.4g}{_in_draws(faulty)}, and "
            "it cannot pass 1. Lower it, or narrow `ages`."
        )
    return changed


def _check_densities(base: Baseline, densities: Placed) -> None:
    taken, recruitment = np.zeros((2, len(base.ages)), dtype=bool), False
    for density, place in densities:
        cells = base.cells(density) & (density.on == "survival")
        if (taken & cells).any() or (recruitment and density.on == "recruitment"):
            raise InputError(f"{place}: an earlier density acts on the same rates. Remove one.")
        taken, recruitment = taken | cells, recruitment or density.on == "recruitment"
        if (
            density.maximum is not None
            and (faulty := base.survival * cells > _column(density.maximum)).any()
        ):
            raise InputError(
                f"{place}: `maximum` is below the baseline survival of "
                f"{base.survival[faulty].max():.4g}{_in_draws(faulty)}, so crowding would help. "
                "Raise it."
            )


def _net_reproduction(life: LifeCycle, survival: np.ndarray) -> np.ndarray:
    alive = life.stable_numbers(survival, np.ones(survival.shape[:-2]))
    return (life.recruits(survival) * alive)[..., 0, :].sum(axis=-1)


def _steady(base: Baseline, keys: Equilibrium) -> tuple[np.ndarray, np.ndarray]:
    """Survival and a multiplier of births, with the named rates scaled together until R0 = 1."""
    from scipy.optimize.elementwise import find_root

    if keys.solve == "births":
        reproduction = _net_reproduction(base.life, base.survival)
        if (faulty := ~((reproduction > 1e-12) & (reproduction < 1e12))).any():
            raise InputError(
                f"no birth rate holds the population steady{_in_draws(faulty)}: females never "
                "live to breed, or never die. Check survival."
            )
        return base.survival, 1 / reproduction

    cells, survival = base.cells(keys), base.survival.reshape(-1, *base.survival.shape[2:])
    births = base.births * np.ones(base.survival.shape[:2])
    unit = survival / np.maximum((survival * cells).max(axis=(1, 2), keepdims=True), 1e-300)

    def scaled(highest: np.ndarray, which: np.ndarray) -> np.ndarray:
        return np.where(cells, unit[which] * highest[..., None, None], survival[which])

    def excess(highest: np.ndarray, which: np.ndarray) -> np.ndarray:
        return _net_reproduction(base.life, scaled(highest, which)) * births.flat[which] - 1

    every = np.arange(len(survival))
    for limit, sign, trend in ((1.0, -1, "declines"), (0.0, 1, "grows")):
        if (faulty := sign * excess(np.full(len(every), limit), every) > 0).any():
            raise InputError(
                f"the population {trend} even with that survival scaled to {limit:g}"
                f"{_in_draws(faulty.reshape(base.survival.shape[:2]))}, so there is no "
                "equilibrium. Solve for other ages, or for births."
            )
    highest = find_root(excess, (0.0, 1.0), args=(every,)).x
    return scaled(highest, every).reshape(base.survival.shape), births
