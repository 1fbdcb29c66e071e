"""Model-averaged estimates, errors and 95% intervals. Rows are models; columns are quantities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlsel.fitting.protocol import Scale
from mlsel.formulas.links import expit, logit

Z = 1.96
MOSTLY = 0.5  # with more of its weight undetermined than this, a quantity is left blank
_AT_AN_EDGE = 1e-3  # where a fit stops on its way to 0 or 1
Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Transform:
    forward: Map
    back: Map
    slope: Map  # of ``back``, at a value on the original scale
    lowest: float = -np.inf
    highest: float = np.inf

    def apply(self, values: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = np.clip(values, self.lowest, self.highest)
        return self.forward(inside), se / self.slope(inside)


TRANSFORMS: dict[Scale, Transform] = {
    "logit": Transform(logit, expit, lambda p: p * (1 - p), 1e-100, 1 - 2**-53),
    "log": Transform(np.log, lambda x: np.exp(np.minimum(x, 700)), lambda x: x, 1e-300),
    "identity": Transform(lambda x: x, lambda x: x, np.ones_like),
}


def average(
    weights: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    scale: Scale,
    variance: str = "revised",
    interval: str = "wald",
    keeps_edges: bool = False,
) -> dict[str, np.ndarray]:
    """A variance of NaN marks a value that its model does not determine.

    Such a model keeps its weight and its value, and borrows the mean variance of the others. One
    that has no value at all borrows their mean value too. With ``keeps_edges``, a chance that
    is mostly fitted at 0 or 1 keeps its estimate, though it has no error or interval.
    """
    valued = ~np.isnan(values)
    at_edge = (np.minimum(values, 1 - values) < _AT_AN_EDGE) & np.isnan(variances)
    known = valued & ~np.isnan(variances)
    if not valued.all():
        mean = weights @ np.where(valued, values, 0) / np.maximum(weights @ valued, 1e-300)
        values = np.where(valued, values, mean)
    undetermined = weights @ ~known
    borrowed = weights @ np.where(known, variances, 0) / np.maximum(weights @ known, 1e-300)
    variances = np.where(known, variances, borrowed)
    estimate = weights @ values
    spread = variances + (values - estimate) ** 2
    se = np.sqrt(weights @ spread) if variance == "revised" else weights @ np.sqrt(spread)

    transform = TRANSFORMS[scale]
    if interval == "mata":
        centres, errors = transform.apply(values, np.sqrt(variances))
        limits = [_tail_area_limit(weights, centres, errors, tail) for tail in (0.025, 0.975)]
    else:
        centre, error = transform.apply(estimate, se)
        limits = [centre - Z * error, centre + Z * error]
    found = {
        "estimate": estimate,
        "se": se,
        "lower": transform.back(limits[0]),
        "upper": transform.back(limits[1]),
    }
    blanked = {
        name: np.where(undetermined > MOSTLY, np.nan, column) for name, column in found.items()
    }
    if not keeps_edges:
        return blanked | {"undetermined": np.minimum(undetermined, 1)}
    limited = (undetermined > MOSTLY) & (undetermined - weights @ at_edge <= MOSTLY)
    at_limits = weights @ np.where(at_edge, values.round(), values)
    blanked["estimate"] = np.where(limited, at_limits, blanked["estimate"])
    undetermined = undetermined - weights @ at_edge * limited
    return blanked | {"undetermined": undetermined.clip(0, 1), "at_limit": limited}


def _tail_area_limit(
    weights: np.ndarray, centres: np.ndarray, errors: np.ndarray, tail: float
) -> np.ndarray:
    """Where the weighted normal tail areas sum to ``tail`` (Turek and Fletcher 2012)."""
    from scipy.optimize.elementwise import find_root
    from scipy.special import ndtr, ndtri

    errors = np.clip(errors, 1e-12, 1e12)
    own = centres + ndtri(tail) * errors

    def excess(limit: np.ndarray, which: np.ndarray) -> np.ndarray:
        return weights @ ndtr((limit - centres[:, which]) / errors[:, which]) - tail

    bracket = (
        own.min(axis=0) - 1e-9 - 1e-9 * errors.max(axis=0),
        own.max(axis=0) + 1e-9 + 1e-9 * errors.max(axis=0),
    )
    return find_root(
        excess,
        bracket,
        args=(np.arange(own.shape[1]),),
        tolerances={"xatol": 1e-10, "xrtol": 1e-10},
    ).x
