"""Survival designs, kept as products: a function of age, of sex, and of unit and year."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.formulas.design import Factors, times_and_groups
from mlsel.formulas.orthonormal import orthonormal_basis
from mlsel.formulas.structure import Column, Structure
from mlsel.formulas.terms import TIME, Term
from mlsel.formulas.time_forms import Timeline

from .rate_keys import VARIABLES

_CACHED_CELLS = 65_536  # a block of predictors that stays in the processor's cache


class Columns(NamedTuple):
    """Column p of a design is ``rows[design, row[p], unit, year] * ages[age[p], :]``."""

    ages: np.ndarray  # (J, A)
    rows: np.ndarray  # (designs, R, U, T)
    age: np.ndarray  # (columns,)
    row: np.ndarray  # (columns,)
    male: np.ndarray  # (columns,) 1 where the column is zero for females
    first: int  # the position of the first coefficient among the parameters


class Models(NamedTuple):
    design: np.ndarray  # (n,)
    unit: np.ndarray  # (n, areas)


class SurvivalFactors:
    """The columns of every factor in a study: by class, or for a covariate by area and year."""

    def __init__(
        self, terms: Sequence[Term], cells: pd.DataFrame, covariates: pd.DataFrame, n_areas: int
    ) -> None:
        self.of_age = Factors(terms, cells, by_level=False)
        self.of_place, self.n_areas = Factors(terms, covariates, by_level=False), n_areas
        self.names = {"sex": ["sex"], **self.of_age.names, **self.of_place.names}
        for factor in (factor for term in terms for factor in term.ordered):
            if factor.key not in self.names and factor.text not in VARIABLES:
                raise InputError(
                    f"{factor} mixes sex or age with something else. Join them with a colon, as "
                    "in I(age^2):sex."
                )
        self.by_area = {
            factor
            for factor, parts in self.of_place.own.items()
            if np.ptp(np.reshape(parts, (len(parts), n_areas, -1)), axis=1).any()
        }

    def profiles(self, columns: Sequence[Column]) -> np.ndarray:
        """(columns, 2 A) each column's values by sex and age."""
        ages, male = self.of_age.products(columns), _for_males(columns)
        return np.hstack([ages * (1 - male[:, None]), ages])

    def varies(self, column: Column) -> bool:
        """Whether it differs between years or areas."""
        return bool(
            column.time or column.group or any(p[0] in self.of_place.own for p in column.parts)
        )


def _for_males(columns: Sequence[Column]) -> np.ndarray:
    return np.array([("sex", 0) in column.parts for column in columns], dtype=np.int64)


def _distinct(columns: Sequence[Column], keys: Sequence[object]) -> tuple[list[Column], np.ndarray]:
    """A column for each distinct key, and the position of each column's key."""
    example = dict(zip(keys, columns, strict=True))
    position = {key: i for i, key in enumerate(example)}
    return list(example.values()), np.array([position[key] for key in keys], dtype=np.int64)


