"""The columns of a formula's factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlsel.errors import InputError
from mlsel.study.expressions import Expression

from .orthonormal import ALIASED


def factor_columns(
    factor: Expression, variables: Mapping[str, Any], reference: Mapping[str, Any] | None = None
) -> dict[str, np.ndarray]:
    """Each column by its name. Every variable is a vector of the same length."""
    values = factor.evaluate(variables, reference)
    columns = values.reshape(len(values), -1)
    if len(faulty := np.flatnonzero(~(np.abs(columns) < 1e60).all(axis=1))):
        where = ", ".join(
            f"{name} is {variables[name][faulty[0]]:g}" for name in sorted(factor.variables)
        )
        raise InputError(
            f"{factor} has no usable value where {where}. Change it, as 1/age becomes 1/(age + 1)."
        )
    if values.ndim == 1:
        return {factor.text: values}
    return {f"{factor}[{i}]": column for i, column in enumerate(columns.T, 1)}


def refuse_near_aliases(columns: Mapping[str, np.ndarray]) -> None:
    """A column that is nearly, but not exactly, a mix of others would be dropped by rounding."""
    kept: list[np.ndarray] = []
    for name, column in columns.items():
        rest = column / (np.linalg.norm(column) or 1)
        for _ in range(2):
            for direction in kept:
                rest = rest - (rest @ direction) * direction
        own = rest @ rest
        if 1e-22 < own < 10 * ALIASED:
            raise InputError(
                f"{name} is too nearly a mix of the terms before it to be fitted. Centre its "
                "variable, or use poly() or a spline in place of high powers."
            )
        if own > ALIASED:
            kept.append(rest / np.sqrt(own))
