"""Intervals from repeats of a whole selection. Rows are replicates; columns are quantities."""

import numpy as np

from mlsel.likelihoods.protocol import Scale

from .intervals import TRANSFORMS


class Errors:
    """Sums of each replicate's errors about its own truth, gathered one replicate at a time.

    On the scale of its interval, a standard error becomes the largest of three: itself, the
    replicates' root mean square error, and itself times the root mean square of their errors in
    their own standard errors. Replicates lack any effect that the selection missed, so they can
    show that an interval is too narrow, but never that it is too wide. Differences and coefficients
    can have a standard error of 0 when selection drops their term, so they skip the third.
    """

    def __init__(self, scale: Scale, size: int) -> None:
        self.transform, self.studentised = TRANSFORMS[scale], scale != "identity"
        self.count, self.sum, self.squares, self.ratios = np.zeros((4, size))

    def add(self, truth: np.ndarray, estimate: np.ndarray, se: np.ndarray) -> None:
        centre, unit = self.transform.apply(estimate, se)
        with np.errstate(all="ignore"):
            error = centre - self.transform.apply(truth, se)[0]
            ratio = error / unit if self.studentised else 0 * error
        known = np.isfinite(ratio)
        self.count += known
        self.sum += np.where(known, estimate - truth, 0)
        self.squares += np.where(known, error, 0) ** 2
        self.ratios += np.where(known, ratio, 0) ** 2

    def intervals(
        self, estimate: np.ndarray, se: np.ndarray, inflation: float = 1.0
    ) -> dict[str, np.ndarray]:
        """Student's quantile allows for the noise in a mean square of few replicates."""
        from scipy.special import stdtrit

        count = np.where(self.count > 1, self.count, np.nan)
        centre, own = self.transform.apply(estimate, se)
        repeated = np.sqrt(np.maximum(self.squares, self.ratios * own**2) / count)
        error = np.maximum(own, inflation * repeated)
        reach = stdtrit(count, 0.975) * error
        return {
            "estimate": estimate,
            "se": error * self.transform.slope(estimate),
            "lower": self.transform.back(centre - reach),
            "upper": self.transform.back(centre + reach),
            "bias": self.sum / count,
            "replicates": self.count.astype(np.int64),
        }
