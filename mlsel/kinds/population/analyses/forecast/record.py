"""How well the model forecasts each count from the earlier counts alone, beside "no change".

The log counts are taken as linear in the random effects, about the fit, so one Cholesky factor
gives every forecast. The SDs, the age curve and any slope on density stay at their fitted values.
The level of survival must be learned as the counts come, and no fitted change in time is foreseen.
"""

import numpy as np
import pandas as pd

from mlsel.kinds.population.model.parameters import SHOCK, YEAR, autoregressive_root
from mlsel.kinds.population.model.rates import Role
from mlsel.kinds.population.posterior.coordinates import typical
from mlsel.kinds.population.posterior.guides import GuidedShocks
from mlsel.kinds.population.posterior.likelihood import StateSpace

_STEP = 1e-6
_LEVEL_SD, _WIDEST_SD = 1.0, 3.0  # before any count: of survival's level, and of a free parameter
_FEWEST_CHANGES = 4  # of a series, by which to judge the next
_CELLS_AT_ONCE = 500_000


def _linear(data: StateSpace, about: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log counts, and their slopes (row, counts) with a value stepped in all areas at once."""
    model, guides, width = data.model, data.density.guides.none(), about.shape[1]
    assert model.counts
    moved = about + _STEP * np.eye(1 + width, width, -1)[:, None]
    cells = len(moved) * len(data.areas) * len(data.years) * len(data.ages)
    logs = np.vstack(
        [
            model.counts.predict(
                model.counts.expected(
                    model.observable(some, sds, GuidedShocks(model, guides, some, sds))
                )
            )
            for some in np.array_split(moved, min(len(moved), 1 + cells // _CELLS_AT_ONCE))
        ]
    )
    return logs[0], (logs[1:] - logs[0]) / _STEP


def _before_any_count(data: StateSpace, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log counts' mean and covariance."""
    model, parameters, counts = data.model, data.model.parameters, data.model.counts
    assert counts
    middle, at = typical(parameters, vectors), parameters.at
    sds = parameters.sds_of(middle)
    about = data.density.guides.unguided(model, parameters.rows_of(middle), sds)
    logs, slopes = _linear(data, about, sds)

    mean, sd = about.copy(), np.tile(parameters.prior_sd(sds), (len(about), 1))
    mean[:, parameters.formula.stop :] *= sd[:, parameters.formula.stop :] > _WIDEST_SD
    mean[:, at[SHOCK]][:, 1:], sd[:, at[SHOCK]] = 0, parameters.shocks
    for formula in (own for rate in model.rates.values() for own in rate.formulas):
        for places in (own.places for own in formula.terms_at(at) if own.role is Role.YEARLY):
            mean[:, places] = about[:, places].mean(axis=1, keepdims=True)
            sd[:, places] = about[:, places].std(axis=1, keepdims=True)
    roots = slopes.T * sd.clip(max=_WIDEST_SD)[counts.areas]
    year_sd = np.sqrt(np.mean(parameters.year_sds_of(vectors) ** 2)) + np.zeros(parameters.years)
    years = autoregressive_root(parameters.correlation_of(middle), year_sd)
    roots[:, at[YEAR]] = slopes[at[YEAR]].T @ years
    level = slopes[model.survival_formula.intercepts].sum(axis=0) * _LEVEL_SD
    shared, own = np.hsplit(np.column_stack([roots, level]), [parameters.own.start])
    covariance = shared @ shared.T
    for rows in (np.flatnonzero(counts.areas == area) for area in range(parameters.areas)):
        covariance[np.ix_(rows, rows)] += own[rows] @ own[rows].T
    path = data.density.trajectory(parameters.rows_of(middle), sds)
    named = dict(zip(parameters.sds, sds, strict=True))
    covariance[np.diag_indices(len(logs))] += counts.log_variance(path, named)
    return logs + ((mean - about)[counts.areas] * slopes.T).sum(axis=1), covariance


def normal_score(miss: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of a normal forecast. Lower is better."""
    from scipy.special import ndtr

    z = miss / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(sd * (z * (2 * ndtr(z) - 1) + 2 * density - np.pi**-0.5))


def record(data: StateSpace, vectors: np.ndarray) -> pd.DataFrame:
    """The rival is a random walk of the log count, with the variance of its earlier changes."""
    from scipy.linalg import solve_triangular

    counts, (mean, covariance) = data.model.counts, _before_any_count(data, vectors)
    assert counts
    order = np.argsort(counts.exact_times, kind="stable")
    lower = np.linalg.cholesky(covariance[np.ix_(order, order)])
    logs, years = pd.Series(counts.transformed[order]), np.floor(counts.exact_times[order] + 0.5)
    unknown = lower * (years[:, None] == years)  # the same year's other counts give no help
    miss = unknown @ solve_triangular(lower, logs - mean[order], lower=True)
    rows = pd.DataFrame(
        {
            "area": np.array(data.areas, dtype=object)[counts.areas[order]],
            "measure": np.array(counts.names, dtype=object)[counts.measure[order]],
            "year": data.years[0] + counts.times[order],
            "observed": counts.observed[order],
        }
    )
    series = [rows["area"], rows["measure"]]
    change, gap = logs.groupby(series).diff(), rows["year"].groupby(series).diff()
    squares, earlier = change**2 / gap, logs.groupby(series).cumcount() - 1
    variance = gap * (squares.groupby(series).cumsum() - squares) / earlier.clip(lower=1)
    rows = rows.assign(
        forecast=np.exp(np.minimum(logs - miss, 100)),
        score=normal_score(miss, np.linalg.norm(unknown, axis=1)),
        no_change_score=normal_score(change.to_numpy(), np.sqrt(variance.to_numpy() + 1e-6)),
    )
    return rows[(earlier >= _FEWEST_CHANGES) & (gap > 0)].reset_index(drop=True)
