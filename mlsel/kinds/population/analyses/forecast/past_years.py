"""Each year to come is like a past one, with all of that year's effects together.

Effects that were drawn anew, each by itself, would vary more than the population ever did: the data
fix only their sum, in which they partly cancel. Each future weighs the past years at random, which
is the Bayesian bootstrap, so that it allows for doubt about their mean.
"""

from collections.abc import Sequence

import numpy as np

from mlsel.kinds.population.model.population import Population

from .future_formulas import Drift


class PastYears:
    """For some futures. It writes a year's values into the place of the year that is held."""

    def __init__(
        self,
        model: Population,
        rows: np.ndarray,
        year: int,
        drifts: Sequence[Drift],
        rng: np.random.Generator,
    ) -> None:
        self.fitted, self.rows, self.year, self.drifts = rows, rows.copy(), year, drifts
        self.rates, self.rng = model.rates_of(self.rows), rng
        self.weights = rng.dirichlet(np.ones(len(model.frame.years)), len(rows))
        effects = (effect for rate in model.rates.values() for effect in rate.effects)
        random = [own for own in effects if own.yearly and isinstance(own.sd, str)]
        self._places = np.hstack([own.places(model.parameters.at) for own in random])
        self._effects = rows.take(self._places, axis=2)

    def draw(self, step: int) -> None:
        """For a year to come, from 0."""
        chance = self.rng.random((len(self.rows), 1))
        self.repeat((chance > self.weights.cumsum(axis=1)[:, :-1]).sum(axis=1), step)

    def repeat(self, like: np.ndarray, step: int | None = None) -> None:
        """Each future has its own past year. With no ``step``, no scenario sets a covariate."""
        self.rows[..., self._places[self.year]] = self._effects[np.arange(len(like)), :, like]
        for drift in self.drifts:
            places = np.ix_(drift.draws, np.arange(self.rows.shape[1]), drift.places)
            self.rows[places] = self.fitted[places] + drift.at(step, like)
