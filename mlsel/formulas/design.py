"""The columns of a formula: a product of its factors on some rows, a time column and a group."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, quoted, suggestion
from mlsel.tables.grid import natural_order

from .expressions import Expression
from .orthonormal import ALIASED
from .structure import Column
from .terms import GROUP, TIME, Term

_MOST_LEVELS = 200

Parts = Mapping[str, list[np.ndarray]]  # the columns of each factor


def holds_labels(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column)


def levels_of(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return (natural_order if holds_labels(column) else sorted)(column.unique())


def values_for(expression: Expression, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Its variables as floats, or as labels where it compares them with text."""
    return {
        name: rows[name].to_numpy(object if holds_labels(rows[name]) else float)
        for name in expression.variables
    }


def check_labels(expression: Expression, data: pd.DataFrame) -> None:
    """A mistyped label would match no row, and so pass for a result."""
    for name, label in expression.labels:
        if holds_labels(data[name]) and label not in (known := [*map(str, levels_of(data[name]))]):
            raise InputError(f"{name} is never {quoted(label)}. {suggestion(label, known)}")


class Factors:
    """The factors, but for time and group, whose variables are in ``data``.

    Levels and knots come from those rows. A column of labels, or one named in ``as_labels``, has an
    indicator for each later level. Without ``by_level``, those of ``factor(x)`` are only numbered.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        data: pd.DataFrame,
        as_labels: Collection[str] = (),
        by_level: bool = True,
    ) -> None:
        self.data = data
        self.factors = {
            f.key: f
            for term in terms
            for f in term.ordered
            if f.key not in (TIME, GROUP) and f.variables <= set(data)
        }
        self.levels: dict[str, tuple[str, list[Any]]] = {}
        for key, factor in self.factors.items():
            check_labels(factor, data)
            name = factor.column
            name = name if name and (by_level or holds_labels(data[name])) else None
            if name and (factor.function or holds_labels(data[name]) or name in as_labels):
                self.levels[key] = name, levels_of(data[name])
                if not 1 < (count := len(self.levels[key][1])) <= _MOST_LEVELS:
                    raise InputError(
                        f"{factor} has {count:,} levels in the data, and needs 2 to "
                        f"{_MOST_LEVELS}. Remove it."
                    )
            elif labelled := [n for n in sorted(factor.numbers) if holds_labels(data[n])]:
                raise InputError(
                    f"{labelled[0]} holds labels, and cannot stand inside {factor}. Write it alone."
                )
        named = {key: self._columns(factor, data) for key, factor in self.factors.items()}
        self.names = {key: list(columns) for key, columns in named.items()}
        self.own = {key: list(columns.values()) for key, columns in named.items()}
        self._check()

    def _check(self) -> None:
        refuse_near_aliases(
            {"1": np.ones(len(self.data))}
            | {
                name: column
                for key, names in self.names.items()
                for name, column in zip(names, self.own[key], strict=True)
            }
        )

    def _columns(self, factor: Expression, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        if factor.key not in self.levels:
            return _factor_columns(factor, values_for(factor, rows), values_for(factor, self.data))
        name, levels = self.levels[factor.key]
        codes = pd.Index(levels).get_indexer(rows[name])
        # A level that the data lack has no coefficient, and so no prediction.
        return {
            f"{factor}[{level:g}]" if isinstance(level, float) else f"{factor}[{level}]": np.where(
                codes < 0, np.nan, codes == i
            )
            for i, level in enumerate(levels)
            if i
        }

    def at(self, rows: pd.DataFrame) -> Parts:
        return {
            key: list(self._columns(factor, rows).values()) for key, factor in self.factors.items()
        }

    def products(
        self, columns: Sequence[Column], at: Parts | None = None, size: int = 0
    ) -> np.ndarray:
        """(columns, rows): these factors' share of each column; by default, at the data."""
        parts, size = (self.own, len(self.data)) if at is None else (at, size)
        if size * len(columns) > limits.DESIGN_CELLS:
            raise InputError(
                f"{size:,} rows of {len(columns):,} columns are too many to fit. Tally equal "
                "rows, or use fewer terms."
            )
        matrix = np.ones((len(columns), size))
        for values, column in zip(matrix, columns, strict=True):
            for factor, part in column.parts:
                if factor in parts:
                    values *= parts[factor][part]
        return matrix


def times_and_groups(
    columns: Sequence[Column], times: np.ndarray, groupings: np.ndarray
) -> np.ndarray:
    """(designs, columns, areas, years): the share of time and group in each column.

    ``times`` is from ``Timeline.columns``. An area in group -1 is no part of its design.
    """
    time, group = np.array([(c.time, c.group) for c in columns], dtype=np.int64).reshape(-1, 2).T
    member = np.where(
        group[:, None] == 0, groupings[:, None] >= 0, groupings[:, None] == group[:, None]
    )
    return member[..., None] * times[:, time, None, :]


def _factor_columns(
    factor: Expression, variables: Mapping[str, Any], reference: Mapping[str, Any] | None = None
) -> dict[str, np.ndarray]:
    """Each column by its name. Every variable is a vector of the same length."""
    values = factor.evaluate(variables, reference)
    columns = values.reshape(len(values), -1)
    if len(faulty := np.flatnonzero(~(np.abs(columns) < 1e60).all(axis=1))):
        where = ", ".join(
            f"{name} is {variables[name][faulty[0]]:g}" for name in sorted(factor.numbers)
        )
        raise InputError(
            f"{factor} has no usable value where {where}. Change it, as 1/age becomes 1/(age + 1)."
        )
    if values.ndim == 1:
        return {factor.text: values}
    return {f"{factor}[{i}]": column for i, column in enumerate(columns.T, 1)}


def refuse_near_aliases(columns: Mapping[str, np.ndarray], aliased: float = ALIASED) -> None:
    """A column that is nearly, but not exactly, a mix of others would be dropped by rounding."""
    kept: list[np.ndarray] = []
    for name, column in columns.items():
        rest = column / (np.linalg.norm(column) or 1)
        for _ in range(2):
            for direction in kept:
                rest = rest - (rest @ direction) * direction
        own = rest @ rest
        if 1e-22 < own < 10 * aliased:
            raise InputError(
                f"{name} is too nearly a mix of the terms before it to be fitted. Centre its "
                "variable, or use poly() or a spline in place of high powers."
            )
        if own > aliased:
            kept.append(rest / np.sqrt(own))
