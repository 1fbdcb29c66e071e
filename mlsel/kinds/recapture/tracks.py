"""Releases, laid out as tracks: animals that share their traits, followed a step at a time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError

from .paths import CHOICES, DETECTION, FIDELITY, REPORTING, SURVIVAL, Paths, Phase, next_encounters
from .readers.releases import (
    AREA_FOUND,
    COLUMNS,
    DEAD_UNSEARCHED,
    FOUND_DEAD,
    LAST_DEAD,
    NEVER,
    OF_SOME_DESIGNS,
    OPEN,
    STATE_FOUND,
    STATE_LEFT,
)
from .samples import Sample

NEWLY_MARKED, SEEN_BEFORE = "newly_marked", "seen_before"
CERTAIN, IMPOSSIBLE = 0, 1  # the first two factors
# These part two tracks in any model.
_FIXED = ["sample", "end", "unsearched", "last_year", DEAD_UNSEARCHED, LAST_DEAD]
_TRAIT_OF = {"age": "born", NEWLY_MARKED: "marked", SEEN_BEFORE: "last seen"}
_FEW = 120  # tracks, which are most often enough to show that every parameter is estimable
_SAMPLED = 25  # tracks of a kind, which show what can be estimated as well as all of them would
_ARCS_A_CELL = 20


def numbered(rows: pd.DataFrame) -> np.ndarray:
    """The same number for equal rows, in their sorted order."""
    if rows.columns.empty:
        return np.zeros(len(rows), dtype=np.int64)
    return np.asarray(rows.groupby(list(rows), dropna=False, observed=True).ngroup())


def firsts(numbers: np.ndarray) -> np.ndarray:
    return np.unique(numbers, return_index=True)[1]


@dataclass(frozen=True)
class Design:
    """What a study follows, beside its tables."""

    paths: Paths
    areas: Sequence[str]
    states: Sequence[str] = ()
    remembers: bool = False  # whether any formula asks when an animal was last seen

    @property
    def follows_areas(self) -> bool:
        return len(self.paths.moves) > 1

    def slots(self, rows: pd.DataFrame, area: str, state: str) -> np.ndarray:
        """From two columns of labels. One that is blank, or not followed, counts as the first."""
        positions = [
            pd.Index(levels).get_indexer(rows[name]).clip(0)
            if followed and name in rows
            else np.zeros(len(rows), dtype=np.int64)
            for name, levels, followed in (
                (area, self.areas, self.follows_areas),
                (state, self.states, bool(self.states)),
            )
        ]
        return self.paths.slot(*positions)


class Acting(NamedTuple):
    """Where one rate acts: a row for each track, step and slot that an animal can reach."""

    phase: Phase
    track: np.ndarray
    step: np.ndarray
    slot: np.ndarray
    first: int  # its factors follow from this one, with ``phase.width`` for each row
    factors: np.ndarray  # (tracks, steps, arcs)

    @property
    def stop(self) -> int:
        return self.first + len(self.track) * self.phase.width

    @property
    def routes(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the arc of each value of the rate's formula."""
        arcs = (self.phase.outcome > 0) == (self.phase.rate in CHOICES)
        row, arc = np.nonzero(self.slot[:, None] == self.phase.start[arcs])
        return row, np.flatnonzero(arcs)[arc]


