"""The likelihood of carcasses and surveys that come from both populations together."""

from dataclasses import dataclass
from math import lgamma

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.study.source_sink import SourceSinkSettings
from mlsel.tables.counts import MEASURES
from mlsel.tables.extent import ONLY_AREA

_SEXES = {"F": [True, False], "M": [False, True], "U": [True, True]}


@dataclass(frozen=True)
class Carcasses:
    """Multinomials, as for carcass_count. Each record, and each sample, is a set of cells."""

    sets: np.ndarray  # (kinds, 2 A)
    weights: np.ndarray  # (T, kinds) carcasses of that record, less those in that sample
    constant: float

    @classmethod
    def of(
        cls, table: pd.DataFrame, settings: SourceSinkSettings, dying: np.ndarray
    ) -> "Carcasses":
        """``dying`` (2, A) is whether the baseline allows deaths in a cell."""
        (first, last), years = settings.population.ages, range(*settings.population.years)
        ages = np.arange(first, last + 1)

        def cells(sex: str, youngest: int, oldest: int) -> np.ndarray:
            return np.outer(_SEXES[sex], (ages >= youngest) & (ages <= oldest)).ravel()

        table = table.assign(sample="U" if settings.carcasses.use_sex_ratio else table["sex"])
        weights: dict[tuple[str, int, int], np.ndarray] = {}
        for row in table.itertuples():
            record = (row.sex, row.youngest, row.oldest)
            if not (cells(*record) & dying.ravel()).any():
                raise InputError(
                    f"it leaves no animal of sex {row.sex} to die at age {row.youngest}, yet one "
                    f"was found in {row.year}. Keep survival above 0 before that age, and below 1 "
                    "at it."
                )
            for kind, n in ((record, row.n), ((row.sample, settings.min_age, last), -row.n)):
                weights.setdefault(kind, np.zeros(len(years)))[row.year - years[0]] += n
        samples = table.groupby(["year", "sample"])["n"].sum()
        return cls(
            np.array([cells(*kind) for kind in weights], dtype=float),
            np.column_stack(list(weights.values())),
            sum(lgamma(n + 1) for n in samples) - sum(lgamma(n + 1) for n in table["n"]),
        )

    def evaluate(self, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (m,), and their slopes in the deaths (m, T, 2, A)."""
        totals = np.where(self.weights != 0, deaths.reshape(*deaths.shape[:2], -1) @ self.sets.T, 1)
        loglik = self.constant + (self.weights * np.log(totals)).sum(axis=(1, 2))
        return loglik, ((self.weights / totals) @ self.sets).reshape(deaths.shape)


@dataclass(frozen=True)
class Surveys:
    """Normal errors, with the standard errors given or else one fitted variance for a measure."""

    census: np.ndarray  # (n,) from 0
    ages: np.ndarray  # (n, A) whether each class is counted; pups are the first
    observed: np.ndarray  # (n,)
    se: np.ndarray  # (n,) NaN if not given
    pools: np.ndarray  # (variances, n) which counts share each fitted variance

    @classmethod
    def of(cls, table: pd.DataFrame, first_year: int, n_ages: int) -> "Surveys":
        young, se = np.arange(n_ages) == 0, table["se"].to_numpy(float)
        counted = dict(zip(MEASURES, (~young, young, young | ~young), strict=True))
        pools = np.array([(table["measure"] == name) & np.isnan(se) for name in MEASURES])
        if not (table["count"] > 0).any():
            raise InputError("no count is above 0, so the population has no size. Add surveys.")
        return cls(
            table["year"].to_numpy() - first_year,
            np.array([counted[name] for name in table["measure"]], dtype=float),
            table["count"].to_numpy(float),
            se,
            pools[pools.any(axis=1)].astype(float),
        )

    def expected(self, alive: np.ndarray) -> np.ndarray:
        """(m, n) from the animals (m, T + 1, 2, A)."""
        return (alive.sum(axis=2)[:, self.census] * self.ages).sum(axis=-1)

    def variances(self, residuals: np.ndarray) -> np.ndarray:
        fitted = residuals**2 @ self.pools.T / self.pools.sum(axis=1)
        return np.where(np.isnan(self.se), fitted @ self.pools, self.se**2)

    def evaluate(self, alive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log-likelihoods (m,), and their slopes in the animals (m, T + 1, 2, A)."""
        residuals = self.observed - self.expected(alive)
        variances = self.variances(residuals)
        loglik = -(np.log(2 * np.pi * variances) + residuals**2 / variances).sum(axis=1) / 2
        when = self.census == np.arange(alive.shape[1])[:, None]
        slopes = (when * (residuals / variances)[:, None]) @ self.ages
        return loglik, np.repeat(slopes[:, :, None], 2, axis=2)


def redrawn(
    table: pd.DataFrame, deaths: np.ndarray, settings: SourceSinkSettings, rng: np.random.Generator
) -> pd.DataFrame:
    """A carcass table like this one, drawn from deaths (T, 2, A)."""
    rows, first_age = [], settings.population.ages[0]
    samples = table["sex"].replace(
        {"F": "FM", "M": "FM"} if settings.carcasses.use_sex_ratio else {}
    )
    for (year, sexes), size in table.groupby(["year", samples])["n"].sum().items():
        chances = (
            np.array([_SEXES[sex] for sex in sexes]) @ deaths[year - settings.population.years[0]]
        )
        tally = rng.multinomial(size, chances.ravel() / chances.sum()).reshape(chances.shape)
        rows += [
            (year, ONLY_AREA, sexes[sex], first_age + age, first_age + age, tally[sex, age])
            for sex, age in np.argwhere(tally)
        ]
    return pd.DataFrame(rows, columns=table.columns)
