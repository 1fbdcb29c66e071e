"""A drawn population's rates as the sources of its growth, for the contributions to vary."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from mlsel.compiled.replay import gradients_at
from mlsel.compiled.tape import Tape, tape_of
from mlsel.compiled.traced import Traced
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL, Process, closed_year
from mlsel.kinds.population.model.projection import Trajectory, expected_after
from mlsel.kinds.population.model.routes import TRANSITIONS
from mlsel.kinds.population.posterior.likelihood import StateSpace

ALL, TOTAL, REMAINDER = "all", "total", "remainder"
ALIVE, _WORTH = "alive", "worth"
Rates = Mapping[str, np.ndarray]  # each (draws, areas, years, ., cells)
Parts = dict[str, np.ndarray]  # by source


def summed_over(cells: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(...) from (..., ., cells)."""
    return np.asarray(
        np.einsum("...sa,a->...", terms, np.broadcast_to(cells * 1.0, terms.shape[-1]))
    )


@dataclass(frozen=True)
class ClosedYear:
    """An area's year with no movement. Its rates are spared, survival, births and transitions."""

    processes: Sequence[Process]
    stages: Mapping[str, np.ndarray]  # (A,) each class counts in one
    _tapes: dict[tuple, Tape] = field(default_factory=dict)  # by the shapes of the rates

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

    def slopes(
        self, alive: np.ndarray, rates: Rates, worth: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The summed ``worth`` of the animals a year on, and its slopes by the rates and ALIVE."""
        given = {**rates, ALIVE: alive, _WORTH: np.broadcast_to(worth, alive.shape)}
        leading, shapes = alive.shape[:-2], tuple((k, own.shape[-2:]) for k, own in given.items())
        stops = np.cumsum([own.shape[-2] * own.shape[-1] for own in given.values()]).tolist()

        def by_name(flat: np.ndarray, leading: tuple[int, ...]) -> dict[str, np.ndarray]:
            return {
                name: flat[:, first:stop].reshape(*leading, *own.shape[-2:])
                for (name, own), first, stop in zip(given.items(), [0, *stops], stops, strict=False)
            }

        if shapes not in self._tapes:
            inputs = Traced.inputs(stops[-1])
            own = by_name(inputs[None], (1,))
            total = (self.after(own[ALIVE], own) * own[_WORTH]).sum()
            self._tapes[shapes] = tape_of(inputs.graph, [total])
        flat = np.concatenate([own.reshape(*leading, -1) for own in given.values()], axis=-1)
        totals, slopes = gradients_at(self._tapes[shapes], flat.reshape(-1, stops[-1]))
        return totals.reshape(leading), by_name(slopes, leading)

    def sources(self, rates: Rates) -> Iterator[tuple[str, str, np.ndarray]]:
        """The name of each that varies, its rate, and the cells of that rate that it has."""
        each = {f"survival, {name}": ("survival", ages) for name, ages in self.stages.items()}
        whole = {"births": "births", "removals": "spared", TRANSITIONS: TRANSITIONS}
        each |= {source: (name, np.ones(1)) for source, name in whole.items() if name in rates}
        spread = {name: np.ptp(values, axis=2) for name, values in rates.items()}
        for source, (name, cells) in each.items():
            if (spread[name] * cells).max() > 1e-12:
                yield source, name, cells
