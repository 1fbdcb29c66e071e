"""The rates' formulas, as blocks of a row that any model's coefficients fill linearly.

So one quadratic in the rows scores every model, and a prior on a formula's values is the same for
every formula and every order of its terms.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.design import times_and_groups
from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.formulas.structure import Column, Structure
from mlsel.formulas.terms import INTERCEPT, TIME, Term
from mlsel.space.space import Space

from .design import SurvivalFactors
from .harvest import HARVEST
from .movement import MOVEMENT
from .processes import FECUNDITY
from .rates import Role
from .rates import Term as RateTerm
from .routes import TRANSITIONS
from .seasons import TIMING

DENSITY, CAUSES = "density", "causes"
OF_MARKS = ("detection", "reporting", "fidelity")
OF_ROUTES = (TRANSITIONS, MOVEMENT)
_OF_SHARES = (CAUSES, TIMING)  # multinomial logits
_PRIOR_SDS = {DENSITY: 0.0, FECUNDITY: 1.0, TIMING: 1.0, TRANSITIONS: 2.0} | dict.fromkeys(
    (CAUSES, HARVEST, *OF_MARKS, MOVEMENT), 3.0
)


class Columns(NamedTuple):
    names: list[str]
    grouped: np.ndarray  # (columns,)
    values: np.ndarray  # (models, areas, block, columns)


def area_share(areas: int) -> float:
    """Of a formula's prior. It widens with the areas as slowly as that of all narrows."""
    return float(areas**-0.5)


def _bases(*profiles: np.ndarray) -> list[np.ndarray]:
    """Functions with a mean square of 1, each set of which spans what those before it do not."""
    stacked = np.vstack(profiles)
    basis = orthonormal_basis((stacked @ stacked.T)[None] / stacked.shape[1])[0].T @ stacked
    parts = np.split(basis, np.cumsum([len(part) for part in profiles])[:-1])
    return [part[part.any(axis=1)] for part in parts]


