"""Functions of ``Lanes`` from which log-probabilities are made."""

from .jit import inline, kernel
from .lanes import Lanes, broadcast, if_less, log

_BY_PRODUCT = 12  # factors; more are quicker by Stirling's series


@inline
def clip(x: Lanes, low: float, high: float) -> Lanes:
    x = if_less(x, low, low, x)
    return if_less(high, x, high, x)


@inline
def log1p(x: Lanes) -> Lanes:
    """The second term puts back what the sum rounded away."""
    whole = 1.0 + x
    return log(whole) + (x - (whole - 1.0)) / whole


@inline
def _four_factors(a: Lanes) -> tuple[Lanes, Lanes]:
    """a (a + 1) (a + 2) (a + 3), and the slope of its log."""
    outer = a * (a + 3.0)
    product = outer * (outer + 2.0)
    return product, (2.0 * a + 3.0) * (2.0 * outer + 2.0) / product


@inline
def _stirling(x: Lanes) -> tuple[Lanes, Lanes]:
    """What log Γ(x) and ψ(x) have beyond their logarithms; to 1e-8, for x of 4 or more."""
    inverse = 1.0 / x
    u = inverse * inverse
    value = inverse * (1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680))))
    return value, 0.0 - 0.5 * inverse - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240))))


@kernel
def _rising_by_series(p: Lanes, step: Lanes, n: float, valued: bool) -> tuple[Lanes, Lanes]:
    a = p / step
    (low, low_slope), (high, high_slope) = _four_factors(a), _four_factors(a + n)
    x = a + 4.0
    (first, first_slope), (last, last_slope) = _stirling(x), _stirling(x + n)
    ratio = log1p(n / x)
    slope = (ratio + (last_slope - first_slope) + (low_slope - high_slope)) / step
    if not valued:
        return broadcast(0.0), slope
    value = (x - 0.5) * ratio + n * (log((x + n) * step) - 1.0) + last - first + log(low / high)
    return value, slope


@inline
def log_rising(p: Lanes, step: Lanes, n: float, valued: bool) -> tuple[Lanes, Lanes]:
    """The log of p (p + step) (p + 2 step) ... to n factors, and its slope by p.

    Its slope by log(step) is n less p times that. As the step falls to 0 it becomes n log(p), so
    one expression gives the multinomial, the binomial and the Poisson, and their overdispersed
    forms. n need not be whole. Unless it is ``valued``, only the slope is right.
    """
    if n == 0:
        return broadcast(0.0), broadcast(0.0)
    if n > _BY_PRODUCT or n != int(n):
        return _rising_by_series(p, step, n, valued)
    product, slope, factor = p, broadcast(1.0), p
    for _ in range(1, int(n)):
        factor += step
        product, slope = product * factor, slope * factor + product
    return log(product) if valued else broadcast(0.0), slope / product


@inline
def rough_rising_slope(p: Lanes, step: Lanes, n: float) -> Lanes:
    """The slope of ``log_rising`` to 1e-4, with no product that single precision cannot hold."""
    slope = 1.0 / p
    if n == 1:
        return slope
    slope += 1.0 / (p + step)
    if n == 2:
        return slope
    if n < 2:  # the series needs two factors before it, at each end
        slope, n = slope - 1.0 / (p + n * step) - 1.0 / (p + (n + 1) * step), n + 2
    first, last = 1.0 / (p + 2.0 * step), 1.0 / (p + n * step)
    u, w = step * first, step * last
    slope += log1p((n - 2) * u) / step
    return (
        slope
        + first * (0.5 + u * (1 / 12 - u * u * (1 / 120)))
        - last * (0.5 + w * (1 / 12 - w * w * (1 / 120)))
    )
