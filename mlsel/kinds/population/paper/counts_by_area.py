"""The count likelihood where it cannot be pooled: fitted sizes, logs or autocorrelation."""

import numpy as np

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, absolute, broadcast, exp, if_less, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes

from .arrays import Censuses, Loaded, Work
from .counts import score_squares

_GRID = 32


@inline
def _in_unit(unit: Lanes, u: int, value: Lanes) -> Lanes:
    return if_less(absolute(unit - u), 0.5, value, 0.0)


@inline
def _size(counts: Censuses, work: Work, area: int) -> Lanes:
    return (
        exp(clip(as_lanes(work.params)[area], -200.0, 200.0))
        if counts.estimate_sizes
        else broadcast(1.0)
    )


@kernel
def _fill_residuals(
    counts: Censuses, loaded: Loaded, work: Work, n_units: int, column: int
) -> None:
    """Also sums, for each gap between counts, residual * previous and previous^2."""
    expected, lagged = as_lanes(work.expected), as_lanes(work.lagged)
    fitted, residual = as_lanes(work.fitted), as_lanes(work.residual)
    for gap in range(len(lagged)):
        lagged[gap, 0] = lagged[gap, 1] = lagged[gap, 2] = broadcast(0.0)
    for area in range(len(fitted)):
        unit, size, previous = as_lanes(loaded.unit)[area], _size(counts, work, area), -1
        for t in range(fitted.shape[1]):
            precision = counts.precision[area, t, column]
            if precision == 0:
                continue
            mean = broadcast(0.0)
            for u in range(n_units):
                mean += _in_unit(unit, u, expected[u, t, column])
            mean *= size * counts.scale[area, t, column]
            fitted[area, t] = mean
            if counts.lognormal:
                mean = log(if_less(mean, 1e-290, np.nan, mean))
            residual[area, t] = counts.observed[area, t, column] - mean
            if previous >= 0:
                lagged[t - previous, 0] += precision * residual[area, t] * residual[area, previous]
                lagged[t - previous, 1] += (
                    precision * residual[area, previous] * residual[area, previous]
                )
            previous = t


@kernel
def _saving(lagged: Lanes, longest_gap: int, rho: Lanes) -> tuple[Lanes, Lanes]:
    """How much rho takes off the sum of squares, and half the slope of that."""
    saving = slope = broadcast(0.0)
    lower_power = broadcast(1.0)
    for gap in range(1, longest_gap + 1):
        power = lower_power * rho
        saving += power * (2.0 * lagged[gap, 0] - power * lagged[gap, 1])
        slope += gap * lower_power * (lagged[gap, 0] - power * lagged[gap, 1])
        lower_power = power
    return saving, slope


@kernel
def _best_rho(lagged: Lanes, longest_gap: int) -> Lanes:
    """Profiled out like the variance, so that 0 and 1 are ordinary values and not boundaries."""
    if longest_gap == 1:
        return clip(lagged[1, 0] / (lagged[1, 1] + 1e-300), 0.0, 1.0)
    rho, most = broadcast(0.0), broadcast(0.0)
    for point in range(1, _GRID + 1):
        saving = _saving(lagged, longest_gap, broadcast(point / _GRID))[0]
        rho, most = if_less(most, saving, point / _GRID, rho), if_less(most, saving, saving, most)
    reach = 1.0 / _GRID
    for _ in range(46):
        reach /= 2
        rho = clip(
            if_less(0.0, _saving(lagged, longest_gap, rho)[1], rho + reach, rho - reach), 0.0, 1.0
        )
    return rho


@kernel
def _score_column(counts: Censuses, loaded: Loaded, work: Work, n_units: int, column: int) -> Lanes:
    _fill_residuals(counts, loaded, work, n_units, column)
    lagged, bar = as_lanes(work.lagged), as_lanes(work.expected_bar)
    fitted, residual = as_lanes(work.fitted), as_lanes(work.residual)
    areas, censuses = fitted.shape
    if counts.longest_gap > 0:
        rho, lagged[0, 2] = _best_rho(lagged, counts.longest_gap), broadcast(1.0)
        for gap in range(1, counts.longest_gap + 1):
            lagged[gap, 2] = lagged[gap - 1, 2] * rho

    # Each residual is overwritten by half the slope of the sum of squares along it.
    squares = broadcast(0.0)
    for area in range(areas):
        previous, before = -1, broadcast(0.0)
        for t in range(censuses):
            if counts.precision[area, t, column] > 0:
                carried = lagged[t - max(previous, 0), 2]
                innovation, before = residual[area, t] - carried * before, residual[area, t]
                residual[area, t] = counts.precision[area, t, column] * innovation
                squares += residual[area, t] * innovation
                if previous >= 0:
                    residual[area, previous] -= carried * residual[area, t]
                previous = t
    loglik, precision = score_squares(counts, column, squares)

    for area in range(areas):
        unit, size = as_lanes(loaded.unit)[area], _size(counts, work, area)
        for t in range(censuses):
            if counts.precision[area, t, column] > 0:
                fitted_bar = precision * residual[area, t]
                if counts.lognormal:
                    fitted_bar /= fitted[area, t]
                if counts.estimate_sizes:
                    as_lanes(work.params_bar)[area] += fitted_bar * fitted[area, t]
                for u in range(n_units):
                    bar[u, t, column] += _in_unit(
                        unit, u, fitted_bar * size * counts.scale[area, t, column]
                    )
    return loglik


@kernel
def score_counts_by_area(counts: Censuses, loaded: Loaded, work: Work, n_units: int) -> Lanes:
    """The log-likelihood; fills ``expected_bar``, and the log sizes' part of ``params_bar``."""
    bar, loglik = as_lanes(work.expected_bar), broadcast(0.0)
    for column in range(3):
        counted = False
        for t in range(bar.shape[1]):
            counted |= counts.counted[t, column]
            for u in range(n_units):
                bar[u, t, column] = broadcast(0.0)
        if counted:
            loglik += _score_column(counts, loaded, work, n_units, column)
    return loglik
