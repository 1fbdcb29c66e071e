"""Generalised linear models with canonical links."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel.fitting.protocol import Solved
from mlsel.formulas.orthonormal import ALIASED
from mlsel.formulas.structure import Structure
from mlsel.space.space import Space
from mlsel.study.study import Study

from .common import Regression, RegressionObjective
from .families import Family
from .keys import GlmSettings
from .newton import Newton
from .observations import RESPONSE
from .reduction import Estimates, Reduction


class Glm(Regression):
    concave = True

    def __init__(self, study: Study) -> None:
        assert isinstance(study.settings, GlmSettings)
        self.family = family = Family.of(study.settings.data.family, study.tables["data"])
        self.n_profiled = family.n_profiled
        super().__init__(study, family.scale, {}, family.unit)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self.family, Reduction(self.design, ALIASED))  # as its objectives judge it

    def held(self, space: Space, models: np.ndarray) -> np.ndarray:
        """(models, columns): which columns each has."""
        return space.masks[models, None] >> self.term_of & 1 == 1

    def solve(self, space: Space, models: np.ndarray) -> list[Solved]:
        return [self._solved(space, models)]

    def _solved(self, space: Space, models: np.ndarray) -> Solved:
        held, names = self.held(space, models), np.array([c.name for c in self.columns], object)
        with np.errstate(all="ignore"):
            blocks = self.newton.reduction.blocks(held)
            fits = Estimates.joined([self.newton.maximise(block) for _, block in blocks])
        first = np.argsort(~held, axis=1, kind="stable")
        return Solved(
            np.take_along_axis(np.nan_to_num(fits.coefficients), first, axis=1),
            held.sum(axis=1),
            (~np.isnan(fits.coefficients)).sum(axis=1),
            fits.loglik,
            fits.converged,
            fits.on_boundary,
            [names[own] for own in held],
        )

    def objective(
        self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray
    ) -> "GlmObjective":
        return GlmObjective(self, structure, len(groupings))


class GlmObjective(RegressionObjective):
    data: Glm

    def start(self) -> np.ndarray:
        return self.nearest(0, self.data.family.starts[0])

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

    def goodness_of_fit(self, which: int, params: np.ndarray) -> float | None:
        return self.data.family.pearson(self._mean(np.array([which]), params[None])[0])
