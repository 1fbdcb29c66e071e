"""How many carcasses were found: the deaths, times the effort, times each area's recovery."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mlsel.compiled.functions import logistic
from mlsel.distributions import TINY, NegativeBinomial, Number
from mlsel.errors import InputError
from mlsel.formulas.links import logit
from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.carcasses import UNAGED
from mlsel.tables.ledger import Ledger

from .carcasses import Carcasses
from .sampling import read_sampling
from .source import Conflict, Context, Source

_USUAL_SHAPE = 6  # of a negative binomial whose rate varies by 40% from year to year
_EDGE = 0.05  # on the log scale
_SURPRISE = 8  # minus the log of a chance


class Totals(Source):
    """Its table is that of all carcasses, of which ``aged`` has those with an age."""

    name, extra, by_area, n_profiled = "totals", "carcass totals", True, 1
    conflict = Conflict("the carcasses found are", "more", "fewer", "the search changed")
    prior_sds = 100.0  # of the log of a recovery, where nothing counts the animals to bound it

    def __init__(self, keys: Any, context: Context) -> None:
        frame, origin, effort = context.frame, context.origin, context.tables.get("effort")
        self.table = table = context.tables["carcasses"]
        aged, given = (
            context.earlier.get("carcasses"),
            context.process and context.process.priors.recovery,
        )
        self.aged, self.frame = aged if isinstance(aged, Carcasses) else None, frame
        counted = "counts" in context.earlier and context.scaled
        # The shapes of the recovery's beta prior, unless nothing counts the animals.
        self.prior = (given.shapes if given else (1.0, 1.0)) if counted else ()
        ages = frame.by_age_alone().ages
        self.sampling = read_sampling(keys, ages, origin, "carcasses", "recovery")
        self.kept = self.sampling.ageing @ (ages >= (keys.min_age or 0))
        found, searched = np.zeros((2, len(frame.areas), len(frame.years)))
        np.add.at(found, frame.locate(table), table["n"])
        if effort is None:
            searched += 1
        else:
            searched[frame.locate(effort)] = effort["effort"]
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

    @classmethod
    def of(cls, keys: Any, context: Context) -> Self | None:
        return cls(keys, context) if keys.use_totals else None

    def described(self, ledgers: Mapping[str, Ledger]) -> str:
        return "each year's number of carcasses"

    def gaps(self) -> list[str]:
        """The runs of years with no carcass that chance would hardly give."""
        gaps = []
        for area, rows in self.labels.assign(n=self.observed).groupby("area", sort=False):
            some = rows["n"] > 0
            for _, years in rows["year"][~some].groupby(some.cumsum()):
                usual = rows["n"].sum() / (len(rows) - len(years))
                if len(years) * _USUAL_SHAPE * np.log1p(usual / _USUAL_SHAPE) > _SURPRISE:
                    span = " to ".join(map(str, dict.fromkeys(years.iloc[[0, -1]])))
                    gaps.append(span + f" in area {area}" * (len(self.frame.areas) > 1))
        return gaps

    @property
    def _most_found(self) -> float:
        """Of the given relative recoveries. It is this age's recovery that cannot pass 1."""
        return float(self.sampling.recovery.max())

    def fitted(self, values: np.ndarray) -> np.ndarray:
        """The log of the recovery. A row has its logit if it has a prior."""
        logs = np.log(logistic(values)) if self.prior else np.clip(values, -100.0, 100.0)
        return logs - np.log(self._most_found)

    def log_prior(self, values: np.ndarray, path: Trajectory) -> Number:
        """Nor can an age's fitted recovery pass 1. Its prior ends there, with a rounded edge."""
        if not self.prior:
            return 0.0
        beta = self.prior[0] * np.log(logistic(values)) + self.prior[1] * np.log(logistic(-values))
        by_age = path.fitted[self.name] + path.fitted.get("carcasses", np.zeros(0))
        excess = np.maximum(by_age, 0.0) / _EDGE
        return beta.sum(axis=(-2, -1)) - (excess**2).sum(axis=(-2, -1)) / 2

    def observe(self, path: Trajectory) -> NegativeBinomial:
        findable = self.frame.over_states(path.deaths)
        findable = findable * (self.sampling.found(path, "carcasses") * self.kept)
        findable = findable[..., self.areas, self.times, :, :].sum(axis=CLASS_AXES) + TINY
        logs = path.fitted[self.name][..., self.areas, 0]
        recovery = np.exp(logs + path.bias(self.name, self.areas, self.times))
        return NegativeBinomial(findable * recovery * self.effort, self.overdispersion(path))

    def start(self, path: Trajectory) -> np.ndarray:
        """(areas,) for its place in a row, from a trajectory in which that is 0."""
        seen, due = (
            np.bincount(self.areas, numbers, len(self.frame.areas)) + 0.1
            for numbers in (self.observed, self.observe(path).mean)
        )
        return logit(np.clip(seen / due / 2, 1e-6, 0.9)) if self.prior else np.log(seen / due)

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """The whole table of carcasses, with the real shares of the unsexed and the unaged."""
        finds, found, real = self.observe(path), self.by_chance.copy(), self.table
        if total is not None:
            finds = replace(finds, mean=finds.mean * total / finds.mean.sum())
        found[self.areas, self.times] = finds.draw(rng)
        kind = np.where(real["youngest"] == UNAGED, 3, 2 * (real["sex"] == "U"))
        sizes = rng.multinomial(found, np.bincount(kind, real["n"], 4) / real["n"].sum())
        area, year = np.nonzero(sizes[..., 3])
        unaged = pd.DataFrame(
            {"year": self.frame.years[0] + year, "area": np.array(self.frame.areas)[area]}
        ).assign(sex="U", youngest=UNAGED, oldest=UNAGED, n=sizes[area, year, 3])
        if self.aged is None:
            return unaged
        aged = self.aged.drawn(path, rng, sizes[..., :3], sexed_anew=True)
        return pd.concat([aged, unaged], ignore_index=True)
