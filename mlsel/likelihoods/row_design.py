"""Designs with a row for each observation, and for each thing to be predicted."""

from collections.abc import Collection, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mlsel import limits
from mlsel.errors import InputError, listing, quoted, suggestion
from mlsel.space.formula import GROUP, TIME, Term
from mlsel.space.structure import Column
from mlsel.study.expressions import Expression
from mlsel.tables.grid import label_key, natural_order

from .factors import factor_columns, refuse_near_aliases
from .protocol import crossed

_MOST_LEVELS = 200
_LISTED_VALUES = 100


def holds_labels(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column)


def levels_of(column: pd.Series) -> list[Any]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.cat.remove_unused_categories().cat.categories)
    return (natural_order if holds_labels(column) else sorted)(column.unique())


class RowFactors:
    """The columns of every factor but time and group. Levels and knots come from the ``data``.

    A column of labels, or one named in ``as_labels``, has an indicator for each later level.
    """

    def __init__(
        self, terms: Sequence[Term], data: pd.DataFrame, as_labels: Collection[str] = ()
    ) -> None:
        self.data = data
        self.factors = {
            f.key: f for term in terms for f in term.ordered if f.key not in (TIME, GROUP)
        }
        self.levels: dict[str, tuple[str, list[Any]]] = {}
        for key, factor in self.factors.items():
            name, *others = sorted(factor.variables)
            bare = factor.text in (name, f"C({name})", f"factor({name})")
            if bare and (holds_labels(data[name]) or name in as_labels or factor.text != name):
                self.levels[key] = name, levels_of(data[name])
                if not 1 < (count := len(self.levels[key][1])) <= _MOST_LEVELS:
                    raise InputError(
                        f"{factor} has {count:,} levels in the data, and needs 2 to "
                        f"{_MOST_LEVELS}. Remove it."
                    )
            elif labelled := [n for n in (name, *others) if holds_labels(data[n])]:
                raise InputError(
                    f"{labelled[0]} holds labels, and cannot stand inside {factor}. Write it alone."
                )
        named = {key: self._columns(factor, data) for key, factor in self.factors.items()}
        self.names = {key: list(columns) for key, columns in named.items()}
        refuse_near_aliases(
            {"1": np.ones(len(data))} | {n: c for own in named.values() for n, c in own.items()}
        )

    def _columns(self, factor: Expression, rows: pd.DataFrame) -> dict[str, np.ndarray]:
        if factor.key not in self.levels:
            values, reference = (
                {name: frame[name].to_numpy(float) for name in factor.variables}
                for frame in (rows, self.data)
            )
            return factor_columns(factor, values, reference)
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

    def at(self, rows: pd.DataFrame) -> dict[str, list[np.ndarray]]:
        return {
            key: list(self._columns(factor, rows).values()) for key, factor in self.factors.items()
        }


def products(
    columns: Sequence[Column], parts: Mapping[str, list[np.ndarray]], size: int
) -> np.ndarray:
    """(rows, columns), but for any time and group."""
    if size * len(columns) > limits.DESIGN_CELLS:
        raise InputError(
            f"{size:,} rows of {len(columns):,} columns are too many to fit. Tally equal rows, or "
            "use fewer terms."
        )
    matrix = np.ones((len(columns), size))
    for values, column in zip(matrix, columns, strict=True):
        for factor, part in column.parts:
            values *= parts[factor][part]
    return matrix.T


def prediction_rows(
    data: pd.DataFrame, asked: Mapping[str, Sequence[Any]], every_whole: bool = False
) -> pd.DataFrame:
    """Every combination of the values asked for. Else labels take each level; numbers, the mean."""
    for name in set(asked) - set(data):
        raise InputError(
            f"no model uses {quoted(name)}. "
            f"{suggestion(name, data) if len(data.columns) else 'Remove it.'}"
        )
    values: dict[str, list[Any]] = {}
    for name, column in data.items():
        if holds_labels(column):
            known = {label_key(str(level)): level for level in levels_of(column)}
            wanted = [label_key(str(value)) for value in asked.get(name, known)]
            if unknown := [value for value in wanted if value not in known]:
                raise InputError(
                    f"{name} has no level {quoted(unknown[0])}. Choose from: "
                    f"{listing(known.values())}."
                )
            values[name] = [known[value] for value in wanted]
        elif name in asked:
            if any(isinstance(value, str) for value in asked[name]):
                raise InputError(f"{name} is a number. Write its values without quotes.")
            values[name] = list(asked[name])
        else:
            few = every_whole and (column % 1 == 0).all() and column.nunique() <= _LISTED_VALUES
            values[name] = levels_of(column) if few else [float(column.mean())]
    if (size := prod(map(len, values.values()))) > limits.PREDICTIONS:
        raise InputError(
            f"there would be {size:,} predictions; the limit is {limits.PREDICTIONS:,}. List "
            "fewer values under [predict]."
        )
    whole = {
        name: [int(v) for v in own]
        if all(isinstance(v, float) and v.is_integer() for v in own)
        else own
        for name, own in values.items()
    }
    return crossed(**whole) if whole else pd.DataFrame(index=range(1))
