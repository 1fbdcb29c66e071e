"""Contrasts, and any function of the rates, averaged over the chosen models."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing, quoted, suggestion
from mlsel.fitting.protocol import Quantity, Scale
from mlsel.selection.ranking import Ranking
from mlsel.tables.grid import label_key

from .average import chosen_models
from .delta_method import FittedModel
from .intervals import TRANSFORMS
from .labels import pooled_quantities
from .sampling import Sampled, averages

_CONTRAST_HINT = 'Write it as "year=2001 vs 1992, sex=F, stage=adult"'


def parse_contrast(text: str) -> tuple[str | None, dict[str, Any]]:
    """``[table:] column=a vs b, column=value, ...``"""
    named = ":" in text.split("=")[0]
    table, rest = text.split(":", 1) if named else ("", text)
    where: dict[str, Any] = {}
    for part in rest.split(","):
        name, equals, value = part.partition("=")
        if not equals:
            raise InputError(f"{quoted(text)} is not a contrast. {_CONTRAST_HINT}.")
        values = tuple(side.strip() for side in value.split(" vs "))
        where[name.strip()] = values if len(values) > 1 else values[0]
    return table.strip() or None, where


def _matching(rows: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    for name, value in where.items():
        keys = rows[name].astype(str).map(label_key)
        if not (keys == label_key(str(value))).any():
            raise InputError(
                f"There is no {name} {quoted(value)}. Choose from: "
                f"{listing(rows[name].unique(), 25)}."
            )
        rows = rows[keys == label_key(str(value))]
    return rows


def contrast(
    ranking: Ranking, sampled: Sampled | None, table: str | None, where: Mapping[str, Any]
) -> pd.DataFrame:
    quantities = pooled_quantities(ranking.pool)
    if table is None:
        fitting = [
            name
            for name in (ranking.pool[0].likelihood.headline, *quantities)
            if set(where) <= set(quantities[name].rows)
        ]
        table = fitting[0] if fitting else ranking.pool[0].likelihood.headline
    if table not in quantities:
        raise InputError(f"There is no table {quoted(table)}. {suggestion(table, quantities)}")
    rows = quantities[table].rows
    for name in set(where) - set(rows):
        raise InputError(
            f"The {table} table has no column {quoted(name)}. {suggestion(name, rows)}"
        )
    pairs = {name: list(value) for name, value in where.items() if pd.api.types.is_list_like(value)}
    if {len(pair) for pair in pairs.values()} != {2}:
        raise InputError(
            f"A contrast needs two values of a column. {_CONTRAST_HINT}, or in Python year=(2001, "
            "1992)."
        )

    sides = [
        _matching(rows, {**where, **{name: pair[side] for name, pair in pairs.items()}})
        for side in (0, 1)
    ]
    shared = [name for name in rows if name not in pairs]
    both = (
        sides[0]
        .reset_index()
        .merge(sides[1].reset_index(), how="inner" if shared else "cross", on=shared or None)
    )
    if both.empty:
        raise InputError(
            f"No two rows of the {table} table differ in {listing(pairs)} alone. Name the other "
            "columns that differ."
        )
    labels = both[shared].assign(
        **{
            name: both[f"{name}_x"].astype(str) + " vs " + both[f"{name}_y"].astype(str)
            for name in pairs
        }
    )
    first, second = both["index_x"].to_numpy(), both["index_y"].to_numpy()

    def difference(model: FittedModel, params: np.ndarray) -> Mapping[str, np.ndarray]:
        values = model.estimates(params)[table]
        return {"": values[:, first] - values[:, second]}

    reach = 1 if quantities[table].scale == "logit" else np.ptp(quantities[table].limits)
    quantity = Quantity(labels[list(rows)], "identity", limits=(-reach, reach))
    return averages(ranking, sampled, {"": quantity}, difference).table("")


class _Rates(pd.Series):
    """One table's rates, whose labels match as a study's do: area 1 is area "1"."""

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > self.index.nlevels:
            raise InputError(f"{key} has too many labels. Give: {listing(self.index.names)}.")
        labels = tuple(self._label(level, part) for level, part in enumerate(parts))
        return super().__getitem__(labels if isinstance(key, tuple) else labels[0])

    def _label(self, level: int, value: Any) -> Any:
        known = self.index.unique(level)
        if not pd.api.types.is_scalar(value) or value in known:
            return value
        return _matching(known.to_frame(), {known.name: value}).index[0]


class _Tables:
    """Each is made only if it is asked for, since a function may be called for many draws."""

    def __init__(self, names: Collection[str], table: Callable[[str], pd.Series]) -> None:
        self._names, self._table = names, table

    def __getattr__(self, name: str) -> pd.Series:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names:
            raise InputError(f"There is no table {quoted(name)}. {suggestion(name, self._names)}")
        setattr(self, name, table := self._table(name))
        return table


def derive(
    ranking: Ranking, sampled: Sampled | None, function: Callable[[Any], Any], scale: Scale
) -> pd.DataFrame:
    if scale not in TRANSFORMS:
        raise InputError(f"There is no scale {quoted(scale)}. {suggestion(scale, TRANSFORMS)}")
    indexes = {
        name: pd.MultiIndex.from_frame(quantity.rows)
        for name, quantity in pooled_quantities(ranking.pool).items()
    }

    def answer(estimates: Mapping[str, np.ndarray], row: int) -> pd.Series:
        try:
            found = function(
                _Tables(indexes, lambda name: _Rates(estimates[name][row], index=indexes[name]))
            )
        except KeyError as error:
            columns = "; ".join(f"{name} by {listing(own.names)}" for name, own in indexes.items())
            raise InputError(
                f"The function asked for {error}, which is no label there. The tables are: "
                f"{columns}."
            ) from error
        found = pd.Series(
            found if isinstance(found, (pd.Series, Mapping)) else np.ravel(found), dtype=float
        )
        if (
            not np.isfinite(found).all()
            or ((found < 0).any() and scale != "identity")
            or ((found > 1).any() and scale == "logit")
        ):
            raise InputError(
                f"The function gave {listing(found, 3)}, which the {scale} scale cannot hold."
            )
        return found

    def values(model: FittedModel, params: np.ndarray) -> Mapping[str, np.ndarray]:
        estimates = model.estimates(params)
        return {"": np.array([answer(estimates, row) for row in range(len(params))])}

    best = next(chosen_models(ranking, ranking.chosen.head(1)))
    index = answer(best.estimates(best.params[None]), 0).index
    rows = pd.DataFrame(index=range(len(index)))
    return averages(ranking, sampled, {"": Quantity(rows, scale)}, values).table("").set_axis(index)
