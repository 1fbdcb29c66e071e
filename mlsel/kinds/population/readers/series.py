"""Counts of one sex, or of a range of ages. Each series is a measure with a name of its own."""

import re

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.tables import values
from mlsel.tables.table import Table

_WORDS = {"F": "females", "M": "males", "U": "animals"}
TOTAL = "total"


def series_name(sex: str, ages: np.ndarray, classes: tuple[int, int]) -> str:
    youngest, oldest = (int(np.clip(age, *classes)) for age in ages)
    if (youngest, oldest) == classes:
        return TOTAL if sex == "U" else _WORDS[sex]
    return f"{_WORDS[sex]} aged {youngest} to {oldest}"


def covered_by(name: str) -> tuple[str, float, float]:
    """A series' sex, and its first and last class."""
    sex = next((code for code, word in _WORDS.items() if name.startswith(word)), "U")
    ages = [float(age) for age in re.findall("[0-9]+", name)] or [0, np.inf]
    return sex, ages[0], ages[1]


def read_series(
    table: Table,
    sex: str | None,
    ages: tuple[int, int] | None,
    classes: tuple[int, int],
    females_only: bool,
) -> np.ndarray:
    """Each row's. A column comes before the key of its name, which fills its blanks."""
    size, whole = len(table.live), tuple(map(float, ages or classes))
    sexes, spans = np.full(size, sex or "U"), np.tile(whole, (size, 1))
    if "sex" in table:
        sexes = table.parse(
            "sex", lambda t: "U" if t.casefold() in ("both", "all") else values.sex(t), sex or "U"
        )
    if females_only:
        if sex == "M":
            raise InputError("[counts] sex: the population is of females only. Remove the key.")
        if "sex" in table:
            table.complain(
                "sex",
                sexes == "M",
                "males, but the population is of females only. Leave them out with `keep`",
            )
        sexes = np.full(size, "U")
    if "ages" in table:
        spans = table.parse("ages", lambda text: values.age(text, ".", classes[1]), whole)
        last = np.isfinite(spans[:, 1]) & (spans[:, 0] > classes[1])
        table.complain(
            "ages",
            (spans[:, 1] < classes[0]) | last,
            f"outside the age classes, {classes[0]} to {classes[1]}. Widen `ages` under "
            "[population], or add these counts to the last class's",
        )
    return np.array([series_name(s, own, classes) for s, own in zip(sexes, spans, strict=True)])


def with_series_columns(rows: pd.DataFrame, last_class: int) -> pd.DataFrame:
    """Cleaned counts, with any series as totals that have a ``sex`` and ``ages``."""
    if not (named := rows["measure"].str.startswith(tuple(_WORDS.values()))).any():
        return rows
    covers = [covered_by(name) for name in rows["measure"]]
    return rows.assign(
        measure=rows["measure"].mask(named, TOTAL),
        sex=[sex for sex, _, _ in covers],
        ages=[f"{first:.0f} to {min(last, last_class):.0f}" for _, first, last in covers],
    )
