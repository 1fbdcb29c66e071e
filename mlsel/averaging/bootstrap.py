"""Intervals from repeats of a whole selection. Rows are replicates; columns are quantities."""

import numpy as np

from mlsel.likelihoods.protocol import Scale

from .intervals import TRANSFORMS


class Errors:
    """Sums of each replicate's errors about its own truth, gathered one replicate at a time.

    A rate's error is measured in the replicate's own standard errors, on the scale of its interval,
    so the bootstrap finds the factor by which those are too small. Differences and coefficients
    can have no error at all when selection drops their term, so theirs are taken as they are.
    """

    def __init__(self, scale: Scale, size: int) -> None:
        self.transform, self.studentised = TRANSFORMS[scale], scale != "identity"
        self.count, self.sum, self.squares = np.zeros((3, size))

    def add(self, truth: np.ndarray, estimate: np.ndarray, se: np.ndarray) -> None:
        centre, unit = self._scaled(estimate, se)
        with np.errstate(all="ignore"):
            error = (centre - self.transform.apply(truth, se)[0]) / unit
        known = np.isfinite(error)
        self.count += known
        self.sum += np.where(known, estimate - truth, 0)
        self.squares += np.where(known, error, 0) ** 2

    def _scaled(self, estimate: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, error = self.transform.apply(estimate, se)
        return centre, error if self.studentised else np.ones_like(error)

    def intervals(
        self, estimate: np.ndarray, se: np.ndarray, inflation: float = 1.0
    ) -> dict[str, np.ndarray]:
        """Student's quantile allows for the noise in a mean square of few replicates."""
        from scipy.special import stdtrit

        count = np.where(self.count > 1, self.count, np.nan)
        factor = inflation * np.sqrt(self.squares / count)
        centre, unit = self._scaled(estimate, se)
        reach = stdtrit(count, 0.975) * factor * unit
        return {
            "estimate": estimate,
            "se": factor * (se if self.studentised else np.where(np.isnan(se), np.nan, 1)),
            "lower": self.transform.back(centre - reach),
            "upper": self.transform.back(centre + reach),
            "bias": self.sum / count,
            "replicates": self.count.astype(np.int64),
        }
