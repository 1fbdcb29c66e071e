"""The Gaussian likelihood of counts (eqs. 6, 7), less its constant; variances are profiled out."""

import numpy as np

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, if_less, log
from mlsel.compiled.views import as_lanes

from .arrays import Censuses, Loaded, Work


@kernel
def load_counts(counts: Censuses, unit: np.ndarray, loaded: Loaded, lane: int) -> None:
    """Reduce a unit's counts to a weighted mean for each census, and the spread about it."""
    weight, mean = loaded.count_weight, loaded.count_mean
    observed, precision, scale = counts.observed, counts.precision, counts.scale
    units, censuses, _, _ = weight.shape
    for column in range(3):
        rest = 0.0
        for t in range(censuses):
            for u in range(units):
                weight[u, t, column, lane] = mean[u, t, column, lane] = 0.0
            if not counts.counted[t, column]:
                continue
            squares = products = 0.0  # of a run of neighbours in one unit
            for area in range(len(unit)):
                pull = precision[area, t, column] * scale[area, t, column]
                squares += pull * scale[area, t, column]
                products += pull * observed[area, t, column]
                if area + 1 == len(unit) or unit[area + 1] != unit[area]:
                    weight[unit[area], t, column, lane] += squares
                    mean[unit[area], t, column, lane] += products
                    squares = products = 0.0
            for u in range(units):
                mean[u, t, column, lane] /= max(weight[u, t, column, lane], 1e-300)
            for area in range(len(unit)):
                fitted = scale[area, t, column] * mean[unit[area], t, column, lane]
                rest += precision[area, t, column] * (observed[area, t, column] - fitted) ** 2
        loaded.count_rest[column, lane] = rest


@kernel
def score_squares(counts: Censuses, column: int, squares: Lanes) -> tuple[Lanes, Lanes]:
    """A column's log-likelihood, and one over its variance, from its weighted sum of squares."""
    if counts.profiled[column] == 0:
        return -0.5 * squares, broadcast(1.0)
    # An exact fit has no variance, and so an unbounded likelihood.
    squares = if_less(squares, counts.least_squares[column], np.nan, squares)
    squares = if_less(squares, 1e300, squares, np.nan)
    return -0.5 * counts.profiled[column] * log(squares), counts.profiled[column] / squares


@kernel
def score_pooled_counts(counts: Censuses, loaded: Loaded, work: Work, n_units: int) -> Lanes:
    """The log-likelihood; fills ``expected_bar``."""
    weight, mean = as_lanes(loaded.count_weight), as_lanes(loaded.count_mean)
    expected, bar = as_lanes(work.expected), as_lanes(work.expected_bar)
    censuses = weight.shape[1]
    loglik = broadcast(0.0)
    for column in range(3):
        squares = as_lanes(loaded.count_rest)[column]
        for u in range(n_units):
            for t in range(censuses):
                residual = mean[u, t, column] - expected[u, t, column]
                bar[u, t, column] = weight[u, t, column] * residual
                squares += bar[u, t, column] * residual
        score, precision = score_squares(counts, column, squares)
        loglik += score
        for u in range(n_units):
            for t in range(censuses):
                bar[u, t, column] *= precision
    return loglik
