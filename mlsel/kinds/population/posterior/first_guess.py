"""Where the pilot's chains start."""

import numpy as np

from mlsel.formulas.links import Link
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.sources.totals import Totals

from .density import Density


def first_guess(density: Density, link: Link) -> np.ndarray:
    """A vector for a steady population of about the counted size."""
    model, parameters = density.model, density.model.parameters
    rows, formula = np.zeros(parameters.shape), model.survival_formula
    rows[:, formula.intercepts] = formula.steady
    rows[:, parameters.at[BIRTHS_LEVEL]] = np.log(model.rough_births)
    sds = parameters.sds_of(parameters.vector_of(rows))
    if totals := first_of(Totals, model.sources):
        rows[:, parameters.at[totals.name].start] = totals.start(density.trajectory(rows, sds))
    rows = parameters.rows_of(parameters.vector_of(rows))
    return parameters.vector_of(
        _bearing_removals(density, link, rows, sds) if model.removals else rows
    )


def _bearing_removals(
    density: Density, link: Link, start: np.ndarray, sds: np.ndarray
) -> np.ndarray:
    """Raise survival, and then births, until the population bears its removals.

    Chains that start from a population hunted to nothing stay there, and take the counts for noise.
    """
    model, formula, lifts = density.model, density.model.survival_formula, np.linspace(0, 2, 64)
    rows = np.tile(start, (len(lifts), 1, 1))
    mortality = (1 - link.rate(np.array(formula.steady))) * 0.15 ** lifts.clip(max=1)
    rows[..., formula.intercepts] = link.predictor(1 - mortality)[:, None, None]
    rows[..., model.parameters.at[BIRTHS_LEVEL]] += (lifts - 1).clip(0)[:, None, None]
    totals = density.totals(rows, np.tile(sds, (len(lifts), 1)))
    misses = np.abs(np.log(totals / model.sizes[:, None])).sum(axis=(1, 2))
    return np.asarray(rows[np.nanargmin(misses)])
