"""The sampler's coordinates for the first sizes and the demographic shocks.

It moves neither log N nor its standardised shock. The first makes a thin ridge where the animals
are many, and the second where the counts are precise. It moves the shock as standardised given that
census's count, which has the right scale in both cases. The posterior stays as it is.
"""

from dataclasses import dataclass

import numpy as np

from mlsel.distributions import TINY, Number
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.model.chance import Census, Shocks
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.parameters import SHOCK
from mlsel.kinds.population.sources.counts import INDEPENDENTS, TOTAL

SIZE_SD = 10.0  # the prior SD of the log of a first census, about the area's usual size


@dataclass(frozen=True)
class Guides:
    """For each area and census (areas, T + 1), the count towards which its shock leans."""

    count: np.ndarray  # its place among the counts, or 0 if there is none
    measure: np.ndarray
    exists: np.ndarray
    target: np.ndarray  # its log, but for any fitted detection
    damping: np.ndarray  # how far removals have magnified errors since the count before

    @classmethod
    def of(cls, model: Model) -> "Guides":
        shape, counts = (model.parameters.areas, model.parameters.years + 1), model.counts
        none = np.zeros(shape, dtype=int)
        guides = cls(none, none + TOTAL, none > 0, none * 0.0, none * 0.0)
        if not counts:
            return guides
        # Later ones take the place of earlier.
        for measure in (*range(TOTAL + 1, len(counts.names)), INDEPENDENTS, TOTAL):
            rows = np.flatnonzero((counts.measure == measure) & (counts.observed > 0))
            place = counts.areas[rows], counts.times[rows]
            guides.count[place], guides.measure[place], guides.exists[place] = rows, measure, True
            detection = counts.detection[counts.times[rows], measure]
            guides.target[place] = counts.transformed[rows] - np.log(detection)

        # Taking a fixed number magnifies a relative error by 1 / (1 - the share taken). Leaning
        # towards the count by as much keeps late censuses from hanging on the earliest effects.
        sizes = guides.target - np.log(counts.shares[guides.measure])
        for area, removed in enumerate(
            model.removals.numbers.sum(axis=2) if model.removals else ()
        ):
            if len(censuses := np.flatnonzero(guides.exists[area])) > 1:
                yearly = np.exp(np.interp(range(len(removed)), censuses, sizes[area, censuses]))
                growth = np.append(0, -np.log1p(-np.minimum(removed / yearly, 0.8)).cumsum())
                since = np.diff(growth[censuses])
                guides.damping[area, censuses[1:]] = np.expm1(np.minimum(2 * since, 5))
        return guides

    def precision(self, model: Model, sds: np.ndarray) -> np.ndarray:
        """(..., areas, T + 1) of each one's log."""
        if not (counts := model.counts):
            return self.exists * 0.0
        variance = counts.variance(model.named(sds)) + counts.small / (counts.observed + 0.5)
        return self.exists / variance[..., self.count]


class GuidedShocks(Shocks):
    """It sums the ``log_density`` of the coordinates as it takes them."""

    def __init__(self, model: Model, guides: Guides, rows: np.ndarray, sds: np.ndarray) -> None:
        self.model, self.guides, self.precision = model, guides, guides.precision(model, sds)
        self.coordinates, self.target = rows[..., model.parameters.at[SHOCK]], guides.target
        self.log_density: Number = 0.0
        if counts := model.counts:
            detection = counts.log_detection(rows[..., model.parameters.at[counts.name]])
            areas = np.arange(model.parameters.areas)[:, None]
            self.target = guides.target - detection[..., areas, guides.measure]

    def first(self, shares: Census) -> Census:
        return self.shocked(0, shares.times(self.model.sizes), np.array(SIZE_SD**2))

    def _counted(self, census: Census, measure: np.ndarray) -> np.ndarray:
        counted, counts = census.total - (measure == INDEPENDENTS) * census.pups, self.model.counts
        if counts and (of_part := measure > TOTAL).any():
            covered = counts.parts[(measure - TOTAL - 1) * of_part].reshape(len(measure), 2, -1)
            counted = np.where(of_part, (census.alive * covered).sum(axis=CLASS_AXES), counted)
        return np.clip(counted, TINY, 1 / TINY)

    def shocked(self, number: int, projected: Census, log_variance: np.ndarray) -> Census:
        """The coordinate is standard normal if the shock is also observed to be ``gap``."""
        guides, shock = self.guides, 0 * self.coordinates[..., number]
        if self.model.parameters.shocks[number]:
            gap = self.target[..., number] - np.log(
                self._counted(projected, guides.measure[:, number])
            )
            pull = log_variance * self.precision[..., number] + guides.damping[:, number]
            kept = 1 / (1 + pull)
            shock = pull * kept * gap + np.sqrt(log_variance * kept) * self.coordinates[..., number]
            density = np.log(kept) - shock**2 / log_variance
            self.log_density = self.log_density + density.sum(axis=-1) / 2
        return projected.times(np.exp(np.clip(shock, -100.0, 100.0)))