def _by_class(basis: np.ndarray) -> np.ndarray:
    return basis.reshape(len(basis), 2, basis.shape[1] // 2)


@dataclass(frozen=True, eq=False)
class SurvivalFormula:
    """All but its terms in density. Bases are (functions, 2 A), and orthonormal."""

    varying: np.ndarray  # whose coefficients can differ by area and year; the first is constant
    lasting: np.ndarray
    years: int
    steady: float  # the predictor that holds the population steady
    precision: float  # of the prior of an area's mean square about that
    change: float  # and of its mean square change from one year to the next
    acts: bool = True  # or else survival is given, and the intercept only holds the formula's place

    @staticmethod
    def bases_of(profiles: np.ndarray, varies: np.ndarray) -> list[np.ndarray]:
        return _bases(np.vstack([np.ones(profiles.shape[1]), profiles[varies]]), profiles[~varies])

    @property
    def blocks(self) -> dict[str, int]:
        return {"varying": self.years * len(self.varying), "lasting": len(self.lasting)}

    @property
    def intercepts(self) -> np.ndarray:
        """(T,) where each year's constant stands in a row."""
        return np.arange(self.years) * len(self.varying)

    def terms_at(self, at: Mapping[str, slice]) -> Iterator[RateTerm]:
        by_year = np.r_[at["varying"]].reshape(self.years, -1)
        yield RateTerm(Role.YEARLY, by_year, _by_class(self.varying) * self.acts)
        yield RateTerm(Role.LASTING, np.r_[at["lasting"]], _by_class(self.lasting))

    def log_prior(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray:
        yearly, lasting = (rows[..., term.places] for term in self.terms_at(at))
        gaps = yearly - self.steady * (np.arange(len(self.varying)) == 0)
        squares = (gaps**2).sum(axis=(-3, -2, -1)) / self.years + (lasting**2).sum(axis=(-2, -1))
        changes = ((yearly[..., 1:, :] - yearly[..., :-1, :]) ** 2).sum(axis=(-3, -2, -1))
        return -(self.precision * squares + self.change * changes) / 2

    def placed(self, by_place: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        """(..., its blocks, columns), from (..., columns, T) and (columns, 2 A)."""
        varying, lasting = (
            basis @ profiles.T / profiles.shape[1] for basis in (self.varying, self.lasting)
        )
        by_year = np.swapaxes(by_place, -1, -2)
        products = (by_year[..., None, :] * varying).reshape(*by_year.shape[:-2], -1, len(profiles))
        return np.concatenate([products, by_year[..., :1, :] * lasting], axis=-2)

    def values(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray:
        """(..., areas, T, 2, A) its part of the predictor."""
        yearly, lasting = (np.tensordot(rows[..., t.places], t.basis, 1) for t in self.terms_at(at))
        return np.asarray(yearly + lasting[..., None, :, :])


@dataclass(frozen=True, eq=False)
class RateFormula:
    """Of any other rate, or of survival's slope on density."""

    name: str
    space: Space
    cells: pd.DataFrame  # the variables along its last axis: those of the classes, and any others
    covariates: pd.DataFrame  # by area and year
    has_density: bool  # whether `density` is the population's, and no covariate
    slope_sd: float  # of the prior of its slope on density
    labels: Sequence[str] = ("",)  # of what it gives: the causes or the seasons
    centred_on: np.ndarray | None = field(default=None)  # (A,) ages over which its mean is 0
    acts: np.ndarray | None = field(default=None)  # (areas, cells) if some have no route

    def part_of(self, structure: Structure) -> Structure:
        if self.name != DENSITY:
            own = structure.of(self.name)
            return own.with_routes() if self.name in OF_ROUTES else own
        return Structure(tuple(t for t in structure.terms if DENSITY in t.variables))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.part_of(Structure(self.space.terms)).terms

    @property
    def variables(self) -> set[str]:
        return {name for term in self.terms for name in term.variables}

    @cached_property
    def factors(self) -> SurvivalFactors:
        for term in self.terms if self.has_density else ():
            others = term.variables - {DENSITY, "age", "sex", "state", "group"}
            if DENSITY in term.variables and (others or DENSITY not in term.factors):
                raise InputError(
                    f"{term} cannot be fitted. Write density alone, or joined by a colon to age, "
                    "sex or group."
                )
        covariates = self.covariates.assign(**{DENSITY: 1.0} if self.has_density else {})
        return SurvivalFactors(self.terms, self.cells, covariates, len(self.space.areas))

    def _is_slope(self, column: Column) -> bool:
        return self.has_density and (DENSITY, 0) in column.parts

    def _varies(self, column: Column) -> bool:
        yearly = self.factors.of_place.own.keys() - {"from"}
        placed = any(part[0] in yearly for part in column.parts)
        return not self._is_slope(column) and bool(column.time or placed)

    @cached_property
    def bases(self) -> list[np.ndarray]:
        """Of the cells: those that vary by year, those that last, and those of the slope."""
        columns = Structure(self.terms).columns(self.factors.names | {TIME: [TIME]}, 2)
        profiles = self.factors.profiles(columns)
        slope, varies = (np.array([*map(own, columns)]) for own in (self._is_slope, self._varies))
        yearly, lasting = (
            np.vstack(list(own * self._acting))
            for own in (profiles[varies], profiles[~varies & ~slope])
        )
        return _bases(yearly, lasting) + _bases(profiles[slope])

    @property
    def _acting(self) -> np.ndarray:
        """(areas or 1, 1, 2 cells)"""
        return np.ones((1, 1, 1)) if self.acts is None else np.tile(self.acts, 2)[:, None]

    @cached_property
    def contrasts(self) -> np.ndarray:
        """(outputs, labels). For causes they sum to 0, so that no cause is a reference."""
        from scipy.linalg import helmert

        return (
            np.ascontiguousarray(helmert(len(self.labels)))
            if self.name in _OF_SHARES
            else np.eye(1)
        )

    @cached_property
    def precision(self) -> np.ndarray:
        """(block,) as for survival, the prior is on the mean square of the values."""
        of_values, years = _PRIOR_SDS[self.name], len(self.space.timeline.years)
        varying, lasting, slopes = map(len, self.bases)
        variances = [of_values**2 * years] * (varying * years) + [of_values**2] * lasting
        return np.tile(1 / np.array(variances + [self.slope_sd**2] * slopes), len(self.contrasts))

    @property
    def blocks(self) -> dict[str, int]:
        return {f"{self.name} formula": len(self.precision)}

    def of_outputs(self, basis: np.ndarray) -> np.ndarray:
        """(outputs * k, ...) from (k, 2, A). Only shares have several, and an axis for them."""
        if self.name not in _OF_SHARES:
            return basis
        spread = self.contrasts[:, None, :, None, None] * basis[:, None]
        return spread.reshape(-1, *spread.shape[2:])

    def terms_at(self, at: Mapping[str, slice]) -> Iterator[RateTerm]:
        """Each output has its values by year, its lasting ones, and its slopes on density."""
        if not len(self.precision):
            return
        years, (varying, lasting, _) = len(self.space.timeline.years), map(len, self.bases)
        places = np.r_[at[f"{self.name} formula"]].reshape(len(self.contrasts), -1)
        yearly, steady, slopes = np.split(places, np.cumsum([years * varying, lasting]), axis=1)
        by_year = np.hstack(list(yearly.reshape(len(places), years, varying)))
        roles = (Role.YEARLY, by_year), (Role.LASTING, steady.ravel()), (Role.SLOPE, slopes.ravel())
        for (role, where), basis in zip(roles, self.bases, strict=True):
            yield RateTerm(role, where, self.of_outputs(_by_class(basis)))

    def log_prior(self, rows: np.ndarray, at: Mapping[str, slice]) -> np.ndarray:
        squares = rows[..., at[f"{self.name} formula"]] ** 2 @ self.precision
        return -squares.sum(axis=-1) * area_share(len(self.space.areas)) / 2

    def _columns(self, structure: Structure, n_groups: int) -> list[Column]:
        own = self.part_of(structure)
        if self.centred_on is not None:  # the level of births is its intercept
            own = Structure(tuple(term for term in own.terms if term != INTERCEPT), own.time)
        return own.columns(
            self.factors.names | {TIME: self.space.timeline.names(own.time)}, n_groups
        )

    def width(self, structure: Structure, n_groups: int) -> int:
        return len(self._columns(structure, n_groups)) * len(self.contrasts)

    def differs_by_area(self, structure: Structure) -> bool:
        terms = self.part_of(structure).terms
        placed = any(not term.factors.isdisjoint(self.factors.by_area) for term in terms)
        return placed or self.acts is not None

    def columns(self, structure: Structure, groupings: np.ndarray, breaks: np.ndarray) -> Columns:
        columns = self._columns(structure, int(groupings.max()) + 1)
        times = self.space.timeline.columns(self.part_of(structure).time, breaks)
        by_place = times_and_groups(columns, times, groupings)
        by_place = by_place * self.factors.of_place.products(columns).reshape(by_place.shape[1:])
        by_place = by_place.transpose(0, 2, 3, 1)  # (models, areas, T, columns)
        profiles = self.factors.profiles(columns)
        slope = np.array([*map(self._is_slope, columns)], dtype=bool)
        grouped = np.array([column.group > 0 for column in columns], dtype=bool)
        level, constant = np.zeros((len(breaks), 1, 1, len(columns))), np.ones(profiles.shape[1])
        if self.centred_on is not None:
            of_ages = profiles[:, : len(self.cells)] @ self.centred_on / self.centred_on.sum()
            level = by_place.mean(axis=(1, 2), keepdims=True) * of_ages * ~(slope | grouped)

        def on(basis: np.ndarray, places: np.ndarray, level: np.ndarray | float) -> np.ndarray:
            values = places[..., None, :] * (basis @ (profiles * self._acting).mT)[:, None]
            values = values - np.asarray(level)[..., None, :] * (basis @ constant)[:, None]
            return values.reshape(*places.shape[:2], places.shape[2] * len(basis), len(columns))

        varying, lasting, slopes = (own / profiles.shape[1] for own in self.bases)
        parts = [
            on(varying, by_place * ~slope, level),
            on(lasting, by_place[:, :, :1] * ~slope, level),
            on(slopes, by_place[:, :, :1] * slope, 0 * level),
        ]
        # A cause's coefficients are its differences from the first cause.
        mixing = self.contrasts[:, -len(self.contrasts) :][:, : len(self.contrasts)]
        values = np.kron(mixing[None, None], np.concatenate(parts, axis=2))
        labels = [f"[{label}]" for label in self.labels[1:]] if self.name in _OF_SHARES else [""]
        prefixes = ["" if self.name == DENSITY else f"{self.name}{label}:" for label in labels]
        names = [prefix + column.name for prefix in prefixes for column in columns]
        return Columns(names, np.tile(grouped, len(prefixes)), values)

    def at_level(self, predictor: float) -> np.ndarray:
        """(areas, block) the values that give it one predictor everywhere."""
        whole, unbroken = (np.zeros((1, n), dtype=np.int64) for n in (len(self.space.areas), 0))
        constant = self.columns(Structure((Term((), self.name),)), whole, unbroken)
        return predictor * constant.values[0, ..., 0]


def joined_columns(
    rates: Sequence[RateFormula], structure: Structure, groupings: np.ndarray, breaks: np.ndarray
) -> Columns:
    """Of all their blocks, which follow each other in a row."""
    parts = [rate.columns(structure, groupings, breaks) for rate in rates]
    rows, columns = (sum(part.values.shape[axis] for part in parts) for axis in (2, 3))
    values, row, column = np.zeros((*groupings.shape, rows, columns)), 0, 0
    for part in parts:
        height, width = part.values.shape[2:]
        values[..., row : row + height, column : column + width] = part.values
        row, column = row + height, column + width
    grouped = np.concatenate([np.zeros(0, dtype=bool), *(part.grouped for part in parts)])
    return Columns([name for part in parts for name in part.names], grouped, values)
