"""Marked animals, simulated one by one. Nothing here comes from mlsel."""

from collections.abc import Callable

import numpy as np
import pandas as pd

FIRST_YEAR = 2001
# For each animal: from its traits, the year (from 0), and its age then, on the logit scale.
Logit = Callable[[pd.DataFrame, int, np.ndarray], np.ndarray | float]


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
