"""Growth fades towards stability, as fast as each area's own past suggests.

Its yearly log growth is taken as noise about a mean that drifts about 0, as an AR(1) series. A
Kalman filter gives the evidence for each persistence and size of that drift. A future draws one
pair. The size shrinks a growth rate that is poorly known, and the persistence damps what is left,
as in the damped trend of Gardner and McKenzie (1985). A decline is shrunk but not damped: resources
end all growth, and nothing need end a decline. What the harvest explains of one is no matter of
chance, and is kept whole.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlsel.distributions import TINY
from mlsel.kinds.population.model.chance import Census, Chance
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.population import Population
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL
from mlsel.kinds.population.model.projection import project

# Each is equally likely beforehand.
_PERSISTENCE = np.array([0.3, 0.6, 0.8, 0.93, 1.0])
_DRIFT_SDS, _NOISE_SDS = np.geomspace(0.01, 0.16, 5), np.geomspace(0.01, 0.8, 16)
_SETTLING, _GAUGED = 2, 5  # years of a projection, before and in which its growth is measured
_PROBE, _MOST_LIFT, _LEAST_SLOPE = 0.25, 2.0, 0.01
Rates = Mapping[str, np.ndarray]


def evidence(totals: np.ndarray) -> np.ndarray:
    """(areas, persistences, SDs) their posterior, from totals (draws, areas, censuses)."""
    persistence, drift = _PERSISTENCE[:, None, None], _DRIFT_SDS[:, None] ** 2
    mean, variance, loglik = np.zeros(()), drift, np.zeros(())
    for growth in np.moveaxis(np.diff(np.log(totals + TINY)), -1, 0):
        miss, spread = growth[..., None, None, None] - mean, variance + _NOISE_SDS**2
        loglik = loglik - (np.log(spread) + miss**2 / spread) / 2
        mean = persistence * (mean + variance / spread * miss)
        variance = persistence**2 * (variance - variance**2 / spread - drift) + drift
    loglik = loglik + 0 * persistence
    weights = np.exp(loglik - loglik.max(axis=(2, 3, 4), keepdims=True)).sum(axis=4)
    return np.asarray((weights / weights.sum(axis=(2, 3), keepdims=True)).mean(axis=0))


def lifted(rates: Rates, lift: np.ndarray) -> Rates:
    """With births multiplied by exp(lift), and the natural hazard divided by it."""
    factor = np.exp(lift)[..., None, None]
    changed = {SURVIVAL: rates[SURVIVAL] ** (1 / factor), FECUNDITY: rates[FECUNDITY] * factor}
    return {**rates, **changed}


def steady_growth(
    model: Population, alive: np.ndarray, rates: Rates, spared: np.ndarray | float
) -> np.ndarray:
    """(3, futures, areas) the log growth, its slope by the lift, and the harvest's part in it."""
    natural = [process for process in model.processes if not isinstance(process, Removals)]

    def growth(rates: Rates, spared: np.ndarray | float = spared) -> np.ndarray:
        rates = {**rates, SURVIVAL: rates[SURVIVAL] * spared}
        first, years = Census(alive, alive.sum(axis=(2, 3)), alive[..., 0, 0]), _SETTLING + _GAUGED
        steps = project(natural, first, range(years), lambda *_: rates, Chance())
        totals = [step.end.total + TINY for step in steps]
        return np.asarray(np.log(totals[-1] / totals[_SETTLING - 1]) / _GAUGED)

    now = growth(rates)
    probe = np.where(now.mean(axis=1, keepdims=True) > 0, -_PROBE, _PROBE) + 0 * now
    slope = np.maximum((growth(lifted(rates, probe)) - now) / probe, _LEAST_SLOPE)
    return np.array([now, slope, now - growth(rates, 1.0) if model.removals else 0 * now])


@dataclass(frozen=True)
class Fading:
    """Each is (futures, areas)."""

    growth: np.ndarray  # were it held
    harvested: np.ndarray  # the decline that the harvest explains
    lift: np.ndarray  # that would end the rest; 0 in a model that density regulates
    kept: np.ndarray  # the share of it that is not shrunk away
    persistence: np.ndarray

    @classmethod
    def of(cls, steady: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """A future's areas share their random number, so that they fade alike if they can."""
        growth, slope, of_harvest = steady
        harvested = np.minimum(np.maximum(growth, of_harvest), 0)
        lift = np.clip((harvested - growth) / slope, -_MOST_LIFT, _MOST_LIFT)
        sums = weights.reshape(len(weights), -1).cumsum(axis=1)[:, :-1]
        chosen = (rng.random((len(growth), 1, 1)) > sums).sum(axis=2)
        persistence, size = np.unravel_index(chosen, weights.shape[1:])
        drift = _DRIFT_SDS[size] ** 2
        lasting = np.where(growth < 0, 1.0, _PERSISTENCE[persistence])
        return cls(growth, harvested, lift, drift / (drift + growth.var(axis=0)), lasting)

    def left(self, step: int, some: slice = slice(None)) -> np.ndarray:
        """The share of the growth that a year to come still has."""
        return np.asarray(self.kept[some] * self.persistence[some] ** (step + 1))

    def lift_in(self, step: int, some: slice) -> np.ndarray:
        return np.asarray(self.lift[some] * (1 - self.left(step, some)))
