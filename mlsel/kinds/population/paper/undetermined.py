"""Which of a population's rates nothing fixes, and which rest on rates that are undetermined.

Ages at death give survival only relative to growth. Where nothing observes growth, a fit still
finds a level, from the curvature of its formula alone, and can be very sure of a wrong one.
"""

from collections.abc import Callable

import numpy as np

from mlsel.kinds.population.model.design import Design

_NUDGE = 1e-4
_RESTS_ON = 0.05  # the least share of a change in some rates that must reach what is made of them
Summarise = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # survival to stages and growth


def unfixed_years(design: Design, which: int, fixed: np.ndarray) -> np.ndarray:
    """(areas, T) where a model's rates could move, and leave those of the ``fixed`` years alone."""
    rows = design.columns.rows[design.models.design[which]][:, design.models.unit[which]]
    rows = rows.reshape(len(rows), -1)
    rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    known = rows[:, fixed.ravel()]
    rest = rows - known @ np.linalg.lstsq(known, rows, rcond=1e-10)[0]
    return (np.abs(rest).max(axis=0) > 1e-6).reshape(fixed.shape)


def resting_on(
    survival: np.ndarray, blank: np.ndarray, summarise: Summarise
) -> dict[str, np.ndarray]:
    """The stages and growth rates that would move with the ``blank`` rates of ``survival``."""
    nudged = survival + _NUDGE * blank * np.where(survival < 0.5, 1, -1)
    stages, growth = (
        np.abs(after - before) > _RESTS_ON * _NUDGE
        for before, after in zip(summarise(survival), summarise(nudged), strict=True)
    )
    return {"stages": stages, "growth": growth}


def unfixed_censuses(unfixed: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(areas, T + 1) those that an ``unfixed`` year parts from every ``counted`` one."""
    period = np.pad(np.cumsum(unfixed, axis=1), ((0, 0), (1, 0)))
    return ~((period[:, :, None] == period[:, None, :]) & counted[:, None, :]).any(axis=2)
