"""The ages of carcasses: a multinomial for each year, area and sex, over the expected deaths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, DirichletMultinomial, Multinomial, Records
from mlsel.errors import InputError
from mlsel.formulas.predictions import crossed
from mlsel.kinds.population.model.classes import CLASS_AXES, SEXES, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.carcasses import STANDING, UNAGED, Sample, read_carcasses
from mlsel.kinds.population.readers.survey_days import YEAR
from mlsel.study.toml import Origin
from mlsel.tables.ledger import Ledger

from .sampling import AgeSampleKeys, read_sampling
from .source import Cleaned, Conflict, Context, File, Reading, Source, Steady, resized

_FEWEST_BANDS, _PER_BAND = 4, 5


class Carcasses(Source):
    """A sample is the females, the males or the unsexed of an area and year; or all three."""

    name, extra, optional_extra, of_the_paper = "carcasses", "carcass ages", True, True
    conflict: Conflict | None = Conflict(
        "the carcasses are", "older", "younger", "recovery differs by age"
    )
    many: ClassVar[str] = "carcasses"
    bias_key: ClassVar[str] = "recovery"
    overdispersed = False

    def __init__(
        self, table: pd.DataFrame, keys: AgeSampleKeys, frame: Frame, origin: Origin
    ) -> None:
        self._over_states, frame = frame.over_states, frame.by_age_alone()
        self.table, self.keys, self.frame = table, keys, frame
        self.sampling = read_sampling(keys, frame.ages, origin, self.name, self.bias_key)
        self.parameters, self.n_observations = self.sampling.names, int(table["n"].sum())
        self.min_age = max(keys.min_age or 0, int(frame.ages[0]))
        self.areas, self.times = frame.locate(table)
        self.sexes = pd.Index(list(SEXES)).get_indexer(table["sex"])
        covered = frame.classes.of_rows(table)
        impossible = ~(covered @ self.sampling.ageing.T * self.sampling.recovery).any(
            axis=CLASS_AXES
        )
        if impossible.any():
            raise InputError(
                f"There are {self.many} of age {table['youngest'][impossible].min()}, which "
                f"`{self.bias_key}` or `ageing_error` rules out. Change the key."
            )
        places = np.column_stack([self.areas, self.times, self.sexes * (not keys.use_sex_ratio)])
        self._samples, sample = np.unique(places, axis=0, return_inverse=True)
        kind = table.groupby(["sex", "youngest", "oldest"]).ngroup().to_numpy()
        sets = covered[np.unique(kind, return_index=True)[1]]
        sets = sets.reshape(len(sets), -1) if keys.use_sex_ratio else sets.max(axis=1)
        self.observed = Records(sets, np.zeros((len(self._samples), len(sets))))
        np.add.at(self.observed.tallies, (sample.ravel(), kind), table["n"])

    @classmethod
    def read(cls, file: File, keys: Any, reading: Reading) -> Cleaned:
        sample = Sample(keeps_unaged=keys.use_totals, caused=reading.with_causes)
        return _read(file, keys, reading, sample)

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        if (aged := context.tables[cls.name].query(f"youngest != {UNAGED}")).empty:
            return None
        source = cls(aged, keys, context.frame, context.origin)
        source.overdispersed = bool(context.process and context.process.overdispersed)
        return source

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        shape = "Dirichlet-" * self.overdispersed + "multinomial"
        return f"the ages of {ledgers[self.table_name].holds} ({shape})"

    def sampled(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T, 2, A) the animals from which samples are taken."""
        return path.deaths

    def _found(self, path: Trajectory) -> np.ndarray:
        """(..., areas, T, 2, A) in proportion to the records. A bias is towards older animals."""
        found = self._over_states(self.sampled(path)) * self.sampling.found(path, self.name)
        if self.name in path.biases:
            bias = path.biases[self.name][..., : len(self.frame.years), None, None]
            found = found * np.exp(bias * np.linspace(0, 1, len(self.frame.ages)))
        if not self.sampling.exact_ages:
            found = found @ self.sampling.ageing
        return found * (self.frame.ages >= self.min_age) + TINY

    def _everywhere(self, path: Trajectory) -> DirichletMultinomial:
        """Of every sample that there could be (areas, T, samples), with no sizes yet."""
        found = self._found(path)
        joint = found.reshape(*found.shape[:-2], 1, -1)
        shares = _shares(joint if self.keys.use_sex_ratio else _with_either_sex(found))
        return DirichletMultinomial(np.zeros(0), shares, self.overdispersion(path))

    def observe(self, path: Trajectory) -> DirichletMultinomial:
        every, sizes = self._everywhere(path), self.observed.tallies.sum(axis=1)
        return replace(every, sizes=sizes, shares=every.shares[..., *self._samples.T, :])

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
        shares = self._over_states(steady.shares).sum(axis=0) * (ages >= self.min_age) + 1e-300
        mean = (within * shares) @ ages / (within @ shares)
        return np.asarray(table["n"] * (mean - shares @ ages / shares.sum()) ** 2)

    def recorded(self, path: Trajectory) -> np.ndarray:
        """(areas, T, 3, A) in proportion to the records of females, males and either."""
        found = self._found(path)
        return _with_either_sex(path.over_draws(found / found.sum(axis=CLASS_AXES, keepdims=True)))

    def by_age(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """Observed and expected carcasses (areas, T, 3, A), of females, males and either.

        A record that covers several ages is shared among them as the model expects.
        """
        expected, table, ages = self.recorded(path), self.table, self.frame.ages
        sample = self.areas, self.times, self.sexes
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
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """Each sample keeps its size or, with a new ``total``, its expected share."""
        sizes = self.by_age(path)[0].sum(axis=-1).round().astype(np.int64)
        return self.drawn(path, rng, resized(sizes, total, rng), self.keys.use_sex_ratio)

    def drawn(
        self, path: Trajectory, rng: np.random.Generator, sizes: np.ndarray, sexed_anew: bool
    ) -> pd.DataFrame:
        """Records for samples of these sizes (areas, T, 3), of females, males and either."""
        expected, frame, by_sex = self.by_age(path)[1], self.frame, self.recorded(path)
        shares = self._everywhere(path).drawn_shares(rng)
        if self.keys.use_sex_ratio:
            shares = by_sex = _with_either_sex(shares.reshape(*shares.shape[:2], 2, -1))
        if sexed_anew:
            by_sex, sexed = by_sex.sum(axis=-1), sizes[..., :2].sum(axis=-1)
            sizes[..., 0] = rng.binomial(sexed, np.minimum(by_sex[..., 0] / by_sex[..., 2], 1))
            sizes[..., 1] = sexed - sizes[..., 0]
        ages = Multinomial(sizes, shares).draw(rng)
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
    many, bias_key, of_the_paper, at_a_census = "live animals", "selectivity", False, True
    conflict = Conflict("the live animals are", "older", "younger", "selectivity differs by age")

    def __init__(
        self, table: pd.DataFrame, keys: AgeSampleKeys, frame: Frame, origin: Origin
    ) -> None:
        censuses = range(frame.years.start, frame.years.stop + 1)
        super().__init__(table, keys, replace(frame, years=censuses), origin)
        self.days = np.zeros((len(frame.areas), len(censuses)), dtype=np.int64)
        self.days[self.areas, self.times] = table.get("day", 0)

    @classmethod
    def read(cls, file: File, keys: Any, reading: Reading) -> Cleaned:
        return _read(file, keys, reading, STANDING)

    def sampled(self, path: Trajectory) -> np.ndarray:
        if not self.days.any():
            return path.alive
        area, census = np.indices(self.days.shape).reshape(2, -1)
        alive = path.at(area, census + self.days.ravel() / YEAR).alive
        return alive.reshape(*alive.shape[:-3], *self.days.shape, *alive.shape[-2:])

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        rows = super().simulate(path, rng, total)
        return rows.assign(day=self.days[self.frame.locate(rows)]) if self.days.any() else rows

    def ages_seen(self) -> pd.Series:
        """Survival shows in the ratio of one class to the next, which a range of ages hides."""
        return self.table["youngest"][self.table["youngest"] == self.table["oldest"]]

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """Beside the ages of the dead, they give growth (Udevitz and Ballachey 1998).

        A sample speaks of the years in which its animals were born and lived, and no others.
        """
        none = super().level_information(frame, steady, others)
        if not isinstance(dead := others.get("carcasses"), Carcasses):
            return none
        classes, shares = np.arange(len(self.frame.ages)), self._over_states(steady.shares)
        lag = np.arange(len(frame.years) + 1)[:, None] - np.arange(len(frame.years))
        # The share of a census that was alive in a year; the next year's deaths count too.
        lived = np.append(np.cumsum(shares.sum(axis=0)[::-1])[::-1], 0)[lag.clip(0, len(classes))]
        living, died = np.zeros((len(none), len(lag))), np.zeros(len(none))
        np.add.at(living, (self.areas, self.times), self._slope_information(steady))
        np.add.at(died, dead.areas, dead._slope_information(steady))
        living = living @ (lived * (lag >= 0))
        return steady.mortality**2 * living * died[:, None] / (living + died[:, None] + 1e-300)


def _read(file: File, keys: AgeSampleKeys, reading: Reading, sample: Sample) -> Cleaned:
    first, last = reading.classes
    return read_carcasses(file, keys, reading.extent, max(keys.min_age or 0, first), last, sample)


def _with_either_sex(by_sex: np.ndarray) -> np.ndarray:
    return np.concatenate([by_sex, by_sex.sum(axis=-2, keepdims=True)], axis=-2)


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
