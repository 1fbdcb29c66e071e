"""One study's population: its rates and processes, and its course under any parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from mlsel.distributions import TINY

from .chance import Census, Chance
from .classes import Frame
from .formulas import RateFormula, SurvivalFormula
from .harvest import Removals
from .life_cycle import LifeCycle
from .movement import MOVEMENT, Movement
from .parameters import Parameters
from .processes import FECUNDITY, SURVIVAL, Process
from .projection import Trajectory, first_census, project
from .rates import ALL_YEARS, Predictor, Rate, Rates
from .routes import TRANSITIONS, Routes
from .seasons import Calendar

START = "start"  # the rate by which the first census departs from the stable ages
Kind = TypeVar("Kind")


class _OnDemand(dict[str, np.ndarray]):
    def __init__(self, make: Callable[[str], np.ndarray]) -> None:
        self.make = make

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self.make(name))


def first_of(kind: type[Kind], among: Sequence[object]) -> Kind | None:
    return next((item for item in among if isinstance(item, kind)), None)


@dataclass(eq=False)
class Population:
    frame: Frame
    life: LifeCycle
    rates: Mapping[str, Rate]
    survival_formula: SurvivalFormula
    formulas: Mapping[str, RateFormula]  # the others, in their order in a row
    processes: Sequence[Process]  # in their order within a year
    parameters: Parameters
    sizes: np.ndarray  # (areas,) the usual ones, roughly; 1 if nothing counts the animals
    reference: np.ndarray  # (areas,) the log size at which density is 0
    schedule: np.ndarray  # (A,) the given births
    calendar: Calendar
    shocked_apart: np.ndarray  # (groups, 2 A) the classes that share each demographic shock
    relative: bool  # whether its sizes mean something only beside each other

    @property
    def removals(self) -> Removals | None:
        return next((own for own in self.processes if isinstance(own, Removals)), None)

    def as_recorded(self) -> Self:
        """For a population that was not fitted, and so has no hazards of its own."""
        processes = [p.as_recorded() if isinstance(p, Removals) else p for p in self.processes]
        return replace(self, processes=processes)

    @property
    def movement(self) -> Movement | None:
        return first_of(Movement, self.processes)

    @property
    def joins_areas(self) -> bool:
        return bool(self.movement and self.movement.most) or MOVEMENT in self.routes

    @cached_property
    def steps_apart(self) -> np.ndarray:
        """(areas, areas) the fewest moves between each pair, in either direction."""
        from scipy.sparse.csgraph import shortest_path

        joined = np.zeros((self.parameters.areas,) * 2)
        if moves := self.routes.get(MOVEMENT):
            joined = moves.allowed[..., 0, 0]
        elif self.movement and self.movement.most:
            joined = self.movement.neighbours
        return np.asarray(shortest_path(joined, directed=False, unweighted=True))

    @cached_property
    def routes(self) -> dict[str, Routes]:
        return {own.rates[0]: own for own in self.processes if isinstance(own, Routes)}

    def life_at(self, rate: Callable[[str], np.ndarray]) -> LifeCycle:
        """With the changes of state that go with some other rates."""
        changing = self.routes.get(TRANSITIONS)
        return self.life.given(changing.shares(rate(TRANSITIONS))) if changing else self.life

    @cached_property
    def predictors(self) -> dict[str, Predictor]:
        return {name: Predictor(rate, self.parameters.at) for name, rate in self.rates.items()}

    def rates_of(self, rows: np.ndarray) -> Rates:
        return Rates(self.predictors, rows, len(self.frame.years))

    def density(self, totals: np.ndarray) -> np.ndarray:
        """(..., areas) the log of each area's size over its reference."""
        return np.log(totals + TINY) - self.reference

    def typical(self, rates: Rates, name: str) -> np.ndarray:
        """(..., areas, T, ...) with no year effects, at the usual density."""
        return rates.at(name, ALL_YEARS, self.density(self.sizes)[:, None], typical=True)

    def in_year(self, rates: Rates, year: int, density: np.ndarray) -> dict[str, np.ndarray]:
        """The rates that the processes read."""
        names = dict.fromkeys(name for process in self.processes for name in process.rates)
        return {name: rates.at(name, year, density) for name in names}

    def trajectory(self, rows: np.ndarray, chance: Chance) -> Trajectory:
        """It starts from a typical first year, at the usual density and with no movement."""
        rates, years = self.rates_of(rows), range(len(self.frame.years))
        usual = self.density(self.sizes)
        survival, births, tilt = (
            rates.at(name, 0, usual, typical=True) for name in (SURVIVAL, FECUNDITY, START)
        )
        life = self.life_at(lambda name: rates.at(name, 0, usual, typical=True))
        growth = life.renewal(survival, births)
        lived, settled = survival, growth
        at_usual = partial(rates.at, density=usual)
        if self.removals and (spared := self.removals.first_spared(at_usual)) is not None:
            settled = life.renewal(lived := survival * spared, births)
        first = chance.first(first_census(life, lived, births, settled, tilt))

        def of_year(year: int, census: Census) -> dict[str, np.ndarray]:
            return self.in_year(rates, year, self.density(census.total))

        def of_all_years(name: str) -> np.ndarray:
            densities = np.stack([self.density(step.year.start.total) for step in steps], axis=-1)
            return rates.at(name, ALL_YEARS, densities)

        def shares(name: str) -> np.ndarray:
            if routes := self.routes.get(name):
                return routes.shares(by_year[name], by_year=True)
            assert self.movement
            return self.movement.shares(by_year[name])

        steps, by_year = (
            list(project(self.processes, first, years, of_year, chance)),
            _OnDemand(of_all_years),
        )
        parts = {"rates": by_year, "shares": _OnDemand(shares), "calendar": self.calendar}
        return Trajectory.through(self.life, steps, growth=growth, **parts)
