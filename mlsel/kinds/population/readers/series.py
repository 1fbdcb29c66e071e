"""Counts of one sex, or of a range of ages. Each series is a measure with a name of its own."""

import re

import numpy as np
import pandas as pd

from mlsel.errors import InputError, listing
from mlsel.tables import values
from mlsel.tables.table import Table

_WORDS = {"F": "females", "M": "males", "U": "animals"}
_BOTH, _IN_STATE = "B", " in the state "
TOTAL = "total"


def series_name(sex: str, ages: np.ndarray, classes: tuple[int, int], state: str = "") -> str:
    youngest, oldest = (int(np.clip(age, *classes)) for age in ages)
    name = _WORDS[sex] + f" aged {youngest} to {oldest}" * ((youngest, oldest) != classes)
    return f"{name}{_IN_STATE}{state}" if state else TOTAL if name == _WORDS["U"] else name


def in_words(text: str) -> str:
    """For sentences that name series. A name itself keeps both of its ages."""
    return re.sub(r"\baged (\d+) to \1\b", r"aged \1", text)


def covered_by(name: str) -> tuple[str, float, float]:
    """A series' sex, and its first and last class."""
    sex = next((code for code, word in _WORDS.items() if name.startswith(word)), "U")
    ages = [float(age) for age in re.findall("[0-9]+", name.partition(_IN_STATE)[0])] or [0, np.inf]
    return sex, ages[0], ages[1]


def state_of(name: str) -> str:
    return name.partition(_IN_STATE)[2]


def _read_sexes(table: Table, key: str | None, females_only: bool, summed: bool) -> np.ndarray:
    """U stands for all the animals of the population."""
    if females_only and key == "M":
        raise InputError("[counts] sex: the population is of females only. Remove the key.")
    given = np.full(len(table.live), "U" if females_only else key or "U")
    if "sex" not in table or (summed and not (key or females_only)):
        return given
    sexes = table.parse(
        "sex", lambda t: _BOTH if t.casefold() in ("both", "all") else values.sex(t), ""
    )
    if only := "F" if females_only else key * summed if key else "":
        why = "the population is of females only" if females_only else f'sex = "{key}"'
        remedy = f"not {_WORDS[only]} alone, but {why}. Leave such rows out with `keep`"
        table.complain("sex", ~np.isin(sexes, [only, "U", ""]), remedy)
        return given
    if {"F", "M"} <= set(sexes[table.live]) and not key:
        _question_unsexed(table, np.isin(sexes, ["U", ""]) & table.live)
    return np.where(sexes == "", given, np.where(sexes == _BOTH, "U", sexes))


def _question_unsexed(table: Table, rows: np.ndarray) -> None:
    """Beside counts of each sex, these may be of the whole, or of those that were not sexed."""
    remedy = (
        'If they are the animals that were not sexed, add up each survey with repeats = "sum", or '
        'share them between the sexes. If they count the whole population, write "both"'
    )
    unknown = rows & table.column("sex").map(lambda text: text[:3].casefold() in ("unk", "?"), bool)
    table.complain("sex", unknown, f"no sex, beside counts of females and of males. {remedy}")
    if rows.any():
        table.doubt(
            f"the counts with no sex (row {listing(table.grid.rows[rows], 5)}) were read as the "
            f"whole population. {remedy}."
        )


def read_series(
    table: Table,
    sex: str | None,
    ages: tuple[int, int] | None,
    classes: tuple[int, int],
    females_only: bool,
    summed: bool,
    states: np.ndarray,
) -> np.ndarray:
    """Each row's. A column comes before the key of its name, which fills its blanks.

    Rows that are ``summed`` are parts of one count, which the keys alone describe.
    """
    size, whole = len(table.live), tuple(map(float, ages or classes))
    sexes, spans = _read_sexes(table, sex, females_only, summed), np.tile(whole, (size, 1))
    remedy = (
        f"outside the age classes, {classes[0]} to {classes[1]}. Widen `ages` under [population]"
    )
    if whole[0] > classes[1] or whole[1] < classes[0]:
        raise InputError(f"[counts] ages = {list(ages or ())} is {remedy}.")
    if "ages" in table:
        spans = table.parse("ages", lambda text: values.age(text, ".", classes[1]), whole)
        outside = (spans[:, 1] < classes[0]) | (spans[:, 0] > classes[1])
        table.complain("ages", outside, f"{remedy}, or add these counts to the last class's")
    ends = spans[table.live, 1]
    if ((ends > classes[1]) & np.isfinite(ends)).any():
        table.note(f"A range that ends past age {classes[1]} covers the whole of the last class.")
    covers = zip(sexes, spans, states, strict=True)
    return np.array([series_name(sex, span, classes, state) for sex, span, state in covers])


def with_series_columns(rows: pd.DataFrame, last_class: int) -> pd.DataFrame:
    """Cleaned counts, with any series as totals that have a ``sex`` and ``ages``."""
    if not (named := rows["measure"].str.startswith(tuple(_WORDS.values()))).any():
        return rows
    covers = [covered_by(name) for name in rows["measure"]]
    sexed = any(sex != "U" for sex, _, _ in covers)
    if (states := rows["measure"].map(state_of)).any():
        rows = rows.assign(state=states)
    return rows.assign(
        measure=rows["measure"].mask(named, TOTAL),
        sex=[sex.replace("U", "both" if sexed else "U") for sex, _, _ in covers],
        ages=[f"{first:.0f} to {min(last, last_class):.0f}" for _, first, last in covers],
    )
