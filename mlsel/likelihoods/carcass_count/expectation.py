"""What a set of survival rates predicts of the data, and how the data depart from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .records import SEXES

if TYPE_CHECKING:
    from .likelihood import CarcassCount, CarcassSurfaces


@dataclass(frozen=True)
class CountErrors:
    """One count column's errors, each (areas, T + 1) and NaN where no count is fitted."""

    expected: np.ndarray
    innovations: np.ndarray  # standardised: independent and N(0, 1), if the model is right
    sd: np.ndarray  # of an innovation, on the scale of the errors
    rho: float


@dataclass(frozen=True)
class Expectation:
    data: "CarcassCount"
    counts: np.ndarray  # (areas, T + 1, 3) as they would be counted
    records: np.ndarray  # (areas, T, 2, A) in proportion to the carcasses that would be recorded

    @classmethod
    def of(cls, surfaces: "CarcassSurfaces", which: int, params: np.ndarray) -> "Expectation":
        data = surfaces.likelihood
        survival = data.link.rate(surfaces.predictor(np.array([which]), params[None])[0])
        sizes = np.exp(params[: data.n_sizes]) if data.n_sizes else data.censuses.sizes
        alive, pups = data.life.project(survival)
        total = alive.sum(axis=(-2, -1))
        counts = (
            np.stack([total - pups, pups, total], axis=-1)
            * sizes[:, None, None]
            * data.censuses.detection
        )
        found = data.life.deaths(alive[:, :-1], survival) * data.sampling.found(
            params[data.n_sizes : surfaces.first]
        )
        return cls(
            data, counts, (found @ data.sampling.ageing) * (data.ages >= data.settings.min_age)
        )

    def count_errors(self, measure: int) -> CountErrors:
        arrays, expected = self.data.censuses.arrays, self.counts[..., measure]
        precision = arrays.precision[..., measure]
        area, census = np.nonzero(precision)
        fitted = expected[area, census]
        residual = arrays.observed[area, census, measure] - (
            np.log(fitted) if arrays.lognormal else fitted
        )
        before = np.where(np.diff(area, prepend=-1) == 0, np.roll(residual, 1), 0)
        gap, weight = np.maximum(np.diff(census, prepend=0), 1), precision[area, census]

        rho = 0.0
        for reach in (1, 1e-2, 1e-4, 1e-6) if arrays.longest_gap else ():  # ever finer grids
            rhos = np.clip(rho + reach * np.linspace(-1, 1, 201), 0, 1)
            rho = rhos[np.argmin((residual - rhos[:, None] ** gap * before) ** 2 @ weight)]
        innovation = residual - rho**gap * before
        variance = weight @ innovation**2 / len(weight) if arrays.profiled[measure] else 1.0
        innovations, sd = np.full((2, *precision.shape), np.nan)
        sd[area, census] = np.sqrt(variance / weight)
        innovations[area, census] = innovation / sd[area, census]
        return CountErrors(np.where(precision > 0, expected, np.nan), innovations, sd, float(rho))

    @cached_property
    def carcass_ages(self) -> tuple[np.ndarray, np.ndarray]:
        """Observed and expected carcasses (areas, T, 3, A), of females, males and either.

        A record that covers several ages is shared among them as the model expects.
        """
        data = self.data
        expected = np.concatenate([self.records, self.records.sum(axis=2, keepdims=True)], axis=2)
        observed, first = np.zeros_like(expected), int(data.ages[0])
        for year, area, sex, youngest, oldest, n in (
            () if data.carcasses is None else data.carcasses.itertuples(index=False)
        ):
            cells = (
                data.areas.index(area),
                year - data.years[0],
                list(SEXES).index(sex),
                slice(youngest - first, oldest - first + 1),
            )
            shares = expected[cells] + 1e-300
            observed[cells] += n * shares / shares.sum()
        return observed, expected / (expected.sum(axis=-1, keepdims=True) + 1e-300) * observed.sum(
            axis=-1, keepdims=True
        )
