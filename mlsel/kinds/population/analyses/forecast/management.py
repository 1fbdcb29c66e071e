"""A scenario's events, as they act on whole animals in a stochastic forecast."""

from dataclasses import dataclass, replace

import numpy as np

from mlsel.compiled.inversion import Inverted
from mlsel.errors import InputError, located, quoted, suggestion
from mlsel.kinds.population.model.chance import rounded
from mlsel.kinds.population.model.formulas import CAUSES
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Year
from mlsel.kinds.population.posterior.likelihood import StateSpace
from mlsel.tables.grid import label_key

from .futures import Management, YearRates, taken
from .keys import Cause, Classes, Dated, Releases, Removals
from .scenarios import Regime


def _position(kind: str, name: str, known: list[str]) -> int:
    if label_key(name) not in (keys := list(map(label_key, known))):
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
    def needs(self) -> tuple[str, ...]:  # type: ignore[override]
        return (CAUSES,) * any(isinstance(event, Cause) for event, _ in self.regime.actions)

    def taking(self, number: int, whom: Classes) -> "Managed":
        quota = Removals(number=number, **dict(whom)), "[risk] take"
        return replace(self, regime=replace(self.regime, actions=[*self.regime.actions, quota]))

    def _cause(self, event: Cause) -> int:
        if not (causes := self.data.causes):
            raise InputError("the run has no [causes]. Change survival with `rates`.")
        return _position("natural cause", event.name, list(causes.names))

    def _cells(self, event: Classes) -> np.ndarray:
        """(areas, 2, A)"""
        areas = self.areas
        if name := getattr(event, "area", None):
            areas = [areas[_position("area", name, [self.data.areas[area] for area in areas])]]
        cells = self.regime.baseline.cells(event) & self.data.frame.classes.held
        if not cells.any():
            raise InputError("no animal of these ages is in this state. Change one of them.")
        cells[len(self.data.sexes) :] = False
        if not cells.any():
            raise InputError("the population is of females only. Remove `sex`.")
        return np.isin(range(len(self.data.areas)), areas)[:, None, None] & cells

    def _due(self, step: int) -> list[Dated]:
        year = self.first_year + step
        events = (event for event, _ in self.regime.actions)
        return [e for e in events if not e.years or e.years[0] <= year <= e.years[1]]

    def rates(self, step: int, alive: np.ndarray, rates: YearRates) -> YearRates:
        regime, areas = self.regime, self.areas
        if not (regime.dated or regime.densities or self.needs):
            return rates
        survival, births, hazard = rates[SURVIVAL].copy(), rates[FECUNDITY].copy(), 1.0
        if causes := [event for event in self._due(step) if isinstance(event, Cause)]:
            for name in dict.fromkeys(map(self._cause, causes)):
                events = (event for event in causes if self._cause(event) == name)
                change = np.prod(
                    [np.where(self._cells(e), e.multiply_hazard, 1) for e in events], 0
                )
                hazard = hazard + (change - 1) * rates[CAUSES][:, :, name]
            survival **= np.maximum(hazard, 0)
        managed = survival[:, areas], births[:, areas]
        survival[:, areas], births[:, areas] = regime.rates(
            self.first_year + step, alive[:, areas].sum(axis=(1, 2, 3)), managed
        )
        return {**rates, SURVIVAL: survival, FECUNDITY: births}

    def present(self, year: Year, rng: Inverted) -> np.ndarray:
        step, alive = year.number, year.start.alive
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
