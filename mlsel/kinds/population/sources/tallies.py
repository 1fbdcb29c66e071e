"""Numbers of events, which are negative binomial about their expectation."""

from abc import abstractmethod
from math import lgamma
from typing import Any

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, exp
from mlsel.compiled.special import negative_binomial
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.life_cycle import Trajectory

from .source import Sds, Source, bias_at, bias_backward, variance_of


class Tallies(Source):
    n_profiled = 1
    observed: np.ndarray  # (n,)
    labels: pd.DataFrame  # of those

    @property
    def constant(self) -> float:  # type: ignore[override]
        return -sum(map(lgamma, self.observed + 1))

    @abstractmethod
    def expected(self, path: Trajectory) -> np.ndarray:
        """(n,)"""

    def draw(self, expected: np.ndarray, rng: np.random.Generator, sds: Sds | None) -> np.ndarray:
        return overdispersed_poisson(expected, (sds or {}).get(self.extra, 0.0) ** 2, rng)

    def dispersion(self, path: Trajectory) -> float:
        expected = self.expected(path)
        return float(((self.observed - expected) ** 2).sum() / expected.sum())

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        expected = self.expected(path)
        residual = (self.observed - expected) / np.sqrt(expected)
        return self.labels.assign(observed=self.observed, expected=expected, residual=residual)


def overdispersed_poisson(
    mean: np.ndarray, variance: np.ndarray | float, rng: np.random.Generator
) -> np.ndarray:
    """``variance`` is that of the rate, as a share of its mean."""
    shape = 1 / np.maximum(variance, 1e-8)
    return rng.poisson(np.minimum(rng.gamma(shape, mean / shape), 1e15))


@kernel
def observe_tally(data: Any, model: Any, g: int, t: int, seen: float, mean: Lanes) -> tuple:
    """The log-probability, and the bar of the log of the mean."""
    mean *= exp(bias_at(model, data.bias, g, t))
    density, log_bar, variance_bar = negative_binomial(seen, mean, variance_of(model, data.sd))
    as_lanes(model.bars.log_sds)[data.sd] += 2.0 * variance_bar
    bias_backward(model, data.bias, g, t, log_bar)
    return density, log_bar
