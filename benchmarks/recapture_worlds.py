"""The true rates of the marked animals that the benchmarks simulate."""

from typing import Any

import numpy as np
import pandas as pd

from .marked_animals import Life

ADULT = "I(age >= 1)"
OCCASIONS = 10
_YEARS = np.sin(2.0 * np.arange(OCCASIONS + 1))  # good and bad ones


def _male(who: pd.DataFrame) -> np.ndarray:
    return np.asarray(who["sex"] == "M")


def with_a_break(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -0.4 + 1.2 * (age >= 1) - 0.3 * _male(who) - 0.5 * (year >= 5)


def steady(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -0.4 + 1.2 * (age >= 1)


def by_year(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return 0.2 + 0.5 * _YEARS[year] + 0 * age


def falling(who: pd.DataFrame, year: Any, age: np.ndarray) -> np.ndarray:
    return -1.0 - 0.08 * year + 0 * age


def _survival(now: pd.DataFrame) -> Any:
    return with_a_break(now, now["year"], now["age"])


def _detection(now: pd.DataFrame) -> Any:
    return by_year(now, now["year"], 0)


def _by_state(now: pd.DataFrame) -> Any:
    return 0.6 + 0.5 * (now["state"] == "breeder") - 0.3 * _male(now)


def _changes(now: pd.DataFrame) -> Any:
    return -1.2 + 0.9 * (now["to"] == "breeder") - 0.4 * (now["from"] == "breeder")


def _recruits(now: pd.DataFrame) -> Any:
    return np.where(now["to"] == "breeder", -0.3, -np.inf)


_YEARLY = (1.0,) * (OCCASIONS - 1)
LIVES = {
    "uneven intervals": Life(
        (0.5, 1.0, 0.25, 1.5, 0.5, 0.75, 2.0, 0.25, 1.0), _survival, _detection
    ),
    "live and dead": Life(
        (*_YEARLY, 1.0),
        _survival,
        _detection,
        reporting=lambda now: falling(now, now["year"], 0),
        fidelity=lambda now: 1.8 - 0.5 * _male(now),
    ),
    "seen_before": Life(_YEARLY, _survival, lambda now: _detection(now) + now["seen_before"] - 0.5),
    "three states": Life(
        _YEARLY,
        _by_state,
        lambda now: _detection(now) + 0.6 * (now["state"] == "breeder"),
        transitions=_changes,
        states=("helper", "floater", "breeder"),
    ),
    "an unseen state, and moves": Life(
        _YEARLY,
        _by_state,
        _detection,
        transitions=_recruits,
        movement=lambda now: -1.8 + 0.6 * (now["to"] == "east"),
        states=("pre-breeder", "breeder"),
        unseen=("pre-breeder",),
        areas=("east", "west"),
    ),
}
