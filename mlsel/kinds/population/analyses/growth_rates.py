"""A drawn population's rates as the sources of its growth, for the contributions to vary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, closed_year
from mlsel.kinds.population.model.projection import Trajectory, expected_after
from mlsel.kinds.population.model.routes import TRANSITIONS
from mlsel.kinds.population.posterior.likelihood import StateSpace

ALL, TOTAL, REMAINDER = "all", "total", "remainder"
STEP = 1e-6
Rates = Mapping[str, np.ndarray]  # each (draws, areas, years, ., cells)
Parts = dict[str, np.ndarray]  # by source


@dataclass(frozen=True)
class ClosedYear:
    """An area's year with no movement. Its rates are spared, survival, births and transitions."""

    processes: Sequence[Process]
    stages: Mapping[str, np.ndarray]  # (A,) each class counts in one

    @classmethod
    def of(cls, data: StateSpace) -> Self:
        left, stages = np.ones(len(data.ages), dtype=bool), {}
        for name, ages in zip(data.stages, data.stage_ages.T, strict=True):
            stages[name], left = left & ages, left & ~ages
        rest = "other ages"
        while rest in stages:
            rest += " (in no stage)"
        deaths, *renewal = closed_year(data.life)
        changing = [data.routes[TRANSITIONS]] if TRANSITIONS in data.routes else []
        return cls([deaths, *changing, *renewal], stages | {rest: left})

    def rates(self, path: Trajectory, years: np.ndarray) -> dict[str, np.ndarray]:
        """Transitions are log odds, which are near to linear."""
        rates = {"spared": path.spared, "survival": path.rates[SURVIVAL]}
        rates["births"] = path.rates[FECUNDITY]
        if path.breeding is not None:
            rates[TRANSITIONS] = np.log(path.rates[TRANSITIONS])
        return {name: values[:, :, years] for name, values in rates.items()}

    def after(self, alive: np.ndarray, rates: Rates) -> np.ndarray:
        natural = {SURVIVAL: rates["survival"], FECUNDITY: rates["births"]}
        natural |= {TRANSITIONS: np.exp(rates[TRANSITIONS])} if TRANSITIONS in rates else {}
        return expected_after(self.processes, alive * rates["spared"], natural)

    def sources(self, rates: Rates) -> Iterator[tuple[str, str, np.ndarray]]:
        """The name of each that varies, its rate, and the cells of that rate that it has."""
        each = {f"survival, {name}": ("survival", ages) for name, ages in self.stages.items()}
        whole = {"births": "births", "removals": "spared", TRANSITIONS: TRANSITIONS}
        each |= {source: (name, np.ones(1)) for source, name in whole.items() if name in rates}
        for source, (name, cells) in each.items():
            if (np.ptp(rates[name], axis=2) * cells).max() > 1e-12:
                yield source, name, cells
