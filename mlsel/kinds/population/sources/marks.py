"""Marked animals: recaptures, as in the Cormack-Jolly-Seber model, and Seber's dead recoveries.

A cohort is the animals released together. Where each is next found is multinomial. One of uncertain
age or sex is a random one of those alive that it might be, at each release.
"""

from collections.abc import Mapping
from functools import cached_property
from math import lgamma
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes
from mlsel.formulas.links import expit
from mlsel.kinds.population.model.arrays import TINY, Predictor, lanes
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.model.predictors import fill_predictor, predictor_backward
from mlsel.kinds.population.other_rates import OtherRate
from mlsel.kinds.recapture.readers.releases import NEVER, searched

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
)

_COHORT = ["year", "area", "sex", "youngest", "oldest", "last_year", "unsearched"]
_POOLED_YEARS = 2  # on each side


class Cohorts(NamedTuple):
    start: np.ndarray = NO_PLACES  # (G + 1,) each area's first cohort
    year: np.ndarray = NO_PLACES  # (cohorts,) this and the next two
    kind: np.ndarray = NO_PLACES
    never: np.ndarray = NO_NUMBERS
    found: np.ndarray = np.zeros((0, 0))  # (cohorts, T) next, in or at the end of each year
    searched: np.ndarray = np.zeros((0, 0))  # (cohorts, T) 1 or 0
    sets: Sets = Sets()
    rate: Predictor = Predictor()  # the logit of detection, or of reporting
    year_effect: int = 0
    dead: bool = False
    bias: int = 0  # of the log hazard
    biased: bool = False
    # Scratch. A year's bars wait here until the backward pass comes to it.
    rates: np.ndarray = lanes(0, 0, 0)  # (4, T, 2 A) survival, the chance of a find, their bars
    bars: np.ndarray = lanes(0, 0, 0, 0)  # (2, T, G, 2 A) of survival, and of those alive
    yearly: np.ndarray = lanes(0, 0)  # (2, T)


@inline
def _older(cell: int, ages: int) -> int:
    return cell + ((cell + 1) % ages != 0)


@kernel
def _fill_rates(data: Any, model: Any, g: int) -> None:
    rates, row, ages = as_lanes(data.rates), as_lanes(model.path.rows)[g], len(model.life.late)
    for t in range(rates.shape[1]):
        fill_predictor(data.rate, row, 0, t, broadcast(0.0), rates[1, t])
        for k in range(data.rate.lasting.shape[1]):
            logit = rates[1, t, k] + row[data.year_effect + t]
            rates[1, t, k] = 1.0 / (1.0 + exp(clip(0.0 - logit, -30.0, 30.0)))
        for c in range(2 * ages):
            survival = as_lanes(model.path.survival)[t, g, c]
            if data.biased:
                survival = exp(log(survival) * exp(bias_at(model, data.bias, g, t)))
            rates[0, t, c] = survival * (1.0 if model.life.open_last or (c + 1) % ages else 0.0)
            rates[2, t, c] = rates[3, t, c] = as_lanes(data.bars)[1, t, g, c] = broadcast(0.0)


@inline
def _year(data: Any, cohort: int, t: int, cell: int, ages: int) -> tuple[Lanes, Lanes, int]:
    """Its survival, its chance of being found, and that chance's class."""
    rates = as_lanes(data.rates)
    kind = data.rate.kind[cell if data.dead else _older(cell, ages)]
    return rates[0, t, cell], rates[1, t, kind] * data.searched[cohort, t], kind


@inline
def _unfound(data: Any, survival: Lanes, find: Lanes) -> Lanes:
    """The chance of living through a year without a record."""
    return survival if data.dead else survival * (1.0 - find)


