"""Roughly how long each step of a run will take, and how much memory."""

import timeit
from dataclasses import dataclass
from functools import cache

import numpy as np

from mlsel.selection.plan import Plan
from mlsel.selection.survey import check_width

# In seconds at a pace of 1, as measured by benchmarks/real_sizes.py.
_A_PROBE = 2.9e-3
_START, _FIGURES = 2.0, 3.0
_A_MODEL = 2.5e-6  # to rank it, and to write it out
_A_ROW = 4e-6  # of a result table, to build and write it
_A_SLOPE = 6e-9  # of one row, by one parameter of one model
_AN_AVERAGED_MODEL = 5e-3
_PROGRAM, _A_HELD_MODEL, _A_HELD_ROW = 500, 3e-4, 3e-4  # megabytes
_MODELS_HELD = 1_000_000
_CHECKS_IN_FITS = 40  # of each averaged model


@cache
def _pace() -> float:
    """This machine's seconds for each of those above. A run mixes Python with arithmetic."""
    numbers = np.linspace(0, 1, 20_000)

    def probe() -> None:
        sorted(map(str, range(len(numbers))))
        np.log1p(np.sin(numbers)).cumsum()

    return float(np.median(timeit.repeat(probe, number=1, repeat=9))) / _A_PROBE


@dataclass(frozen=True)
class Forecast:
    pilot: float  # with the start
    screen: float
    search: float
    report: float  # with the review and the averaging
    megabytes: float

    @classmethod
    def of(cls, plan: Plan, seconds_per_fit: float, cores: int) -> "Forecast":
        likelihood, space, screen = plan.likelihood, plan.search.typical, plan.search.screen
        rows = sum(len(own.rows) for own in likelihood.quantities().values())
        averaged = min(space.size, 1 + 1.5 * space.size**0.5)  # only the fits can tell
        if likelihood.averager:
            selection = plan.study.settings.selection
            averaging = likelihood.averager.averaging_seconds(selection, rows, cores)
            averaging += averaged * _AN_AVERAGED_MODEL
        else:
            slopes = rows * (check_width(space, likelihood) / 2 + 10) * _A_SLOPE
            checks = _CHECKS_IN_FITS * seconds_per_fit / cores / _pace()
            averaging = averaged * (_AN_AVERAGED_MODEL + slopes + checks)
        pilot = likelihood.averager.expanding_seconds if likelihood.averager else 0
        report = averaging + rows * _A_ROW + space.size * _A_MODEL + _FIGURES / min(cores, 4)
        return cls(
            (_START + pilot) * _pace(),
            (screen.n_fits if screen else 0) * seconds_per_fit / cores,
            space.n_fits * seconds_per_fit / cores,
            report * _pace(),
            _PROGRAM
            + min(space.size, _MODELS_HELD) * _A_HELD_MODEL
            + rows * _A_HELD_ROW
            + (likelihood.averager.megabytes if likelihood.averager else 0),
        )

    @property
    def total(self) -> float:
        return self.pilot + self.screen + self.search + self.report
