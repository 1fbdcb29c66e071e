"""Survivors that move to a neighbouring area, and immigrants. Both breed where they arrive."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mlsel.compiled.functions import logistic
from mlsel.formulas.links import logit

from .chance import Flow, Flows, Inflow
from .processes import Process, Year
from .rates import exponential

MOVEMENT, IMMIGRATION = "movement", "immigration"


def sent(routes: np.ndarray, animals: np.ndarray) -> np.ndarray:
    return (routes.T * 1.0 @ animals.reshape(*animals.shape[:-2], -1)).reshape(animals.shape)


@dataclass(frozen=True)
class Movement(Process):
    neighbours: np.ndarray  # (areas, areas)
    relative: np.ndarray  # (2, A)
    most: float  # of the rate, at which none would stay in some area; 0 if none moves between areas
    median: float  # the rate with an effect of 0
    immigration: float  # for each resident, with effects of 0
    immigrants: np.ndarray  # (2, A) their shares
    table: str = MOVEMENT  # that holds its rates

    @property
    def rates(self) -> tuple[str, ...]:  # type: ignore[override]
        return (MOVEMENT,) * bool(self.most) + (IMMIGRATION,)

    def shares(self, rate: np.ndarray) -> np.ndarray:
        """(..., areas, T, to, 2, A) of the survivors, from its rate by year."""
        share, routes = (
            (rate * self.relative)[..., None, :, :],
            self.neighbours[:, None, :, None, None],
        )
        staying = np.eye(len(routes))[:, None, :, None, None]
        return staying + share * (routes - staying * routes.sum(axis=2, keepdims=True))

    @property
    def quantities(self) -> dict[str, str]:
        """The rates that it has, by their names in movement.csv."""
        sizes = {("rate", MOVEMENT): self.most, ("immigration", IMMIGRATION): self.immigration}
        return dict(names for names, size in sizes.items() if size)

    def _logit(self, rate: float) -> float:
        return float(logit(np.clip(rate / self.most, 1e-12, 1 - 1e-12))) if self.most else 0.0

    def leaving(self, predictor: np.ndarray) -> np.ndarray:
        """The share that goes to each neighbour."""
        return self.most * logistic(self._logit(self.median) + predictor)

    def arriving(self, predictor: np.ndarray) -> np.ndarray:
        return self.immigration * exponential(predictor)

    def effects(self, rate: float | None, immigration: float | None) -> dict[str, float]:
        """Those that give these rates. None leaves one at its prior's median."""
        effects = {}
        if rate is not None and self.most:
            effects[MOVEMENT] = self._logit(rate) - self._logit(self.median)
        if immigration is not None and self.immigration:
            effects[IMMIGRATION] = float(np.log(immigration / self.immigration + 1e-12))
        return effects

    @cached_property
    def _routes(self) -> list[np.ndarray]:
        """From each area to its first neighbour, from each to its second, and so on."""
        turn = self.neighbours.cumsum(axis=1) * self.neighbours
        return [turn == number for number in range(1, 1 + turn.max() * bool(self.most))]

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        flows = Flows()
        if self._routes:
            share = year.rates[MOVEMENT] * self.relative
            moves = [
                Flow(share * routes.sum(axis=1)[:, None, None], partial(sent, routes))
                for routes in self._routes
            ]
            flows = Flows([*moves, Flow(1 - share * self.neighbours.sum(axis=1)[:, None, None])])
        if not self.immigration:
            return flows
        arriving = year.rates[IMMIGRATION] * year.start.total[..., None, None]
        return flows._replace(inflow=Inflow(arriving * self.immigrants))