@kernel
def _observe_cohort(data: Any, model: Any, g: int, cohort: int) -> Lanes:
    first, years, ages = data.year[cohort], data.found.shape[1], len(model.life.late)
    low, high = data.sets.start[data.kind[cohort]], data.sets.start[data.kind[cohort] + 1]
    alive, rates = as_lanes(model.path.alive)[first, g], as_lanes(data.rates)
    chance, reach, among = as_lanes(data.yearly)[0], as_lanes(data.yearly)[1], broadcast(0.0)
    for t in range(first, years):
        chance[t] = broadcast(TINY)
    for i in range(low, high):
        among += alive[data.sets.cell[i]] + TINY
    never = broadcast(1.0)
    for i in range(low, high):
        cell = data.sets.cell[i]
        unfound = (alive[cell] + TINY) / among
        for t in range(first, years):
            s, p, _ = _year(data, cohort, t, cell, ages)
            find = unfound * p * (1.0 - s if data.dead else s)
            chance[t], never = chance[t] + find, never - find
            unfound, cell = unfound * _unfound(data, s, p), _older(cell, ages)
    never = clip(never, 1e-15, 1.0)
    density, never_bar, mean = (
        data.never[cohort] * log(never),
        data.never[cohort] / never,
        broadcast(0.0),
    )
    for t in range(first, years):  # each chance becomes its bar
        bar = 0.0 - never_bar
        if data.found[cohort, t]:
            density += data.found[cohort, t] * log(chance[t])
            bar += data.found[cohort, t] / chance[t]
        mean, chance[t] = mean + bar * chance[t], bar
    for i in range(low, high):
        released = cell = data.sets.cell[i]
        unfound, value = (alive[cell] + TINY) / among, broadcast(0.0)
        for t in range(first, years):
            s, p, _ = _year(data, cohort, t, cell, ages)
            reach[t], unfound = unfound, unfound * _unfound(data, s, p)
            cell = _older(cell, ages)
        for t in range(years - 1, first - 1, -1):
            cell = released + min(t - first, ages - 1 - released % ages)
            s, p, kind = _year(data, cohort, t, cell, ages)
            if data.dead:
                s_bar, p_bar = value - p * chance[t], (1.0 - s) * chance[t]
                value = p * chance[t] + s * s_bar
            else:
                s_bar, p_bar = value + p * (chance[t] - value), s * (chance[t] - value)
                value = s * s_bar
            rates[2, t, cell] += reach[t] * s_bar
            rates[3, t, kind] += reach[t] * p_bar * p
        if high - low > 1:
            as_lanes(data.bars)[1, first, g, released] += (value - mean) / among
    return density


@kernel
def _observe_area(data: Any, model: Any, g: int) -> Lanes:
    _fill_rates(data, model, g)
    density, rates = broadcast(0.0), as_lanes(data.rates)
    for cohort in range(data.start[g], data.start[g + 1]):
        density += _observe_cohort(data, model, g, cohort)
    for t in range(rates.shape[1]):
        for k in range(data.rate.lasting.shape[1]):
            rates[3, t, k] *= 1.0 - rates[1, t, k]
            as_lanes(model.bars.rows)[g, data.year_effect + t] += rates[3, t, k]
        predictor_backward(data.rate, model, g, 0, t, broadcast(0.0), rates[3, t])
        for c in range(rates.shape[2]):
            survival, log_bar = (
                as_lanes(model.path.survival)[t, g, c],
                rates[2, t, c] * rates[0, t, c],
            )
            if data.biased:
                log_bar *= exp(bias_at(model, data.bias, g, t))
                bias_backward(model, data.bias, g, t, log_bar * log(survival))
            as_lanes(data.bars)[0, t, g, c] = log_bar / survival
    return density


@kernel
def observe_marks(data: Any, model: Any, g: int, t: int) -> Lanes:
    """A cohort spans the years, so an area's are all scored as the backward pass begins."""
    if not len(data.start):
        return broadcast(0.0)
    if t == data.found.shape[1]:
        return _observe_area(data, model, g)
    for c in range(data.bars.shape[3]):
        as_lanes(model.bars.survival)[c] += as_lanes(data.bars)[0, t, g, c]
        as_lanes(model.bars.alive)[t % 2, g, c] += as_lanes(data.bars)[1, t, g, c]
    return broadcast(0.0)


