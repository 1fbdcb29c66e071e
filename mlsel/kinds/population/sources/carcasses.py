"""The ages of carcasses: a multinomial for each year, area and sex, over the expected deaths."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from math import lgamma

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.predictions import crossed
from mlsel.kinds.population.keys import AgeSampleKeys
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.study.toml import Origin

from .age_samples import DEAD, LIVING, AgeSamples, nested_tallies
from .sampling import read_sampling
from .source import (
    SEXES,
    Frame,
    Records,
    Score,
    Sds,
    Sets,
    Slots,
    Source,
    Steady,
    resized,
)

Kind = tuple[str, int, int]  # a sex, and the first and last class recorded
_FEWEST_BANDS, _PER_BAND = 4, 5


class Carcasses(Source):
    """A record is a set of cells, and adds its tally times the log of their deaths.

    So does each sample, with minus its size, which makes the multinomial's denominator.
    """

    name, extra = "carcasses", "carcass ages"
    many, bias_key, pool, optional_extra = "carcasses", "recovery", DEAD, True

    def __init__(
        self, table: pd.DataFrame, keys: AgeSampleKeys, frame: Frame, origin: Origin
    ) -> None:
        self.table, self.keys, self.frame = table, keys, frame
        self.sampling = read_sampling(keys, frame.ages, origin, self.name, self.bias_key)
        self.parameters, self.n_observations = self.sampling.names, int(table["n"].sum())
        self.min_age = max(keys.min_age or 0, int(frame.ages[0]))
        self.areas, self.times = area, year = frame.cells(table)
        records = table.assign(area=area, year=year)
        samples = records.assign(
            sex="U" if keys.use_sex_ratio else table["sex"],
            youngest=self.min_age,
            oldest=int(frame.ages[-1]),
        )
        samples = samples.groupby(list(table.columns.drop("n")), as_index=False).sum()
        self.constant = sum(map(lgamma, samples["n"] + 1)) - sum(map(lgamma, table["n"] + 1))
        self.entries = pd.concat([records, samples.assign(n=-samples["n"])], ignore_index=True)
        grouped = self.entries.groupby(["sex", "youngest", "oldest"])
        self.entries["kind"] = grouped.ngroup()
        self.sets = np.array([self._cells(kind) for kind in grouped.size().index]).reshape(
            -1, 2 * len(frame.ages)
        )

    def _cells(self, kind: Kind) -> np.ndarray:
        """(2, A) the chance that a carcass of each true cell is recorded so."""
        (sex, youngest, oldest), ages = kind, self.frame.ages
        chance = np.zeros((2, len(ages)))
        chance[SEXES[sex]] = self.sampling.ageing[:, (ages >= youngest) & (ages <= oldest)].sum(
            axis=1
        )
        if not (chance * self.sampling.recovery).any():
            raise InputError(
                f"There are {self.many} of age {youngest}, which `{self.bias_key}` or "
                f"`ageing_error` "
                "rules out. Change the key."
            )
        return chance

    @cached_property
    def _weights(self) -> np.ndarray:
        """(areas, T, kinds)"""
        weights = np.zeros((len(self.frame.areas), len(self.frame.years), len(self.sets)))
        np.add.at(
            weights, tuple(self.entries[["area", "year", "kind"]].to_numpy().T), self.entries["n"]
        )
        return weights

    def _recovery(self, path: Trajectory) -> np.ndarray:
        return self.sampling.found(path.fitted.get(self.name, np.zeros(0)))[
            ..., None, None, None, :
        ]

    def evaluate(self, path: Trajectory) -> tuple[np.ndarray, Score]:
        recovery, weights = self._recovery(path), self._weights
        found = (path.deaths * recovery).reshape(*path.deaths.shape[:-2], -1)
        totals = np.where(weights != 0, found @ self.sets.T, 1)
        loglik = self.constant + (weights * np.log(totals)).sum(axis=(-3, -2, -1))
        slopes = ((weights / totals) @ self.sets).reshape(path.deaths.shape) * recovery
        member = self.sampling.fitted[:, None] == np.arange(len(self.parameters))
        own = (slopes * path.deaths).sum(axis=(-4, -3, -2)) @ member
        return loglik, {"deaths": slopes, self.name: own}

    def packed(self, slots: Slots) -> AgeSamples:
        records, samples = self.entries[: len(self.table)], self.entries[len(self.table) :]
        order, start = slots.filed(samples["area"].to_numpy(), samples["year"].to_numpy())
        samples, labels = samples.iloc[order], ["year", "area", "sex"]
        sample = pd.MultiIndex.from_frame(samples[labels]).get_indexer(
            pd.MultiIndex.from_frame(
                (records.assign(sex="U") if self.keys.use_sex_ratio else records)[labels]
            )
        )
        tallies = np.zeros((len(samples), len(self.sets)))
        np.add.at(tallies, (sample, records["kind"]), records["n"])
        within = nested_tallies(Records.of(self.entries, self.frame.ages).sets.T, tallies)
        sample, kind = np.nonzero(tallies)
        return AgeSamples(
            start=start,
            among=np.array(samples["kind"], dtype=np.int64),
            size=tallies.sum(axis=1),
            first=np.searchsorted(sample, np.arange(len(samples) + 1)),
            kind=kind.copy(),
            tally=tallies[sample, kind],
            within=within[sample, kind],
            sets=Sets.of(self.sets),
            recovery=self.sampling.packed(slots.at[self.name].start, always=False),
            pool=self.pool,
            sd=slots.sd[self.extra],
            bias=slots.at[f"{self.name} bias"].start,
        )

    def ages_seen(self) -> pd.Series:
        # An open record such as 10+ is no evidence that any animal reached the last class.
        return self.table["youngest"]

    def dispersion(self, path: Trajectory) -> float:
        statistic, freedom, _ = self.pearson(path)
        return statistic / freedom if freedom else np.nan

    def _slope_information(self, steady: Steady) -> np.ndarray:
        """(records,) on the slope of the log numbers by age. A wide range of ages has little."""
        ages, table = self.frame.ages, self.table
        within = (ages >= table[["youngest"]].to_numpy()) & (ages <= table[["oldest"]].to_numpy())
        shares = steady.shares * (ages >= self.min_age) + 1e-300
        mean = (within * shares) @ ages / (within @ shares)
        return np.asarray(table["n"] * (mean - shares @ ages / shares.sum()) ** 2)

    def sampled(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T, 2, A) the animals from which samples are taken."""
        return path.deaths

    def recorded(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T, 3, A) in proportion to the records of females, males and either."""
        found = (self.sampled(path) * self._recovery(path)) @ self.sampling.ageing
        found = found * (self.frame.ages >= self.min_age) + 1e-300
        return np.concatenate([found, found.sum(axis=-2, keepdims=True)], axis=-2)

    def by_age(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """Observed and expected carcasses (areas, T, 3, A), of females, males and either.

        A record that covers several ages is shared among them as the model expects.
        """
        expected, table, ages = self.recorded(path), self.table, self.frame.ages
        sample = (*self.frame.cells(table), pd.Index(list(SEXES)).get_indexer(table["sex"]))
        youngest, oldest, n = table[["youngest", "oldest", "n"]].to_numpy().T[..., None]
        shares, observed = expected[sample] * ((ages >= youngest) & (ages <= oldest)), 0 * expected
        np.add.at(observed, sample, n * shares / shares.sum(axis=1, keepdims=True))
        return observed, _shares(expected) * observed.sum(axis=-1, keepdims=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Pearson's, for each age of each sample."""
        (observed, expected), frame = self.by_age(path), self.frame
        table = crossed(
            area=frame.areas, year=frame.years, sex=list(SEXES), age=frame.ages.astype(int)
        )
        table = table.assign(observed=observed.ravel(), expected=expected.ravel())
        table = table[(table["expected"] > 0) & (table["age"] >= self.min_age)]
        residual = (table["observed"] - table["expected"]) / np.sqrt(table["expected"])
        return table.assign(residual=residual).reset_index(drop=True)

    def pearson(self, path: Trajectory) -> tuple[float, float, float]:
        """Pearson's statistic of the carcass ages, with its mean and variance under the true rates.

        Each sample's ages are pooled into bands of about equal expectation.
        """
        return _pearson(*self.by_age(path))

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        total: int | None = None,
    ) -> pd.DataFrame:
        """Each sample keeps its size or, with a new ``total``, its expected share."""
        sizes = self.by_age(path)[0].sum(axis=-1).round().astype(np.int64)
        return self.drawn(path, rng, sds, resized(sizes, total, rng), self.keys.use_sex_ratio)

    def drawn(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None,
        sizes: np.ndarray,
        sexed_anew: bool,
    ) -> pd.DataFrame:
        """Records for samples of these sizes (areas, T, 3), of females, males and either."""
        expected, deaths, frame = self.by_age(path)[1], self.recorded(path), self.frame
        if sexed_anew:
            by_sex, sexed = deaths.sum(axis=-1), sizes[..., :2].sum(axis=-1)
            sizes[..., 0] = rng.binomial(sexed, by_sex[..., 0] / by_sex[..., 2])
            sizes[..., 1] = sexed - sizes[..., 0]
        if extra := (sds or {}).get(self.extra):
            deaths = rng.gamma(_shares(deaths) * extra**-2) + 1e-200 * deaths
        ages = rng.multinomial(sizes, _shares(deaths))

        ranges, chances = _coarsening(self.table, frame.ages, expected.sum(axis=(0, 1, 2)))
        area, year, sex, age = np.nonzero(ages)
        recorded = rng.multinomial(ages[area, year, sex, age], chances[age])
        cell, kind = np.nonzero(recorded)
        exact = frame.ages[age[cell], None].astype(np.int64)
        classes = np.where(kind[:, None] == len(ranges), exact, np.vstack([ranges, [0, 0]])[kind])
        records = pd.DataFrame(
            {
                "year": year[cell] + frame.years[0],
                "area": np.array(frame.areas)[area[cell]],
                "sex": np.array(list(SEXES))[sex[cell]],
                "youngest": classes[:, 0],
                "oldest": classes[:, 1],
                "n": recorded[cell, kind],
            }
        )
        return records.groupby(list(records.columns[:-1]), as_index=False, sort=False).sum()


