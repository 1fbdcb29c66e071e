"""Releases, laid out as tracks: animals that share their traits, followed a year at a step."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError

from .keys import DETECTION, NEWLY_MARKED, RECOVERIES, REPORTING, SURVIVAL
from .readers.releases import COLUMNS, NEVER, OPEN, searched

_FIXED = ["dead", "unsearched", "last_year"]  # which part two tracks in any model
_TRAIT_OF = {"age": "born", NEWLY_MARKED: "marked"}
_FEW = 120  # tracks, which are most often enough to show that every parameter is estimable
_SAMPLED = 25  # tracks of a kind, which show what can be estimated as well as all of them would


def numbered(rows: pd.DataFrame) -> np.ndarray:
    """The same number for equal rows, in their sorted order."""
    if rows.columns.empty:
        return np.zeros(len(rows), dtype=np.int64)
    return np.asarray(rows.groupby(list(rows), dropna=False).ngroup())


def firsts(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers, return_index=True)[1]


class Tracks:
    """Arrays are (tracks, survival years). Steps are their active cells, in order of time."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], years: range) -> None:
        self.years = np.array(years)
        rows = pd.concat(
            [own.assign(dead=name == RECOVERIES) for name, own in tables.items()], ignore_index=True
        )
        rows = rows[rows["year"] < rows["last_year"] + rows["dead"]]
        self.covariates = [name for name in rows if name not in (*COLUMNS, "dead")]
        traits = rows[[*_FIXED, "area", "sex", *self.covariates]].assign(
            born=np.where(rows["youngest"] < 0, -1, rows["year"] - rows["youngest"]),
            leeway=np.where(rows["oldest"] == OPEN, OPEN, rows["oldest"] - rows["youngest"]),
            marked=np.where(rows["new"] == 1, rows["year"], -1),
        )
        track = numbered(traits)
        self.traits = traits = traits.iloc[firsts(track)].reset_index(drop=True)
        if len(traits) * len(years) > limits.CELLS:
            raise InputError(
                f"{len(traits):,} kinds of animal over {len(years)} years are too many to fit. "
                "Round the individual covariates."
            )
        self.dead = dead = traits["dead"].to_numpy()[:, None]
        start, n = rows["year"].to_numpy() - years[0], rows["n"].to_numpy(float)
        again = (rows["next_year"] != NEVER).to_numpy()
        end = rows["next_year"].to_numpy() - years[0] - 1 + rows["dead"].to_numpy()
        self.released, self.never, self.found = np.zeros((3, len(traits), len(years)))
        np.add.at(self.released, (track, start), n)
        np.add.at(self.never, (track[~again], start[~again]), n[~again])
        np.add.at(self.found, (track[again], end[again]), n[again])
        self.m_array = np.zeros((2, len(years), len(years)))  # recaptures, and then recoveries
        np.add.at(self.m_array, (1 * dead[track[again], 0], start[again], end[again]), n[again])

        last = traits["last_year"].to_numpy()[:, None]
        active = (self.released.cumsum(axis=1) > 0) & (self.years < last + dead)
        self.searched = active & np.where(
            dead, searched(traits, self.years), searched(traits, self.years + 1)
        )
        self.time, self.track = np.nonzero(active.T)
        self._chains: dict[frozenset[str], tuple[np.ndarray, ...]] = {}

    def at_steps(self, array: np.ndarray) -> np.ndarray:
        return array[..., self.track, self.time]

    def steps_of(self, rate: str) -> np.ndarray:
        """Those in which the rate acts."""
        if rate == SURVIVAL:
            return np.arange(len(self.track))
        return np.flatnonzero(self.at_steps(self.searched & (self.dead == (rate == REPORTING))))

    def frame(self, steps: np.ndarray) -> pd.DataFrame:
        """The animals at the start of those steps."""
        rows, year = self.traits.iloc[self.track[steps]], self.years[self.time[steps]]
        return rows.assign(
            year=year, age=year - rows["born"], **{NEWLY_MARKED: 1 * (rows["marked"] == year)}
        ).reset_index(drop=True)

    def counts(self, rate: str) -> np.ndarray:
        """(2, its steps) the successes and failures of those that were found again."""
        passed = (self.released - self.never - self.found).cumsum(axis=1)
        return self.at_steps(_outcomes(rate, self.dead, self.found, passed))[:, self.steps_of(rate)]

    @cached_property
    def tier(self) -> np.ndarray:
        """For each track: 0 for a few, 1 for the rest of a sample of every kind, and else 2."""
        many = [name for name in self.covariates if self.traits[name].nunique() > _SAMPLED]
        numbers = self.traits[many].select_dtypes("number").columns
        kinds = self.traits.drop(columns=numbers).assign(start=(self.released > 0).argmax(axis=1))
        order = np.random.default_rng(0).permutation(len(kinds))
        place = pd.Series(order).groupby(numbered(kinds)).rank()
        return np.where(order < _FEW, 0, 1 + (place > _SAMPLED))

    def sketches(self, rate: str, count: int, tier: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of its steps are within the tier, and (count, 2, those) ``counts`` of made-up data.

        Each gives a random weight to every way in which a release could be found again. Together
        their gradients span those of all the chances that the data could estimate.
        """
        sampled, steps = self.tier <= tier, self.steps_of(rate)
        shape = (count, 2, sampled.sum(), len(self.years))
        leaving, arriving = np.random.default_rng(0).normal(size=shape).transpose(1, 0, 2, 3)
        left = (leaving * (self.released[sampled] > 0)).cumsum(axis=2)
        arriving = arriving * self.searched[sampled]
        later = arriving[..., ::-1].cumsum(axis=2)[..., ::-1] - arriving
        outcomes = _outcomes(rate, self.dead[sampled], left * arriving, left * later)
        own = sampled[self.track[steps]]
        tracks = (np.cumsum(sampled) - 1)[self.track[steps[own]]]
        return own, outcomes[..., tracks, self.time[steps[own]]].transpose(1, 0, 2)

    def merged(self, variables: Collection[str]) -> tuple[np.ndarray, ...]:
        """The steps of a model that knows only these variables.

        For each: one of the steps that it stands for, the one that follows it, and its ``never``.
        """
        traits = frozenset(_TRAIT_OF.get(name, name) for name in variables) & set(self.traits)
        if traits not in self._chains:
            track = numbered(self.traits[[*_FIXED, *sorted(traits)]])[self.track]
            size = track.max() + 1
            keys, example, step = np.unique(self.time * size + track, True, True)
            following = np.searchsorted(keys, keys + size)
            following[np.append(keys, -1)[following] != keys + size] = len(keys)
            self._chains[traits] = example, following, np.bincount(step, self.at_steps(self.never))
        return self._chains[traits]


def _outcomes(rate: str, dead: np.ndarray, found: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """``passed`` are those that lived through a step, and were found in a later one."""
    if rate == SURVIVAL:
        return np.array([passed + found * ~dead, found * dead])
    return np.array([found, passed * (rate == DETECTION)])
