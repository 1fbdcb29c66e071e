"""Checks of the likelihood's assumptions against a fitted model."""

from dataclasses import dataclass

import numpy as np

from mlsel.tables.counts import MEASURES

from .expectation import CountErrors, Expectation

_CLEAR = 3.0  # standard errors: a sound study should raise none of some ten alarms
_GROSS = 4.0  # real counts have longer tails than the normal, and a slip of the pen longer still
_FEWEST_BANDS, _PER_BAND, _FEWEST_COUNTS = 4, 5, 8


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    z: float
    warning: str | None  # what is wrong, and the key that deals with it


def check_assumptions(expectation: Expectation, n_parameters: int) -> list[Check]:
    data, checks = expectation.data, []
    for measure in np.flatnonzero(data.censuses.used.any(axis=(0, 1))).tolist():
        errors, arrays = expectation.count_errors(measure), data.censuses.arrays
        checks.append(_correlation(MEASURES[measure], errors, arrays.longest_gap > 0))
        checks.append(_outlier(expectation, measure, errors))
        if arrays.profiled[measure]:
            checks.append(_spread(MEASURES[measure], errors, arrays.lognormal))
    if data.carcasses is not None:
        checks.append(_dispersion(expectation, n_parameters))
    return [check for check in checks if np.isfinite(check.z)]


def _correlation(measure: str, errors: CountErrors, modelled: bool) -> Check:
    series = [row[~np.isnan(row)] for row in errors.innovations]
    earlier, later = (
        np.concatenate([row[part] for row in series]) for part in (slice(-1), slice(1, None))
    )
    r = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later) + 1e-300)
    z = r * np.sqrt(len(later)) if len(later) > 3 else np.nan
    remedy = (
        "The model misses a trend; try other time forms."
        if modelled
        else "Add autocorrelated = true under [counts]."
    )
    warning = (
        f"Residuals of the {measure} counts are correlated from one census to the next (r = "
        f"{r:.2f}), so intervals are too narrow and support for time and group effects is "
        f"overstated. {remedy}"
    )
    return Check(
        f"Lag-1 correlation of residuals, {measure}", r, z, warning if z > _CLEAR else None
    )


def _outlier(expectation: Expectation, measure: int, errors: CountErrors) -> Check:
    """The largest residual, in the spread of the others, allowing for the number looked at."""
    from scipy.special import ndtri, stdtr

    data, sizes = expectation.data, np.abs(errors.innovations)
    area, census = np.unravel_index(np.nanargmax(sizes), sizes.shape)
    n, largest = int(np.isfinite(sizes).sum()), sizes[area, census]
    z = np.nan
    if n > _FEWEST_COUNTS:
        others = np.sqrt(max(np.nansum(sizes**2) - largest**2, 1e-12) / (n - 1))
        tail = 2 * stdtr(n - 1, -largest / others)
        z = abs(ndtri(np.clip(n * tail, 1e-300, 0.5)))
    warning = (
        f"The {MEASURES[measure]} count of {data.censuses.counts[area, census, measure]:,.10g} in "
        f"area {data.areas[area]} in {data.years[0] + census} is far from the fit "
        f"({errors.expected[area, census]:,.0f}). Check it; a survey that was not made must be "
        "blank, not 0."
    )
    return Check(
        f"Largest residual, {MEASURES[measure]}", largest, z, warning if z > _GROSS else None
    )


def _spread(measure: str, errors: CountErrors, lognormal: bool) -> Check:
    used = ~np.isnan(errors.innovations)
    size, spread = np.log(errors.expected[used] + 1e-9), np.abs(errors.innovations[used])
    r = (
        np.corrcoef(size, spread)[0, 1]
        if used.sum() > 4 and np.ptp(size) > 1e-9 and np.ptp(spread) > 1e-9
        else np.nan
    )
    z, warning = r * np.sqrt(used.sum() - 1), None
    if z > _CLEAR and not lognormal:
        warning = (
            f"The spread of the {measure} counts grows with their size (r = {r:.2f}), so large "
            'areas weigh too much. Add errors = "lognormal" under [counts].'
        )
    elif z < -_CLEAR and lognormal:
        warning = (
            f"On the log scale, the spread of the {measure} counts shrinks with their size (r = "
            f'{r:.2f}). Use errors = "normal" under [counts].'
        )
    return Check(f"Correlation of spread with size, {measure}", r, z, warning)


def pearson(expectation: Expectation) -> tuple[float, float, float]:
    """Pearson's statistic of the carcass ages, with its mean and variance under the true rates.

    Each sample's ages are pooled into bands of about equal expectation.
    """
    observed, expected = (ages.reshape(-1, ages.shape[-1]) for ages in expectation.carcass_ages)
    sampled = observed.sum(axis=1) > 1.5
    observed, expected = observed[sampled], expected[sampled]
    n = observed.sum(axis=1, keepdims=True)
    bands = np.clip(n.round() // _PER_BAND, _FEWEST_BANDS, 50)
    band = np.minimum((np.cumsum(expected, axis=1) - expected / 2) / n * bands, bands - 1)
    seen, due = np.zeros((2, len(n), int(bands.max(initial=1))))
    for sums, ages in ((seen, observed), (due, expected)):
        np.add.at(sums, (np.arange(len(n))[:, None], band.astype(int)), ages)
    filled = due > 1e-3 * n
    due, k = np.where(filled, due, np.inf), filled.sum(axis=1)
    statistic = (np.where(filled, seen - due, 0) ** 2 / due).sum()
    variance = 2 * (k - 1) + ((n / due).sum(axis=1) - k**2 - 2 * k + 2) / n[:, 0]
    return float(statistic), float((k - 1).sum()), float(variance.sum())


def _dispersion(expectation: Expectation, n_parameters: int) -> Check:
    statistic, mean, variance = pearson(expectation)
    freedom = max(mean - n_parameters, mean / 2)
    if freedom < 1 or variance <= 0:
        return Check("", np.nan, np.nan, None)
    # The cube root of a chi-square is nearly normal, even with few degrees of freedom.
    c_hat, spread = statistic / freedom, variance / (9 * freedom * mean)
    z = (np.cbrt(c_hat) - 1 + spread) / np.sqrt(spread)
    warning = (
        f"Carcass ages vary more than the model allows (c-hat = {c_hat:.2f}), so "
        "intervals "
        f'are too narrow. Set c_hat = {c_hat:.2f} and criterion = "QAIC" under [selection].'
    )
    return Check(
        "Overdispersion of carcass ages (c-hat)",
        c_hat,
        z,
        warning if z > _CLEAR and c_hat > 1.1 else None,
    )
