"""The young of females that were examined, which give the births and their year effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast
from mlsel.compiled.views import as_lanes
from mlsel.errors import InputError
from mlsel.kinds.population.model.arrays import TINY, lanes
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.readers.births import UNKNOWN
from mlsel.study.toml import Origin

from .source import (
    NO_NUMBERS,
    NO_PLACES,
    Frame,
    Records,
    Sds,
    Sets,
    Slots,
    resized,
    rows_of,
)
from .tallies import Tallies, observe_tally


class Broods(NamedTuple):
    """A row with no year is listed under every year, and is scored in the last."""

    start: np.ndarray = NO_PLACES
    row: np.ndarray = NO_PLACES
    first_year: np.ndarray = NO_PLACES  # (rows,) this and the rest
    last_year: np.ndarray = NO_PLACES
    kind: np.ndarray = NO_PLACES
    females: np.ndarray = NO_NUMBERS
    young: np.ndarray = NO_NUMBERS
    rate_bar: np.ndarray = lanes(0)  # scratch
    sets: Sets = Sets()
    schedule: np.ndarray = NO_NUMBERS  # (A,)
    sd: int = 0
    bias: int = 0


@kernel
def _birth_rate(data: Any, model: Any, g: int, t: int, kind: int) -> tuple[Lanes, Lanes]:
    """Of a set of females, and how many of them are alive."""
    alive, births = as_lanes(model.path.alive)[t, g], as_lanes(model.path.births)[t, g]
    young = females = broadcast(TINY)
    for i in range(data.sets.start[kind], data.sets.start[kind + 1]):
        a = data.sets.cell[i]
        young, females = young + alive[a] * births[a] * data.schedule[a], females + alive[a]
    return young / females, females


@kernel
def observe_births(data: Any, model: Any, g: int, t: int) -> Lanes:
    low, high = rows_of(data.start, model, g, t)
    density, rate_bar = broadcast(0.0), as_lanes(data.rate_bar)
    for entry in range(low, high):
        row = data.row[entry]
        kind, first = data.kind[row], data.first_year[row]
        rate, females = _birth_rate(data, model, g, t, kind)
        if t == data.last_year[row]:
            summed = rate
            for year in range(first, t):
                summed += _birth_rate(data, model, g, year, kind)[0]
            mean = summed * (data.females[row] / (t - first + 1))
            value, log_bar = observe_tally(data, model, g, (first + t) // 2, data.young[row], mean)
            density, rate_bar[row] = density + value, log_bar / summed
        alive, births = as_lanes(model.path.alive)[t, g], as_lanes(model.path.births)[t, g]
        alive_bar, bar = as_lanes(model.bars.alive)[t % 2, g], rate_bar[row] / females
        for i in range(data.sets.start[kind], data.sets.start[kind + 1]):
            a = data.sets.cell[i]
            alive_bar[a] += bar * (births[a] * data.schedule[a] - rate)
            as_lanes(model.bars.births)[a] += bar * alive[a] * data.schedule[a]
    return density


class Births(Tallies):
    """Females of unknown age are those old enough to breed; an unknown year is a mean of all."""

    name, extra = "births", "young counted"

    def __init__(
        self, table: pd.DataFrame, schedule: np.ndarray, frame: Frame, origin: Origin
    ) -> None:
        self.schedule, ages, unaged = schedule, frame.ages, table["youngest"] == UNKNOWN
        spans = table.assign(
            sex="F",
            youngest=table["youngest"].mask(unaged, int(ages[schedule > 0][0])),
            oldest=table["oldest"].mask(unaged, int(ages[-1])),
        )
        sets, kind = Records.of(spans, ages)
        rough = (np.tile(schedule, 2) @ sets / sets.sum(axis=0))[kind]
        if len(odd := spans[(rough == 0) & (spans["young"] > 0)]):
            raise InputError(
                f"{origin.place('births')}: females of age {odd['youngest'].iloc[0]} have young, "
                "but [reproduction] gives that age none. Correct the age, or `first_age` and "
                "`births`."
            )
        self.table = table = table[rough > 0].reset_index(drop=True)
        self.records = Records(sets, kind[rough > 0])
        area, year = frame.cells(table)
        # Births differ between areas only through their ages, so the first stands for any.
        self.areas, dated = np.maximum(area, 0), table["year"] != UNKNOWN
        self.year = np.where(dated, year, len(frame.years))
        self.times = np.where(dated, year, (len(frame.years) - 1) / 2)
        self.observed, self.females = table["young"].to_numpy(), table["females"].to_numpy()
        self.labels = table.drop(columns="young")
        self.n_observations = int(self.females.sum())
        self.rough_level = float((self.observed.sum() + 0.5) / (self.females @ rough[rough > 0]))

    def packed(self, slots: Slots) -> Broods:
        undated = self.year == slots.years
        first, last = np.where(undated, 0, self.year), self.year - undated
        years = np.arange(slots.years)
        row, year = np.nonzero((first[:, None] <= years) & (years <= last[:, None]))
        order, start = slots.filed(self.areas[row], year)
        return Broods(
            start=start,
            row=row[order],
            first_year=first,
            last_year=last,
            kind=self.records.kind,
            females=self.females * 1.0,
            young=self.observed * 1.0,
            rate_bar=lanes(len(first)),
            sets=Sets.of(self.records.sets.T),
            schedule=self.schedule * 1.0,
            sd=slots.sd[self.extra],
            bias=slots.at["births bias"].start,
        )

    def expected(self, path: Trajectory) -> np.ndarray:
        alive, sums = path.alive[..., :-1, :, :] + 1e-200, self.records.sums
        rates = sums(alive * self.schedule * np.asarray(path.births)[..., None, :]) / sums(alive)
        rates = np.concatenate([rates, rates.mean(axis=-2, keepdims=True)], axis=-2)
        return self.females * rates[..., self.areas, self.year, self.records.kind]

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        total: int | None = None,
    ) -> pd.DataFrame:
        females = resized(self.females, total, rng)
        young = self.draw(self.expected(path) * females / self.females, rng, sds)
        return self.table.assign(females=females, young=young)[females > 0].reset_index(drop=True)
