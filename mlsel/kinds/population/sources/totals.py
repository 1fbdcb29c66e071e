"""How many carcasses were found: the deaths, times the effort, times each area's recovery."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mlsel.compiled.jit import kernel
from mlsel.compiled.lanes import Lanes, broadcast, exp, log
from mlsel.compiled.special import clip
from mlsel.compiled.views import as_lanes
from mlsel.errors import InputError
from mlsel.formulas.links import expit, logit
from mlsel.kinds.population.keys import CarcassKeys
from mlsel.kinds.population.model.arrays import NONE, TINY
from mlsel.kinds.population.model.life_cycle import Trajectory
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.study.toml import Origin

from .age_samples import Recovery, fill_recovery
from .carcasses import Carcasses
from .sampling import read_sampling
from .source import (
    NO_NUMBERS,
    NO_PLACES,
    Frame,
    Sds,
    Slots,
    rows_of,
)
from .tallies import Tallies, observe_tally

_USUAL_SHAPE = 6  # of a negative binomial whose rate varies by 40% from year to year
_EDGE = 0.05  # on the log scale
_SURPRISE = 8  # minus the log of a chance


class Finds(NamedTuple):
    start: np.ndarray = NO_PLACES
    seen: np.ndarray = NO_NUMBERS
    effort: np.ndarray = NO_NUMBERS
    kept: np.ndarray = NO_NUMBERS  # (A,) the chance that a carcass is old enough to count
    by_age: Recovery = Recovery()
    place: int = 0  # of the area's recovery: its logit, or its log if it has no prior
    log_most: float = 0.0  # of the given relative recoveries
    prior: np.ndarray = NO_NUMBERS  # the two shapes of a beta distribution
    sd: int = 0
    bias: int = 0


@kernel
def _at_most_all(data: Any, model: Any, g: int, log_recovery: Lanes, missed: Lanes) -> Lanes:
    """Nor can an age's fitted recovery pass 1. Its prior ends there, with a rounded edge."""
    row, row_bar = as_lanes(model.path.rows)[g], as_lanes(model.bars.rows)[g]
    density, places = broadcast(0.0), data.by_age.place
    for a in range(len(places)):
        if places[a] != NONE and (a == 0 or places[a] != places[a - 1]):
            excess = clip(log_recovery + row[places[a]] - data.log_most, 0.0, np.inf) / _EDGE
            density -= 0.5 * excess * excess
            row_bar[places[a]] -= excess / _EDGE
            row_bar[data.place] -= excess / _EDGE * missed
    return density


@kernel
def observe_totals(data: Any, model: Any, g: int, t: int) -> Lanes:
    density = broadcast(0.0)
    if not len(data.start):
        return density
    row_bar, missed = as_lanes(model.bars.rows)[g], broadcast(1.0)
    recovery = exp(clip(as_lanes(model.path.rows)[g, data.place], -100.0, 100.0))
    if len(data.prior):
        missed = 1.0 / (1.0 + recovery)
        recovery *= missed
        if t == 0:
            density += data.prior[0] * log(recovery) + data.prior[1] * log(missed)
            row_bar[data.place] += data.prior[0] * missed - data.prior[1] * recovery
            density += _at_most_all(data, model, g, log(recovery), missed)
    low, high = rows_of(data.start, model, g, t)
    deaths, weights = as_lanes(model.path.deaths), as_lanes(model.path.scratch)[0]
    for i in range(low, high):
        fill_recovery(data.by_age, model, g, weights)
        ages, findable = len(data.kept), broadcast(TINY)
        for a in range(ages):
            weights[a] *= data.kept[a]
            findable += weights[a] * (deaths[a] + deaths[ages + a])
        mean = findable * recovery * data.effort[i]
        value, log_bar = observe_tally(data, model, g, t, data.seen[i], mean)
        density += value
        row_bar[data.place] += log_bar * missed
        log_bar /= findable
        for a in range(ages):
            for c in (a, ages + a):
                as_lanes(model.bars.deaths)[c] += log_bar * weights[a]
                if data.by_age.place[a] != NONE:
                    row_bar[data.by_age.place[a]] += log_bar * weights[a] * deaths[c]
    return density