class Marks(Source):
    def __init__(
        self, name: str, table: pd.DataFrame, frame: Frame, rate: OtherRate, open_last: bool
    ) -> None:
        self.name, self.frame, self.rate, self.open_last = name, frame, rate, open_last
        self.dead = name == "recoveries"
        self.table = table = table[table["year"].isin(frame.years)].reset_index(drop=True)
        grouped = table.groupby(["area", *(key for key in _COHORT if key != "area")])
        cohorts = grouped["n"].sum().reset_index()
        order = np.argsort(frame.cells(cohorts)[0], kind="stable")
        self.cohorts, cohort = (
            cohorts.iloc[order].reset_index(drop=True),
            np.argsort(order)[grouped.ngroup()],
        )
        self.areas, self.times = frame.cells(self.cohorts)
        self.years = np.array(frame.years) + (not self.dead)  # in which a find is recorded
        self.searched = searched(self.cohorts, self.years) * 1.0
        self.found, again = np.zeros(self.searched.shape), table["next_year"].isin(self.years)
        np.add.at(
            self.found,
            (cohort[again], table["next_year"][again] - self.years[0]),
            table["n"][again],
        )
        self.never = self.cohorts["n"].to_numpy() - self.found.sum(axis=1)
        self.n_observations = int(table["n"].sum())
        tallies = np.append(self.found[self.found > 1], self.never)
        self.constant = sum(map(lgamma, self.cohorts["n"] + 1)) - sum(map(lgamma, tallies + 1))

    @cached_property
    def records(self) -> Records:
        rows, last = self.cohorts, int(self.frame.ages[-1])
        oldest = rows["oldest"].mask(rows["oldest"] < 0, last)
        spans = rows.assign(youngest=rows["youngest"].clip(upper=last), oldest=oldest)
        return Records.of(spans, self.frame.ages)

    def packed(self, slots: Slots) -> Cohorts:
        cells = 2 * len(self.frame.ages)
        return Cohorts(
            start=np.searchsorted(self.areas, np.arange(slots.areas + 1)),
            year=self.times.copy(),
            kind=self.records.kind.copy(),
            never=self.never,
            found=self.found,
            searched=np.ascontiguousarray(self.searched),
            sets=Sets.of(self.records.sets.T),
            rate=self.rate.packed(slots.at[f"{self.rate.name} formula"].start),
            year_effect=slots.at[f"{self.rate.name} year"].start,
            dead=self.dead,
            bias=slots.at[f"{self.name} bias"].start,
            rates=lanes(4, slots.years, cells),
            bars=lanes(2, slots.years, slots.areas, cells),
            yearly=lanes(2, slots.years),
        )

    def chances_of(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray:
        """(..., areas, T, 2 A) of being seen, or of being reported."""
        logits = self.rate.values(rows[..., at[f"{self.rate.name} formula"]])
        return np.asarray(expit(logits + rows[..., at[f"{self.rate.name} year"], None]))

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        """Of its rate's table, which has a sex and an age only if a formula does."""
        used = {name for term in self.rate.terms for name in term.variables}
        cells = {"sex": ["F", "M"], "age": self.frame.ages.astype(int).tolist()}
        return {"year": self.years.tolist()} | {k: own for k, own in cells.items() if k in used}

    def reported(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray:
        chances = self.chances_of(rows, at)
        chances = chances.reshape(*chances.shape[:-1], 2, -1)
        return chances[..., : len(self.labels.get("sex", "F")), : len(self.labels.get("age", [0]))]

    @property
    def unsearched(self) -> np.ndarray:
        """(areas, T) the years in which no animal could have been found."""
        sought = np.zeros((len(self.frame.areas), len(self.years)))
        np.add.at(
            sought, self.areas, self.searched * (self.times[:, None] <= np.arange(len(self.years)))
        )
        return np.asarray(sought == 0)

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """An animal that is found tells roughly as much as half a year of a followed one."""
        finds, years = super().level_information(frame, steady, others), np.arange(len(self.years))
        np.add.at(finds, self.areas, self.found)
        near = np.abs(years[:, None] - years) <= _POOLED_YEARS
        return np.asarray(steady.mortality * (finds @ near) / 2)

    def ages_seen(self) -> pd.Series:
        rows = self.table[self.table["youngest"] >= 0]
        waited = (rows["next_year"] - rows["year"]).clip(lower=0)
        return pd.concat([rows["youngest"], rows["youngest"] + waited])

    def _chances(self, path: Trajectory) -> np.ndarray:
        """(cohorts, T) of being found next in each year."""
        ages, place = len(self.frame.ages), (self.areas, self.times)
        weights = (path.alive[place].reshape(len(self.areas), -1) + 1e-200) * self.records.sets.T[
            self.records.kind
        ]
        weights /= weights.sum(axis=1, keepdims=True)
        cells, unfound, chances = np.arange(2 * ages), 0 * weights, np.zeros(self.found.shape)
        older = cells + ((cells + 1) % ages > 0)
        for t in range(len(self.years)):
            unfound += weights * (self.times == t)[:, None]
            s = np.asarray(path.survival)[self.areas, t].reshape(unfound.shape)
            s = s * (self.open_last | (older > cells))
            p = path.fitted[self.name][self.areas, t] * self.searched[:, [t]]
            p = p if self.dead else p[:, older]
            chances[:, t] = (unfound * p * (1 - s if self.dead else s)).sum(axis=1)
            unfound = (unfound * s * (1 - p * (not self.dead))) @ np.eye(2 * ages)[older]
        return chances

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        total: int | None = None,
    ) -> pd.DataFrame:
        """The releases stay as they were or, with a new ``total``, keep their shares."""
        chances, sizes = self._chances(path), resized(self.cohorts["n"].to_numpy(), total, rng)
        tallies = rng.multinomial(
            sizes, np.column_stack([chances, (1 - chances.sum(axis=1)).clip(0)])
        )
        cohort, year = np.nonzero(tallies)
        rows = self.cohorts.iloc[cohort].assign(
            new=1, next_year=np.append(self.years, NEVER)[year], n=tallies[cohort, year]
        )
        return rows[list(self.table)].reset_index(drop=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Of the finds in each area and year."""
        chances, sizes = self._chances(path), self.cohorts[["n"]].to_numpy()
        parts = {
            "observed": self.found,
            "expected": sizes * chances,
            "variance": sizes * chances * (1 - chances),
        }
        columns = pd.Index(self.years, name="year")
        sums = {
            name: pd.DataFrame(own, columns=columns)
            .groupby(self.cohorts["area"], sort=False)
            .sum()
            .stack()
            for name, own in parts.items()
        }
        table = pd.DataFrame(sums).query("expected > 1e-9").reset_index()
        residual = (table["observed"] - table["expected"]) / np.sqrt(table.pop("variance"))
        return table.assign(residual=residual)
