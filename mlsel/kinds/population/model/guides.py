"""Which count guides each census's shock. ``shocks`` says what that is for."""

import numpy as np

from mlsel.kinds.population.sources.counts import INDEPENDENTS, TOTAL, Counts
from mlsel.kinds.population.sources.source import Slots

from .arrays import NONE, Guides

SIZE_SD = 10.0  # the prior SD of the log of a first census, about the area's mean count


def unguided(years: int, log_size: np.ndarray, size_sd: float, demographic: bool) -> Guides:
    none = np.zeros((years + 1, len(log_size)))
    return Guides(
        target=none.copy(),
        variance=none + np.inf,
        sd=np.full(none.shape, NONE),
        without_pups=none.copy(),
        part=np.full(none.shape, NONE),
        detection=np.full(none.shape, NONE),
        parts=np.zeros((0, 0)),
        damping=none.copy(),
        log_size=log_size * 1.0,
        size_sd=size_sd,
        demographic=demographic,
    )


def guides_of(
    counts: Counts, slots: Slots, log_size: np.ndarray, removed: np.ndarray, demographic: bool
) -> Guides:
    """``removed`` is (areas, T)."""
    guides = unguided(slots.years, log_size, SIZE_SD, demographic)._replace(parts=counts.parts)
    sizes = guides.target.copy()
    seen, sds = counts.counts[counts.cells], counts.sd_slots(slots)
    # Later ones take the place of earlier.
    for measure in (*range(TOTAL + 1, len(counts.names)), INDEPENDENTS, TOTAL):
        rows = (counts.measure == measure) & (seen > 0)
        place = counts.times[rows], counts.areas[rows]
        guides.target[place] = counts.observed[rows] - np.log(counts.detection[place[0], measure])
        sizes[place] = guides.target[place] - np.log(counts.shares[measure])
        variance = counts.given / counts.precision + counts.small / (seen + 0.5)
        guides.variance[place], guides.sd[place] = variance[rows], sds[rows]
        guides.without_pups[place] = measure == INDEPENDENTS
        guides.part[place] = max(measure - TOTAL - 1, NONE)
        guides.detection[place] = counts.effects(slots)[measure]
    # Taking a fixed number magnifies a relative error by 1 / (1 - the share taken). Leaning
    # towards the count by as much keeps late censuses from hanging on the earliest effects.
    for area, counted in enumerate(np.isfinite(guides.variance).T):
        if len(censuses := np.flatnonzero(counted)) > 1:
            yearly = np.exp(np.interp(range(slots.years), censuses, sizes[censuses, area]))
            growth = np.append(0, -np.log1p(-np.minimum(removed[area] / yearly, 0.8)).cumsum())
            guides.damping[censuses[1:], area] = np.expm1(
                np.minimum(2 * np.diff(growth[censuses]), 5)
            )
    return guides
