"""A scenario's events, as they act on whole animals in a stochastic forecast."""

from dataclasses import dataclass, replace

import numpy as np

from mlsel.compiled.inversion import Inverted
from mlsel.errors import InputError, located, quoted, suggestion
from mlsel.kinds.population.futures import Management, Rates, taken
from mlsel.kinds.population.model.animals import rounded
from mlsel.kinds.population.state_space import StateSpace
from mlsel.tables.grid import label_key

from .keys import Cause, Classes, Dated, Releases, Removals
from .scenarios import Regime


def _position(kind: str, name: str, known: list[str]) -> int:
    if label_key(name) not in (keys := [label_key(own) for own in known]):
        raise InputError(f"the forecast has no {kind} {quoted(name)}. {suggestion(name, known)}")
    return keys.index(label_key(name))


@dataclass(frozen=True)
class Managed(Management):
    """Events act on the areas that are forecast. Any others only exchange animals with them."""

    data: StateSpace
    regime: Regime
    areas: list[int]
    first_year: int

    def __post_init__(self) -> None:
        for event, place in self.regime.actions:
            with located(place):
                self._cause(event) if isinstance(event, Cause) else self._cells(event)

    @property
    def needs_causes(self) -> bool:  # type: ignore[override]
        return any(isinstance(event, Cause) for event, _ in self.regime.actions)

    def taking(self, number: int, whom: Classes) -> "Managed":
        quota = Removals(number=number, ages=whom.ages, sex=whom.sex), "[risk] take"
        return replace(self, regime=replace(self.regime, actions=[*self.regime.actions, quota]))

    def _cause(self, event: Cause) -> int:
        if not (causes := self.data.explanations.causes):
            raise InputError("the run has no [causes]. Change survival with `rates`.")
        return _position("natural cause", event.name, list(causes.names))

    def _cells(self, event: Classes) -> np.ndarray:
        """(areas, 2, A)"""
        areas = self.areas
        if name := getattr(event, "area", None):
            areas = [areas[_position("area", name, [self.data.areas[own] for own in areas])]]
        cells = self.regime.baseline.cells(event)
        cells[len(self.data.sexes) :] = False
        if not cells.any():
            raise InputError("the population is of females only. Remove `sex`.")
        return np.isin(range(len(self.data.areas)), areas)[:, None, None] & cells

    def _due(self, step: int) -> list[Dated]:
        year = self.first_year + step
        events = (event for event, _ in self.regime.actions)
        return [own for own in events if not own.years or own.years[0] <= year <= own.years[1]]

    def rates(self, step: int, alive: np.ndarray, rates: Rates) -> Rates:
        regime, areas = self.regime, self.areas
        if not (regime.dated or regime.densities or self.needs_causes):
            return rates
        survival, births, hazard = rates.survival.copy(), rates.births.copy(), 1.0
        if causes := [event for event in self._due(step) if isinstance(event, Cause)]:
            kind = self.data.model.joint.population.drivers.causes.kind
            for name in dict.fromkeys(map(self._cause, causes)):
                own = (event for event in causes if self._cause(event) == name)
                change = np.prod([np.where(self._cells(e), e.multiply_hazard, 1) for e in own], 0)
                hazard = hazard + (change - 1) * rates.shares[:, :, name, kind].reshape(alive.shape)
            survival **= np.maximum(hazard, 0)
        own_rates = survival[:, areas], births[:, areas]
        survival[:, areas], births[:, areas] = regime.rates(
            self.first_year + step, alive[:, areas].sum(axis=(1, 2, 3)), own_rates
        )
        return rates._replace(survival=survival, births=births)

    def present(self, step: int, alive: np.ndarray, rng: Inverted) -> np.ndarray:
        if (spared := self.regime.spared(self.first_year + step)).min() < 1:
            alive = rng.binomial(alive, np.where(self._cells(Classes()), spared, 1))
        for event in self._due(step):
            cells = self._cells(event)
            if isinstance(event, Releases):
                shares = np.broadcast_to(cells / cells.sum(), alive.shape)
                added = rounded(event.number * shares.reshape(len(alive), 1, -1), rng)
                alive = alive + added.reshape(alive.shape)
            elif isinstance(event, Removals) and event.number is not None:
                alive = alive - taken(event.number, alive * cells, rng)
            elif isinstance(event, Removals):
                alive = alive - rng.binomial(alive, cells * float(event.rate or 0))
        return alive
