"""A study's states and routes: who can become what, go where, and breed."""

from itertools import pairwise

import numpy as np

from mlsel.errors import InputError, listing, located
from mlsel.kinds.population.keys import CarcassCountSettings
from mlsel.kinds.population.model.classes import Classes, Frame
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.movement import MOVEMENT
from mlsel.kinds.population.model.rate_keys import MovementKeys
from mlsel.kinds.population.model.reproduction import life_cycle
from mlsel.kinds.population.model.routes import TRANSITIONS, Moves, Routes, Transitions
from mlsel.kinds.population.model.states import StatedLifeCycle
from mlsel.kinds.recapture.options import position_among, routes_among
from mlsel.study.toml import Origin


def classes_of(settings: CarcassCountSettings, origin: Origin) -> Classes:
    population = settings.population
    ages, states = np.arange(population.ages[0], population.ages[1] + 1.0), population.states
    if not states:
        return Classes(ages)
    with located(origin.place(TRANSITIONS, "allowed")):
        allowed = settings.transitions.allowed if settings.transitions else None
        changes = routes_among(allowed, states, "state")
        classes = Classes(ages.repeat(len(states)), states, changes)
        if len(unreached := np.array(states)[~classes.held[-len(states) :]]):
            raise InputError(
                f"no animal can reach {listing(unreached)}, since the young enter {states[0]}. "
                "Allow a change into it, or put the state of the young first in `states`."
            )
    return classes


def breeders_of(settings: CarcassCountSettings, classes: Classes, origin: Origin) -> np.ndarray:
    """(states,)"""
    with located(origin.place("reproduction", "states")):
        listed = [position_among(s, classes.states, "state") for s in settings.reproduction.states]
    return np.isin(range(len(classes.changes)), listed) | (not listed)


def life_of(settings: CarcassCountSettings, classes: Classes, origin: Origin) -> LifeCycle:
    ages, last_age = np.unique(classes.ages), settings.population.last_age
    life = life_cycle(settings.reproduction, last_age, ages, origin)
    if not classes.states:
        return life
    return StatedLifeCycle.of(life, classes, breeders_of(settings, classes, origin))


def stages_of(
    settings: CarcassCountSettings, classes: Classes
) -> dict[str, tuple[tuple[int, int], str]]:
    """Each one's ages and state. A stage is parted among the states that its animals can be in."""
    return {
        ", ".join(filter(None, (name * bool(settings.stages or not state), state))): (ages, state)
        for name, ages in (settings.stages or {"all": settings.population.ages}).items()
        for state in classes.states or ("",)
        if (classes.select(None, ages, state) & classes.held).any()
    }


def moves_of(keys: MovementKeys | None, areas: tuple[str, ...], origin: Origin) -> np.ndarray:
    """(from, to). With no formula, each area's neighbours are by default those listed beside it."""
    if keys is None or keys.rate == 0 or len(areas) == 1:
        return np.zeros((len(areas), len(areas)), dtype=bool)
    if not keys.has_formulas and keys.neighbours is None:
        keys = keys.model_copy(update={"neighbours": tuple(pairwise(areas))})
    with located(origin.place(MOVEMENT, "allowed" if keys.allowed else "neighbours")):
        for first, _ in (pair for pair in keys.neighbours or () if pair[0] == pair[1]):
            raise InputError(f'area "{first}" is paired with itself. Name its neighbour.')
        return routes_among(keys.routes, areas, "area")


def routes_of(settings: CarcassCountSettings, frame: Frame, origin: Origin) -> dict[str, Routes]:
    """In their order within a year."""
    routes: dict[str, Routes] = {}
    if frame.classes.states:
        routes[TRANSITIONS] = Transitions.among(frame.classes)
    if (keys := settings.movement) and keys.has_formulas:
        if len(frame.areas) < 2:
            raise InputError(
                f"{origin.place(MOVEMENT)}: formulas need two areas. List `areas` under "
                "[population]."
            )
        allowed = moves_of(keys, frame.areas, origin)
        routes[MOVEMENT] = Moves.among(frame.classes, frame.areas, allowed, "to" in keys.variables)
    return routes
