"""Followed animals: each lives or dies in each interval, at its year's constant hazard."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.distributions import BetaBinomial
from mlsel.kinds.known_fate.clock import WITHIN, first_month
from mlsel.kinds.population.model.classes import Coverage, Frame
from mlsel.kinds.population.model.processes import SURVIVAL
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.model.seasons import Calendar
from mlsel.kinds.population.readers.fates import FateKeys, read_aged_fates

from .source import (
    Cleaned,
    Conflict,
    Context,
    File,
    Reading,
    Source,
    Steady,
    in_nearby_years,
    resized,
)

_OUT_OF_SEASON = 0.05  # of the hunted collars, since the wounded die later and dates are rough


class Fates(Source):
    name, extra, optional_extra, gives_level = "fates", "fates", True, True
    conflict: Conflict | None = Conflict(
        "followed animals die", "more often", "less often", "they are not typical"
    )

    def __init__(
        self, table: pd.DataFrame, frame: Frame, calendar: Calendar, with_hunted: bool
    ) -> None:
        """``with_hunted`` says that its deaths include the removals, with no cause to say which."""
        self.with_hunted = with_hunted and "removed" not in table
        self.per_year = int(table["per_year"].iloc[0])
        self._first = 0.0  # the day on which the first interval begins
        if self.per_year == 12:
            self._first = (
                calendar.day_of((first_month(calendar.year_starts) - 1) % 12 + 1) + 0.5
            ) % 1 - 0.5
        table = self._by_season(table, calendar) if WITHIN in table else table
        self.table, self.labels = table, table.drop(columns="deaths")
        self.areas, self.times = frame.locate(table)
        self._coverage = Coverage(self.areas, self.times, frame.classes.of_rows(table))
        self.at_risk, self.observed = self._trials(table)
        self.n_observations = round(self.at_risk.sum() / self.per_year)

    def _span(self, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._first + within / self.per_year, self._first + (within + 1) / self.per_year

    def _by_season(self, table: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
        """The intervals that have the same seasons and hunts are pooled in the first of them."""
        span = self._span(np.arange(self.per_year))
        spent = calendar.spent(*span) if calendar.seasons else np.zeros((self.per_year, 1))
        if calendar.hunts and (self.with_hunted or "removed" in table):
            spent = np.hstack([spent, calendar.hunted_share(*span)[..., 0, 0].round(9)])
        _, first, alike = np.unique(spent, axis=0, return_index=True, return_inverse=True)
        pooled = table.assign(within=first[alike.ravel()][table[WITHIN]])
        labels = [name for name in table if name not in ("at_risk", "deaths", "removed")]
        return pooled.groupby(labels, as_index=False).sum()

    def _trials(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """An animal that is removed in an interval has no other fate in it."""
        return (table["at_risk"] - table.get("removed", 0)).to_numpy(), table["deaths"].to_numpy()

    @classmethod
    def read(cls, file: File, keys: FateKeys, reading: Reading) -> Cleaned:
        return read_aged_fates(
            file, keys, reading.extent, reading.classes, reading.with_causes, reading.seasonal
        )

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        return cls(
            context.tables["fates"], context.frame, context.calendar, bool(keys.includes_removals)
        )

    def _hazards(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """(..., entries) of a natural death and of a removal, in one interval."""
        rows, length = self._coverage, 1 / self.per_year
        natural = -np.log(rows.of(path.rates[SURVIVAL]))
        hunted = np.zeros(()) if path.hunting is None else rows.of(path.hunting.sum(axis=-3))
        if WITHIN not in self.table:
            return natural * length, hunted * length
        place = self.areas, self.times, *self._span(self.table[WITHIN].to_numpy())
        share, taken = (
            (between(*place) + np.zeros(path.alive.shape[-2:]))[..., rows.row, rows.sex, rows.age]
            for between in (path.hazard_between, path.hunted_between)
        )
        return natural * share, (1 - _OUT_OF_SEASON) * taken + _OUT_OF_SEASON * hunted * length

    def _risks(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray]:
        """(..., rows) in one interval: of being removed, and of a death that its table counts."""
        rows, (natural, hunted) = self._coverage, self._hazards(path)
        natural = natural * np.exp(path.bias(self.name, rows.area, rows.year))
        removed, dead = 1 - np.exp(-hunted), 1 - np.exp(-natural - hunted * self.with_hunted)
        if (
            self.per_year == 1
            and "removed" in self.table
            and any(own.closes for own in path.calendar.hunts)
        ):
            removed = rows.of(path.harvest_rate)
            dead = 1 - np.exp(-natural - hunted) / (1 - removed)
        animals = rows.of(path.alive)
        return rows.mean(removed, animals), rows.mean(dead, animals)

    def observe(self, path: Trajectory) -> BetaBinomial:
        return BetaBinomial(self.at_risk, self._risks(path)[1], self.overdispersion(path))

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """``total`` is in animal-years."""
        at_risk = resized(self.at_risk, total and total * self.per_year, rng)
        deaths = replace(self.observe(path), size=at_risk).draw(rng)
        table = self.table.assign(at_risk=at_risk, deaths=deaths)
        if "removed" in table:  # as many as it takes for those to be left
            spared = (1 - self._risks(path)[0]).clip(1e-15, 1)
            taken = rng.negative_binomial(np.maximum(at_risk, 1), spared) * (at_risk > 0)
            table = table.assign(at_risk=at_risk + taken, removed=taken)
        return table[at_risk > 0].reset_index(drop=True)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """That is the number of deaths to be expected."""
        followed = super().level_information(frame, steady, others)
        np.add.at(followed, (self.areas, self.times), self.at_risk / self.per_year)
        return steady.mortality * in_nearby_years(followed) * (followed > 0)

    def ages_seen(self) -> pd.Series:
        return self.table["youngest"]


class RemovedFates(Fates):
    """The followed animals that were removed. Their share of all removals gives the abundance."""

    name, extra, conflict = "removed_fates", "removed fates", None

    def _trials(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return table["at_risk"].to_numpy(), table["removed"].to_numpy()

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        fates = context.tables.get("fates", pd.DataFrame())
        return super().of(keys, context) if np.any(fates.get("removed", 0)) else None

    def observe(self, path: Trajectory) -> BetaBinomial:
        return BetaBinomial(self.at_risk, self._risks(path)[0], self.overdispersion(path))