class Totals(Tallies):
    """Its table is that of all carcasses, of which ``aged`` has those with an age."""

    name, extra, by_area = "totals", "carcass totals", True

    def __init__(
        self,
        table: pd.DataFrame,
        effort: pd.DataFrame | None,
        aged: Carcasses | None,
        keys: CarcassKeys,
        frame: Frame,
        origin: Origin,
        prior: tuple[float, ...],
    ) -> None:
        """The recovery has a beta ``prior``, unless nothing counts the animals."""
        self.prior = prior
        self.table, self.aged, self.frame = table, aged, frame
        self.sampling = read_sampling(keys, frame.ages, origin, "carcasses", "recovery")
        self.kept = self.sampling.ageing @ (frame.ages >= (keys.min_age or 0))
        found, searched = np.zeros((2, len(frame.areas), len(frame.years)))
        np.add.at(found, frame.cells(table), table["n"])
        if effort is None:
            searched += 1
        else:
            searched[frame.cells(effort)] = effort["effort"]
        # Where none was ever found, the recovery is 0, and says nothing of the deaths.
        used = (searched > 0) & (found * searched).any(axis=1, keepdims=True)
        if not used.any():
            raise InputError(
                f"{origin.place('effort')}: it is 0 wherever a carcass was found. Correct it."
            )
        self.areas, self.times = np.nonzero(used)
        self.observed, self.effort = found[used], searched[used] / searched[used].mean()
        self.by_chance = np.where(used, 0, found).astype(np.int64)  # found with no search
        self.labels = pd.DataFrame(
            {"area": np.array(frame.areas)[self.areas], "year": frame.years[0] + self.times}
        )
        self.n_observations = len(self.observed)
        self.parameters = [f"log recovery[area {area}]" for area in frame.areas]

    def gaps(self) -> list[str]:
        """The runs of years with no carcass that chance would hardly give."""
        found = []
        for area, rows in self.labels.assign(n=self.observed).groupby("area", sort=False):
            some = rows["n"] > 0
            for _, years in rows["year"][~some].groupby(some.cumsum()):
                usual = rows["n"].sum() / (len(rows) - len(years))
                if len(years) * _USUAL_SHAPE * np.log1p(usual / _USUAL_SHAPE) > _SURPRISE:
                    span = " to ".join(map(str, dict.fromkeys(years.iloc[[0, -1]])))
                    found.append(span + f" in area {area}" * (len(self.frame.areas) > 1))
        return found

    @property
    def _most_found(self) -> float:
        """Of the given relative recoveries. It is this age's recovery that cannot pass 1."""
        return float(self.sampling.recovery.max())

    def log_recovery(self, values: np.ndarray) -> np.ndarray:
        """From its place in a row."""
        return (np.log(expit(values)) if self.prior else values) - np.log(self._most_found)

    def packed(self, slots: Slots) -> Finds:
        order, start = slots.filed(self.areas, self.times)
        by_age = self.sampling.packed(slots.at["carcasses"].start if self.aged else 0)
        return Finds(
            start=start,
            seen=self.observed[order],
            effort=self.effort[order] / self._most_found,
            kept=self.kept * 1.0,
            by_age=by_age if self.aged else by_age._replace(place=0 * by_age.place + NONE),
            place=slots.at[self.name].start,
            log_most=float(np.log(self._most_found)),
            prior=np.array(self.prior, dtype=float),
            sd=slots.sd[self.extra],
            bias=slots.at["totals bias"].start,
        )

    def expected(self, path: Trajectory) -> np.ndarray:
        fitted = path.fitted.get("carcasses", np.zeros(len(self.sampling.names)))
        chance = (self.sampling.found(fitted) * self.kept)[..., None, :, None]
        deaths = (path.deaths.sum(axis=-2) @ chance)[..., self.areas, self.times, 0]
        return (deaths * self.effort + 1e-300) * np.exp(path.fitted[self.name][..., self.areas])

    def start(self, path: Trajectory) -> np.ndarray:
        """(areas,) for its place in a row, from a trajectory in which that is 0."""
        seen, due = (
            np.bincount(self.areas, own, len(self.frame.areas)) + 0.1
            for own in (self.observed, self.expected(path))
        )
        return logit(np.clip(seen / due / 2, 1e-6, 0.9)) if self.prior else np.log(seen / due)

    def simulate(
        self,
        path: Trajectory,
        rng: np.random.Generator,
        sds: Sds | None = None,
        total: int | None = None,
    ) -> pd.DataFrame:
        """The whole table of carcasses, with the real shares of the unsexed and the unaged."""
        expected, found, real = self.expected(path), self.by_chance.copy(), self.table
        expected *= 1 if total is None else total / expected.sum()
        found[self.areas, self.times] = self.draw(expected, rng, sds)
        kind = np.where(real["youngest"] == UNAGED, 3, 2 * (real["sex"] == "U"))
        sizes = rng.multinomial(found, np.bincount(kind, real["n"], 4) / real["n"].sum())
        area, year = np.nonzero(sizes[..., 3])
        unaged = pd.DataFrame(
            {"year": self.frame.years[0] + year, "area": np.array(self.frame.areas)[area]}
        ).assign(sex="U", youngest=UNAGED, oldest=UNAGED, n=sizes[area, year, 3])
        if self.aged is None:
            return unaged
        aged = self.aged.drawn(path, rng, sds, sizes[..., :3], sexed_anew=True)
        return pd.concat([aged, unaged], ignore_index=True)
