"""A study's keys for density, fecundity, causes and movement, checked against its data."""

from typing import Any

import numpy as np

from mlsel.errors import InputError, located
from mlsel.formulas.terms import GROUP
from mlsel.study.study import Study

from .dispersal import dispersal_of
from .driver_keys import ObservedRate
from .likelihood import CarcassCount
from .model.explanations import Explanations
from .other_rates import CAUSES, DENSITY, FECUNDITY, OF_MARKS, OtherRate
from .sources.causes import Causes, names_of

_LEAST_SLOPE = 0.05  # of log growth on a predictor; with less, a prior would be needlessly wide


def _reference(data: CarcassCount, study: Study) -> np.ndarray:
    """With a habitat, density is still 0 at the areas' usual crowding, taken together."""
    habitat, usual = data.settings.population.habitat, np.log(data.sizes)
    if not data.counts:
        raise InputError(
            f"{study.origin.name}: `density` is of the population's true size, which only "
            "[counts] can give. Add them, or remove the term."
        )
    return usual if habitat is None else np.log(habitat) + np.mean(usual - np.log(habitat))


def _slope_sds(data: CarcassCount) -> dict[str, float]:
    """Those that give density its prior effect on growth, through survival and through births.

    A slope that could undo any change within a year would be favoured by every steady population,
    since it lets the year effects be as large as their priors expect.
    """
    assert data.settings.process

    def log_growth(predictor: float, log_births: float) -> float:
        survival = data.link.rate(np.full((2, len(data.ages)), data.level + predictor))
        return float(np.log(data.life.growth(survival, data.rough_births * np.exp(log_births))))

    sd, step = data.settings.process.priors.density.sd, 1e-4
    steps = {DENSITY: (step, 0), FECUNDITY: (0, step)}
    slopes = {name: abs(log_growth(*own) - log_growth(0, 0)) / step for name, own in steps.items()}
    return {name: sd / max(own, _LEAST_SLOPE) for name, own in slopes.items()} | {CAUSES: 3.0}


def _refuse_unplaced_births(data: CarcassCount, study: Study, rate: OtherRate) -> None:
    if any("sex" in term.variables for term in rate.terms):
        raise InputError("only females give birth. Remove `sex`.")
    by_area = {GROUP, DENSITY, *rate.factors.by_area}
    differs = any(not term.factors.isdisjoint(by_area) for term in rate.terms)
    births = study.tables.get("births")
    if differs and len(data.areas) > 1 and births is not None and (births["area"] == "").any():
        raise InputError(
            "these terms make births differ between areas, but some rows of [births] have no "
            "area. Give each its area, or remove the terms."
        )


def explanations_of(data: CarcassCount, study: Study) -> Explanations:
    settings, space, tables = data.settings, data.search.space, study.tables
    own: dict[str, dict[str, Any]] = {}
    if data.has_density and any(DENSITY in term.variables for term in space.terms):
        own[DENSITY] = {}
    if settings.fecundity:
        own[FECUNDITY] = {"centred_on": 1.0 * (data.life.late + data.life.early > 0)}
    if settings.causes:
        own[CAUSES] = {"labels": names_of(tables[CAUSES])}
    own |= {name: {} for name in OF_MARKS if name in settings.other_rates}
    rates, causes, dispersal, slopes = {}, None, None, _slope_sds(data) if own else {}
    for name, keys in own.items():
        rates[name] = OtherRate(
            name, space, data.ages, data.covariates, data.has_density, slopes.get(name, 1), **keys
        )
        with located(study.origin.place("survival" if name == DENSITY else name)):
            classes = rates[name].packed(0).kind
            if name == FECUNDITY:
                _refuse_unplaced_births(data, study, rates[name])
        if name == CAUSES:
            causes = Causes(tables[CAUSES], data.frame, classes)
    if settings.movement:
        steady = float(data.link.rate(np.array(data.level)))
        dispersal = dispersal_of(settings.movement, data.frame, data.life, steady, study.origin)
    reference = _reference(data, study) if data.has_density else np.zeros(0)
    year_sds = {
        f"{name.removesuffix('s')}_year_sd": keys.year_sd
        for name, keys in settings.other_rates.items()
        if isinstance(keys, ObservedRate) and len(rates[name].contrasts)
    }
    return Explanations(rates, reference, causes, year_sds, dispersal)
