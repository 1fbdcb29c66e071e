"""Eqs. A.2 and A.3, and their adjoint. Animals are (m, T + 1, 2, 2, A): source or sink, then sex.

The appendix's formula for the immigrants is garbled. As its text says, they are as many as hold
the sink at its size. They are negative in a year when the sink has a surplus.

Its equations can take more of a class than there are. Here a class gives what is asked of it up
to 90% of its number, and then ever less until it is empty, which keeps the likelihood smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsel.kinds.population.model.chance import Census, Chance, Flows
from mlsel.kinds.population.model.life_cycle import LifeCycle
from mlsel.kinds.population.model.processes import SURVIVAL, Process, Year, closed_year
from mlsel.kinds.population.model.projection import census_of, project

from .models import SINK, SOURCE

_EASING = 0.1  # demands within this share of a whole class are eased
_INTO = np.array([-1.0, 1.0])[:, None, None]  # a move's sign in the source and in the sink


class Shortage(NamedTuple):
    """The slopes of each class's move, in a year when some class cannot give all that is asked."""

    by_wanted: np.ndarray  # (m, 2, A) in the number of immigrants wanted
    by_stayers: np.ndarray  # (m, 2, 2, A) in that class's number, in each population


class Flow(NamedTuple):
    alive: np.ndarray
    immigrants: np.ndarray  # (m, T)
    shortages: dict[int, Shortage]  # by year, from 0


@dataclass(frozen=True)
class _Migration(Process):
    settle: Callable[[int, np.ndarray], np.ndarray]

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows(known=self.settle(year.number, animals))


@dataclass(frozen=True)
class Dynamics:
    life: LifeCycle  # a birth pulse
    movers: np.ndarray  # (2, A) each class's share of the immigrants

    def project(self, start: np.ndarray, survival: np.ndarray) -> Flow:
        """From the first census (m, 2, 2, A), through survival (m, T, 2, 2, A)."""
        immigrants, shortages = np.empty(survival.shape[:2]), {}
        held = start[:, SINK].sum(axis=(1, 2), keepdims=True)

        def migrate(year: int, stayers: np.ndarray) -> np.ndarray:
            wanted = held - stayers[:, SINK].sum(axis=(1, 2), keepdims=True)
            moved = wanted * self.movers
            stock = np.where(wanted > 0, stayers[:, SOURCE], stayers[:, SINK])
            if (np.abs(moved) > (1 - _EASING) * stock).any():
                moved, shortages[year] = self._ration(moved, stock)
            immigrants[:, year] = moved.sum(axis=(1, 2))
            return stayers + moved[:, None] * _INTO

        def rates(year: int, _: Census) -> dict[str, np.ndarray]:
            return {SURVIVAL: survival[:, year]}

        processes, years = [*closed_year(self.life), _Migration(migrate)], range(survival.shape[1])
        later = [
            step.end.alive for step in project(processes, census_of(start), years, rates, Chance())
        ]
        return Flow(np.stack([start, *later], axis=1), immigrants, shortages)

    def _ration(self, asked: np.ndarray, stock: np.ndarray) -> tuple[np.ndarray, Shortage]:
        demand = np.minimum(np.abs(asked) / np.maximum(stock, 1e-200), 1 + _EASING)
        over = np.maximum(demand - (1 - _EASING), 0)
        taken, slope = np.minimum(demand - over**2 / (4 * _EASING), 1), 1 - over / (2 * _EASING)
        by_stock = taken - demand * slope
        by_stayers = np.stack([by_stock * (asked > 0), -by_stock * (asked < 0)], axis=1)
        moved = np.where(over > 0, np.sign(asked) * stock * taken, asked)
        return moved, Shortage(slope * self.movers, by_stayers)

    def slopes(
        self, flow: Flow, survival: np.ndarray, by_alive: np.ndarray, by_deaths: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A function's slopes in the start and in survival.

        From its slopes in both populations' animals (m, T + 1, 2, A) and deaths (m, T, 2, A).
        """
        by_survivors = np.repeat(-by_deaths[:, :, None], 2, axis=2)
        by_survivors[..., -1] *= self.life.open_last
        direct = by_alive[:, :-1, None] + by_deaths[:, :, None]
        later = np.repeat(by_alive[:, -1, None], 2, axis=1)
        by_held = np.zeros((len(survival), 1, 1))
        for year in reversed(range(survival.shape[1])):
            by_moved, shares = later[:, SINK] - later[:, SOURCE], self.movers
            if shortage := flow.shortages.get(year):
                shares = shortage.by_wanted
                later += by_moved[:, None] * shortage.by_stayers
            by_wanted = (by_moved * shares).sum(axis=(1, 2), keepdims=True)
            by_held += by_wanted
            later[:, SINK] -= by_wanted
            own = by_survivors[:, year]
            own[..., :-1] += later[..., 1:]
            own[..., -1] += later[..., -1] * self.life.open_last
            own[:, :, 0] += (later[:, :, 0, :1] + later[:, :, 1, :1]) * (self.life.late / 2)
            later = direct[:, year] + own * survival[:, year]
        later[:, SINK] += by_held
        return later, by_survivors * flow.alive[:, :-1]
