"""The sampler's coordinates for the first sizes and the demographic shocks.

It moves neither log N nor its standardised shock. The first makes a thin ridge where the animals
are many, and the second where the counts are precise. It moves the shock as standardised given that
census's count, which has the right scale in both cases. The posterior stays as it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlsel.distributions import TINY, Number
from mlsel.kinds.population.assemble.model import Model
from mlsel.kinds.population.model.chance import Census, Shocks
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.parameters import SHOCK
from mlsel.kinds.population.sources.series import INDEPENDENTS, PART, TOTAL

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
        census = np.floor(counts.exact_times).astype(np.int64)
        day, removals = counts.exact_times - census, model.removals
        logs = counts.transformed - np.log(counts.detection[counts.times, counts.measure])
        # A count between two censuses is taken back, roughly, to the one before it.
        logs = logs - day * np.log1p(-model.usual_mortality)
        if removals and (later := (day > 0) & (counts.doubt[counts.measure] == 0)).any():
            taken = removals.numbers.sum(axis=2)[counts.areas[later], census[later]]
            logs[later] = np.log(np.exp(logs[later]) + taken * counts.shares[counts.measure[later]])
        # Later ones take the place of earlier.
        for kind in (PART, INDEPENDENTS, TOTAL):
            for measure in np.flatnonzero(counts.kinds == kind):
                rows = np.flatnonzero((counts.measure == measure) & (counts.observed > 0))
                place = counts.areas[rows], census[rows]
                guides.count[place], guides.measure[place] = rows, measure
                guides.target[place], guides.exists[place] = logs[rows], True

        # Taking a fixed number magnifies a relative error by 1 / (1 - the share taken). Leaning
        # towards the count by as much keeps late censuses from hanging on the earliest effects.
        sizes = guides.target - np.log(counts.shares[guides.measure])
        for area, removed in enumerate(
            removals.numbers.sum(axis=2) if removals and removals.magnifies else ()
        ):
            if len(censuses := np.flatnonzero(guides.exists[area])) > 1:
                yearly = np.exp(np.interp(range(len(removed)), censuses, sizes[area, censuses]))
                growth = np.append(0, -np.log1p(-np.minimum(removed / yearly, 0.8)).cumsum())
                since = np.diff(growth[censuses])
                guides.damping[area, censuses[1:]] = np.expm1(np.minimum(2 * since, 5))
        return guides

    def none(self) -> "Guides":
        return replace(self, exists=self.exists & False)

    def unguided(self, model: Model, rows: np.ndarray, sds: np.ndarray) -> np.ndarray:
        """The rows that give the same path with no guides, whose shocks are standard normal."""
        shocks, rows = GuidedShocks(model, self, rows, sds), rows.copy()
        model.observable(rows, sds, shocks)
        for places, standard in shocks.taken:
            rows[..., model.parameters.at[SHOCK]][..., places] = standard
        return rows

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
        self.groups, self.log_density = model.shocked_apart, np.zeros(())
        self.taken: list[tuple[slice, np.ndarray]] = []
        if counts := model.counts:
            detection = counts.log_detection(rows[..., model.parameters.at[counts.name]])
            areas = np.arange(model.parameters.areas)[:, None]
            self.target = guides.target - detection[..., areas, guides.measure]

    def first(self, shares: Census) -> Census:
        usual, variance = shares.times(self.model.sizes), np.array([SIZE_SD**2])
        shock = self._steered(0, slice(0, 1), usual, variance)[..., 0]
        return usual.times(np.exp(np.clip(shock, -100.0, 100.0)))

    def shock(self, number: int, projected: Census, log_variance: np.ndarray) -> np.ndarray:
        count = len(self.groups)
        places = slice(1 + (number - 1) * count, 1 + number * count)
        return self._steered(number, places, projected, log_variance)

    def _counted(
        self, census: Census, measure: np.ndarray, groups: int
    ) -> tuple[np.ndarray, Number]:
        """The animals that each area's guide counts, and each group's share of them."""
        if not (counts := self.model.counts):
            return census.total, 1.0
        kind, covered = counts.kinds[measure], census.alive * counts.covers[measure]
        counted = np.where(kind == PART, covered.sum(axis=CLASS_AXES), census.total)
        counted = np.clip(counted - (kind == INDEPENDENTS) * census.pups, TINY, 1 / TINY)
        return counted, (self.by_group(covered) + TINY) / counted[..., None] if groups > 1 else 1.0

    def _steered(
        self, number: int, places: slice, projected: Census, log_variance: np.ndarray
    ) -> np.ndarray:
        """The coordinates are standard normal if the count's shock is observed to be ``gap``."""
        guides, standard = self.guides, self.coordinates[..., places]
        if not self.model.parameters.shocks[places.start]:
            return 0 * standard
        sd, log_kept = np.sqrt(log_variance), np.zeros(())
        if guides.exists[:, number].any():
            counted, shares = self._counted(
                projected, guides.measure[:, number], standard.shape[-1]
            )
            gap, slopes = self.target[..., number] - np.log(counted), sd * shares
            variance = (slopes * slopes).sum(axis=-1) + TINY
            pull = variance * self.precision[..., number] + guides.damping[:, number]
            kept, along = 1 / (1 + pull), (slopes * standard).sum(axis=-1)
            moved = (pull * kept * gap + (np.sqrt(kept) - 1) * along) / variance
            standard, log_kept = standard + slopes * moved[..., None], np.log(kept).sum(axis=-1)
        self.taken.append((places, standard))
        squares = (standard * standard).sum(axis=(-2, -1))
        self.log_density = self.log_density + (log_kept - squares) / 2
        return sd * standard