class StandingAges(Carcasses):
    """The same multinomials, over the animals that are alive at each census."""

    name, extra = "standing_ages", "standing ages"
    many, bias_key, pool = "live animals", "selectivity", LIVING

    def __init__(
        self, table: pd.DataFrame, keys: AgeSampleKeys, frame: Frame, origin: Origin
    ) -> None:
        censuses = range(frame.years.start, frame.years.stop + 1)
        super().__init__(table, keys, replace(frame, years=censuses), origin)

    def sampled(self, path: Trajectory) -> np.ndarray:
        return path.alive

    def ages_seen(self) -> pd.Series:
        """Survival shows in the ratio of one class to the next, which a range of ages hides."""
        return self.table["youngest"][self.table["youngest"] == self.table["oldest"]]

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """Beside the ages of the dead, they give growth (Udevitz and Ballachey 1998).

        A sample speaks of the years in which its animals were born and lived, and no others.
        """
        found = super().level_information(frame, steady, others)
        if not isinstance(dead := others.get("carcasses"), Carcasses):
            return found
        classes = np.arange(len(frame.ages))
        lag = np.arange(len(frame.years) + 1)[:, None] - np.arange(len(frame.years))
        # The share of a census that was alive in a year; the next year's deaths count too.
        lived = np.append(np.cumsum(steady.shares[::-1])[::-1], 0)[lag.clip(0, len(classes))]
        living, died = np.zeros((len(found), len(lag))), np.zeros(len(found))
        np.add.at(living, (self.areas, self.times), self._slope_information(steady))
        np.add.at(died, dead.areas, dead._slope_information(steady))
        living = living @ (lived * (lag >= 0))
        return steady.mortality**2 * living * died[:, None] / (living + died[:, None] + 1e-300)


