"""A peel's forecast of the counts that it did not see."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mlsel.compiled.inversion import Inverted
from mlsel.inference.sampling import Sampled
from mlsel.kinds.population.future_formulas import Assumptions
from mlsel.kinds.population.futures import TAILS, Futures, Management, taken
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.sources.counts import Counts
from mlsel.kinds.population.sources.removals import Removals
from mlsel.kinds.population.state_space import StateSpace
from mlsel.report.presenter import Plot

_FUTURES = 2000
_SEXES = np.array([[1, 0], [0, 1], [1, 1]])  # in the order of the removals' numbers


@dataclass(frozen=True)
class _AsRecorded(Management):
    """Each sex's removals, from its exposed ages in proportion to their numbers."""

    removals: Removals
    first: int

    def present(self, step: int, alive: np.ndarray, rng: Inverted) -> np.ndarray:
        numbers, present = self.removals.numbers[:, self.first + step], alive.copy()
        for area, sex in np.argwhere(numbers):
            eligible = present[:, area] * np.outer(_SEXES[sex], self.removals.exposed)
            present[:, area] -= taken(numbers[area, sex], eligible, rng)
        return present


def _expected(whole: StateSpace, futures: Futures, rows: np.ndarray) -> np.ndarray:
    """(futures, rows) of the whole study's counts."""
    counts, own, first = whole.counts, futures.data.counts, len(futures.data.years)
    assert counts and own
    area, census, measure = (places[rows] for places in counts.cells)
    series = np.array([own.names.index(counts.names[i]) for i in measure])
    model, found = futures.data.model, np.zeros((len(futures), len(area)))
    removals = _AsRecorded(whole.model.removals, first) if whole.model.removals else None
    for now in futures.censuses(len(whole.years) - first, removals):
        if (due := census == first + now.step).any():
            fitted = model.fitted(model.parameters.rows_of(futures.vectors[now.futures]))
            none = np.zeros(0)
            path = Trajectory(now.alive[:, :, None], now.pups[:, :, None], none, none, fitted)
            found[now.futures, due] = own.counted(path)[:, area[due], 0, series[due]]
    return np.asarray(found * counts.detection[census, measure])


def _variances(counts: Counts, futures: Futures) -> np.ndarray:
    """(futures, counts) of their errors on the log scale; NaN where the peel has none."""
    parameters = futures.data.model.parameters
    found, sds = (
        np.tile(1 / counts.precision, (len(futures), 1)),
        parameters.sds_of(futures.vectors),
    )
    for name, rows in counts.rows_by_sd.items():
        slot = parameters.sd_slot.get(name)
        found[:, rows] = np.nan if slot is None else sds[:, [slot]] ** 2
    return found


def hindcast(whole: StateSpace, sampled: Sampled) -> pd.DataFrame:
    """With the covariates and removals as they were, and with each count's own error."""
    peel, counts = sampled.ranking.pool[0].likelihood, whole.counts
    assert isinstance(peel, StateSpace) and peel.counts and counts
    first, covariates = len(peel.years), None
    if not whole.covariates.empty:
        covariates = whole.covariates[np.arange(len(whole.covariates)) % len(whole.years) >= first]
    given = Assumptions(first - 1, covariates=covariates)
    futures, rng = Futures.of(sampled, _FUTURES, 1, given), np.random.default_rng(1)
    variances, names = _variances(counts, futures), np.array(counts.names)[counts.measure]
    rows = (counts.times > first) & np.isin(names, peel.counts.names) & ~np.isnan(variances[0])
    mean, variance = _expected(whole, futures, rows), variances[:, rows]
    drawn = np.where(
        counts.small[rows],
        rng.poisson(np.minimum(mean * rng.gamma(1 / variance, variance), 1e15)),
        mean * rng.lognormal(0, np.sqrt(variance)),
    )
    estimate, lower, upper = np.quantile(drawn, [0.5, *TAILS], axis=0)
    return pd.DataFrame(
        {
            "area": np.array(whole.areas, dtype=object)[counts.areas[rows]],
            "measure": names[rows].astype(object),
            "year": whole.years[0] + counts.times[rows],
            "observed": counts.counts[counts.cells][rows],
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
        }
    )


def hindcast_plot(table: pd.DataFrame) -> Plot:
    from .figures.forecasts import hindcasts

    rows = table[table["peel"] == table["peel"].max()]
    held = rows["observed"].between(rows["lower"], rows["upper"])
    caption = (
        "The counts that the longest peel did not see, against its forecast of them. The 95% "
        f"bands, which include the error of counting, hold {held.sum()} of {len(held)}."
    )
    return Plot("hindcasts", caption, partial(hindcasts, rows))
