"""Between a linear predictor and survival."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Map = Callable[[np.ndarray], np.ndarray]
EDGE = 1e-6  # a probability this close to 0 or 1 is on the boundary


@dataclass(frozen=True)
class Link:
    predictor: Map
    rate: Map

    def at_edge(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        low, high = np.sort(self.predictor(np.array([EDGE, 1 - EDGE])))
        return (lowest < low) | (highest > high)


def logit(rate: np.ndarray) -> np.ndarray:
    return np.log(rate) - np.log1p(-rate)


def expit(predictor: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-np.maximum(predictor, -200)))


def _hazard(predictor: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(predictor, -200, 5.3))


def _cloglog(rate: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-rate))


def _from_cloglog(predictor: np.ndarray) -> np.ndarray:
    return -np.expm1(-_hazard(predictor))


def _log_hazard(rate: np.ndarray) -> np.ndarray:
    return np.log(-np.log(rate))


def _from_log_hazard(predictor: np.ndarray) -> np.ndarray:
    return np.exp(-_hazard(predictor))


LINKS = {
    "logit": Link(logit, expit),
    "cloglog": Link(_cloglog, _from_cloglog),
    "log_hazard": Link(_log_hazard, _from_log_hazard),
}
