"""A peel's forecast of the counts that it did not see."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mlsel.distributions import TINY
from mlsel.inference.sampling import Sampled
from mlsel.kinds.population.model.harvest import Removals
from mlsel.kinds.population.model.processes import SURVIVAL
from mlsel.kinds.population.model.projection import Step, Trajectory
from mlsel.kinds.population.model.seasons import TIMING
from mlsel.kinds.population.posterior.likelihood import StateSpace

from .forecast.covariates import by_area
from .forecast.futures import TAILS, Futures, Management

_FUTURES = 2000


@dataclass(frozen=True)
class _AsRecorded(Management):
    """The later removals, taken by the peel's fitted selectivity."""

    hunts: Removals | None
    needs: tuple[str, ...]


def _expected(whole: StateSpace, futures: Futures, rows: np.ndarray) -> np.ndarray:
    """(futures, counts) of the whole study's; 0 but for these rows."""
    counts, seen, first = whole.counts, futures.data.counts, len(futures.data.years)
    assert counts and seen
    area, census, measure = counts.cells
    series = pd.Index(seen.names).get_indexer(pd.Index(counts.names))[measure]
    model, expected, removals = (
        futures.data.model,
        np.zeros((len(futures), len(area))),
        whole.model.removals,
    )
    removals = removals and removals.as_recorded(first)
    management = _AsRecorded(removals, (TIMING,) * bool(model.calendar.seasons))
    years, steps = len(whole.years) - first, list[Step]()
    for now in futures.censuses(years, management):
        steps = [*steps, now.lived] if now.lived else []
        if now.step == years:
            names = (SURVIVAL, *management.needs)
            rates = {k: np.stack([step.year.rates[k] for step in steps], axis=2) for k in names}
            fitted = model.fitted(model.parameters.rows_of(futures.vectors[now.futures]))
            path = Trajectory.through(
                model.life, steps, rates=rates, fitted=fitted, calendar=whole.model.calendar
            )
            expected[now.futures, rows] = seen.seen(
                path, area[rows], counts.exact_times[rows] - first, series[rows]
            )
    # An index has its own unit in each study.
    given = counts.detection[census, measure] / counts.detection[0, measure]
    return np.asarray(expected * given * seen.detection[0, series])


def drawn_counts(whole: StateSpace, futures: Futures) -> tuple[pd.DataFrame, np.ndarray]:
    """The later counts, and (futures, those) as they were forecast.

    That is with the covariates and removals as they were, and with each count's own error.
    """
    peel, counts = futures.data, whole.counts
    assert peel.counts and counts
    first = len(peel.years)
    later = {name: own[:, first:] for name, own in by_area(whole, whole.covariates).items()}
    futures = replace(futures, given=replace(futures.given, covariates=later))
    sds = peel.model.named(peel.model.parameters.sds_of(futures.vectors))
    names, known = np.array(counts.names)[counts.measure], ~np.isnan(counts.variance(sds))
    rows = (
        (counts.exact_times > first) & np.isin(names, peel.counts.names) & np.atleast_2d(known)[0]
    )
    errors = dict.fromkeys(counts.sd_names, 1.0) | sds  # for series that are then left out
    drawn = counts.about(_expected(whole, futures, rows) + TINY, errors).draw(
        np.random.default_rng(1)
    )
    labels = {
        "area": np.array(whole.areas, dtype=object)[counts.areas[rows]],
        "measure": names[rows].astype(object),
        "year": whole.years[0] + counts.times[rows],
        "observed": counts.observed[rows],
    }
    return pd.DataFrame(labels), drawn[:, rows]


def hindcast(whole: StateSpace, sampled: Sampled) -> pd.DataFrame:
    counts, drawn = drawn_counts(whole, Futures.of(sampled, _FUTURES, 1))
    estimate, lower, upper = np.quantile(drawn, [0.5, *TAILS], axis=0)
    signs = np.sign(counts["observed"].to_numpy() - drawn)  # a tie counts as half
    return counts.assign(
        estimate=estimate, lower=lower, upper=upper, p_below=(1 + signs.mean(axis=0)) / 2
    )
