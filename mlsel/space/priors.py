"""Model priors with even odds for each question, however many models ask it.

Most formulas and groupings that ask a question are large, and lose weight to K. The balanced prior
gives them most of its odds, so that a wide search hides a simple truth. The parsimonious does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import exp
from typing import NamedTuple

import numpy as np

from .groupings import Groupings, ListedGroupings
from .space import Space


class Odds(NamedTuple):
    """Of a model, against one with a term or a boundary fewer."""

    term: float
    boundary: float


ODDS = {"balanced": Odds(1.0, exp(-1)), "parsimonious": Odds(0.5, 0.1)}


def _numbered(rows: np.ndarray) -> np.ndarray:
    """The same number for equal rows of flags."""
    packed = np.packbits(np.column_stack([rows, np.ones(len(rows), dtype=bool)]), axis=1)
    return np.unique(np.ascontiguousarray(packed).view(f"V{packed.shape[1]}"), return_inverse=True)[
        1
    ].ravel()


def _siblings(parent: np.ndarray, child: np.ndarray) -> np.ndarray:
    """For each row, how many distinct children its parent has."""
    return np.bincount(parent[np.unique(child, return_index=True)[1]])[parent]


@dataclass(frozen=True)
class ModelPrior:
    """Over the structures of a pool of runs. A model's break positions share its prior equally."""

    spaces: Sequence[Space]
    unscreened: Sequence[Groupings]  # of each run
    odds: Odds = ODDS["balanced"]

    @cached_property
    def of_structures(self) -> list[np.ndarray]:
        """For each run, the log prior of its structures."""
        terms = list(dict.fromkeys(term for space in self.spaces for term in space.terms))
        holds = np.vstack(
            [
                np.column_stack([space.masks & space.bit(term) != 0 for term in terms])
                for space in self.spaces
            ]
        )
        asks = [
            holds[:, [name in term.variables for term in terms]].any(axis=1)
            for name in {name for term in terms for name in term.variables}
        ]
        combination = _numbered(np.reshape(asks, (-1, len(holds))).T.astype(bool))
        formula = _numbered(holds)
        forms = np.concatenate([space.forms for space in self.spaces])
        structure = formula * (forms.max() + 2) + forms + 1
        odds, first = self.odds.term ** holds.sum(axis=1), np.unique(formula, return_index=True)[1]
        among = np.bincount(combination[first], odds[first])[combination] / odds
        shares = (combination.max() + 1) * among * _siblings(formula, structure)
        return np.split(
            -np.log(shares), np.cumsum([len(space.masks) for space in self.spaces])[:-1]
        )

    @cached_property
    def _log_mass(self) -> float:
        listed = {
            row for own in self.unscreened if isinstance(own, ListedGroupings) for row in own.listed
        }
        return float(
            np.log(
                max(
                    own.mass(self.odds.boundary)
                    for own in (*self.unscreened, ListedGroupings(tuple(listed)))
                )
                or 1
            )
        )

    def of(self, run: int, structures: np.ndarray, boundaries: np.ndarray) -> np.ndarray:
        """The log prior of models with these structures and numbers of boundaries."""
        grouped = self.spaces[run].grouped[structures]
        of_grouping = boundaries * np.log(self.odds.boundary) - self._log_mass
        return self.of_structures[run][structures] + grouped * of_grouping
