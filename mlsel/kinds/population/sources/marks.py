"""Marked animals, which follow the paths of ``kinds.recapture`` at the population's own rates.

A cohort is the animals released together. Where each is next found is multinomial. One of uncertain
age, sex or state is a random one of those alive that it might be, at each release.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from mlsel.distributions import TINY, Multinomial
from mlsel.errors import InputError, located
from mlsel.kinds.population.model.classes import Coverage, Frame
from mlsel.kinds.population.model.projection import Trajectory
from mlsel.kinds.population.readers.marks import sample_of
from mlsel.kinds.recapture.occasions import Occasions
from mlsel.kinds.recapture.options import MarkOptions, position_among
from mlsel.kinds.recapture.paths import (
    CHOICES,
    DETECTION,
    FIDELITY,
    REPORTING,
    SURVIVAL,
    TRANSITIONS,
    YES,
    Paths,
    Phase,
    next_encounters,
)
from mlsel.kinds.recapture.readers.joins import RECAPTURES, RECOVERIES
from mlsel.kinds.recapture.readers.releases import (
    AREA_FOUND,
    DEAD_UNSEARCHED,
    FOUND_DEAD,
    LAST_DEAD,
    NEVER,
    STATE_FOUND,
    STATE_LEFT,
)

from .source import Conflict, Context, Source, Steady, in_nearby_years, resized

_COHORT = ["area", "year", "sex", "youngest", "oldest", "last_year", "unsearched"]
_ALSO_OF_A_COHORT = [STATE_LEFT, LAST_DEAD, DEAD_UNSEARCHED]
_FIND = ["next_year", FOUND_DEAD, STATE_FOUND, AREA_FOUND]


class Marks(Source):
    gives_level = True
    conflict = Conflict(
        "marked animals die", "more often", "less often", "they leave, or lose their marks"
    )
    dead: ClassVar[bool]  # whether only the dead are found

    def __init__(self, keys: MarkOptions, context: Context) -> None:
        self.frame, self.life, table = context.frame, context.life, context.tables[self.name]
        frame, classes = self.frame, self.frame.classes
        sample = sample_of(self.name, table, keys, context.calendar.year_starts)
        table = table[np.isin(sample.occasions.year_of(table["year"]), frame.years)]
        if keys.is_yearly:
            censuses = np.arange(frame.years.start, frame.years.stop + 1.0)
            sample = replace(sample, occasions=Occasions(frame.years.start, censuses))
        self.sample, self.table, steps = (
            sample,
            table.reset_index(drop=True),
            sample.occasions.steps,
        )
        closed = steps["closes"] & (steps["year"] < frame.years.stop)
        self.steps = steps[: np.flatnonzero(closed).max(initial=0) + 1]
        self.paths = Paths(
            classes.changes,
            context.moves if sample.follows_areas else Paths().moves,
            tuple(position_among(state, classes.states, "state") for state in keys.unseen),
            sample.is_joint and context.may_leave,
        )
        self.rates = [DETECTION] * (not self.dead) + [REPORTING] * (self.dead or sample.is_joint)
        self.rates += [FIDELITY] * self.paths.may_leave

        grouped = table.groupby(_COHORT + [name for name in _ALSO_OF_A_COHORT if name in table])
        cohorts = grouped["n"].sum().reset_index()
        order = np.argsort(pd.Index(frame.areas).get_indexer(cohorts["area"]), kind="stable")
        self.cohorts = cohorts = cohorts.iloc[order].reset_index(drop=True)
        self.areas, self.times = frame.locate(
            cohorts.assign(year=sample.occasions.year_of(cohorts["year"]))
        )
        self._first = sample.occasions.step_from(cohorts["year"])
        joint = sample.joint(cohorts.assign(next_year=NEVER))
        self._sought = {
            rate: sample.searched(joint, rate == REPORTING)[:, : len(self.steps)]
            & (self._first[:, None] <= self.steps.index.to_numpy())
            for rate in (DETECTION, REPORTING)
        }
        covered = classes.of_rows(cohorts.rename(columns={STATE_LEFT: "state"}))
        self._coverage = Coverage(self.areas, self.times, covered)
        self.finds, self._pooling = self._ways_of_being_found()
        ways = self.finds[[name for name in _FIND if name in table]].reset_index(names="find")
        find = table.merge(ways, "left")["find"].fillna(len(ways)).to_numpy(int)
        self.observed = np.zeros((len(cohorts), len(ways) + 1))
        np.add.at(self.observed, (np.argsort(order)[grouped.ngroup()], find), table["n"])
        self.n_observations = int(table["n"].sum())
        with located(context.origin.place(self.name)):
            self._refuse_the_impossible()

    @classmethod
    def of(cls, keys: MarkOptions, context: Context) -> Self | None:
        return cls(keys, context) if len(context.tables[cls.name]) else None

    def _ways_of_being_found(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Those that the table tells apart, and (steps * finds, those) which each path's end is."""
        paths, table, states = self.paths, self.table, self.frame.classes.states or ("",)
        step, slot = np.indices((len(self.steps), paths.living + 1)).reshape(2, -1)
        dead, steps = slot == paths.living, self.steps.iloc[step]
        labels = {
            STATE_FOUND: np.array(states)[paths.state_of(slot)],
            AREA_FOUND: np.array(self.frame.areas)[paths.area_of(slot)],
        }
        ends = pd.DataFrame(
            {"next_year": steps["occasion"].to_numpy() + ~dead, FOUND_DEAD: 1 * dead}
            | {name: np.where(~dead & (name in table), own, "") for name, own in labels.items()}
        )
        seen = np.isin(slot, paths.visible) & steps["closes"].to_numpy() & (not self.dead)
        ends = ends[np.where(dead, REPORTING in self.rates, seen)]
        grouped = ends.groupby(_FIND)
        pooling = np.zeros((len(step), grouped.ngroups))
        pooling[ends.index, grouped.ngroup()] = 1
        finds = grouped.size().reset_index()[_FIND]
        last_step = (len(step) - 1 - pooling[::-1].argmax(axis=0)) // (paths.living + 1)
        return finds.assign(survival_year=self.steps["year"].to_numpy()[last_step]), pooling

    def _refuse_the_impossible(self) -> None:
        def evenly(phase: Phase, step: int) -> np.ndarray:
            acts = phase.rate not in CHOICES or self.steps["stop"][step] == 1
            return np.where(acts, 1.0, phase.outcome == phase.otherwise)

        if len(self.paths.phases) > len(Paths().phases):
            with np.errstate(over="ignore", invalid="ignore"):
                possible = self._chances(evenly, np.ones(len(self._coverage.row))) != 0
            for cohort, find in np.argwhere((self.observed[:, :-1] > 0) & ~possible)[:1]:
                left, found = self.cohorts.iloc[cohort], self.finds.iloc[find]
                raise InputError(
                    f"an animal that left {left['area']} {left.get(STATE_LEFT, '')} at "
                    f"{left['year']} was next seen in {found[AREA_FOUND]} {found[STATE_FOUND]} at "
                    f"{found['next_year']}. The study rules that out, since only `allowed` changes "
                    "happen, and only once a year. Correct its history, or allow the change."
                )

    def _chances(
        self, of_arcs: Callable[[Phase, int], np.ndarray], animals: np.ndarray
    ) -> np.ndarray:
        """(..., cohorts, finds), from the numbers of ``animals`` that each cohort might be."""
        released, paths = self._coverage, self.paths
        slot = paths.slot(released.area * (len(paths.moves) > 1), released.age % len(paths.changes))
        ends = next_encounters(paths, self._first[released.row], slot, len(self.steps), of_arcs)
        finds = np.moveaxis(ends.reshape(*ends.shape[:-2], -1) @ self._pooling, -1, -2)
        return np.moveaxis(released.mean(finds, animals[..., None, :]), -1, -2)

    def _of_arcs(self, path: Trajectory, phase: Phase, step: int) -> np.ndarray:
        """(..., each class of each cohort, arcs)"""
        released, paths, rate = self._coverage, self.paths, phase.rate
        year, start, stop, length, opened, _ = self.steps.iloc[step]
        year, states = max(year - self.frame.years[0], 0), len(paths.changes)
        idle = 1.0 * (phase.outcome == phase.otherwise)
        if rate not in (*self.rates, SURVIVAL) and not (rate in CHOICES and stop == 1):
            return idle
        lived = (year - released.year).clip(0) + (rate == DETECTION and stop == 1)
        age = np.minimum(released.age // states + lived, len(self.frame.ages) // states - 1)
        cell = age[:, None] * states + paths.state_of(phase.start)
        area = paths.area_of(phase.start) if len(paths.moves) > 1 else released.area[:, None]
        sex = released.sex[:, None]
        if rate in CHOICES:
            to = (paths.state_of if rate == TRANSITIONS else paths.area_of)(phase.end)
            return path.shares[rate][..., area, year, to, sex, cell]
        if np.shape(path.rates[rate])[-1] > len(self.frame.ages):  # it has cells for seen_before
            cell = (
                cell
                + len(self.frame.ages) * (self.cohorts[["year"]].to_numpy() == opened)[released.row]
            )
        chance = path.rates[rate][..., area, year, sex, cell]
        if rate == SURVIVAL:
            chance = self._through(path, chance, (area, year, sex, cell), start, stop, length)
        elif rate == FIDELITY:
            chance = chance**length
        else:
            chance = chance * self._sought[rate][released.row, step, None]
        return np.where(phase.outcome == YES, chance, 1 - chance)

    def _through(
        self,
        path: Trajectory,
        survival: np.ndarray,
        place: tuple[np.ndarray, int, np.ndarray, np.ndarray],
        start: float,
        stop: float,
        length: float,
    ) -> np.ndarray:
        """Survival through a step, with the hunts that it holds."""
        area, year, sex, cell = place
        share: np.ndarray | float = length
        every = np.arange(len(self.frame.areas))
        span = every, 0 * every + year, 0 * every + start, 0 * every + stop
        cells = np.zeros((len(every), *self.frame.classes.shape))
        if path.calendar.seasons and stop - start < 1:
            share = (path.hazard_between(*span) + cells)[..., area, sex, cell]
        survival = survival ** (share * np.exp(path.bias(self.name, area, year)))
        if path.hunting is not None and stop - start < 1:
            survival = survival * np.exp(
                -(path.hunted_between(*span) + cells)[..., area, sex, cell]
            )
        elif path.hunting is not None:
            survival = survival * path.spared[..., *place]
        return survival * self.life.continuing[cell] if stop == 1 else survival

    def observe(self, path: Trajectory) -> Multinomial:
        """Of the way in which each animal is next found, or of none."""
        chances = self._chances(partial(self._of_arcs, path), self._coverage.of(path.alive))
        never = np.clip(1 - chances.sum(axis=-1, keepdims=True), 1e-15, 1.0)
        return Multinomial(
            self.cohorts["n"].to_numpy(), np.concatenate([chances + TINY, never], -1)
        )

    def lag(self, rate: str) -> int:
        """From a survival year to the year that labels one of its rates."""
        return int(rate == DETECTION and self.sample.occasions.at_censuses)

    def unsearched(self, rate: str) -> np.ndarray:
        """(areas, T) the years in which the rate bears on no animal."""
        by_step = self._sought[REPORTING if rate == REPORTING else DETECTION]
        in_year = self.steps[["year"]].to_numpy() == np.array(self.frame.years)
        return np.asarray(self._in_areas @ by_step @ in_year == 0)

    @cached_property
    def _in_areas(self) -> np.ndarray:
        """(areas, cohorts) where each could be."""
        own = np.arange(len(self.frame.areas))[:, None] == self.areas
        return np.asarray(1.0 * (own | self.sample.follows_areas))

    def level_information(
        self, frame: Frame, steady: Steady, others: Mapping[str, Source]
    ) -> np.ndarray:
        """An animal that is found tells roughly as much as half a year of a followed one."""
        finds = super().level_information(frame, steady, others)
        in_year = self.finds[["survival_year"]].to_numpy() == np.array(frame.years)
        np.add.at(finds, self.areas, self.observed[:, :-1] @ in_year)
        return steady.mortality * in_nearby_years(finds) / 2

    def ages_seen(self) -> pd.Series:
        rows, occasions = self.table[self.table["youngest"] >= 0], self.sample.occasions
        found = rows["next_year"].clip(rows["year"], occasions.first + len(occasions.times) - 1)
        waited = occasions.year_of(found) - occasions.year_of(rows["year"])
        return pd.concat([rows["youngest"], rows["youngest"] + waited])

    def simulate(
        self, path: Trajectory, rng: np.random.Generator, total: int | None = None
    ) -> pd.DataFrame:
        """The releases stay as they were or, with a new ``total``, keep their shares."""
        finds = self.observe(path)
        tallies = replace(finds, sizes=resized(finds.sizes, total, rng)).draw(rng)
        cohort, find = np.nonzero(tallies)
        fates = dict[str, int | str](zip(_FIND, (NEVER, 0, "", ""), strict=True))
        rows = self.cohorts.iloc[cohort].assign(
            new=1,
            n=tallies[cohort, find],
            **{name: np.array([*self.finds[name], never])[find] for name, never in fates.items()},
        )
        return rows[list(self.table)].reset_index(drop=True)

    def residuals(self, path: Trajectory) -> pd.DataFrame:
        """Of the finds in each year, by the area of their release."""
        finds, dead = self.observe(path), self.finds[FOUND_DEAD]
        labels = {"year": self.finds["survival_year"] + self.lag(DETECTION) * (1 - dead)}
        labels |= {"found": dead.map({0: "alive", 1: "dead"})} if self.sample.is_joint else {}
        grouped = pd.DataFrame(labels).groupby(list(labels))
        pooling = grouped.ngroup().to_numpy()[:, None] == np.arange(grouped.ngroups)
        shares, sizes = finds.shares[..., :-1] @ pooling, finds.sizes[:, None]
        parts = {
            "observed": self.observed[:, :-1] @ pooling,
            "expected": path.over_draws(sizes * shares),
            "variance": path.over_draws(sizes * shares * (1 - shares)),
        }
        areas = pd.DataFrame({"area": self.frame.areas})
        member = np.arange(len(areas))[:, None] == self.areas
        table = areas.merge(grouped.size().reset_index()[list(labels)], "cross")
        table = table.assign(**{name: (member @ own).ravel() for name, own in parts.items()})
        table = table.query("expected > 1e-9").reset_index(drop=True)
        residual = (table["observed"] - table["expected"]) / np.sqrt(table.pop("variance"))
        return table.assign(residual=residual)

    def dispersion(self, path: Trajectory) -> float:
        return float((self.residuals(path)["residual"] ** 2).mean())


class Recaptures(Marks):
    name, dead = RECAPTURES, False


class Recoveries(Marks):
    name, dead = RECOVERIES, True
