"""The change in mean log growth between two periods, split as Koons et al. (2016) split it.

A rate acts through its mean and through its SD, both at once and by way of the age structure that
it leaves. Each period gives the slopes, and their mean serves for the change from one to the other,
so the periods may differ in length. Every part is (draws, all areas together and then each area).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsel.kinds.population.model.projection import Trajectory

from .growth_rates import ALIVE, REMAINDER, TOTAL, ClosedYear, Parts, summed_over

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
    def _closed(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each year's closed projection, and its slopes."""
        return self.year.slopes(self.alive, self.rates)

    @cached_property
    def ends(self) -> np.ndarray:
        return self.path.total[..., self.years + 1]

    @cached_property
    def _otherwise(self) -> np.ndarray:
        """What movement and chance multiplied each year's closed projection by."""
        return self.ends / self._closed[0]

    @cached_property
    def _lasting(self) -> list[dict[str, np.ndarray]]:
        """For each year, the slopes of the last census, by way of all descendants."""
        worth, slopes = np.ones(1), list[dict[str, np.ndarray]]()
        for t in reversed(range(len(self.years))):
            rates = {name: values[:, :, t] for name, values in self.rates.items()}
            worth = worth * self._otherwise[:, :, t, None, None]
            slopes.insert(0, self.year.slopes(self.alive[:, :, t], rates, worth)[1])
            worth = slopes[0][ALIVE]
        return slopes

    def _of_the_last(self, added: np.ndarray) -> np.ndarray:
        """What more animals (draws, areas) in the last census add to the mean log growth."""
        return _with_all(added) / _with_all(self.ends[..., -1]) / len(self.years)

    def effects(self, name: str, changes: np.ndarray, cells: Sequence[np.ndarray]) -> np.ndarray:
        """(cells, 3, ...) of changes in a rate's mean and SD: each at once, and both in all."""
        mean, sd = self.moments[name]
        varied = (self.rates[name] - mean) * (changes[1] / np.where(sd > 1e-12, sd, np.inf))
        at_once = [self._closed[1][name] * change for change in (changes[0], varied)]
        both = np.moveaxis(changes[0] + varied, 2, 0)
        in_all = np.sum(
            [own[name] * change for own, change in zip(self._lasting, both, strict=True)], axis=0
        )
        return np.array(
            [
                [
                    *(self._directly(summed_over(own, terms)) for terms in at_once),
                    self._of_the_last(summed_over(own, in_all)),
                ]
                for own in cells
            ]
        )

    def _directly(self, added: np.ndarray) -> np.ndarray:
        return np.asarray((_with_all(added * self._otherwise) / _with_all(self.ends)).mean(axis=2))

    @cached_property
    def moments(self) -> dict[str, np.ndarray]:
        return {
            name: np.array([rate.mean(axis=2), rate.std(axis=2)])[:, :, :, None]
            for name, rate in self.rates.items()
        }

    @property
    def first_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each area's classes, and of the areas."""
        sizes = self.path.total[..., self.years[0]]
        return self.alive[:, :, 0] / sizes[..., None, None], sizes / sizes.sum(1, keepdims=True)

    def of_the_start(self, classes: np.ndarray, areas: np.ndarray) -> Parts:
        sizes = self.path.total[..., self.years[0]]
        added = summed_over(np.ones(1), self._lasting[0][ALIVE] * classes) * sizes
        growth = self.ends[..., -1] / sizes
        shifts = (areas * growth).sum(axis=1) * sizes.sum(axis=1) / self.ends[..., -1].sum(axis=1)
        return {
            "first age structure": self._of_the_last(added),
            "shifts among areas": np.column_stack([shifts / len(self.years), 0 * sizes]),
        }

    @cached_property
    def realised(self) -> Parts:
        expected = self.path.projected[..., self.years]
        return {
            "movement": _mean_log(expected, self._closed[0]),
            "demographic stochasticity": _mean_log(self.ends, expected),
            TOTAL: _mean_log(self.ends, self.path.total[..., self.years]),
        }


def log_change(year: ClosedYear, path: Trajectory, years: Sequence[np.ndarray]) -> Parts:
    """From the first period to the second. Parts that are nil are left out."""
    before, after = periods = [_Period(year, path, own) for own in years]
    parts: Parts = {}
    sources = list(year.sources(year.rates(path, np.concatenate(years))))
    for name in dict.fromkeys(name for _, name, _ in sources):
        cells = {source: own for source, rate, own in sources if rate == name}
        changes = after.moments[name] - before.moments[name]
        effects = np.mean(
            [own.effects(name, changes, [*cells.values()]) for own in periods], axis=0
        )
        for source, (mean, sd, whole) in zip(cells, effects, strict=True):
            parts |= {f"{source}: mean": mean, f"{source}: variability": sd}
            parts[f"{source}: {_BY_STRUCTURE}"] = whole - mean - sd
    shifts = [b - a for a, b in zip(before.first_shares, after.first_shares, strict=True)]
    starts = [period.of_the_start(*shifts) for period in periods]
    parts |= {name: (starts[0][name] + starts[1][name]) / 2 for name in starts[0]}
    parts |= {name: after.realised[name] - earlier for name, earlier in before.realised.items()}
    total = parts.pop(TOTAL)
    parts = {name: part for name, part in parts.items() if np.abs(part).max() > 1e-9}
    return parts | {REMAINDER: total - sum(parts.values()), TOTAL: total}
