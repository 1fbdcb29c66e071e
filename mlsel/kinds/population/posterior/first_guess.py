"""Where the pilot's chains start."""

import numpy as np

from mlsel.formulas.links import Link
from mlsel.kinds.population.model.harvest import Hunts
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, SHOCK
from mlsel.kinds.population.model.population import first_of
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL
from mlsel.kinds.population.sources.totals import Totals

from .density import Density
from .guides import SIZE_SD

_LOG_ODDS = {"transitions": -0.7, "movement": -3.0}


def first_guess(density: Density, link: Link) -> np.ndarray:
    """A vector for a steady population of about the counted size."""
    model, parameters = density.model, density.model.parameters
    rows, formula = np.zeros(parameters.shape), model.survival_formula
    rows[:, formula.intercepts] = formula.steady
    rows[:, parameters.at[BIRTHS_LEVEL]] = np.log(model.rough_births)
    for name in model.routes:
        rows[:, parameters.at[f"{name} formula"]] = model.formulas[name].at_level(_LOG_ODDS[name])
    sds = parameters.sds_of(parameters.vector_of(rows))
    rows = parameters.rows_of(parameters.vector_of(rows))
    if model.removals or not formula.acts:
        rows = _in_balance(density, link, rows)
    if isinstance(model.removals, Hunts):
        rows[:, parameters.at[SHOCK].start] = _first_sizes(density, model.removals, rows, sds)
    if totals := first_of(Totals, model.sources):
        rows[:, parameters.at[totals.name].start] = totals.start(density.trajectory(rows, sds))
    return parameters.vector_of(rows)


def _in_balance(density: Density, link: Link, start: np.ndarray) -> np.ndarray:
    """With the survival, and then the births, at which the population bears its usual harvest."""
    model, formula, lifts = density.model, density.model.survival_formula, np.linspace(0, 1, 200)
    rows, spared, growth = np.tile(start, (len(lifts), 1, 1)), np.ones((1, 1, 1)), np.zeros(1)
    births = 6 * lifts - 3
    if model.rates[SURVIVAL].offset is None:
        mortality = (1 - link.rate(np.array(formula.steady))) * 0.15 ** (2 * lifts).clip(max=1)
        rows[..., formula.intercepts] = link.predictor(1 - mortality)[:, None, None]
        births = 2 * (2 * lifts - 1).clip(0)
    rows[..., model.parameters.at[BIRTHS_LEVEL]] += births[:, None, None] * bool(
        model.process.births_cv
    )
    if isinstance(hunts := model.removals, Hunts):
        spared = np.exp(-np.tensordot(hunts.rough_hazards.mean(axis=1), hunts.tallies, 1))
        sizes = np.log(hunts.rough.sum(axis=2))
        growth = (sizes[:, -1] - sizes[:, 0]) / sizes.shape[1]
    elif hunts:
        spared = (
            1 - np.minimum(hunts.numbers.sum(axis=2).mean(axis=1) / model.sizes, 0.7)[:, None, None]
        )
    survival, fecundity = (
        model.typical(model.rates_of(rows), name).mean(axis=2) for name in (SURVIVAL, FECUNDITY)
    )
    misses = np.log(model.life.renewal(survival * spared, fecundity)) - growth
    return np.asarray(rows[np.abs(misses.mean(axis=1)).argmin()])


def _first_sizes(density: Density, hunts: Hunts, rows: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """(areas,) their coordinates. With no count then, the first size is what the hunts suggest."""
    first = density.trajectory(rows, sds).alive[:, 0]
    exposed = (hunts.tallies * first[:, None]).sum(axis=(1, 2, 3))
    wanted = np.log(hunts.rough[:, 0].sum(axis=1) / exposed) / SIZE_SD
    return np.where(density.guides.exists[:, 0], 0, wanted)
