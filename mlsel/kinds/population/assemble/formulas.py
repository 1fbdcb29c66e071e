"""A study's formulas, checked against its data, with their priors."""

from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, located
from mlsel.formulas.predictions import crossed
from mlsel.formulas.structure import Structure
from mlsel.formulas.terms import GROUP, TIME
from mlsel.kinds.population.model.formulas import (
    CAUSES,
    DENSITY,
    OF_MARKS,
    RateFormula,
    SurvivalFormula,
    area_share,
)
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.process_keys import Process
from mlsel.kinds.population.model.processes import FECUNDITY
from mlsel.kinds.population.model.seasons import TIMING
from mlsel.kinds.recapture.paths import DETECTION, MOVEMENT
from mlsel.study.study import Study

from .study import PopulationStudy

_HELD = 1e-4  # the prior SD of an intercept that has no part in the model
_LEAST_SLOPE = 0.05  # of log growth on a predictor; with less, a prior would be needlessly wide


def density_reference(data: PopulationStudy, study: Study) -> np.ndarray:
    """With a habitat, density is still 0 at the areas' usual crowding, taken together."""
    habitat, usual = data.settings.population.habitat, np.log(data.sizes)
    if data.has_density and not data.counts:
        raise InputError(
            f"{study.origin.name}: `density` is of the population's true size, which only "
            "[counts] can give. Add them, or remove the term."
        )
    return usual if habitat is None else np.log(habitat) + np.mean(usual - np.log(habitat))


def _slope_sds(data: PopulationStudy, process: Process) -> dict[str, float]:
    """Those that give density its prior effect on growth, through survival and through births.

    A slope that could undo any change within a year would be favoured by every steady population,
    since it lets the year effects be as large as their priors expect.
    """

    def log_growth(predictor: float, log_births: float) -> float:
        survival = data.link.rate(np.full((2, len(data.ages)), data.level + predictor))
        return float(np.log(data.life.growth(survival, data.rough_births * np.exp(log_births))))

    sd, step = process.priors.density.sd, 1e-4
    steps = {DENSITY: (step, 0), FECUNDITY: (0, step)}
    slopes = {
        name: abs(log_growth(*shift) - log_growth(0, 0)) / step for name, shift in steps.items()
    }
    return {name: sd / max(slope, _LEAST_SLOPE) for name, slope in slopes.items()} | {CAUSES: 3.0}


def _refuse_unplaced_births(data: PopulationStudy, study: Study, rate: RateFormula) -> None:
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


def survival_formula(data: PopulationStudy, process: Process) -> SurvivalFormula:
    names, share = data.factors.names | {TIME: [TIME]}, area_share(len(data.areas))
    columns = data.survival_part(Structure(data.search.space.terms)).columns(names, 2)
    varies = np.array([data.factors.varies(column) for column in columns])
    varying, lasting = SurvivalFormula.bases_of(data.factors.profiles(columns), varies)
    if data.settings.survival.is_known:
        return SurvivalFormula(varying, lasting, len(data.years), 0.0, _HELD**-2, 0.0, acts=False)
    precisions = share / process.prior_sd("formula") ** 2, share / process.priors.change.sd**2
    return SurvivalFormula(
        varying, lasting, len(data.years), data.level if data.given is None else 0.0, *precisions
    )


def other_formulas(data: PopulationStudy, process: Process, study: Study) -> dict[str, RateFormula]:
    settings, space = data.settings, data.search.space
    options: dict[str, dict[str, Any]] = {}
    if data.has_density and any(DENSITY in term.variables for term in space.terms):
        options[DENSITY] = {}
    if settings.fecundity:
        options[FECUNDITY] = {"centred_on": 1.0 * data.life.breeding}
    if data.causes:
        options[CAUSES] = {"labels": data.causes.names}
    if settings.timing:
        if len(settings.calendar.seasons) < 2:
            raise InputError(
                f"{study.origin.place('seasons')}: [timing] needs two seasons or more."
            )
        options[TIMING] = {"labels": list(settings.calendar.seasons)}
    options |= {name: {} for name in (*OF_MARKS, HARVEST) if name in settings.other_rates}
    if "seen_before" in settings.variables_of(DETECTION):
        cells = crossed(seen_before=[0, 1]).merge(data.frame.classes.cells, "cross")
        options[DETECTION] = {"cells": cells}
    options |= {name: {"cells": routes.cells} for name, routes in data.routes.items()}
    if moves := data.routes.get(MOVEMENT):
        start = pd.Categorical(np.repeat(data.areas, len(data.years)), data.areas)
        options[MOVEMENT]["covariates"] = data.covariates.assign(**{"from": start})
        if "to" in moves.cells:
            options[MOVEMENT]["acts"] = moves.allowed[..., 0, 0][:, moves.cells["to"].cat.codes]
    usual = {"cells": data.frame.classes.cells, "covariates": data.covariates}
    formulas, slopes = {}, _slope_sds(data, process) if options else {}
    for name, keys in options.items():
        formulas[name] = formula = RateFormula(
            name, space, has_density=data.has_density, slope_sd=slopes.get(name, 1), **usual | keys
        )
        with located(study.origin.place("survival" if name == DENSITY else name)):
            formula.bases  # noqa: B018 (its faults are then told at its section)
            if name == FECUNDITY:
                _refuse_unplaced_births(data, study, formula)
    return formulas
