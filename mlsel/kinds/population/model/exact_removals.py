"""Format 3's removals, taken just after the census at the rate that gives each sex's total.

A class's odds of removal are that rate times its selectivity. Only stored runs use this.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlsel.compiled.functions import root
from mlsel.distributions import TINY

from .harvest import SELECTIVITY, Removals
from .processes import Year

_MOST = 0.995  # of the exposed animals


def _attainable(asked: np.ndarray) -> np.ndarray:
    """The share that is taken, of the share that is asked for.

    Up to 0.7 they agree to 0.03%. The one then levels off below 1, so that a state with too few
    animals has a density and a gradient that lead back.
    """
    asked = np.clip(asked, TINY, 1e6)
    power = ((((asked / _MOST) ** 2) ** 2) ** 2) ** 2
    return asked / np.sqrt(np.sqrt(np.sqrt(np.sqrt(1 + power))))


@dataclass(frozen=True)
class ExactRemovals(Removals):
    numbers: np.ndarray  # (areas, T, 3) females, males and either
    exposed: np.ndarray  # (2, A) whether a class is ever removed
    rates, magnifies = (SELECTIVITY,), True

    def as_recorded(self, first_year: int = 0) -> Self:
        return replace(self, numbers=self.numbers[:, first_year:])

    def hazards(self, year: Year, animals: np.ndarray) -> np.ndarray:
        """Animals of unknown sex are shared between the sexes as they would be caught."""
        selectivity, numbers = year.rates[SELECTIVITY], self.numbers[:, year.number]
        sexed, unsexed = numbers[:, :2, None], numbers[:, 2:, None]
        if not (hunted := sexed + unsexed > 0).any():
            return np.zeros(animals.shape)[..., None, :, :]
        exposed, selectivity = (animals + TINY) * self.exposed, selectivity * self.exposed
        catchable = exposed * selectivity
        stock, weighted = (part.sum(axis=-1, keepdims=True) for part in (exposed, catchable))
        number = sexed + unsexed * (weighted / weighted.sum(axis=-2, keepdims=True))
        share = _attainable(np.where(hunted, number / stock, 0.5))
        wanted = np.log(share / (1 - share))

        def excess(log_odds: np.ndarray) -> np.ndarray:
            """Of the log of those taken over those left."""
            spared = 1 / (1 + np.exp(log_odds) * selectivity)
            taken, left = ((x * spared).sum(axis=-1, keepdims=True) for x in (catchable, exposed))
            return log_odds + np.log(taken / left) - wanted

        odds = np.exp(root(excess, wanted + np.log(stock / weighted))) * hunted
        return np.log1p(odds * selectivity)[..., None, :, :]
