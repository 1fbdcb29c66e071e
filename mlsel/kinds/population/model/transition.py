"""Survival, ageing and births: what takes one area's animals to the next census."""

from typing import Any

import numpy as np

from mlsel.compiled.jit import EntryPoint, inline, kernel
from mlsel.compiled.lanes import Lanes, broadcast, sqrt
from mlsel.compiled.views import as_lanes, view

from .arrays import Life


@inline
def fourth_root(x: Lanes) -> Lanes:
    return sqrt(sqrt(x))


@inline
def weaning_survival(survival: Lanes) -> Lanes:
    """A mother must live three quarters of the year to wean an early birth."""
    root = sqrt(survival)
    return root * sqrt(root)


@kernel
def advance(life: Any, present: Any, survival: Any, births: Any, following: Any) -> Lanes:
    """Fill the animals that are expected at the next census, and give the pups among them."""
    ages = len(births)
    pups = weaned = broadcast(0.0)
    for a in range(ages - 1):
        following[a + 1] = present[a] * survival[a]
        following[ages + a + 1] = present[ages + a] * survival[ages + a]
    if life.open_last:
        for last in (ages - 1, 2 * ages - 1):
            following[last] += present[last] * survival[last]
    for a in range(ages):
        mothers = present[a] * births[a]
        pups += life.late[a] * mothers * survival[a]
        if life.early[a] > 0:
            weaned += life.early[a] * mothers * weaning_survival(survival[a])
    for sex in range(2):
        following[sex * ages] = life.born[sex] * pups
        if life.flows:
            following[sex * ages] += life.born[sex] * weaned * fourth_root(survival[sex * ages])
    return pups


@kernel
def advance_backward(
    life: Any,
    present: Any,
    survival: Any,
    births: Any,
    following_bar: Any,
    pups_bar: Lanes,
    bars: Any,
) -> None:
    """Add to the bars of ``present``, ``survival`` and ``births``."""
    present_bar, survival_bar = as_lanes(bars.present), as_lanes(bars.survival)
    births_bar, ages = as_lanes(bars.births), len(births)
    for first in (0, ages):
        for a in range(ages - 1 + life.open_last):
            c, later = first + a, following_bar[first + min(a + 1, ages - 1)]
            present_bar[c] += later * survival[c]
            survival_bar[c] += later * present[c]
    pups_bar += life.born[0] * following_bar[0] + life.born[1] * following_bar[ages]
    daughters = sons = weaned = broadcast(0.0)
    if life.flows:
        daughters = life.born[0] * following_bar[0] * fourth_root(survival[0])
        sons = life.born[1] * following_bar[ages] * fourth_root(survival[ages])
    for a in range(ages):
        mothers = present[a] * births[a]
        mothers_bar = pups_bar * life.late[a] * survival[a]
        survival_bar[a] += pups_bar * life.late[a] * mothers
        if life.early[a] > 0:
            each = life.early[a] * weaning_survival(survival[a])
            weaned += each * mothers
            mothers_bar += (daughters + sons) * each
            survival_bar[a] += 0.75 * (daughters + sons) * each * mothers / survival[a]
        present_bar[a] += mothers_bar * births[a]
        births_bar[a] += mothers_bar * present[a]
    if life.flows:
        survival_bar[0] += 0.25 * daughters * weaned / survival[0]
        survival_bar[ages] += 0.25 * sons * weaned / survival[ages]


@EntryPoint
def advance_all(
    life: Life, present: np.ndarray, survival: np.ndarray, births: np.ndarray, following: np.ndarray
) -> None:
    """``advance``, for arrays of shape (passes, cells or ages, WIDTH)."""
    for i in range(len(present)):
        advance(
            view(life),
            as_lanes(view(present))[i],
            as_lanes(view(survival))[i],
            as_lanes(view(births))[i],
            as_lanes(view(following))[i],
        )
