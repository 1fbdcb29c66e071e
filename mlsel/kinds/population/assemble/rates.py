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
from mlsel.kinds.population.model.harvest import HARVEST, KILL, SELECTIVITY
from mlsel.kinds.population.model.parameters import BIRTHS_LEVEL, FLAT, LOCAL, YEAR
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
from mlsel.kinds.population.model.seasons import TIMING
from mlsel.kinds.population.sources.removals import RemovedAges

from .study import PopulationStudy

_CURVE_TERMS, _START_TERMS, _AGE_YEAR_TERMS, _SELECTIVITY_TERMS = 12, 8, 3, 6
_SELECTIVITY_YEAR_TERMS = 2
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
    sexes_apart: bool,
) -> dict[str, Rate]:
    """All but those of movement. If the data tell the ``sexes_apart``, they start unequal."""
    shape, scaled = data.frame.classes.shape, (data.ages - data.ages[0]) / np.ptp(data.ages)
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
    of_start = [Effect(START, "start_sd", _cosines(scaled, _START_TERMS))]
    if sexes_apart:
        of_start.append(
            Effect("start_sex", "start_sd", _BY_SEX * np.vstack([young, 1 - young]), by_area=True)
        )
    link = SURVIVAL_LINKS[data.settings.link]
    given = None if data.given is None else data.link.predictor(data.given)
    rates = {
        FECUNDITY: Rate(_of_mothers, (1, shape[1]), of_births, formula(FECUNDITY)),
        SURVIVAL: Rate(link, shape, of_survival, [survival, *formula(DENSITY)], given),
        START: Rate(exponential, shape, of_start),
    }
    # The first class by itself and a smooth curve; then the same again, between the sexes.
    by_age = np.vstack([young, _cosines(finer_when_young, _SELECTIVITY_TERMS)])
    curves, sd = (
        np.vstack([by_age * np.ones((2, 1)), by_age * _BY_SEX]),
        process.prior_sd("selectivity"),
    )
    if data.settings.removals and data.before_format_4:
        aged = first_of(RemovedAges, data.components)
        rates[SELECTIVITY] = Rate(
            exponential, shape, [Effect(SELECTIVITY, sd, curves)] * bool(aged)
        )
    for hunt in (own.hunt for own in data.hunts if own.hunt.selectivity):
        sexed = (hunt.tallies[:, 0] != hunt.tallies[:, 1]).any()
        lasting = _about_each_tally(
            curves[: None if sexed else len(by_age)], hunt.tallies * (data.steady.shares + 1e-100)
        )
        name, shifting = hunt.selectivity, lasting[1 : 1 + _SELECTIVITY_YEAR_TERMS]
        effects = [
            Effect(name, sd, lasting),
            Effect(f"{name}_year", "selectivity_year_sd", shifting, True),
        ]
        rates[name] = Rate(exponential, shape, effects)
    if data.hunts:
        taken = np.concatenate([own.hunt.kill.any(axis=0) for own in data.hunts], axis=1)
        free = Effect(KILL, FLAT * taken.ravel(), np.eye(taken.shape[1]), yearly=True, by_area=True)
        rates[KILL] = Rate(_as_it_is, taken.shape[1:], [free])
    if HARVEST in formulas:
        rates[HARVEST] = Rate(_as_it_is, shape, formulas=formula(HARVEST))
    for name in (name for name in OF_MARKS if name in formulas):
        yearly = Effect(f"{name} year", f"{name}_year_sd", yearly=True)
        rates[name] = Rate(logistic, (2, len(formulas[name].cells)), [yearly], formula(name))
    for name, routes in data.routes.items():
        rates[name] = Rate(exponential, (2, len(routes.cells)), formulas=formula(name))
    lengths = np.log(data.settings.calendar.lengths)[:, None, None] * np.ones(
        (len(data.years), 1, 1, 1)
    )
    for name, effect, offset in ((CAUSES, "cause_year", None), (TIMING, "timing_year", lengths)):
        if shares := formulas.get(name):
            yearly = Effect(effect, f"{effect}_sd", shares.contrasts[..., None, None], True)
            effects = [yearly] * bool(len(shares.contrasts))
            rates[name] = Rate(
                multinomial_logit, (len(shares.labels), *shape), effects, [shares], offset
            )
    return rates


def _of_mothers(predictor: np.ndarray) -> np.ndarray:
    return exponential(predictor[..., :1, :])


def _as_it_is(predictor: np.ndarray) -> np.ndarray:
    return predictor


def _about_each_tally(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a mean of 0 over the animals (tallies, 2, A) of each, whose level is its own hazard."""
    means = np.tensordot(basis, weights, ((1, 2), (1, 2))) / weights.sum(axis=(1, 2))
    return np.asarray((basis - np.tensordot(means, weights > 0, 1)) * weights.any(axis=0))
