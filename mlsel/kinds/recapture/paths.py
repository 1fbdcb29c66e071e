"""What can happen to a marked animal in one step of time, and the forward algorithm over that.

This is the only statement of the marks' model. An animal survives or dies, and may then be
reported. A survivor may leave the study area for good (Burnham 1993), change its state, move, and
be seen. Cormack-Jolly-Seber, Seber and multistate models are the cases that lack some of these.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

SURVIVAL, REPORTING, FIDELITY = "survival", "reporting", "fidelity"
TRANSITIONS, MOVEMENT, DETECTION = "transitions", "movement", "detection"
CHOICES = (TRANSITIONS, MOVEMENT)  # multinomial logits, against staying
YES, NO, STAYS = 0, 1, 0


class Phase(NamedTuple):
    """One rate's arcs between slots. Animals in any other slot stay where they are."""

    rate: str
    start: np.ndarray
    end: np.ndarray
    outcome: np.ndarray  # YES or NO; for a choice, STAYS or the number of its route
    otherwise: int  # the outcome when the rate does not act

    @property
    def width(self) -> int:
        return int(self.outcome.max()) + 1


def _no_routes() -> np.ndarray:
    return np.zeros((1, 1), dtype=bool)


@dataclass(frozen=True, eq=False)
class Paths:
    """Slots hold the living, the same again when they have just died, and then the ways to end.

    Those are being seen in each living slot, being found dead, and being lost.
    """

    changes: np.ndarray = field(default_factory=_no_routes)  # (states, states) that are allowed
    moves: np.ndarray = field(default_factory=_no_routes)  # (areas, areas), if areas are followed
    unseen: tuple[int, ...] = ()  # states
    may_leave: bool = False

    @cached_property
    def _axes(self) -> np.ndarray:
        return np.indices((1 + self.may_leave, len(self.moves), len(self.changes))).reshape(3, -1)

    @property
    def living(self) -> int:
        return int(self._axes.shape[1])

    @property
    def found_dead(self) -> int:
        return 3 * self.living

    @property
    def lost(self) -> int:
        return self.found_dead + 1

    @property
    def finds(self) -> slice:
        return slice(2 * self.living, self.lost)

    def slot(self, area: np.ndarray, state: np.ndarray) -> np.ndarray:
        return area * len(self.changes) + state

    def area_of(self, slot: np.ndarray) -> np.ndarray:
        return np.asarray(self._axes[1][slot % self.living])

    def state_of(self, slot: np.ndarray) -> np.ndarray:
        return np.asarray(self._axes[2][slot % self.living])

    @cached_property
    def visible(self) -> np.ndarray:
        return np.flatnonzero((self._axes[0] == 0) & ~np.isin(self._axes[2], self.unseen))

    @cached_property
    def phases(self) -> list[Phase]:
        count, (away, area, state) = self.living, self._axes
        living, here = np.arange(count), np.flatnonzero(away == 0)
        phases = [
            _either(SURVIVAL, living, living, count + living, YES),
            _either(REPORTING, count + living, self.found_dead, self.lost, NO),
            *[_either(FIDELITY, here, here, here + len(here), YES)] * self.may_leave,
            _choice(TRANSITIONS, self.changes, state, 1),
            _choice(MOVEMENT, self.moves, area, len(self.changes)),
            _either(DETECTION, self.visible, 2 * count + self.visible, self.visible, NO),
        ]
        return [phase for phase in phases if len(phase.start)]


def _either(
    rate: str, start: np.ndarray, yes: np.ndarray | int, no: np.ndarray | int, otherwise: int
) -> Phase:
    ends = np.concatenate([0 * start + yes, 0 * start + no])
    return Phase(rate, np.tile(start, 2), ends, np.repeat([YES, NO], len(start)), otherwise)


def _choice(rate: str, allowed: np.ndarray, level: np.ndarray, stride: int) -> Phase:
    start, target = np.nonzero(allowed[level])
    staying, route = np.unique(start), allowed.cumsum(axis=1)[level[start], target]
    return Phase(
        rate,
        np.append(staying, start),
        np.append(staying, start + (target - level[start]) * stride),
        np.append(0 * staying, route),
        STAYS,
    )


def next_encounters(
    paths: Paths,
    first: np.ndarray,
    slot: np.ndarray,
    steps: int,
    chances: Callable[[Phase, int], np.ndarray],
) -> np.ndarray:
    """(..., releases, steps, finds): the chance that each is next found then, and in that way.

    Each is released in its ``slot`` at the start of its ``first`` step. ``chances`` gives those of
    a phase's arcs in a step, as (..., releases, arcs). They may be recorded on a tape.
    """
    slots = np.arange(paths.lost + 1)
    released, living = slot[:, None] == slots, slots < paths.living
    arrivals = [(phase.end[:, None] == slots) * 1.0 for phase in paths.phases]
    bystanders = [~np.isin(slots, phase.start) for phase in paths.phases]
    unfound, found = np.zeros(released.shape), []
    for step in range(steps):
        unfound = unfound * living + released * (first == step)[:, None]
        for phase, into, unmoved in zip(paths.phases, arrivals, bystanders, strict=True):
            unfound = unfound * unmoved + (unfound[..., phase.start] * chances(phase, step)) @ into
        found.append(unfound[..., paths.finds])
    shape = max((np.shape(finds) for finds in found), key=len)
    return np.stack([np.broadcast_to(finds, shape) for finds in found], axis=-2)
