"""The change in mean log growth between two periods, split as Koons et al. (2016) split it.

A rate acts through its mean and through its SD, both at once and by way of the age structure that
it leaves. Each period gives the slopes, and their mean serves for the change from one to the other,
so the periods may differ in length. Every part is (draws, all areas together and then each area).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.kinds.population.model.classes import CLASS_AXES
from mlsel.kinds.population.model.projection import Trajectory

from .growth_rates import REMAINDER, STEP, TOTAL, ClosedYear, Parts

_BY_STRUCTURE = "by age structure"


def _with_all(by_area: np.ndarray) -> np.ndarray:
    return np.concatenate([by_area.sum(axis=1, keepdims=True), by_area], axis=1)


def _mean_log(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(_with_all(later) / _with_all(earlier)).mean(axis=2))


@dataclass(frozen=True)
class _Period:
    year: ClosedYear
    path: Trajectory
    years: np.ndarray  # in a run

    @cached_property
    def rates(self) -> dict[str, np.ndarray]:
        return self.year.rates(self.path, self.years)

    @cached_property
    def alive(self) -> np.ndarray:
        return self.path.alive[:, :, self.years]

    @cached_property
    def closed(self) -> np.ndarray:
        return self.year.after(self.alive, self.rates)

    @cached_property
    def ends(self) -> np.ndarray:
        return self.path.total[..., self.years + 1]

    @cached_property
    def _otherwise(self) -> np.ndarray:
        """What movement and chance multiplied each year's closed projection by."""
        return (self.ends / self.closed.sum(axis=CLASS_AXES))[..., None, None]

    def at_once(self, name: str, change: np.ndarray) -> np.ndarray:
        """The animals (draws, areas, years, 2, A) that a change in a rate adds to each year."""
        changed = self.year.after(self.alive, self.rates | {name: self.rates[name] + STEP * change})
        return (changed - self.closed) / STEP * self._otherwise

    def directly(self, added: np.ndarray) -> np.ndarray:
        shares = _with_all(added.sum(axis=CLASS_AXES)) / _with_all(self.ends)
        return np.asarray(shares.mean(axis=2))

    def in_all(self, added: np.ndarray, first: np.ndarray | float = 0.0) -> np.ndarray:
        """Of animals that are added each year, and at ``first``, with all their descendants."""
        more = first + 0 * added[:, :, 0]
        for t in range(len(self.years)):
            rates = {name: values[:, :, t] for name, values in self.rates.items()}
            more = self.year.after(more, rates) * self._otherwise[:, :, t] + added[:, :, t]
        shares = _with_all(more.sum(axis=CLASS_AXES)) / _with_all(self.ends[..., -1])
        return shares / len(self.years)

    def moments(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        rate = self.rates[name]
        return rate.mean(axis=2, keepdims=True), rate.std(axis=2, keepdims=True)

    def standardised(self, name: str) -> np.ndarray:
        mean, sd = self.moments(name)
        return np.asarray((self.rates[name] - mean) / np.where(sd > 1e-12, sd, np.inf))

    @property
    def first_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each area's classes, and of the areas."""
        sizes = self.path.total[..., self.years[0]]
        return self.alive[:, :, 0] / sizes[..., None, None], sizes / sizes.sum(1, keepdims=True)

    def of_the_start(self, classes: np.ndarray, areas: np.ndarray) -> Parts:
        sizes, none = self.path.total[..., self.years[0]], 0 * self.alive
        growth = self.ends[..., -1] / sizes
        shifts = (areas * growth).sum(axis=1) * sizes.sum(axis=1) / self.ends[..., -1].sum(axis=1)
        return {
            "first age structure": self.in_all(none, classes * sizes[..., None, None]),
            "shifts among areas": np.column_stack([shifts / len(self.years), 0 * sizes]),
        }

    @cached_property
    def realised(self) -> Parts:
        expected = self.path.projected[..., self.years]
        return {
            "movement": _mean_log(expected, self.closed.sum(axis=CLASS_AXES)),
            "demographic stochasticity": _mean_log(self.ends, expected),
            TOTAL: _mean_log(self.ends, self.path.total[..., self.years]),
        }


def log_change(year: ClosedYear, path: Trajectory, years: Sequence[np.ndarray]) -> Parts:
    """From the first period to the second. Parts that are nil are left out."""
    before, after = periods = [_Period(year, path, own) for own in years]
    parts: Parts = {}
    for source, name, cells in year.sources(year.rates(path, np.concatenate(years))):
        mean, sd = (b - a for a, b in zip(before.moments(name), after.moments(name), strict=True))
        direct, whole = dict.fromkeys(("mean", "variability"), np.zeros(())), np.zeros(())
        for period in periods:
            changes = mean * cells, sd * cells * period.standardised(name)
            added = [period.at_once(name, change) for change in changes]
            for moment, animals in zip(direct, added, strict=True):
                direct[moment] = direct[moment] + period.directly(animals) / 2
            whole = whole + period.in_all(added[0] + added[1]) / 2
        parts |= {f"{source}: {moment}": part for moment, part in direct.items()}
        parts[f"{source}: {_BY_STRUCTURE}"] = whole - sum(direct.values())
    shifts = [b - a for a, b in zip(before.first_shares, after.first_shares, strict=True)]
    starts = [period.of_the_start(*shifts) for period in periods]
    parts |= {name: (starts[0][name] + starts[1][name]) / 2 for name in starts[0]}
    parts |= {name: after.realised[name] - earlier for name, earlier in before.realised.items()}
    total = parts.pop(TOTAL)
    parts = {name: part for name, part in parts.items() if np.abs(part).max() > 1e-9}
    return parts | {REMAINDER: total - sum(parts.values()), TOTAL: total}
