"""The formulas' values in years to come.

A draw holds each formula's value in each year, and not its coefficients. Those values are exactly
linear in its model's covariates and time columns, so least squares gives the coefficients back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.structure import Column, Structure
from mlsel.formulas.terms import TIME
from mlsel.formulas.time_forms import BREAKS, DEGREE
from mlsel.kinds.population.model.design import SurvivalFactors
from mlsel.kinds.population.model.formulas import DENSITY, OF_MARKS
from mlsel.kinds.population.model.harvest import HARVEST
from mlsel.kinds.population.model.rates import Formula, Role
from mlsel.kinds.population.posterior.likelihood import StateSpace


@dataclass(frozen=True)
class Assumptions:
    year: int  # from 0: the survival year whose level is carried on
    continued: bool = False  # whether a trend goes on, in a straight line
    covariates: pd.DataFrame | None = None  # by area and year to come; or they are resampled
    hunted: bool = False  # whether the hazards of the last years' hunts go on


class _Rate(NamedTuple):
    part: Structure
    factors: SurvivalFactors
    places: np.ndarray  # (T, values) in a row


@dataclass(frozen=True)
class Drift:
    """How one rate's values leave those of the year that is held, in some of the draws."""

    draws: np.ndarray
    places: np.ndarray  # (values,) in a row
    coefficients: np.ndarray  # (draws, areas, columns, values)
    times: np.ndarray  # (draws, columns) in the year that is held
    slopes: np.ndarray  # (columns,) of those, by year
    held: np.ndarray  # (areas, columns) the covariates' products in that year
    products: np.ndarray  # (years, areas, columns) to come, or of the past

    def at(self, step: int, years: np.ndarray) -> np.ndarray:
        """(draws, areas, values) so many years on, each with one year of ``products``."""
        later = (self.times + step * self.slopes)[:, None] * self.products[years[self.draws]]
        moved = later - self.times[:, None] * self.held
        return np.asarray(np.einsum("dgc,dgcv->dgv", moved, self.coefficients))


def _rates(data: StateSpace, structure: Structure) -> Iterator[_Rate]:
    model = data.model
    parts: list[tuple[Structure, SurvivalFactors, Formula]] = [
        (data.survival_part(structure), data.factors, model.survival_formula)
    ]
    parts += [
        (formula.part_of(structure), formula.factors, formula)
        for name, formula in model.formulas.items()
        if name not in (*OF_MARKS, HARVEST)
    ]
    for part, factors, formula in parts:
        for term in formula.terms_at(model.parameters.at):
            if term.role is Role.YEARLY and term.places.size:
                yield _Rate(part, factors, term.places)


def _columns(data: StateSpace, rate: _Rate) -> list[Column]:
    """One for each product of time and covariates. Annual values have no course to follow."""
    form, placed = rate.part.time, rate.factors.of_place.own
    names = rate.factors.names | {TIME: data.search.space.timeline.names(form)}
    distinct = {
        (column.time, *(part for part in column.parts if part[0] in placed)): column
        for column in rate.part.columns(names, 2)
        if not (column.time and form not in BREAKS | DEGREE)
        and not (data.has_density and (DENSITY, 0) in column.parts)
    }
    return [column for key, column in distinct.items() if key != (0,)]


def _drift(
    data: StateSpace, rate: _Rate, rows: np.ndarray, draws: np.ndarray, given: Assumptions
) -> Drift | None:
    columns, form, of_place = _columns(data, rate), rate.part.time, rate.factors.of_place
    continued = given.continued and form in DEGREE
    if not (continued or any(part[0] in of_place.own for c in columns for part in c.parts)):
        return None
    timeline, shape = data.search.space.timeline, (len(columns), len(data.areas), -1)
    past = products = of_place.products(columns).reshape(shape).T
    if given.covariates is not None:
        frame = given.covariates.assign(**{DENSITY: 1.0} if data.has_density else {})
        frame["from"] = np.repeat(data.areas, len(frame) // len(data.areas))
        products = of_place.products(columns, of_place.at(frame), len(frame)).reshape(shape).T
        if ((np.ptp(past, axis=0) == 0) & ~np.isclose(products, past[0])).any():
            raise InputError(
                "a covariate changes that never varied over the years of the run, so the effect "
                "of a change is unknown. Keep its past value."
            )
    values = rows[draws][:, :, rate.places]
    values -= values.mean(axis=2, keepdims=True)
    times = timeline.columns(form, timeline.positions(form))[:, [c.time for c in columns]]
    best, position = np.full(len(draws), np.inf), np.zeros(len(draws), dtype=int)
    coefficients = np.zeros((*values.shape[:2], len(columns), values.shape[3]))
    for index, by_year in enumerate(times):  # a draw does not say which break years it has
        design = past.swapaxes(0, 1) * by_year.T
        design -= design.mean(axis=1, keepdims=True)
        solved = np.linalg.pinv(design, 1e-10) @ values
        misfit = np.square(values - design @ solved).sum(axis=(1, 2, 3))
        better = misfit < best
        best[better], position[better], coefficients[better] = misfit[better], index, solved[better]
    year = given.year
    slopes = np.diff(times[0])[:, max(year - 1, 0)] * continued
    held = times[position, :, year]
    return Drift(draws, rate.places[year], coefficients, held, slopes, past[year], products)


def drifts(
    data: StateSpace, rows: np.ndarray, structures: np.ndarray, given: Assumptions
) -> list[Drift]:
    """For rows (draws, areas, row), each with the number of its structure."""
    if data.covariates.empty and not given.continued:
        return []
    each = (
        _drift(data, rate, rows, np.flatnonzero(structures == number), given)
        for number in np.unique(structures).tolist()
        for rate in _rates(data, data.search.space.structure(number))
    )
    return [drift for drift in each if drift]