class Tracks:
    """Each sample has its own steps, numbered from 0.

    A factor is the chance of one outcome of a rate, in one track, step and slot.
    """

    def __init__(self, samples: Sequence[Sample], design: Design) -> None:
        self.samples, self.design, self.paths = samples, design, design.paths
        rows = pd.concat([_placed(i, own) for i, own in enumerate(samples)], ignore_index=True)
        self.releases = rows = rows[rows["year"] < rows["end"]].reset_index(drop=True)
        tables = (name for own in samples for name in own.table)
        self.covariates = [n for n in dict.fromkeys(tables) if n not in COLUMNS + OF_SOME_DESIGNS]
        area = [] if design.follows_areas else ["area"]
        traits = rows[[*_FIXED, *area, "sex", *self.covariates]].assign(
            born=rows["year born"],
            leeway=np.where(rows["oldest"] == OPEN, OPEN, rows["oldest"] - rows["youngest"]),
            marked=np.where(rows["new"] == 1, rows["year"], -1),
            **{_TRAIT_OF[SEEN_BEFORE]: rows["year"] * design.remembers},
        )
        self.track, self.n = numbered(traits), rows["n"].to_numpy(float)
        self.traits = traits.iloc[firsts(self.track)].reset_index(drop=True)
        self.n_steps = max(len(own.occasions.steps) for own in samples)
        arcs = max(_ARCS_A_CELL, sum(len(phase.start) for phase in self.paths.phases))
        if len(self.traits) * self.n_steps * arcs > limits.CELLS * _ARCS_A_CELL:
            raise InputError(
                f"{len(self.traits):,} kinds of animal over {self.n_steps} intervals are too many "
                "to fit. Round the individual covariates."
            )
        self.first, self.slot = (
            rows["first step"].to_numpy(),
            design.slots(rows, "area", STATE_LEFT),
        )
        self.found = (rows["next_year"] != NEVER).to_numpy()
        self.last_step = rows["last step"].to_numpy()[firsts(self.track)]
        self.steps = pd.concat(
            [own.occasions.steps.reindex(range(self.n_steps), method="ffill") for own in samples]
        ).reset_index(drop=True)

    @property
    def endings(self) -> np.ndarray:
        """The slot in which each release ends."""
        paths, rows = self.paths, self.releases
        seen = paths.finds.start + self.design.slots(rows, AREA_FOUND, STATE_FOUND)
        return np.select([~self.found, rows[FOUND_DEAD] == 1], [paths.lost, paths.found_dead], seen)

    def of_steps(self, name: str, track: np.ndarray, step: np.ndarray) -> np.ndarray:
        sample = self.traits["sample"].to_numpy()[track]
        return np.asarray(self.steps[name].to_numpy()[sample * self.n_steps + step])

    def _acts(self) -> dict[str, np.ndarray]:
        """(tracks, steps) for each rate."""
        track, step = np.arange(len(self.traits))[:, None], np.arange(self.n_steps)
        seen, reported, joint = np.zeros((3, len(track), self.n_steps), dtype=bool)
        for i, sample in enumerate(self.samples):
            own = (self.traits["sample"] == i).to_numpy()
            for sought, dead in ((seen, False), (reported, True)):
                sought[own, : len(sample.occasions.steps)] = sample.searched(self.traits[own], dead)
            joint[own] = sample.is_joint
        sought_later = np.maximum.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
        matters = self.of_steps("closes", track, step) & (seen | (step < self.last_step[:, None]))
        return dict.fromkeys(CHOICES, matters) | {
            SURVIVAL: step <= self.last_step[:, None],
            REPORTING: reported,
            FIDELITY: joint & sought_later,
            DETECTION: seen,
        }

    @cached_property
    def acting(self) -> dict[str, Acting]:
        paths, acts, count = self.paths, self._acts(), len(self.traits)
        sources = [np.unique(phase.start, return_inverse=True) for phase in paths.phases]
        reached = [np.zeros((self.n_steps, count, len(own)), dtype=bool) for own, _ in sources]
        held = np.zeros((count, paths.lost + 1), dtype=bool)
        for step in range(self.n_steps):
            held[:, paths.living :], now = False, self.first == step
            held[self.track[now], self.slot[now]] = True
            for phase, (slots, source), at in zip(paths.phases, sources, reached, strict=True):
                at[step] = held[:, slots] & acts[phase.rate][:, [step]]
                for arc, end in zip(source, phase.end, strict=True):
                    held[:, end] |= at[step, :, arc]
        found, first = {}, IMPOSSIBLE + 1
        for phase, (slots, source), at in zip(paths.phases, sources, reached, strict=True):
            row = (at.cumsum(dtype=np.int32) - 1).reshape(at.shape)[..., source]
            idle = np.where(phase.outcome == phase.otherwise, CERTAIN, IMPOSSIBLE)
            factors = np.where(at[..., source], first + row * phase.width + phase.outcome, idle)
            when, track, place = np.nonzero(at)
            by_track = factors.astype(np.int32).swapaxes(0, 1)
            found[phase.rate] = Acting(phase, track, when, slots[place], first, by_track)
            first = found[phase.rate].stop
        return found

    @property
    def n_factors(self) -> int:
        return max(own.stop for own in self.acting.values())

    def frame(self, rate: str) -> pd.DataFrame:
        """The animals at the start of a step, for each value of the rate's formula."""
        acting, design = self.acting[rate], self.design
        row, arc = acting.routes
        track, step, slot = acting.track[row], acting.step[row], acting.slot[row]
        rows = self.traits.iloc[track].reset_index(drop=True)
        year, occasion = (self.of_steps(name, track, step) for name in ("year", "occasion"))
        columns = {
            "year": year,
            "age": year - rows["born"],
            NEWLY_MARKED: 1 * (rows["marked"] == occasion),
            SEEN_BEFORE: 1 * (rows[_TRAIT_OF[SEEN_BEFORE]] == occasion),
            "step length": self.of_steps("length", track, step),
            "turns year": 1 * (self.of_steps("stop", track, step) == 1),
        }
        if "occasion" not in self.covariates:
            columns["occasion"] = occasion
        if design.follows_areas:
            columns["area"] = np.array(design.areas, dtype=object)[self.paths.area_of(slot)]
        if design.states:
            columns["state"] = pd.Categorical.from_codes(self.paths.state_of(slot), design.states)
        if rate in CHOICES:
            of_areas = rate == CHOICES[1]
            level = self.paths.area_of if of_areas else self.paths.state_of
            for name, own in (("from", slot), ("to", acting.phase.end[arc])):
                labels = design.areas if of_areas else design.states
                columns[name] = pd.Categorical.from_codes(level(own), labels)
        return rows.assign(**columns)

    @cached_property
    def tier(self) -> np.ndarray:
        """For each track: 0 for a few, 1 for the rest of a sample of every kind, and else 2."""
        many = [name for name in self.covariates if self.traits[name].nunique() > _SAMPLED]
        numbers = self.traits[many].select_dtypes("number").columns
        start = pd.Series(self.first * self.paths.living + self.slot).groupby(self.track).min()
        kinds = self.traits.drop(columns=numbers).assign(start=start)
        order = np.random.default_rng(0).permutation(len(kinds))
        place = pd.Series(order).groupby(numbered(kinds)).rank()
        return np.where(order < _FEW, 0, 1 + (place > _SAMPLED))

    def telling_apart(self, variables: Collection[str]) -> tuple[str, ...]:
        """The traits that a model of these variables needs."""
        return tuple(sorted({_TRAIT_OF.get(name, name) for name in variables} & set(self.traits)))

    def merged(self, traits: Sequence[str]) -> np.ndarray:
        """The same number for the tracks that only other traits tell apart."""
        return numbered(self.traits[list(dict.fromkeys([*_FIXED, *traits]))])

    def next_encounters(self, releases: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """(those releases, steps, finds), given the value of each factor."""

        def chances(phase: Phase, step: int) -> np.ndarray:
            return np.asarray(factors[self.acting[phase.rate].factors[self.track[releases], step]])

        first, slot = self.first[releases], self.slot[releases]
        return next_encounters(self.paths, first, slot, self.n_steps, chances)


def _placed(number: int, sample: Sample) -> pd.DataFrame:
    """Its rows, with the steps in which each begins, could be found as it was, and must end."""
    rows, occasions = sample.rows, sample.occasions
    closing = rows["next_year"] + rows[FOUND_DEAD]
    last = occasions.step_from(rows["end"]) - 1
    born = occasions.year_of(rows["year"]) - rows["youngest"]
    places = {
        "year born": np.where(rows["youngest"] < 0, -1, born),
        "first step": occasions.step_from(rows["year"]),
        "found by": np.where(rows["next_year"] == NEVER, last, occasions.step_from(closing) - 1),
        "last step": last,
    }
    return rows.assign(sample=number, **places)
