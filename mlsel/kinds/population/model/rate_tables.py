"""Every reported quantity of some sets of rows, each worked out only if it is asked for."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mlsel.distributions import TINY

from .cell_tables import cell_values
from .formulas import CAUSES, OF_MARKS
from .harvest import HARVEST
from .life_cycle import LifeCycle
from .population import Population
from .processes import FECUNDITY, SURVIVAL
from .projection import Trajectory
from .seasons import TIMING

TYPICAL, RELATIVE, REALISED = "typical_", "relative_abundance", "realised_growth"
BY_STAGE = "stage_abundance"
_FARTHEST = np.log(100)  # from the usual size, within which an equilibrium is sought
_HALVINGS = 20
_NEXT_TO_NONE = 1e-15  # gives a logit to a year with no hunt


@dataclass(frozen=True)
class _Years:
    """Rates (..., areas, T, ...), and the animals by whom their means over ages are weighted."""

    population: Population
    stages: np.ndarray  # (A, stages) whether each age is in each
    rate: Callable[[str], np.ndarray]
    path: Callable[[], Trajectory]
    typical: bool

    @cached_property
    def survival(self) -> np.ndarray:
        return self.rate(SURVIVAL)

    @cached_property
    def _life(self) -> LifeCycle:
        return self.population.life_at(self.rate)

    @cached_property
    def growth(self) -> np.ndarray:
        return self._life.growth(self.survival, self.rate(FECUNDITY))

    @cached_property
    def _present(self) -> np.ndarray:
        """In a typical year, the stable ages."""
        if self.typical:
            return self._life.stable_numbers(self.survival, self.growth)
        return self.path().present + TINY

    def _by_stage(self, values: np.ndarray, animals: np.ndarray) -> np.ndarray:
        return (values * animals) @ self.stages / (animals @ self.stages)

    @cached_property
    def stage_survival(self) -> np.ndarray:
        return self._by_stage(self.survival, self._present)

    @property
    def fecundity(self) -> np.ndarray:
        schedule, females = self.population.schedule, self._present[..., 0, :]
        if not self.typical and (breeding := self.path().breeding) is not None:
            females = breeding[..., 0, :] + TINY
        return (females * self.rate(FECUNDITY)[..., 0, :]) @ schedule / (females @ (schedule > 0))

    @property
    def harvest(self) -> np.ndarray:
        animals = self.path().alive[..., :-1, :, :] + TINY
        return self._by_stage(self.path().harvest_rate, animals) + _NEXT_TO_NONE

    def by_season(self, as_survival: bool) -> np.ndarray:
        """(..., 2, stages, seasons) each one's share of the hazard, or the survival through it."""
        values = self.rate(TIMING)
        values = self.survival[..., None, :, :] ** values if as_survival else values
        return np.moveaxis(self._by_stage(values, self._present[..., None, :, :]), -3, -1)

    @property
    def causes(self) -> np.ndarray:
        """(..., 2, stages, causes). Removals are the last of them."""
        animals, dying = self._present, (1 - self.survival)[..., None, :, :] * self.rate(CAUSES)
        if self.population.removals:
            spared, taken = (
                x[..., None, :, :] for x in (self.path().spared, self.path().harvest_rate)
            )
            dying = np.concatenate(
                [dying * spared + (1 - spared - taken) * self.rate(CAUSES), taken], axis=-3
            )
            animals = animals if self.typical else self.path().alive[..., :-1, :, :] + TINY
        return np.moveaxis(self._by_stage(dying, animals[..., None, :, :]), -3, -1)


class RateTables(Mapping[str, np.ndarray]):
    """Each is (..., the table's rows). A typical year is at the usual density."""

    def __init__(
        self,
        population: Population,
        stages: np.ndarray,
        rows: np.ndarray,
        path: Callable[[], Trajectory],
    ) -> None:
        rates, self.population, self.path = population.rates_of(rows), population, path
        self.leading = rows.shape[:-2]
        actual = _Years(population, stages, lambda name: path().rates[name], path, typical=False)
        typical = _Years(population, stages, lambda n: population.typical(rates, n), path, True)
        sexes = slice(1 if population.life.females_only else 2)

        def change(by_year: np.ndarray, axis: int) -> np.ndarray:
            return np.moveaxis(by_year, axis, 0)[-1] - np.moveaxis(by_year, axis, 0)[0]

        def of_years(prefix: str, years: _Years) -> dict[str, Callable[[], np.ndarray]]:
            return {
                prefix + "survival": lambda: years.survival[..., sexes, :],
                prefix + "stages": lambda: years.stage_survival[..., sexes, :],
                prefix + "growth": lambda: years.growth,
                prefix + FECUNDITY: lambda: years.fecundity,
            }

        self.makers = of_years("", actual) | of_years(TYPICAL, typical)
        self.makers["changes"] = lambda: change(typical.stage_survival[..., sexes, :], -3)
        if population.parameters.shocks[0]:
            self.makers["abundance"] = lambda: path().total
        if population.parameters.shocks[0] and (population.removals or population.life.states > 1):
            self.makers[BY_STAGE] = lambda: path().alive[..., sexes, :] @ stages + TINY
        self.makers[REALISED] = lambda: (
            (path().total[..., 1:] + TINY) / (path().total[..., :-1] + TINY)
        )
        if population.relative:
            self.makers[RELATIVE] = lambda: path().total / path().total[..., :1]
        if population.removals:
            self.makers[HARVEST] = lambda: actual.harvest[..., sexes, :]
        if TIMING in population.rates:
            self.makers[TIMING] = lambda: actual.by_season(False)[..., sexes, :, :]
            self.makers["seasons"] = lambda: actual.by_season(True)[..., sexes, :, :]
        if CAUSES in population.rates:
            self.makers[CAUSES] = lambda: actual.causes[..., sexes, :, :]
            self.makers["cause_changes"] = lambda: change(typical.causes[..., sexes, :, :], -4)
        if movement := population.movement:
            self.makers[movement.table] = lambda: np.stack(
                [typical.rate(name)[..., 0, 0, 0, 0] for name in movement.quantities.values()], -1
            )
        for name in (name for name in (*OF_MARKS, *population.routes) if name in population.rates):
            self.makers[name] = partial(self._by_cell, name)

    def _by_cell(self, name: str) -> np.ndarray:
        return cell_values(self.population, name, self.path())

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __len__(self) -> int:
        return len(self.makers)

    def __contains__(self, name: object) -> bool:
        return name in self.makers

    def __getitem__(self, name: str) -> np.ndarray:
        return self.makers[name]().reshape(*self.leading, -1)


def capacities(population: Population, rows: np.ndarray) -> np.ndarray:
    """(n, areas) the size at which a typical last year's growth is 1; NaN if there is none."""
    rates, last = population.rates_of(rows), len(population.frame.years) - 1

    def grows(log_sizes: np.ndarray) -> np.ndarray:
        density = population.density(np.exp(log_sizes))
        rate = partial(rates.at, years=last, density=density, typical=True)
        return population.life_at(rate).growth(rate(SURVIVAL), rate(FECUNDITY)) > 1

    low = np.tile(np.log(population.sizes) - _FARTHEST, (len(rows), 1))
    width = 2 * _FARTHEST
    stable = grows(low) & ~grows(low + width)
    for _ in range(_HALVINGS):
        width /= 2
        low += width * grows(low + width)
    return np.where(stable, np.exp(low + width / 2), np.nan)
