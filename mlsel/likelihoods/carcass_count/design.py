"""Survival designs, kept as products: a function of age, of sex, and of unit and year."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlsel.errors import InputError
from mlsel.likelihoods.factors import factor_columns, refuse_near_aliases
from mlsel.likelihoods.orthonormal import orthonormal_basis
from mlsel.space.formula import TIME, Term
from mlsel.space.structure import Structure
from mlsel.space.time_forms import Timeline
from mlsel.study.carcass_count import VARIABLES

from .kernel.arrays import Columns, Models

_CACHED_CELLS = 65_536  # a block of predictors that stays in the processor's cache


class Factors:
    """The columns of every factor in a study: by age, or for a covariate by area and year."""

    def __init__(
        self, terms: Sequence[Term], ages: np.ndarray, covariates: Mapping[str, np.ndarray]
    ) -> None:
        self.n_ages = len(ages)
        self.names: dict[str, list[str]] = {"sex": ["sex"]}
        self.of_age: dict[str, np.ndarray] = {}
        self.of_place: dict[str, np.ndarray] = {}
        for factor in dict.fromkeys(factor for term in terms for factor in term.ordered):
            if factor.variables == {"age"}:
                columns = factor_columns(factor, {"age": ages})
                self.of_age[factor.text] = np.array(list(columns.values()))
            elif factor.variables <= covariates.keys():
                columns = factor_columns(
                    factor, {name: grid.ravel() for name, grid in covariates.items()}
                )
                shape = next(iter(covariates.values())).shape
                self.of_place[factor.text] = np.reshape(list(columns.values()), (-1, *shape))
            elif factor.text in VARIABLES:
                continue
            else:
                raise InputError(
                    f"{factor} mixes sex or age with something else. Join them with a colon, as "
                    "in I(age^2):sex."
                )
            self.names[factor.text] = list(columns)
        for family in (self.of_age, self.of_place):
            named = {
                n: c.ravel()
                for f, parts in family.items()
                for n, c in zip(self.names[f], parts, strict=True)
            }
            if named:
                refuse_near_aliases({"1": np.ones_like(next(iter(named.values()))), **named})
        self.by_area = {
            factor for factor, parts in self.of_place.items() if np.ptp(parts, axis=1).any()
        }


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
    factors: Factors,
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
    curves = [
        tuple(part for part in column.parts if part[0] in factors.of_age) for column in columns
    ]
    rows = [
        (c.time, c.group, tuple(part for part in c.parts if part[0] in factors.of_place))
        for c in columns
    ]
    curve_index = {key: i for i, key in enumerate(dict.fromkeys(curves))}
    row_index = {key: i for i, key in enumerate(dict.fromkeys(rows))}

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

    times = timeline.columns(structure.time, breaks[example])
    time, group = np.array([row[:2] for row in row_index], dtype=np.int64).reshape(-1, 2).T
    in_group = np.where(
        group[:, None] == 0, group_of[:, None] >= 0, group_of[:, None] == group[:, None]
    )
    row_values = in_group[..., None] * times[:, time, None, :]
    for i, (_, _, parts) in enumerate(row_index):
        for factor, part in parts:
            row_values[:, i] *= factors.of_place[factor][part, : group_of.shape[1] if apart else 1]
    ages = np.ones((len(curve_index), factors.n_ages))
    for i, parts in enumerate(curve_index):
        for factor, part in parts:
            ages[i] *= factors.of_age[factor][part]

    packed = Columns(
        ages=ages,
        rows=np.ascontiguousarray(row_values),
        age=np.array([curve_index[key] for key in curves], dtype=np.int64),
        row=np.array([row_index[key] for key in rows], dtype=np.int64),
        male=np.array([("sex", 0) in column.parts for column in columns], dtype=np.int64),
        first=first,
    )
    profiles = np.hstack([ages[packed.age] * (1 - packed.male[:, None]), ages[packed.age]])
    n_units = (group_of >= 0).sum(axis=1)
    flat = packed.rows.reshape(
        len(example), len(row_index), group_of.shape[1] * len(timeline.years)
    )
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
