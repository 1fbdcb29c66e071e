"""The only list of the rates, each with its link, random effects and formulas."""

from collections.abc import Mapping

import numpy as np

from mlsel.compiled.functions import logistic
from mlsel.kinds.population.model.formulas import (
    CAUSES,
    DENSITY,
    OF_MARKS,
    RateFormula,
    SurvivalFormula,
)
from mlsel.kinds.population.model.harvest import SELECTIVITY
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, LOCAL, YEAR
from mlsel.kinds.population.model.population import START, first_of
from mlsel.kinds.population.model.process_keys import Process
from mlsel.kinds.population.model.processes import FECUNDITY, SURVIVAL
from mlsel.kinds.population.model.rates import (
    SURVIVAL_LINKS,
    Effect,
    Rate,
    exponential,
    multinomial_logit,
)
from mlsel.kinds.population.sources.removals import RemovedAges

from .study import PopulationStudy

_CURVE_TERMS, _START_TERMS, _AGE_YEAR_TERMS, _SELECTIVITY_TERMS = 12, 8, 3, 6
_BY_SEX = np.array([[-0.5], [0.5]])


def _cosines(positions: np.ndarray, count: int) -> np.ndarray:
    """(count, 1, A)"""
    order = np.arange(1, count + 1)[:, None, None]
    return np.cos(np.pi * order * positions) / order


def rates_of(
    data: PopulationStudy,
    process: Process,
    survival: SurvivalFormula,
    formulas: Mapping[str, RateFormula],
) -> dict[str, Rate]:
    """All but those of movement."""
    shape, scaled = data.frame.classes.shape, np.linspace(0, 1, len(data.ages))
    young, finer_when_young = 1.0 * (scaled == 0)[None, None], np.sqrt(scaled)

    def formula(name: str) -> list[RateFormula]:
        return [formulas[name]] if name in formulas else []

    of_births = [
        Effect(BIRTHS_LEVEL, float(np.sqrt(np.log1p(process.births_cv**2)))),
        Effect("births_year", "births_sd", yearly=True),
    ]
    of_survival = [
        Effect(YEAR, "year_sd", yearly=True),
        Effect(LOCAL, "local_sd", yearly=True, by_area=True),
        Effect("young_year", "young_year_sd", young, yearly=True),
        Effect("age_year", "age_year_sd", _cosines(finer_when_young, _AGE_YEAR_TERMS), yearly=True),
        Effect("sex_year", "sex_year_sd", _BY_SEX[None], yearly=True),
        Effect("curve", "curve_sd", _cosines(finer_when_young, _CURVE_TERMS)),
    ]
    link = SURVIVAL_LINKS[data.settings.link]
    rates = {
        FECUNDITY: Rate(_of_mothers, (1, shape[1]), of_births, formula(FECUNDITY)),
        SURVIVAL: Rate(link, shape, of_survival, [survival, *formula(DENSITY)]),
        START: Rate(
            exponential, shape, [Effect(START, "start_sd", _cosines(scaled, _START_TERMS))]
        ),
    }
    if data.settings.removals:
        # The first class by itself and a smooth curve; then the same again, between the sexes.
        by_age = np.vstack([young, _cosines(finer_when_young, _SELECTIVITY_TERMS)])
        basis = np.vstack([by_age * np.ones((2, 1)), by_age * _BY_SEX])
        selective = [Effect(SELECTIVITY, process.prior_sd("selectivity"), basis)]
        rates[SELECTIVITY] = Rate(
            exponential, shape, selective * bool(first_of(RemovedAges, data.components))
        )
    for name in (name for name in OF_MARKS if name in formulas):
        yearly = Effect(f"{name} year", f"{name}_year_sd", yearly=True)
        rates[name] = Rate(logistic, shape, [yearly], formula(name))
    if causes := formulas.get(CAUSES):
        yearly = Effect("cause_year", "cause_year_sd", causes.contrasts[..., None, None], True)
        effects = [yearly] * bool(len(causes.contrasts))
        rates[CAUSES] = Rate(multinomial_logit, (len(causes.labels), *shape), effects, [causes])
    return rates


def _of_mothers(predictor: np.ndarray) -> np.ndarray:
    return exponential(predictor[..., :1, :])
