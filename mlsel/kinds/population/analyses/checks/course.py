"""Whether the fitted population could have taken the course that was seen."""

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.paper.likelihood import CarcassCount
from mlsel.kinds.population.sources.growth import Growth
from mlsel.report.checks import CLEAR, Check

_GONE = 1e-3  # of its first size, where no count gives a number of animals
_LEAST_ERROR = 0.05  # of a log count
_LARGE_MISS = 0.02  # of a growth rate
_LITTLE_ROOM = 0.15  # of the usual gap between growth and the most that the births allow


def persistence(data: CarcassCount, path: Trajectory) -> Check:
    name, total = "The population persists", path.over_draws(path.total).sum(axis=0)
    if not data.fixed_years.any():
        return Check.skipped(name, "Nothing fixes the level of survival.")
    floor = 1.0 if data.counts and data.scaled else _GONE * total[0]
    if data.counts:
        counted = np.nansum(data.counts.counts, axis=(0, 2))[data.counts.censused.any(axis=0)]
        if counted[-1] <= 0:
            return Check.skipped(name, "The last census found no animal.")
    return Check.judged(
        name,
        not (total >= floor).all(),
        f"At its lowest, it is {total.min() / total[0]:.0%} of its first size.",
        f"The fitted population dies out by {data.years[0] + int(np.argmin(total >= floor))}. "
        "A time term may be free in years that no count covers.",
        fatal=True,
    )


def against_growth(growth: Growth, path: Trajectory) -> Check:
    fitted = float(np.ravel(path.over_draws(path.growth))[0])
    said = (
        f"The fitted growth is {fitted:.3f}, and the outside estimate {growth.estimate:g} (SE "
        f"{growth.se:g})."
    )
    return Check.judged(
        "Growth against the outside estimate",
        abs(fitted - growth.estimate) > max(CLEAR * growth.se, _LARGE_MISS),
        said,
        said,
        fatal=True,
    )


def within_reach(data: CarcassCount) -> Check:
    """Whether counts rose faster than the given births allow, were no animal to die young."""
    assert data.counts
    name, counts = "The births can give the counts' rise", data.counts
    if data.settings.movement or data.settings.fecundity:
        return Check.skipped(name, "Movement or changing births can give any rise.")
    ceiling = data.most_growth(data.rough_births if data.settings.births else 1.0)
    rises = []
    for area, measure in np.ndindex(len(data.areas), len(counts.names)):
        own = (counts.counts / counts.detection)[area, :, measure]
        if not counts.whole[measure] or len(years := np.flatnonzero(own > 0)) < 2:
            continue
        logs, given = (
            np.log(own[years]),
            (counts.se / counts.counts.clip(0.5))[area, years, measure],
        )
        # Second differences leave out the trend; their median leaves out a turn in it.
        scatter = np.median(np.abs(np.diff(logs, 2))) / 1.65 if len(years) > 6 else 0.3
        variance = (
            np.where(np.isnan(given), max(scatter, _LEAST_ERROR), given) ** 2 + 1 / own[years]
        )
        first, last = np.triu_indices(len(years), 1)
        excess = logs[last] - logs[first] - np.log(ceiling) * (years[last] - years[first])
        z = excess / np.sqrt(variance[first] + variance[last])
        rises.append((z.max(), area, measure, years[first[z.argmax()]], years[last[z.argmax()]]))
    if not rises:
        return Check.skipped(name, "No area has two counts above 0 of all its classes.")
    z, area, measure, start, end = max(rises)
    low, high = counts.counts[area, [start, end], measure]
    most = f"With no deaths, the births in [reproduction] give a growth rate of {ceiling:.3f}"
    return Check.judged(
        name,
        z > CLEAR + 1,  # the steepest of many rises
        f"{most}, and no count rose clearly faster.",
        f"{most}, but the count{f' in area {data.areas[area]}' * (len(data.areas) > 1)} rose from "
        f"{low:,.10g} in {data.years[0] + start} to {high:,.10g} in {data.years[0] + end}. The "
        "births are too low, or animals moved in, or a count is wrong.",
    )


def near_the_ceiling(data: CarcassCount, growth: pd.DataFrame, births: float) -> list[str]:
    """A caution where a rise is met by next to no deaths, as one by immigration would be."""
    room = data.most_growth(births) - growth["estimate"]
    closed = data.counts and not (data.settings.movement or data.settings.fecundity)
    if not closed or room.isna().all() or room.min() >= _LITTLE_ROOM * room.median():
        return []
    row = growth.loc[room.idxmin()]
    where = f" area {row['area']} in" * (len(data.areas) > 1)
    return [
        f"In{where} {row['year']}, the fit has almost no deaths, so as to grow at "
        f"{row['estimate']:.3f}. If animals moved in, or the births in [reproduction] are too low, "
        "then that survival is too high, and a change from it is false."
    ]
