"""An outside estimate of the first year's growth rate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.life_cycle import Trajectory

from .source import (
    Frame,
    Score,
    Sds,
    Slots,
    Source,
    Steady,
    bias_at,
    bias_backward,
)


class Estimate(NamedTuple):
    value: float = 1.0
    precision: float = 0.0
    bias: int = 0


@kernel
def observe_growth(data: Any, model: Any, g: int, t: int) -> Lanes:
    if t or not data.precision:
        return broadcast(0.0)
    residual = data.value - as_lanes(model.path.growth)[g] - bias_at(model, data.bias, g, t)
    as_lanes(model.bars.growth)[g] += residual * data.precision
    bias_backward(model, data.bias, g, t, residual * data.precision)
    return -0.5 * data.precision * residual * residual


class Growth(Source):
    name, n_observations = "growth", 0

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, (self.areas, self.times) = table, np.zeros((2, 1), dtype=int)
        self.estimate, self.se = table[["estimate", "se"]].iloc[0]
        self.constant = -np.log(2 * np.pi * self.se**2) / 2

    def evaluate(self, path: Trajectory) -> tuple[np.ndarray, Score]:
        residual = (self.estimate - path.growth) / self.se
        return self.constant - residual[..., 0] ** 2 / 2, {"growth": residual / self.se}

    def packed(self, slots: Slots) -> Estimate:
        return Estimate(float(self.estimate), float(self.se) ** -2, slots.at["growth bias"].start)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        return (np.arange(len(frame.years))[None] == 0) * (steady.mortality / self.se) ** 2

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, sds: Sds | None = None
    ) -> pd.DataFrame:
        return self.table.assign(estimate=rng.normal(path.growth, self.se))

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        found = {"observed": self.estimate, "se": self.se, "expected": path.growth}
        return pd.DataFrame(found).assign(residual=(self.estimate - path.growth) / self.se)
