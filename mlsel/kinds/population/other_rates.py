"""The formulas beside survival's own: its slope on density, fecundity, causes, and detection.

Each has a block of a row, which a model's coefficients fill linearly. So the search scores them
together with survival's.
"""

from collections.abc import Sequence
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
from .model.arrays import Predictor

DENSITY, FECUNDITY, CAUSES = "density", "fecundity", "causes"
OF_MARKS = ("detection", "reporting")
_PRIOR_SDS = {DENSITY: 0.0, FECUNDITY: 1.0, CAUSES: 3.0} | dict.fromkeys(OF_MARKS, 3.0)  # of values


class Columns(NamedTuple):
    names: list[str]
    grouped: np.ndarray  # (columns,)
    values: np.ndarray  # (models, areas, block, columns)


def _bases(*profiles: np.ndarray) -> list[np.ndarray]:
    """Functions with a mean square of 1, each set of which spans what those before it do not."""
    stacked = np.vstack(profiles)
    basis = orthonormal_basis((stacked @ stacked.T)[None] / stacked.shape[1])[0].T @ stacked
    parts = np.split(basis, np.cumsum([len(own) for own in profiles])[:-1])
    return [own[own.any(axis=1)] for own in parts]


@dataclass(frozen=True, eq=False)
class OtherRate:
    name: str
    space: Space
    ages: np.ndarray
    covariates: pd.DataFrame  # by area and year
    has_density: bool  # whether `density` is the population's, and no covariate
    slope_sd: float  # of the prior of its slope on density
    labels: Sequence[str] = ("",)  # of what it gives: the causes
    centred_on: np.ndarray | None = field(default=None)  # (A,) ages over which its mean is 0

    def part_of(self, structure: Structure) -> Structure:
        if self.name != DENSITY:
            return structure.of(self.name)
        return Structure(tuple(t for t in structure.terms if DENSITY in t.variables))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return self.part_of(Structure(self.space.terms)).terms

    @cached_property
    def factors(self) -> SurvivalFactors:
        for term in self.terms if self.has_density else ():
            others = term.variables - {DENSITY, "age", "sex", "group"}
            if DENSITY in term.variables and (others or DENSITY not in term.factors):
                raise InputError(
                    f"{term} cannot be fitted. Write density alone, or joined by a colon to age, "
                    "sex or group."
                )
        covariates = self.covariates.assign(**{DENSITY: 1.0} if self.has_density else {})
        return SurvivalFactors(self.terms, self.ages, covariates, len(self.space.areas))

    def _is_slope(self, column: Column) -> bool:
        return self.has_density and (DENSITY, 0) in column.parts

    def _varies(self, column: Column) -> bool:
        placed = any(part[0] in self.factors.of_place.own for part in column.parts)
        return not self._is_slope(column) and bool(column.time or placed)

    @cached_property
    def bases(self) -> list[np.ndarray]:
        """Of the cells: those that vary by year, those that last, and those of the slope."""
        columns = Structure(self.terms).columns(self.factors.names | {TIME: [TIME]}, 2)
        profiles = self.factors.profiles(columns)
        slope, varies = (np.array([*map(own, columns)]) for own in (self._is_slope, self._varies))
        return _bases(profiles[varies], profiles[~varies & ~slope]) + _bases(profiles[slope])

    @cached_property
    def contrasts(self) -> np.ndarray:
        """(outputs, labels). For causes they sum to 0, so that no cause is a reference."""
        from scipy.linalg import helmert

        return np.ascontiguousarray(helmert(len(self.labels))) if self.name == CAUSES else np.eye(1)

    @cached_property
    def precision(self) -> np.ndarray:
        """(block,) as for survival, the prior is on the mean square of the values."""
        of_values, years = _PRIOR_SDS[self.name], len(self.space.timeline.years)
        varying, lasting, slopes = map(len, self.bases)
        variances = [of_values**2 * years] * (varying * years) + [of_values**2] * lasting
        return np.tile(1 / np.array(variances + [self.slope_sd**2] * slopes), len(self.contrasts))

    def packed(self, first: int) -> Predictor:
        """Cells with the same values form a class, which is computed once."""
        stacked = np.vstack(self.bases).round(12)
        _, example, kind = np.unique(stacked, axis=1, return_index=True, return_inverse=True)
        size = len(self.precision) // max(len(self.contrasts), 1)
        own = (np.ascontiguousarray(basis[:, example]) for basis in self.bases)
        return Predictor(kind.ravel(), *own, first, size)  # type: ignore[call-arg, arg-type]

    def values(self, block: np.ndarray) -> np.ndarray:
        """(..., T, 2 A) of a predictor with one output, at a density of 0."""
        (varying, lasting, _), years = self.bases, len(self.space.timeline.years)
        yearly, steady, _ = np.split(
            block, np.cumsum([years * len(varying), len(lasting)]), axis=-1
        )
        by_year = yearly.reshape(*block.shape[:-1], years, len(varying)) @ varying
        return np.asarray(by_year + (steady @ lasting)[..., None, :])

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
        return any(not term.factors.isdisjoint(self.factors.by_area) for term in terms)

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
            of_ages = profiles[:, : len(self.ages)] @ self.centred_on / self.centred_on.sum()
            level = by_place.mean(axis=(1, 2), keepdims=True) * of_ages * ~(slope | grouped)

        def on(basis: np.ndarray, places: np.ndarray, level: np.ndarray | float) -> np.ndarray:
            values = places[..., None, :] * (basis @ profiles.T)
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
        labels = [f"[{label}]" for label in self.labels[1:]] if self.name == CAUSES else [""]
        prefixes = ["" if self.name == DENSITY else f"{self.name}{label}:" for label in labels]
        names = [prefix + column.name for prefix in prefixes for column in columns]
        return Columns(names, np.tile(grouped, len(prefixes)), values)


def joined_columns(
    rates: Sequence[OtherRate], structure: Structure, groupings: np.ndarray, breaks: np.ndarray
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
