"""The formulas' values in years to come.

A draw holds each formula's value in each year, and not its coefficients. Those values are exactly
linear in its model's covariates and time columns, so least squares gives the coefficients back.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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

UNFORECAST = (*OF_MARKS, HARVEST)  # the rates that do not act on the population to come
_MOST_SWITCHES = 2  # of a covariate that marks a period


@dataclass(frozen=True)
class Assumptions:
    year: int  # from 0: the survival year whose level is carried on
    trend: str = "fade"
    # Each (areas, years to come). Where one is NaN or absent, it takes a past value.
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    hunted: bool = False  # whether the hazards of the last years' hunts go on
    chosen_year: bool = False  # whether even the time form "annual" is held at that year


def of_periods(data: StateSpace) -> list[str]:
    """The covariates that mark a period, as a control programme does. They stay as they were."""
    by_area = data.covariates.to_numpy().reshape(len(data.areas), len(data.years), -1)
    switches = (np.diff(by_area, axis=1) != 0).sum(axis=1).max(axis=0, initial=0)
    marks = (switches > 0) & (switches <= min(_MOST_SWITCHES, (len(data.years) - 1) / 2))
    return list(data.covariates.columns[marks])


def _covariates_in(data: StateSpace, given: Assumptions, step: int) -> pd.DataFrame:
    """By area and past year: those that a year to come has, if it is like that past year."""
    frame, years = data.covariates.copy(), len(data.years)
    for name in of_periods(data):
        frame[name] = frame[name].to_numpy()[given.year :: years].repeat(years)
    for name, values in given.covariates.items():
        stated = values[:, step].repeat(years)
        frame[name] = np.where(np.isnan(stated), frame[name], stated)
    frame["from"] = np.repeat(data.areas, years)
    return frame.assign(**{DENSITY: 1.0} if data.has_density else {})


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
    products: Sequence[np.ndarray]  # for each year to come (past years, areas, columns)
    usual: np.ndarray  # the same, if nobody sets a covariate
    annual: np.ndarray | None  # (draws, past years, areas, values) less those that are held

    def at(self, step: int | None, like: np.ndarray) -> np.ndarray:
        """(draws, areas, values) in a year to come, which in each draw is ``like`` a past one."""
        like = like[self.draws]
        times = self.times if step is None else self.times + (step + 1) * self.slopes
        later = times[:, None] * (self.usual if step is None else self.products[step])[like]
        moved = np.einsum(
            "dgc,dgcv->dgv", later - self.times[:, None] * self.held, self.coefficients
        )
        return np.asarray(
            moved if self.annual is None else moved + self.annual[range(len(like)), like]
        )


def _rates(data: StateSpace, structure: Structure) -> Iterator[_Rate]:
    model = data.model
    parts: list[tuple[Structure, SurvivalFactors, Formula]] = [
        (data.survival_part(structure), data.factors, model.survival_formula)
    ]
    parts += [
        (formula.part_of(structure), formula.factors, formula)
        for name, formula in model.formulas.items()
        if name not in UNFORECAST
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
    data: StateSpace,
    rate: _Rate,
    rows: np.ndarray,
    draws: np.ndarray,
    given: Assumptions,
    frames: Sequence[pd.DataFrame],
) -> Drift | None:
    columns, form, of_place = _columns(data, rate), rate.part.time, rate.factors.of_place
    continued = given.trend == "continue" and form in DEGREE
    annual = form == "annual" and not given.chosen_year
    if not (continued or annual or any(p[0] in of_place.own for c in columns for p in c.parts)):
        return None
    timeline, shape = data.search.space.timeline, (len(columns), len(data.areas), len(data.years))
    past, products = of_place.products(columns).reshape(shape).T, {}
    # Areas that share their coefficients learn them together.
    units = len(data.areas) if rate.part.grouped else 1
    known = (np.ptp(past, axis=0) > 0).reshape(units, len(data.areas) // units, -1).any(axis=1)
    for key, frame in {id(frame): frame for frame in frames}.items():
        products[key] = of_place.products(columns, of_place.at(frame), len(frame)).reshape(shape).T
        if len(unknown := np.argwhere(~known & ~np.isclose(products[key], past[0]))):
            label = columns[unknown[0, 2]].label(rate.factors.names | {TIME: timeline.names(form)})
            where = f" in area {data.areas[unknown[0, 1]]}" * (units > 1)
            raise InputError(
                f"{label} never varied{where} over the years of the run, so the effect of a change "
                "is unknown. Keep its past value in each scenario and table."
            )
    values = rows[draws][:, :, rate.places]
    values -= values.mean(axis=2, keepdims=True)
    times = timeline.columns(form, timeline.positions(form))[:, [c.time for c in columns]]
    best, position = np.full(len(draws), np.inf), np.zeros(len(draws), dtype=int)
    coefficients = np.zeros((*values.shape[:2], len(columns), values.shape[3]))
    for index, by_year in enumerate(times):  # a draw does not say which break years it has
        design = past.swapaxes(0, 1) * by_year.T
        design -= design.mean(axis=1, keepdims=True)
        stacked = values.reshape(len(values), units, -1, values.shape[3])
        solved = np.linalg.pinv(design.reshape(units, stacked.shape[2], -1), 1e-10) @ stacked
        misfit = np.square(values - design @ solved).sum(axis=(1, 2, 3))
        better = misfit < best
        best[better], position[better], coefficients[better] = misfit[better], index, solved[better]
    year = given.year
    slopes = np.diff(times[0])[:, max(year - 1, 0)] * continued
    held = times[position, :, year]
    left = None
    if annual:  # the good and bad years that the covariates do not account for
        left = values - past.swapaxes(0, 1) @ coefficients
        left = (left - left[:, :, [year]]).swapaxes(1, 2)
    usual, *by_step = (products[id(frame)] for frame in frames)
    return Drift(
        draws, rate.places[year], coefficients, held, slopes, past[year], by_step, usual, left
    )


def drifts(
    data: StateSpace, rows: np.ndarray, structures: np.ndarray, given: Assumptions, years: int
) -> list[Drift]:
    """For rows (draws, areas, row), each with the number of its structure."""
    distinct: dict[bytes, pd.DataFrame] = {}
    keys = [
        b"".join(own[:, t].tobytes() for own in given.covariates.values()) for t in range(years)
    ]
    for step, key in enumerate(keys):
        if key not in distinct:
            distinct[key] = _covariates_in(data, given, step)
    usual = _covariates_in(data, replace(given, covariates={}), 0)
    frames = [usual, *(distinct[key] for key in keys)]
    each = (
        _drift(data, rate, rows, np.flatnonzero(structures == number), given, frames)
        for number in np.unique(structures).tolist()
        for rate in _rates(data, data.search.space.structure(number))
    )
    return [drift for drift in each if drift]