@dataclass(frozen=True)
class Design:
    """The designs of several models of one structure. Many models may share one."""

    names: list[str]
    columns: Columns
    models: Models
    profiles: np.ndarray  # (columns, 2 A) each column's values by sex and age
    n_units: np.ndarray  # (designs,)
    widths: np.ndarray  # (models,)
    basis: np.ndarray  # (designs, columns, columns)

    def _rows(self, which: np.ndarray) -> np.ndarray:
        """(models, columns, U T)"""
        rows = self.columns.rows
        return rows.reshape(*rows.shape[:2], -1)[
            self.models.design[which][:, None], self.columns.row
        ]

    def predictor(self, which: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(m, U, T, 2, A). ``which`` has m models, or one for all m rows of coefficients."""
        flat = (self._rows(which) * coefficients[:, :, None]).transpose(0, 2, 1) @ self.profiles
        return flat.reshape(len(coefficients), *self.columns.rows.shape[2:], 2, -1)

    def extremes(self, which: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(2, m) each model's lowest and highest predictor."""
        cells = self.columns.rows[0, 0].size * self.profiles.shape[1]
        found, step = np.empty((2, len(which))), max(1, _CACHED_CELLS // cells)
        for first in range(0, len(which), step):
            some = slice(first, first + step)
            predictor = self.predictor(which[some], coefficients[some]).reshape(-1, cells)
            found[:, some] = predictor.min(axis=1), predictor.max(axis=1)
        return found

    def by_area(self, which: np.ndarray, by_unit: np.ndarray) -> np.ndarray:
        return by_unit[np.arange(len(which))[:, None], self.models.unit[which]]

    def nearest(self, which: np.ndarray, predictor: np.ndarray) -> np.ndarray:
        """The least-squares coefficients for predictors of shape (m, areas, T, 2, A)."""
        units, years = self.columns.rows.shape[2:]
        member = self.models.unit[which][:, None, :] == np.arange(units)[:, None]
        share = member / np.maximum(member.sum(axis=2, keepdims=True), 1)
        by_unit = (share @ predictor.reshape(*predictor.shape[:2], -1)).reshape(
            len(which), units * years, -1
        )
        overlap = np.einsum("mcx,mxc->mc", self._rows(which), by_unit @ self.profiles.T)
        design = self.models.design[which]
        overlap /= (self.n_units[design] * years * self.profiles.shape[1])[:, None]
        return np.einsum(
            "mpq,mq->mp", self.basis[design], np.einsum("mpq,mp->mq", self.basis[design], overlap)
        )


def build_design(
    factors: SurvivalFactors,
    timeline: Timeline,
    structure: Structure,
    groupings: np.ndarray,
    breaks: np.ndarray,
    first: int,
) -> Design:
    n_groups = groupings.max(axis=1) + 1
    columns = structure.columns(
        factors.names | {TIME: timeline.names(structure.time)}, n_groups.max()
    )
    of_age, of_place = factors.of_age, factors.of_place
    curves, curve = _distinct(
        columns, [tuple(p for p in c.parts if p[0] in of_age.own) for c in columns]
    )
    rows, row = _distinct(
        columns, [(c.time, c.group, *(p for p in c.parts if p[0] in of_place.own)) for c in columns]
    )

    # A covariate that varies by area makes each area a unit, and each grouping a design.
    apart = any(not term.factors.isdisjoint(factors.by_area) for term in structure.terms)
    if apart:
        unit = np.tile(np.arange(groupings.shape[1]), (len(groupings), 1))
        example = design = np.arange(len(groupings))
        group_of = groupings
    else:
        unit = groupings
        _, example, design = np.unique(
            breaks @ 10_000 ** np.arange(breaks.shape[1]) * 100 + n_groups,
            return_index=True,
            return_inverse=True,
        )
        group_of = np.where(
            np.arange(n_groups.max()) < n_groups[example, None], np.arange(n_groups.max()), -1
        )

    row_values = times_and_groups(rows, timeline.columns(structure.time, breaks[example]), group_of)
    if of_place.own:
        by_place = of_place.products(rows).reshape(len(rows), factors.n_areas, -1)
        row_values *= by_place if apart else by_place[:, :1]
    ages = of_age.products(curves)

    packed = Columns(
        ages=ages,
        rows=np.ascontiguousarray(row_values),
        age=curve,
        row=row,
        male=_for_males(columns),
        first=first,
    )
    profiles = factors.profiles(columns)
    n_units = (group_of >= 0).sum(axis=1)
    flat = packed.rows.reshape(len(example), len(rows), group_of.shape[1] * len(timeline.years))
    gram = (flat @ flat.transpose(0, 2, 1))[:, packed.row][:, :, packed.row] * (
        profiles @ profiles.T
    )
    gram /= (n_units * len(timeline.years) * profiles.shape[1])[:, None, None]
    widths = np.searchsorted([column.group for column in columns], n_groups)
    models = Models(
        np.ascontiguousarray(design, dtype=np.int64), np.ascontiguousarray(unit, dtype=np.int64)
    )
    return Design(
        [column.name for column in columns],
        packed,
        models,
        profiles,
        n_units,
        widths,
        orthonormal_basis(gram),
    )
