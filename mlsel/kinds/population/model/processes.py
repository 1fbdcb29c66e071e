"""What every population does in a year. Removals and movement have modules of their own."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mlsel.compiled.functions import sum_of_last

from .chance import Animals, Census, Flow, Flows, Inflow
from .life_cycle import LifeCycle

SURVIVAL, FECUNDITY = "survival", "fecundity"


@dataclass
class Year:
    number: int  # from 0
    start: Census
    rates: Mapping[str, np.ndarray]
    before: dict[type, Animals] = field(default_factory=dict)  # each kind of process
    after: dict[type, Animals] = field(default_factory=dict)
    hunting: np.ndarray | None = None  # (..., hunts, 2, A) the hazards of any removals


class Process(ABC):
    rates: ClassVar[tuple[str, ...]] = ()  # those that it reads

    @abstractmethod
    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        """Where the animals that are expected at this point of the year may go."""


class Deaths(Process):
    rates = (SURVIVAL,)

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows([Flow(year.rates[SURVIVAL])])


@dataclass(frozen=True)
class Ageing(Process):
    life: LifeCycle

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        return Flows([Flow(1.0, self.life.aged)])


@dataclass(frozen=True)
class Births(Process):
    """Young are weaned where their mothers began the year, or are pups where they end it."""

    life: LifeCycle
    rates = (SURVIVAL, FECUNDITY)

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        survival, births = year.rates[SURVIVAL], year.rates.get(FECUNDITY, 1.0)
        females, surviving = (year.before[kind].expected[..., :1, :] for kind in (Deaths, Ageing))
        litters = self.life.litters(females, surviving, survival, births)
        dependent, weaned = (sum_of_last(young)[..., None] for young in litters)
        recruits = self.life.entering(dependent, weaned, survival)
        return Flows(inflow=Inflow(recruits, self._in_first_class, dependent[..., 0, 0]))

    def _in_first_class(self, recruits: np.ndarray) -> np.ndarray:
        return recruits * (np.arange(len(self.life.late)) == 0)


def closed_year(life: LifeCycle) -> list[Process]:
    return [Deaths(), Ageing(life), Births(life)]
