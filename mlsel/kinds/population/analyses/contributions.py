"""What drove realised growth: a transient life table response experiment (Koons et al. 2016, 2017).

A year's growth is taken as linear in its rates and age structure, about their means over the
years. Each source's part of that line gives its contribution, and the remainder is the error.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, closed_year
from mlsel.kinds.population.model.projection import expected_after
from mlsel.kinds.population.model.routes import TRANSITIONS
from mlsel.kinds.population.posterior.likelihood import StateSpace

from .forecast.futures import TAILS

ALL, TOTAL, REMAINDER = "all", "total", "remainder"
_STEP = 1e-6
_FEWEST_YEARS = 4
_NUMBERS = 400_000  # of drawn rates
Parts = dict[str, np.ndarray]  # by source, each (draws, areas, years)


def _growth(year: Sequence[Process], rates: Mapping[str, np.ndarray]) -> np.ndarray:
    natural = {SURVIVAL: rates["survival"], FECUNDITY: rates["births"]}
    natural |= {TRANSITIONS: np.exp(rates[TRANSITIONS])} if TRANSITIONS in rates else {}
    return expected_after(year, rates["shares"] * rates["spared"], natural).sum(axis=(-2, -1))


def linear_parts(
    year: Sequence[Process], rates: Mapping[str, np.ndarray], stages: Mapping[str, np.ndarray]
) -> Parts:
    """From shares, spared, survival, births and any log odds of transitions.

    Those are (draws, areas, years, ., A), and the stages are (A,).
    """
    means = {name: part.mean(axis=2, keepdims=True) for name, part in rates.items()}
    sources = {f"survival, {name}": ("survival", ages) for name, ages in stages.items()}
    whole = {"births": "births", "removals": "spared", TRANSITIONS: TRANSITIONS}
    whole["age structure"] = "shares"
    sources |= {source: (name, np.ones(1)) for source, name in whole.items() if name in rates}
    usual = _growth(year, means)
    return {
        source: (_growth(year, means | {name: means[name] + _STEP * change}) - usual) / _STEP
        for source, (name, ages) in sources.items()
        if np.abs(change := (rates[name] - means[name]) * ages).max() > 1e-12
    }


def _stages(data: StateSpace) -> dict[str, np.ndarray]:
    """Each age counts in the first stage that has it."""
    left, stages = np.ones(len(data.ages), dtype=bool), {}
    for name, ages in zip(data.stages, data.stage_ages.T, strict=True):
        stages[name], left = left & ages, left & ~ages
    rest = "other ages"
    while rest in stages:
        rest += " (in no stage)"
    return stages | {rest: left}


def _parts(data: StateSpace, vectors: np.ndarray, years: np.ndarray) -> tuple[Parts, np.ndarray]:
    """With the realised growth as their total; and the sizes at the start of each year."""
    parameters = data.model.parameters
    path = data.density.trajectory(parameters.rows_of(vectors), parameters.sds_of(vectors))
    sizes = path.total[..., years]
    expected, realised = path.projected[..., years] / sizes, path.total[..., years + 1] / sizes
    rates = {
        "shares": path.alive[:, :, years] / sizes[..., None, None],
        "spared": path.spared[:, :, years],
        "survival": path.rates[SURVIVAL][:, :, years],
        "births": path.rates[FECUNDITY][:, :, years],
    }
    year = closed_year(data.life)
    if changing := data.routes.get(TRANSITIONS):
        rates[TRANSITIONS] = np.log(path.rates[TRANSITIONS][:, :, years])
        year.insert(1, changing)
    parts = linear_parts(year, rates, _stages(data))
    if data.settings.movement:
        parts["movement"] = expected - _growth(year, rates)
    if parameters.shocks[-1]:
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


def split(parts: Parts, later: np.ndarray) -> dict[str, Parts]:
    """(draws, areas) each source's part of the variance, and of the change to the later years."""
    centred = {name: part - part.mean(axis=2, keepdims=True) for name, part in parts.items()}
    realised = centred.pop(TOTAL)
    line = sum(centred.values())
    variance = {name: (part * line).mean(axis=2) for name, part in centred.items()}
    contrast = later / later.sum() - ~later / (~later).sum()
    change = {name: part @ contrast for name, part in centred.items()}
    totals = {"variance": (variance, realised.var(axis=2)), "change": (change, realised @ contrast)}
    return {
        measure: part | {REMAINDER: total - sum(part.values()), TOTAL: total}
        for measure, (part, total) in totals.items()
    }


def contributions(
    data: StateSpace, vectors: np.ndarray, growth: pd.DataFrame, break_year: int
) -> pd.DataFrame | None:
    """Over the years whose ``growth`` is known everywhere. Periods part at a break, or midway."""
    known = growth["estimate"].notna().to_numpy().reshape(len(data.areas), -1).all(axis=0)
    if len(steps := np.flatnonzero(known)) < _FEWEST_YEARS:
        return None
    years, each = steps + data.years[0], growth.shape[0] * len(data.ages)
    within = years[0] < break_year <= years[-1]
    later = years >= (break_year if within else years[len(years) // 2])
    batches = np.array_split(vectors, min(len(vectors), 1 + len(vectors) * each // _NUMBERS))
    splits, several = [], len(data.areas) > 1
    for some in batches:
        parts, sizes = _parts(data, some, steps)
        splits.append(split(_with_all_areas(parts, sizes) if several else parts, later))
    spans = [f"{part[0]} to {part[-1]}" for part in (years, years[later], years[~later])]
    named, tables = {"variance": spans[0], "change": f"{spans[1]} less {spans[2]}"}, []
    for measure, sources in splits[0].items():
        for source in sources:
            draws = np.concatenate([part[measure][source] for part in splits])
            lower, upper = np.quantile(draws, TAILS, axis=0)
            labels = {"area": [ALL] * several + list(data.areas), "measure": measure}
            values = {"estimate": draws.mean(axis=0), "lower": lower, "upper": upper}
            tables.append(
                pd.DataFrame(labels | {"years": named[measure], "source": source} | values)
            )
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