def _pearson(observed: np.ndarray, expected: np.ndarray) -> tuple[float, float, float]:
    observed, expected = (ages.reshape(-1, ages.shape[-1]) for ages in (observed, expected))
    sampled = observed.sum(axis=1) > 1.5
    observed, expected = observed[sampled], expected[sampled]
    n = observed.sum(axis=1, keepdims=True)
    bands = np.clip(n.round() // _PER_BAND, _FEWEST_BANDS, 50)
    band = np.minimum((np.cumsum(expected, axis=1) - expected / 2) / n * bands, bands - 1)
    seen, due = np.zeros((2, len(n), int(bands.max(initial=1))))
    for sums, ages in ((seen, observed), (due, expected)):
        np.add.at(sums, (np.arange(len(n))[:, None], band.astype(int)), ages)
    filled = due > 1e-3 * n
    due, k = np.where(filled, due, np.inf), filled.sum(axis=1)
    statistic = (np.where(filled, seen - due, 0) ** 2 / due).sum()
    variance = 2 * (k - 1) + ((n / due).sum(axis=1) - k**2 - 2 * k + 2) / n[:, 0]
    return float(statistic), float((k - 1).sum()), float(variance.sum())


def _shares(numbers: np.ndarray) -> np.ndarray:
    return numbers / numbers.sum(axis=-1, keepdims=True)


def _coarsening(
    real: pd.DataFrame, ages: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The real records' ranges, and (A, ranges + 1) an age's chance of each, or of being exact."""
    tallies = real[real["youngest"] < real["oldest"]].groupby(["youngest", "oldest"])["n"].sum()
    ranges = np.array(tallies.index.tolist(), dtype=np.int64).reshape(-1, 2)
    within = (ages[:, None] >= ranges[:, 0]) & (ages[:, None] <= ranges[:, 1])
    chances = within * tallies.to_numpy() / (expected @ within + 1e-300)
    chances /= np.maximum(chances.sum(axis=1, keepdims=True), 1)
    return ranges, np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])
