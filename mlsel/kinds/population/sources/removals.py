"""Removed animals: the kill of each hunt, and the ages of those that were killed."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mlsel.compiled.functions import logistic
from mlsel.distributions import TINY, LogNormal, Number
from mlsel.errors import counted, listing
from mlsel.formulas.links import logit
from mlsel.kinds.population.model.classes import CLASS_AXES, SEXES, Frame
from mlsel.kinds.population.model.exact_removals import ExactRemovals
from mlsel.kinds.population.model.harvest import HARVEST, KILL, MOST_HAZARD, Hunt
from mlsel.kinds.population.model.parameters import FLAT
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.rate_keys import Estimated
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.kinds.population.readers.removals import RemovalKeys, read_removals
from mlsel.kinds.population.readers.series import series_name
from mlsel.study.toml import Origin
from mlsel.tables.ledger import Ledger

from .carcasses import Carcasses
from .sampling import CarcassKeys
from .source import Cleaned, Context, File, Reading, Source

YEAR_SD, CLASS_SD = "harvest_year_sd", "harvest_class_sd"
_CELL = ["year", "area", "sex", "youngest", "oldest"]


class Recorded(NamedTuple):
    """A hunt, with what its table says of it."""

    hunt: Hunt
    table: str
    rows: pd.DataFrame
    curved_from: int | None  # the first of the ages whose hazards follow a curve
    reporting: Estimated | None  # if that is fitted


class Kills(Source):
    """Each tally's kill in each year; and under [harvest], its hazard about the formula's."""

    name = "kills"
    joins_tables = True

    def __init__(
        self, hunts: Sequence[Recorded], frame: Frame, steady: np.ndarray, formula_of: int | None
    ) -> None:
        self.hunts, self.formula_of = hunts, formula_of
        self.tallies = np.concatenate([own.hunt.tallies for own in hunts])
        self.hunt_of = np.repeat(range(len(hunts)), [len(own.hunt.tallies) for own in hunts])
        self.kill, variance = (
            np.concatenate([getattr(own.hunt, name) for own in hunts], axis=-1)
            for name in ("kill", "variance")
        )
        self.areas, self.times, self.tally = cells = np.nonzero(self.kill)
        self.observed, self.variance = self.kill[cells], variance[cells]
        self.n_observations, ends = len(self.observed), (int(frame.ages[0]), int(frame.ages[-1]))
        whom = [
            series_name(
                "U" if own.all(axis=0).any() else "FM"[own[1].any().item()],
                frame.ages[own.any(axis=0)][[0, -1]],
                ends,
            )
            for own in self.tallies
        ]
        self.table = self.labels = pd.DataFrame(
            {
                "area": np.array(frame.areas)[self.areas],
                "year": frame.years[0] + self.times,
                "hunt": np.array([own.hunt.name for own in hunts])[self.hunt_of[self.tally]],
                "class": np.array(whom)[self.tally],
            }
        )
        weights = self.tallies * (steady + TINY)
        self._weights = weights / weights.sum(axis=CLASS_AXES, keepdims=True)
        # Hunts of one table are reported alike.
        self.reporting = {own.table: own.reporting for own in hunts if own.reporting}
        self.parameters = [f"reported[{table}]" for table in self.reporting]
        self.prior_sds = np.array(
            [own.se / own.estimate / (1 - own.estimate) for own in self.reporting.values()]
        )

    @classmethod
    def read(cls, file: File, keys: RemovalKeys, reading: Reading) -> Cleaned:
        return read_removals(file, keys, reading.extent, reading.classes)

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        if not context.hunts:
            return None
        return cls(context.hunts, context.frame, context.steady.shares, context.formula_of)

    def reported(self, effects: np.ndarray) -> np.ndarray:
        """(..., tables) the shares that are fitted."""
        return logistic(
            logit(np.array([own.estimate for own in self.reporting.values()])) + effects
        )

    def observe(self, path: Trajectory) -> LogNormal:
        killed = path.killed[..., self.areas, self.times, self.hunt_of[self.tally], :, :]
        expected = (killed * self.tallies[self.tally]).sum(axis=CLASS_AXES) + TINY
        if self.reporting:
            given = np.array([own.estimate for own in self.reporting.values()])
            logs = np.log(self.reported(path.fitted[self.name][..., self.areas, :]) / given)
            tables = np.array([own.table for own in self.hunts])[self.hunt_of[self.tally]]
            expected = expected * np.exp(
                (logs * (tables[:, None] == np.array([*self.reporting]))).sum(axis=-1)
            )
        return LogNormal(expected, self.variance)

    def _log_hazards(self, path: Trajectory) -> np.ndarray:
        """(..., n) each kill's, on average over its classes."""
        assert path.hunting is not None
        hazards = path.hunting[..., self.areas, self.times, self.hunt_of[self.tally], :, :]
        return np.log((hazards * self._weights[self.tally]).sum(axis=CLASS_AXES) + TINY)

    @property
    def sd_names(self) -> list[str]:
        if self.formula_of is None:
            return []
        return [YEAR_SD] + [CLASS_SD] * bool((self.hunt_of == self.formula_of).sum() > 1)

    def log_prior(self, values: np.ndarray, path: Trajectory) -> Number:
        """Flat in the log of each hazard, up to a wall. A coordinate with no kill is normal."""
        logs, free = self._log_hazards(path), self.kill.any(axis=0)
        wall = np.exp(4 * np.clip(logs - np.log(MOST_HAZARD), -100.0, 5.0)).sum(axis=-1)
        idle = ((path.rates[KILL] * (free & (self.kill == 0))) ** 2).sum(axis=(-3, -2, -1))
        prior = np.log(FLAT) * free.sum() * len(self.kill) - wall - idle / 2
        return prior if self.formula_of is None else prior + self._about_the_formula(logs, path)

    def _about_the_formula(self, logs: np.ndarray, path: Trajectory) -> np.ndarray:
        """The tallies of one area and year share an effect, which is integrated out."""
        rows = np.flatnonzero(self.hunt_of[self.tally] == self.formula_of)
        predictor = path.rates[HARVEST][..., self.areas[rows], self.times[rows], :, :]
        misses = logs[..., rows] - (predictor * self._weights[self.tally[rows]]).sum(
            axis=CLASS_AXES
        )
        own = 1 / self.observed[rows] + self.variance[rows].min() + path.sds.get(CLASS_SD, 0.0) ** 2
        shared = path.sds[YEAR_SD] ** 2
        firsts = np.flatnonzero(np.diff(self.areas[rows] * 10_000 + self.times[rows], prepend=-1))
        weight, score = (
            np.add.reduceat(x / own + 0 * misses, firsts, axis=-1) for x in (1.0, misses)
        )
        spread = 1 + shared * weight
        within = (misses**2 / own + np.log(2 * np.pi * own)).sum(axis=-1)
        return -(within + (np.log(spread) - shared * score**2 / spread).sum(axis=-1)) / 2

    def simulate(self, path: Trajectory, rng: np.random.Generator) -> pd.DataFrame:
        """A simulated population loses the animals that the real one did."""
        return self.table

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        expected = path.over_draws(self.observe(path).median)
        residual = np.log(self.observed / expected) / np.sqrt(self.variance)
        return self.labels.assign(observed=self.observed, expected=expected, residual=residual)

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        tables = dict.fromkeys(own.table for own in self.hunts)
        hunts = f" in {counted(len(self.hunts), 'hunt')}" * (len(self.hunts) > 1)
        return listing(ledgers[table].holds for table in tables) + hunts


