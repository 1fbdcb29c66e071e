"""What drove realised growth: a transient life table response experiment (Koons et al. 2016, 2017).

For the variance of growth, a year's growth is taken as linear in its rates and age structure, about
their means over the years. Each source's part of that line gives its contribution, and the
remainder is the error. The same line splits the change in arithmetic mean growth, which is our
adaptation. ``log_growth`` has their split of the change in mean log growth.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.posterior.likelihood import StateSpace

from .forecast.futures import TAILS
from .growth_rates import ALIVE, ALL, REMAINDER, TOTAL, ClosedYear, Parts, Rates, summed_over
from .log_growth import log_change

LOG_CHANGE = "log change"
_FEWEST_YEARS = 4
_NUMBERS = 200_000  # of drawn rates
Span = tuple[int, int]


def linear_parts(year: ClosedYear, shares: np.ndarray, rates: Rates) -> Parts:
    """(draws, areas, years), from each class's ``shares`` of the animals."""
    means = {name: part.mean(axis=2, keepdims=True) for name, part in rates.items()}
    structure = shares.mean(axis=2, keepdims=True)
    slopes = year.slopes(structure, means)[1]
    terms = {name: slopes[name] * (rates[name] - means[name]) for name in rates}
    parts = {source: summed_over(cells, terms[name]) for source, name, cells in year.sources(rates)}
    if np.ptp(shares, axis=2).max() > 1e-12:
        parts["age structure"] = summed_over(np.ones(1), slopes[ALIVE] * (shares - structure))
    return parts


def _parts(
    data: StateSpace, year: ClosedYear, path: Trajectory, years: np.ndarray
) -> tuple[Parts, np.ndarray]:
    """With the realised growth as their total; and the sizes at the start of each year."""
    sizes = path.total[..., years]
    expected, realised = path.projected[..., years] / sizes, path.total[..., years + 1] / sizes
    shares, rates = path.alive[:, :, years] / sizes[..., None, None], year.rates(path, years)
    parts = linear_parts(year, shares, rates)
    if data.settings.movement:
        parts["movement"] = expected - year.after(shares, rates).sum(axis=CLASS_AXES)
    if data.model.parameters.shocks[-1]:
        parts["demographic stochasticity"] = realised - expected
    return parts | {TOTAL: realised}, sizes


def _with_all_areas(parts: Parts, sizes: np.ndarray) -> Parts:
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    usual, realised = shares.mean(axis=2, keepdims=True), parts.pop(TOTAL)
    pooled = {name: (part * usual).sum(axis=1) for name, part in parts.items()}
    moved = parts.get("movement", 0)
    if "movement" in parts:  # by each year's part shares, so that moves between areas cancel
        pooled["movement"] = (shares * moved).sum(axis=1)
    shifts = (shares - usual) * (realised - moved).mean(axis=2, keepdims=True)
    pooled |= {"shifts among areas": shifts.sum(axis=1), TOTAL: (shares * realised).sum(axis=1)}
    parts = parts | {"shifts among areas": 0 * realised, TOTAL: realised}
    return {name: np.concatenate([pooled[name][:, None], parts[name]], axis=1) for name in pooled}


def split(parts: Parts, earlier: np.ndarray, later: np.ndarray) -> dict[str, Parts]:
    """(draws, areas) each source's part of the variance, and of the change between two periods."""
    centred = {name: part - part.mean(axis=2, keepdims=True) for name, part in parts.items()}
    realised = centred.pop(TOTAL)
    line = sum(centred.values())
    variance = {name: (part * line).mean(axis=2) for name, part in centred.items()}
    contrast = later / later.sum() - earlier / earlier.sum()
    change = {name: part @ contrast for name, part in centred.items()}
    totals = {"variance": (variance, realised.var(axis=2)), "change": (change, realised @ contrast)}
    return {
        measure: part | {REMAINDER: total - sum(part.values()), TOTAL: total}
        for measure, (part, total) in totals.items()
    }


def usual_periods(known: np.ndarray, break_year: int) -> list[Span] | None:
    """The longest run of ``known`` years, parted at a break or midway."""
    years = max(np.split(known, np.flatnonzero(np.diff(known) > 1) + 1), key=len)
    if len(years) < _FEWEST_YEARS:
        return None
    turn = break_year if years[0] < break_year <= years[-1] else years[len(years) // 2]
    return [(years[0], turn - 1), (turn, years[-1])]


def check_periods(known: np.ndarray, periods: Sequence[Span]) -> None:
    if len(periods) != 2 or not periods[0][0] <= periods[0][1] < periods[1][0] <= periods[1][1]:
        raise InputError(
            "Give two periods in order, each by its first and last survival year, with no overlap."
        )
    for year in (y for first, last in periods for y in range(first, last + 1) if y not in known):
        raise InputError(
            f"The run has no estimate of every area's growth in {year}. Choose periods among the "
            "years that growth.csv fills."
        )


def contributions(
    data: StateSpace, vectors: np.ndarray, known: np.ndarray, periods: Sequence[Span]
) -> pd.DataFrame:
    """The variance is over all the ``known`` years."""
    parameters, steps, several = data.model.parameters, known - data.years[0], len(data.areas) > 1
    within = [(first <= known) & (known <= last) for first, last in periods]
    each = len(data.areas) * len(data.years) * len(data.ages)
    splits, year = [], ClosedYear.of(data)
    for some in np.array_split(vectors, min(len(vectors), 1 + len(vectors) * each // _NUMBERS)):
        path = data.density.trajectory(parameters.rows_of(some), parameters.sds_of(some))
        parts, sizes = _parts(data, year, path, steps)
        logs = log_change(year, path, [steps[own] for own in within])
        splits.append(
            split(_with_all_areas(parts, sizes) if several else parts, *within)
            | {LOG_CHANGE: {name: part[:, (not several) :] for name, part in logs.items()}}
        )
    spans = [f"{first} to {last}" for first, last in [(known[0], known[-1]), *periods]]
    tables = []
    for measure, sources in splits[0].items():
        years = spans[0] if measure == "variance" else f"{spans[2]} less {spans[1]}"
        for source in sources:
            draws = np.concatenate(
                [part[measure].get(source, 0 * part[measure][TOTAL]) for part in splits]
            )
            lower, upper = np.quantile(draws, TAILS, axis=0)
            labels = {"area": [ALL] * several + list(data.areas), "measure": measure}
            values = {"estimate": draws.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(pd.DataFrame(labels | {"years": years, "source": source} | values))
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
