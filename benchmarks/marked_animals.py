"""Marked animals, simulated one by one. Nothing here comes from mlsel."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product
from string import ascii_uppercase
from typing import Any

import numpy as np
import pandas as pd

FIRST_YEAR = 2001
# For each animal: from its traits, the year (from 0), and its age then, on the logit scale.
Logit = Callable[[pd.DataFrame, int, np.ndarray], np.ndarray | float]
# The same, from animals as they are now: their traits, year, age, area, state and seen_before.
# For a change of state or area, it is the log odds of going `to` each, against staying.
LogitNow = Callable[[pd.DataFrame], Any]


def animals(rng: np.random.Generator, count: int, years: int, areas: int = 1) -> pd.DataFrame:
    """Half are marked as young, and the rest at 1 to 4 years."""
    return pd.DataFrame(
        {
            "marked": rng.integers(years, size=count),
            "area": rng.integers(1, areas + 1, size=count),
            "sex": rng.choice(["F", "M"], count),
            "true_age": rng.integers(1, 5, size=count) * (rng.random(count) < 0.5),
            "mass": rng.normal(size=count).round(3),
        }
    )


def _happens(rng: np.random.Generator, logit: np.ndarray | float, count: int) -> np.ndarray:
    return rng.logistic(size=count) < logit


def _as_recorded(who: pd.DataFrame) -> pd.DataFrame:
    return who.drop(columns=["marked", "true_age"]).assign(age=np.where(who["true_age"], "1+", "0"))


def recaptures(
    rng: np.random.Generator,
    who: pd.DataFrame,
    occasions: int,
    survival: Logit,
    detection: Logit,
    losses: float = 0.0,
) -> pd.DataFrame:
    """A history for each animal, with n = -1 for one that was lost on capture."""
    marked, count = who["marked"].to_numpy(), len(who)
    seen = marked[:, None] == np.arange(occasions)
    alive, lost = seen[:, 0].copy(), np.zeros(count, dtype=bool)
    for year in range(occasions - 1):
        age = who["true_age"].to_numpy() + year - marked
        alive &= _happens(rng, survival(who, year, age), count)
        caught = alive & _happens(rng, detection(who, year + 1, age + 1), count)
        lost |= caught & (rng.random(count) < losses)
        seen[:, year + 1] |= caught
        alive = (alive & ~lost) | (marked == year + 1)
    histories = ["".join(map(str, row)) for row in seen.astype(int)]
    return _as_recorded(who).assign(ch=histories, n=np.where(lost, -1, 1))


def recoveries(
    rng: np.random.Generator, who: pd.DataFrame, years: int, survival: Logit, reporting: Logit
) -> pd.DataFrame:
    marked, count = who["marked"].to_numpy(), len(who)
    alive, found = np.zeros(count, dtype=bool), np.full(count, np.nan)
    for year in range(years):
        alive |= marked == year
        age = who["true_age"].to_numpy() + year - marked
        died = alive & ~_happens(rng, survival(who, year, age), count)
        found[died & _happens(rng, reporting(who, year, age), count)] = FIRST_YEAR + year
        alive &= ~died
    return _as_recorded(who).assign(year_marked=FIRST_YEAR + marked, year_found=found)


@dataclass(frozen=True)
class Life:
    """Survival and fidelity are yearly. States and areas change just before each occasion."""

    intervals: tuple[float, ...]  # in years; with reporting, one more follows the last occasion
    survival: LogitNow
    detection: LogitNow
    reporting: LogitNow | None = None
    fidelity: LogitNow | None = None
    transitions: LogitNow | None = None
    movement: LogitNow | None = None
    states: tuple[str, ...] = ("any",)
    unseen: tuple[str, ...] = ()  # animals are marked in these too
    areas: tuple[str, ...] = ("any",)  # that animals move between
    losses: float = 0.0

    @property
    def occasions(self) -> int:
        return len(self.intervals) + (self.reporting is None)

    @property
    def times(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.intervals))

    @property
    def letters(self) -> dict[str, tuple[str, str]]:
        """The area and the state that each stands for."""
        places = list(product(self.areas, self.states))
        return dict(zip(ascii_uppercase if places[1:] else "1", places, strict=False))

    def stretches(self, occasion: int) -> list[tuple[int, float]]:
        """The years that the interval after an occasion runs through, and its length in each."""
        start, stop = self.times[occasion : occasion + 2]
        points = [start, *range(int(start) + 1, int(np.ceil(stop))), stop]
        return [(int(a), b - a) for a, b in pairwise(points)]

    def keys(self, rows: pd.DataFrame) -> dict[str, Any]:
        """The [recaptures] of a study of these histories."""
        keys: dict[str, Any] = {"data": rows, "first_year": FIRST_YEAR, "unseen": self.unseen}
        if set(self.intervals) != {1}:
            keys["intervals"] = self.intervals
        if len(self.letters) > 1:
            keys["states"] = {
                letter: {k: v for k, v in (("area", area), ("state", state)) if v != "any"}
                for letter, (area, state) in self.letters.items()
            }
        return keys | {"live_dead": self.reporting is not None}


def _lasts(rng: np.random.Generator, logit: Any, years: float, count: int) -> np.ndarray:
    return rng.exponential(size=count) > years * np.logaddexp(0, -np.asarray(logit))


def _chosen(
    rng: np.random.Generator, now: pd.DataFrame, name: str, levels: tuple[str, ...], odds: LogitNow
) -> np.ndarray:
    """The largest of log odds with Gumbel noise is a draw from their multinomial logit."""
    scores = [
        np.where(now[name] == to, 0, odds(now.assign(to=to, **{"from": now[name]})))
        for to in levels
    ]
    return np.array(levels)[(scores + rng.gumbel(size=np.shape(scores))).argmax(axis=0)]


def followed(rng: np.random.Generator, who: pd.DataFrame, life: Life) -> pd.DataFrame:
    """As ``recaptures``, in the letters of ``life``; with reporting, in MARK's pairs."""
    marked, count, times = who["marked"].to_numpy(), len(who), life.times
    born = times[marked].astype(int) - who["true_age"].to_numpy()
    now = who.assign(state=rng.choice(life.states, count), seen_before=0)
    if life.movement:
        now["area"] = rng.choice(life.areas, count)
    alive, lost, away = np.zeros((3, count), dtype=bool)
    histories, letter_of = np.full(count, "", dtype=object), {v: k for k, v in life.letters.items()}
    for occasion in range(life.occasions):
        now = now.assign(year=int(times[occasion]), age=int(times[occasion]) - born)
        visible = alive & ~away & ~now["state"].isin(life.unseen).to_numpy()
        seen = visible & _happens(rng, np.asarray(life.detection(now)), count)
        lost |= seen & (rng.random(count) < life.losses)
        seen, alive = seen | (marked == occasion), (alive & ~lost) | (marked == occasion)
        places = zip(now["area"] if life.movement else ["any"] * count, now["state"], strict=True)
        histories += np.where(seen, [letter_of[place] for place in places], "0").astype(object)
        if occasion == len(life.intervals):
            break
        found = np.zeros(count, dtype=bool)
        for year, length in life.stretches(occasion):
            now = now.assign(year=year, age=year - born, seen_before=1 * seen)
            died = alive & ~_lasts(rng, life.survival(now), length, count)
            alive &= ~died
            if life.reporting:
                found |= died & _happens(rng, np.asarray(life.reporting(now)), count)
            if life.fidelity:
                away |= alive & ~_lasts(rng, life.fidelity(now), length, count)
        for name, levels, odds in (
            ("state", life.states, life.transitions),
            ("area", life.areas, life.movement),
        ):
            if odds:
                now[name] = np.where(alive, _chosen(rng, now, name, levels, odds), now[name])
        if life.reporting:
            histories += np.where(found, "1", "0").astype(object)
    recorded = _as_recorded(who).drop(columns=["area"] if life.movement else [])
    return recorded.assign(ch=histories, n=np.where(lost, -1, 1))