class RemovedAges(Carcasses):
    """Of one hunt. Ages that have a tally of their own are in its kill, and count no further."""

    name, extra, many = "removals", "removal ages", "removed animals"
    of_the_paper, conflict, joins_tables = False, None, True
    number = 0  # of its hunt
    curved: "RemovedAges | None" = None  # those of its records that are in the likelihood

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        """For a stored run of format 3. All others have ``of_hunt``."""
        source = super().of(CarcassKeys(), context) if context.before_format_4 else None
        if source:
            source.curved = source
        return source

    @classmethod
    def of_hunt(
        cls, number: int, recorded: Recorded, frame: Frame, origin: Origin, overdispersed: bool
    ) -> Self | None:
        def part(least: int) -> Self | None:
            rows = recorded.rows[recorded.rows["youngest"] >= least]
            if rows.empty:
                return None
            source = cls(
                rows.groupby(_CELL, as_index=False)["n"].sum(),
                CarcassKeys(min_age=least),
                frame,
                origin,
            )
            source.number, source.overdispersed, source.table_name = (
                number,
                overdispersed,
                recorded.table,
            )
            return source

        if source := part(0):
            source.curved = None if recorded.curved_from is None else part(recorded.curved_from)
            source.extra *= bool(source.curved)
        return source

    def one_of_several(self, label: str, taken: Any) -> None:
        super().one_of_several(label, taken)
        if self.curved:
            self.curved.extra = self.extra

    def sampled(self, path: Trajectory) -> np.ndarray:
        return path.killed[..., self.number, :, :]

    def log_likelihood(self, path: Trajectory) -> np.ndarray:
        return Carcasses.log_likelihood(self.curved, path) if self.curved else np.zeros(())

    def redrawn(
        self, rows: pd.DataFrame, hunt: pd.DataFrame, path: Trajectory, rng: np.random.Generator
    ) -> pd.DataFrame:
        """A table's ``rows``, with new ages for those of this ``hunt`` that follow its curve."""
        if not self.curved:
            return rows
        old = hunt[hunt["youngest"] >= self.curved.min_age]
        others = rows.loc[old.index].drop(columns=["sex", "youngest", "oldest", "n"])
        new = self.curved.simulate(path, rng).merge(others.drop_duplicates(["year", "area"]))
        return pd.concat(
            [rows.drop(index=old.index), new.set_axis(-1 - self.number * 10**7 - new.index)]
        )


def exact_removals(table: pd.DataFrame, frame: Frame) -> ExactRemovals:
    numbers = np.zeros((len(frame.areas), len(frame.years), len(SEXES)))
    sex = pd.Index(list(SEXES)).get_indexer(table["sex"])
    np.add.at(numbers, (*frame.locate(table), sex), table["n"])
    aged, ages = table[table["youngest"] != UNAGED], None
    if 2 * aged["n"].sum() >= table["n"].sum():
        ages = aged["youngest"].min(), aged["oldest"].max()
    return ExactRemovals(numbers, frame.classes.select(ages=ages))
