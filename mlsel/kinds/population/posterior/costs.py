"""Roughly what a state-space run will take, from its dimensions alone.

benchmarks/real_sizes.py sets these figures beside real runs.
"""

from dataclasses import dataclass

import numpy as np

from mlsel.kinds.population.assemble.model import Model

# In seconds, on a machine of the usual pace (runs/forecast.py).
_A_CELL = 7.5e-4  # of the projection, for 2,000 draws
_A_CURVED_CELL = 2.4e-6  # the same, by one value of a row, for a few quadratics
_A_SLOPE = 6e-8  # of one row of a table by one value of a row, by the delta method
_A_DRAWN_ROW = 3.5e-8
# A known kill that is carried through years with no count makes a thin and curved ridge.
# The chains' time grows with the longest such run, over so many years, to this power.
_RIDGE_YEARS, _RIDGE_POWER = 7.5, 1.7
_A_TAPED_CELL = 0.05  # megabytes
_QUADRATICS = 3  # at most, in memory at once
_LINKED_COPIES = 7  # of the whole information, where movement joins the areas


@dataclass(frozen=True)
class Costs:
    model: Model

    @property
    def _cells(self) -> int:
        parameters = self.model.parameters
        return parameters.areas * parameters.years * (len(self.model.frame.ages) + 10)

    @property
    def pilot(self) -> float:
        return self._cells * (_A_CELL + _A_CURVED_CELL * self.model.parameters.shape[1])

    @property
    def checks(self) -> float:
        """With the forecast and the contributions."""
        return self.pilot

    @property
    def sampling(self) -> float:
        model = self.model
        counted = np.unique(
            [0, *(model.counts.times if model.counts else ()), model.parameters.years]
        )
        ridge = (np.diff(counted).max() / _RIDGE_YEARS) ** _RIDGE_POWER * bool(model.removals)
        return self._cells * _A_CELL * max(1, model.process.draws / 2000) * max(1, float(ridge))

    def of_draws(self, rows: int) -> float:
        """To summarise tables of so many rows."""
        return rows * self.model.process.draws * _A_DRAWN_ROW

    def of_slopes(self, rows: int) -> float:
        return rows * self.model.parameters.shape[1] * _A_SLOPE

    @property
    def tapes_megabytes(self) -> float:
        return self._cells * _A_TAPED_CELL

    @property
    def megabytes(self) -> float:
        """Beyond the program itself: the quadratics, the levels, and the draws."""
        parameters = self.model.parameters
        (areas, width), formula = parameters.shape, parameters.formula.stop
        levels = 8 * areas * parameters.shared.stop * formula
        draws = (3 * self.model.process.draws + 1000) * parameters.size + 1000 * areas * width
        linked = _LINKED_COPIES * parameters.size**2 * self.model.joins_areas
        return 8e-6 * (_QUADRATICS * areas * width**2 + 2 * levels + draws + linked)
