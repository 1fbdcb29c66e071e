"""Followed animals: each lives or dies in each interval, at its year's constant hazard."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip, log_rising
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.arrays import TINY
from mlsel.kinds.population.model.life_cycle import Trajectory

from .source import (
    NO_NUMBERS,
    NO_PLACES,
    Frame,
    Records,
    Sds,
    Sets,
    Slots,
    Source,
    Steady,
    bias_at,
    bias_backward,
    resized,
    rows_of,
    variance_of,
)

_POOLED_YEARS = 2  # on each side: a few animals followed in each of several years add up


class Exposures(NamedTuple):
    start: np.ndarray = NO_PLACES
    kind: np.ndarray = NO_PLACES
    at_risk: np.ndarray = NO_NUMBERS
    deaths: np.ndarray = NO_NUMBERS
    sets: Sets = Sets()
    length: float = 1.0  # of an interval, in years
    sd: int = 0
    bias: int = 0  # of the log hazard
    removal: bool = False  # whether its deaths are removals, and not natural


@kernel
def observe_fates(data: Any, model: Any, g: int, t: int) -> Lanes:
    """Beta-binomial, with the variance that a log hazard of the fitted SD would give."""
    low, high = rows_of(data.start, model, g, t)
    density = broadcast(0.0)
    if low == high:
        return density
    alive, survival = as_lanes(model.path.alive)[t, g], as_lanes(model.path.survival)[t, g]
    alive_bar, survival_bar = as_lanes(model.bars.alive)[t % 2, g], as_lanes(model.bars.survival)
    escape, cell = as_lanes(model.path.scratch)[0], data.sets.cell
    if data.removal:
        survival, survival_bar = as_lanes(model.path.scratch)[1], as_lanes(model.path.scratch)[2]
        for c in range(len(alive)):
            survival[c] = (as_lanes(model.path.present)[t, g, c] + TINY) / (alive[c] + TINY)
            survival_bar[c] = broadcast(0.0)
    power = data.length * exp(bias_at(model, data.bias, g, t))
    for row in range(low, high):
        first, stop = data.sets.start[data.kind[row]], data.sets.start[data.kind[row] + 1]
        dying = among = broadcast(0.0)
        for i in range(first, stop):
            c = cell[i]
            escape[c] = exp(power * log(survival[c]))
            dying, among = dying + (alive[c] + TINY) * (1.0 - escape[c]), among + alive[c] + TINY
        risk, n, dead = clip(dying / among, 1e-15, 1 - 1e-15), data.at_risk[row], data.deaths[row]
        step = variance_of(model, data.sd) * risk / (1.0 - risk) + 1e-14
        of_dead, dead_slope = log_rising(risk, step, dead)
        of_living, living_slope = log_rising(1.0 - risk, step, n - dead)
        of_all, all_slope = log_rising(broadcast(1.0), step, n)
        density += of_dead + of_living - of_all
        step_bar = all_slope - risk * dead_slope - (1.0 - risk) * living_slope
        as_lanes(model.bars.log_sds)[data.sd] += 2.0 * step_bar
        bar = (dead_slope - living_slope + step_bar / (risk * (1.0 - risk))) / among
        for i in range(first, stop):
            c = cell[i]
            alive_bar[c] += bar * (1.0 - escape[c] - risk)
            log_bar = 0.0 - bar * (alive[c] + TINY) * escape[c] * power
            survival_bar[c] += log_bar / survival[c]
            bias_backward(model, data.bias, g, t, log_bar * log(survival[c]))
    for c in range(len(alive) * data.removal):
        as_lanes(model.bars.present)[c] += survival_bar[c] / (alive[c] + TINY)
        alive_bar[c] -= survival_bar[c] * survival[c] / (alive[c] + TINY)
    return density


class Fates(Source):
    """An animal of uncertain age or sex is a random one of those alive that it might be."""

    name, extra = "fates", "fates"
    optional_extra, removal = True, False

    def __init__(self, table: pd.DataFrame, frame: Frame) -> None:
        self.table, self.records = table, Records.of(table, frame.ages)
        self.areas, self.times = frame.cells(table)
        self.per_year = int(table["per_year"].iloc[0])
        self.at_risk, self.deaths = table["at_risk"].to_numpy(), table["deaths"].to_numpy()
        if "removed" in table:  # an animal that is removed in an interval has no other fate in it
            removed = table["removed"].to_numpy()
            self.at_risk = self.at_risk - removed * (not self.removal)
            self.deaths = removed if self.removal else self.deaths
        self.n_observations = round(self.at_risk.sum() / self.per_year)

    def packed(self, slots: Slots) -> Exposures:
        order, start = slots.filed(self.areas, self.times)
        return Exposures(
            start=start,
            kind=self.records.kind[order],
            at_risk=self.at_risk[order] * 1.0,
            deaths=self.deaths[order] * 1.0,
            sets=Sets.of(self.records.sets.T),
            length=1 / self.per_year,
            sd=slots.sd[self.extra],
            bias=slots.at[f"{self.name} bias"].start,
            removal=self.removal,
        )

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """That is the number of deaths to be expected."""
        followed = super().level_information(frame, steady, others)
        np.add.at(followed, (self.areas, self.times), self.at_risk / self.per_year)
        years = np.arange(len(frame.years))
        near = np.abs(years[:, None] - years) <= _POOLED_YEARS
        return np.asarray(steady.mortality * (followed @ near) * (followed > 0))

    def ages_seen(self) -> pd.Series:
        return self.table["youngest"]

    def _risk(self, path: Trajectory, removal: bool = False) -> np.ndarray:
        """(..., n) of death in one interval."""
        alive, survival = path.alive[..., :-1, :, :] + 1e-200, np.asarray(path.survival)
        if removal or self.removal:
            survival = (1 - path.removed / alive).clip(0, 1)
        if self.per_year > 1:
            survival = survival ** (1 / self.per_year)
        dead, among = (
            self.records.sums(own)[..., self.areas, self.times, self.records.kind]
            for own in (alive * (1 - survival), alive)
        )
        return np.asarray(np.clip(dead / among, 1e-15, 1 - 1e-15))

    def _scatter(self, path: Trajectory) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's expected deaths, its squared miss, and the variance of its deaths."""
        risk = self._risk(path)
        expected = self.at_risk * risk
        return expected, (self.deaths - expected) ** 2, expected * (1 - risk)

    def dispersion(self, path: Trajectory) -> float:
        _, squares, variance = self._scatter(path)
        return float(squares.sum() / variance.sum())

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        total: int | None = None,
    ) -> pd.DataFrame:
        """``total`` is in animal-years."""
        at_risk, risk = (
            resized(self.at_risk, total and total * self.per_year, rng),
            self._risk(path),
        )
        if extra := (sds or {}).get(self.extra):
            risk = rng.beta((1 - risk) / extra**2, (1 - risk) ** 2 / (risk * extra**2))
        table = self.table.assign(at_risk=at_risk, deaths=rng.binomial(at_risk, risk))
        if "removed" in table:  # as many as it takes for those to be left
            spared = 1 - self._risk(path, removal=True)
            taken = rng.negative_binomial(np.maximum(at_risk, 1), spared) * (at_risk > 0)
            table = table.assign(at_risk=at_risk + taken, removed=taken)
        return table[at_risk > 0].reset_index(drop=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        expected, _, variance = self._scatter(path)
        residual = (self.deaths - expected) / np.sqrt(variance + 1e-300)
        table = self.table.rename(columns={"deaths": "observed"})
        return table.assign(expected=expected, residual=residual)


class RemovedFates(Fates):
    """The followed animals that were removed. Their share of all removals gives the abundance."""

    name, extra, removal = "removed_fates", "removed fates", True
