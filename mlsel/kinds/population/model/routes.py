"""Survivors that change their state, or their area, by a multinomial logit against staying."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from .chance import Destination, Flow, Flows
from .classes import Classes
from .movement import MOVEMENT, sent
from .processes import Process, Year

TRANSITIONS = "transitions"


@dataclass(frozen=True, eq=False)
class Routes(Process):
    """Its rate is the odds of each of the ``cells``: a class, with somewhere that it could go."""

    cells: pd.DataFrame
    cell_of: np.ndarray  # (to, A)
    allowed: np.ndarray  # (to, 1, A), or (areas, to, 1, 1)
    staying: np.ndarray  # the same
    destinations: Sequence[Destination]

    def shares(self, odds: np.ndarray, by_year: bool = False) -> np.ndarray:
        """(..., to, 2, A) of the survivors, from odds (..., areas, 2, cells) or those by year."""
        allowed, staying = (
            own[:, None] if by_year and own.ndim > 3 else own
            for own in (self.allowed, self.staying)
        )
        odds = np.moveaxis(odds[..., self.cell_of], -2, -3) * allowed + staying
        return odds / odds.sum(axis=-3, keepdims=True)

    def flows(self, year: Year, animals: np.ndarray) -> Flows:
        shares = np.moveaxis(self.shares(year.rates[self.rates[0]]), -3, 0)
        return Flows([*map(Flow, shares, self.destinations)])


def _changed(into: np.ndarray, animals: np.ndarray) -> np.ndarray:
    return animals @ into


class Transitions(Routes):
    rates = (TRANSITIONS,)

    @classmethod
    def among(cls, classes: Classes) -> Self:
        states, count = np.arange(len(classes.states)), len(classes.ages)
        allowed = classes.changes[classes.state].T & classes.held
        to, start = np.nonzero(allowed)
        cells = classes.cells.iloc[start].reset_index(drop=True)
        cells["from"], cells["to"] = cells["state"], pd.Categorical.from_codes(to, classes.states)
        cell_of = allowed.cumsum().reshape(allowed.shape) - 1
        into = (classes.in_state(state)[:, None] == np.arange(count) for state in states.tolist())
        return cls(
            cells,
            cell_of,
            allowed[:, None] * 1.0,
            (states[:, None, None] == classes.state) * 1.0,
            [partial(_changed, matrix * 1.0) for matrix in into],
        )


class Moves(Routes):
    rates = (MOVEMENT,)

    @classmethod
    def among(
        cls, classes: Classes, areas: Sequence[str], allowed: np.ndarray, by_to: bool
    ) -> Self:
        """Unless a formula goes ``by_to``, every route out of an area has the same odds."""
        count, each = len(classes.ages), np.arange(len(areas))
        cells = classes.cells
        if by_to:
            cells = pd.DataFrame({"to": pd.Categorical.from_codes(each, areas)}).merge(
                cells, "cross"
            )
        return cls(
            cells,
            np.arange(count) + count * by_to * each[:, None],
            allowed[..., None, None] * 1.0,
            np.eye(len(areas))[..., None, None],
            [partial(sent, np.tile(each == area, (len(areas), 1))) for area in each],
        )
