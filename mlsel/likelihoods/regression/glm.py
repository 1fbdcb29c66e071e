"""Generalised linear models with canonical links."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.likelihoods.families import Family
from mlsel.likelihoods.protocol import Solved
from mlsel.space.space import Space
from mlsel.space.structure import Structure
from mlsel.study.observations import RESPONSE
from mlsel.study.regression import GlmSettings
from mlsel.study.study import Study

from .common import Regression, RegressionSurfaces
from .newton import Newton


class Glm(Regression):
    concave = True

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, GlmSettings)
        self.family = family = Family.of(study.settings.data.family, study.tables["data"])
        self.n_profiled = family.n_profiled
        super().__init__(study, family.scale, {}, family.unit)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.family, self.design)

    def held(self, space: Space, models: np.ndarray) -> np.ndarray:
        """(models, columns): which columns each has."""
        return space.masks[models, None] >> self.term_of & 1 == 1

    def solve(self, space: Space, models: np.ndarray) -> Solved:
        return self.newton.solve(self.held(space, models))

    def surfaces(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "GlmSurfaces":
        return GlmSurfaces(self, structure, len(groupings))


class GlmSurfaces(RegressionSurfaces):
    data: Glm

    def start(self) -> np.ndarray:
        return self.nearest(0, self.data.newton.level)

    def _mean(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        return self.data.family.mean(self.predictors(which, params) + self.data.family.offset)

    def evaluate(self, which: np.ndarray, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loglik, slopes = self.data.family.of_predictor(
            self.predictors(which, params) + self.data.family.offset
        )
        return loglik, self.gradients(which, slopes)

    def on_boundary(self, which: np.ndarray, params: np.ndarray) -> np.ndarray:
        return self.data.family.at_edge(self._mean(which, params))

    def variance_factor(self, which: int) -> float:
        return self.data.family.variance_factor(self.rank[which])

    def simulate(
        self, which: int, params: np.ndarray, rng: np.random.Generator
    ) -> Mapping[str, pd.DataFrame]:
        mean = self._mean(np.array([which]), params[None])[0]
        return {
            "data": self.data.rows.assign(
                **{RESPONSE: self.data.family.draw(mean, self.rank[which], rng)}
            )
        }

    def misfit(self, which: int, params: np.ndarray) -> float | None:
        return self.data.family.pearson(self._mean(np.array([which]), params[None])[0])
