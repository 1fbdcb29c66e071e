"""Numbers and lists, as the summary and the page say them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

SOME_SUPPORT, STRONG_SUPPORT = 0.7, 0.95  # of the weight


def percent(share: float) -> str:
    if 0 < share < 0.005:
        return "under 1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def joined(items: Sequence[object]) -> str:
    texts = [str(item) for item in items]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def decimals(se: Any) -> int:
    """Enough to show the error's first digit, and at least three."""
    typical = np.nanmin(np.append(np.asarray(se, dtype=float)[np.asarray(se) > 0], 1))
    return int(np.clip(np.ceil(-np.log10(typical)), 3, 5))


def with_interval(row: Any, sign: str = "") -> str:
    if getattr(row, "at_limit", False):
        return f"{row.estimate:.3g} (at its limit)"
    digits = decimals([row.se])
    return (
        f"{row.estimate:{sign}.{digits}f} (95% interval {row.lower:{sign}.{digits}f} to "
        f"{row.upper:{sign}.{digits}f})"
    )


def support(weight: float) -> str:
    """What a factor's weight says. With nothing in it, a factor still draws about a third."""
    words = (
        "Strong support"
        if weight >= STRONG_SUPPORT
        else "Some support"
        if weight >= SOME_SUPPORT
        else "No clear support"
    )
    return f"{words} ({percent(min(weight, 0.999))} of the weight)"


def label_columns(table: pd.DataFrame) -> list[str]:
    """Those that say what each row of an averaged table is."""
    return list(table.columns[: table.columns.get_loc("estimate")])


def without_staying(table: pd.DataFrame) -> pd.DataFrame:
    """Of a table of transitions or moves, only the changes. Any other is as it was."""
    if "to" not in table:
        return table
    changes = table[table["from"] != table["to"]]
    return changes.drop(columns="area") if (changes["area"] == changes["from"]).all() else changes


def as_routes(table: pd.DataFrame) -> pd.DataFrame:
    """With one label for `from` and `to`, for a figure."""
    if "to" not in table:
        return table
    routes = table.assign(**{"from": table["from"] + " to " + table["to"]})
    return routes.drop(columns="to").rename(columns={"from": "route"})


def estimate_range(subject: str, table: pd.DataFrame) -> list[str]:
    """A sentence on the lowest and highest estimates, if there are any."""
    known = table.dropna(subset="estimate")
    if known.empty:
        return []

    def said(value: float) -> str:
        alike = known[(known["estimate"] - value).abs() < 1e-9]
        own = {
            name: alike[name].iloc[0]
            for name in label_columns(known)
            if alike[name].nunique() == 1 < table[name].nunique()
        }
        where = ", ".join(
            f"{name} {v:.4g}" if isinstance(v, float) else f"{name} {v}" for name, v in own.items()
        )
        if {"from", "to"} <= own.keys():
            route = f"from {own['from']}, to {own['to']}"
            where = where.replace(route, f"the move from {own['from']} to {own['to']}")
        return with_interval(alike.iloc[0]) + f" for {where}" * bool(where)

    if len(known) < len(table):
        subject = f"Where the data determine it, {subject[0].lower()}{subject[1:]}"
    low, high = said(known["estimate"].min()), said(known["estimate"].max())
    return [f"{subject} was {low}." if low == high else f"{subject} ranged from {low} to {high}."]
