"""A count's standard error, from its own column or from a CV, a variance or confidence limits."""

import re

import numpy as np
import pandas as pd

from mlsel.errors import listing, quoted
from mlsel.tables import values
from mlsel.tables.grid import words
from mlsel.tables.table import Table
from mlsel.tables.unused import doubt_unused, headed

_LIMIT = r"(.* )?({0}( ?[0-9]{{2}})?)( .*)?"
# Patterns for a header's words, in the order in which they are preferred.
FORMS = {
    "se": r"(.* )?(se|std ?err(or)?|standard error)( .*)?",
    "cv": r"(.* )?(cv|coef\w* (of )?var\w*)( .*)?",
    "variance": r"(.* )?(var|variance)",
    "lower": _LIMIT.format("lower|low|lo|lwr|lc[il]|l95|ll|lb|ci ?l|q? ?2 5"),
    "upper": _LIMIT.format("upper|high|hi|upr|uc[il]|u95|ul|ub|ci ?u|q? ?97 5"),
}
_PERCENT = 1.5  # a typical CV above this is a percentage


def given_in(table: Table, measure: str) -> list[str]:
    """The columns that give a measure's precision."""
    for forms in (["se"], ["cv"], ["variance"], ["lower", "upper"]):
        if all(f"{measure}_{form}" in table for form in forms):
            return [f"{measure}_{form}" for form in forms]
    return []


def match_precision(table: Table, measures: list[str]) -> None:
    """Beside one measure, a column's meaning is plain. Beside several, the user must say."""
    if len(measures) == 1:
        for form, pattern in FORMS.items():
            found = list(headed(table, pattern))
            if len(found) == 1 and not given_in(table, measures[0]):
                table.assign(f"{measures[0]}_{form}", found[0])
    for measure in measures:
        used = given_in(table, measure)
        table.release(*(name for form in FORMS if (name := f"{measure}_{form}") not in used))
    if lacking := [measure for measure in measures if not given_in(table, measure)]:
        names = listing(f"{lacking[0]}_{form}" for form in FORMS)
        meaning = f"one variance is fitted to all counts. In `columns`, name it as one of {names}"
        doubt_unused(table, {"|".join([*FORMS.values(), r"(.* )?(ci|sd)( .*)?"]): meaning}, 1)


def read_precision(
    table: Table,
    measure: str,
    count: np.ndarray,
    needed: np.ndarray,
    decimal: str | None,
    names: list[str] | None = None,
) -> np.ndarray:
    """Each row's standard error, or NaN. It is from the measure's columns, or those named."""
    if not (names := names or given_in(table, measure)):
        return np.full(len(count), np.nan)
    form, headers = names[0].rpartition("_")[2], " and ".join(map(quoted, map(table.header, names)))
    if form == "cv":
        decimal = table.decimal(names)
    read = values.number if form == "lower" else values.amount
    given = [
        table.parse(n, lambda text: read(text.removesuffix("%").strip(), decimal)) for n in names
    ]
    table.refuse_sentinels(names[0], given[0], np.zeros(len(count)))
    if form == "lower":
        se, how = _from_limits(table, names, count, needed, *given)
    elif form == "cv":
        marked = "%" in "".join([table.described(names[0]), *table.texts(names[0])])
        percent = marked or pd.Series(given[0][table.live]).median() > _PERCENT
        se = np.where(count > 0, count, np.nan) * given[0] / (100 if percent else 1)
        how = "a CV in percent" if percent else "a CV"
    else:
        se, how = (
            (given[0], "a standard error") if form == "se" else (given[0] ** 0.5, "a variance")
        )
    table.complain(names[0], needed & (se == 0), "not above 0. Correct it, or leave it blank")
    if form != "se" or words(table.header(names[0])) not in (f"{measure} se", "se"):
        table.note(f"The precision of `{measure}` came from {headers}, read as {how}.")
    return se


def _from_limits(
    table: Table,
    names: list[str],
    count: np.ndarray,
    needed: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, str]:
    """Limits are taken as lognormal, unless the counts lie nearer their arithmetic middle."""
    from scipy.special import ndtri

    outside = needed & ((lower > count) | (upper < count))
    table.complain(names[0], outside, "a limit on the wrong side of its count. Correct it")
    stated = re.search("(?<![0-9])(80|90|99)(?![0-9])", table.described(names[0]))
    level = int(stated[0]) if stated else 95
    width = 2 * ndtri(0.5 + level / 200)
    positive = np.where((lower > 0) & (upper >= lower), lower, np.nan)
    skewed = np.abs(np.sqrt(positive * upper) - count) < np.abs((lower + upper) / 2 - count)
    lognormal = count * np.sqrt(np.expm1((np.log(upper / positive) / width) ** 2))
    return np.where(skewed, lognormal, (upper - lower) / width), f"{level}% confidence limits"
