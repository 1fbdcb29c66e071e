"""The causes of the deaths whose cause is known, given each one's year, area, sex and age.

So neither the chance of finding the dead nor that of knowing a cause may depend on the cause.
"""

from collections.abc import Mapping
from math import lgamma
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, log
from mlsel.compiled.views import as_lanes
from mlsel.kinds.population.model.arrays import TINY
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.model.predictors import fill_shares, shares_backward
from mlsel.kinds.population.readers.causes import CELL
from mlsel.tables.grid import natural_order

from .source import NO_NUMBERS, NO_PLACES, Frame, Records, Sds, Sets, Slots, Source, rows_of


class Diagnoses(NamedTuple):
    start: np.ndarray = NO_PLACES
    kind: np.ndarray = NO_PLACES
    cause: np.ndarray = NO_PLACES
    tally: np.ndarray = NO_NUMBERS
    sets: Sets = Sets()


@kernel
def observe_causes(data: Any, model: Any, g: int, t: int) -> Lanes:
    """A death of uncertain age or sex is a random one of those that it might be."""
    low, high = rows_of(data.start, model, g, t)
    density = broadcast(0.0)
    if low == high:
        return density
    fill_shares(model, g, t, 1.0)
    shares, bars = as_lanes(model.path.shares), as_lanes(model.bars.log_shares)
    deaths, of_cell = as_lanes(model.path.deaths), model.drivers.causes.kind
    for cause in range(len(shares)):
        for c in range(model.drivers.causes.lasting.shape[1]):
            bars[cause, c] = broadcast(0.0)
    for row in range(low, high):
        first, stop = data.sets.start[data.kind[row]], data.sets.start[data.kind[row] + 1]
        cause, caused, dead = data.cause[row], broadcast(0.0), broadcast(0.0)
        for i in range(first, stop):
            c = data.sets.cell[i]
            caused += (deaths[c] + TINY) * shares[cause, of_cell[c]]
            dead += deaths[c] + TINY
        density += data.tally[row] * log(caused / dead)
        for i in range(first, stop):
            c = data.sets.cell[i]
            pull = data.tally[row] * shares[cause, of_cell[c]] / caused
            bars[cause, of_cell[c]] += pull * (deaths[c] + TINY)
            if stop - first > 1:
                as_lanes(model.bars.deaths)[c] += pull - data.tally[row] / dead
    shares_backward(model, g, t)
    return density


def names_of(table: pd.DataFrame) -> list[str]:
    return natural_order(table["cause"].unique())


class Causes(Source):
    name = "causes"

    def __init__(self, table: pd.DataFrame, frame: Frame, classes: np.ndarray) -> None:
        """``classes`` (2 A,) says which cells have the same shares."""
        self.table, self.frame, self.classes, self.names = table, frame, classes, names_of(table)
        self.areas, self.times = frame.cells(table)
        self.n_observations = int(table["n"].sum())
        sizes = table.groupby(["source", *CELL])["n"].sum()
        self.constant = sum(map(lgamma, sizes + 1)) - sum(map(lgamma, table["n"] + 1))

    def _records(self, rows: pd.DataFrame) -> Records:
        unaged = rows["youngest"] < 0
        return Records.of(rows.assign(oldest=rows["oldest"].mask(unaged, 9999)), self.frame.ages)

    def packed(self, slots: Slots) -> Diagnoses:
        """A set that lies in one class is as good as that class's first cell, so many merge."""
        sets, kind = self._records(self.table)
        for own in sets.T:
            if len(found := np.unique(self.classes[own > 0])) == 1:
                own[:] = np.arange(len(own)) == np.argmax(self.classes == found[0])
        distinct, merged = np.unique(sets, axis=1, return_inverse=True)
        cause = pd.Index(self.names).get_indexer(self.table["cause"])
        keys = np.column_stack([self.areas, self.times, merged.ravel()[kind], cause])
        keys, row = np.unique(keys, axis=0, return_inverse=True)
        order, start = slots.filed(keys[:, 0], keys[:, 1])
        tally = np.bincount(row.ravel(), self.table["n"])[order]
        return Diagnoses(start, keys[order, 2], keys[order, 3], tally, Sets.of(distinct.T))

    def _shares(self, path: Trajectory, rows: pd.DataFrame) -> np.ndarray:
        """(rows, causes)"""
        (sets, kind), place = self._records(rows), self.frame.cells(rows)
        deaths = (path.deaths[place].reshape(len(rows), -1) + 1e-200) * sets.T[kind]
        shares = np.einsum("rkc,rc->rk", np.asarray(path.shares)[place][..., self.classes], deaths)
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, sds: Sds | None = None
    ) -> pd.DataFrame:
        """For the same deaths."""
        rows = self.table.groupby(["source", *CELL], as_index=False)["n"].sum()
        return self._drawn(path, rng, rows)

    def among(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        real: Mapping[str, pd.DataFrame],
        simulated: Mapping[str, pd.DataFrame],
    ) -> pd.DataFrame:
        """For new deaths, of which the same share has a known cause."""
        parts = []
        for name, known in self.table.groupby("source")["n"].sum().items():
            then, now = (
                own[str(name)].rename(columns={"deaths": "n"}) for own in (real, simulated)
            )
            n = rng.binomial(now["n"], min(known / then["n"].sum(), 1))
            parts.append(now[CELL].assign(source=name, n=n)[n > 0])
        return self._drawn(path, rng, pd.concat(parts, ignore_index=True))

    def _drawn(
        self, path: Trajectory, rng: np.random.Generator, rows: pd.DataFrame
    ) -> pd.DataFrame:
        tallies = rng.multinomial(rows["n"], self._shares(path, rows))
        row, cause = np.nonzero(tallies)
        drawn = rows.iloc[row].assign(cause=np.array(self.names)[cause], n=tallies[row, cause])
        return drawn[list(self.table)].reset_index(drop=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """By year and cause."""
        table, cause = self.table, pd.Index(self.names)
        expected = self._shares(path, table) * table[["n"]].to_numpy()
        seen = (table[["cause"]].to_numpy() == cause.to_numpy()) * table[["n"]].to_numpy()
        sums = {
            name: pd.DataFrame(own, columns=cause.rename("cause"))
            .groupby(table["year"])
            .sum()
            .stack()
            for name, own in (("observed", seen), ("expected", expected))
        }
        found = pd.DataFrame(sums).reset_index()
        return found.assign(
            residual=(found["observed"] - found["expected"]) / found["expected"] ** 0.5
        )
