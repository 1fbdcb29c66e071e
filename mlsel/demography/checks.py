"""Callers' numbers to arrays, refusing what is impossible."""

import warnings
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from mlsel.errors import InputError, listing, quoted, suggestion

HUGE = 1e15  # past this, whole numbers are no longer exact
_SHAPES = {0: "one number", 1: "a list of numbers", 2: "a table of numbers"}


def numbers(
    name: str,
    given: ArrayLike,
    dimensions: Collection[int] = (1,),
    least: float = 0.0,
    most: float = HUGE,
    whole: bool = False,
) -> np.ndarray:
    shapes = " or ".join(_SHAPES[count] for count in dimensions)
    try:
        values = np.array(given, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`{name}` must be {shapes}, not {quoted(given)}.") from None
    if given is None or values.ndim not in dimensions or not values.size or values.imag.any():
        raise InputError(f"`{name}` must be {shapes}, not {quoted(given)}.")
    values = np.where(np.ma.getmask(given), np.nan, values.real)
    sound = (values >= least) & (values <= most)
    if whole:
        sound &= values == np.round(values)
    if not sound.all():
        index = tuple(np.argwhere(~sound)[0].tolist())
        kind = "a whole number" if whole else "a finite number"
        allowed = f" from {least:g} to {most:g}" if most < HUGE else f", {least:g} or more"
        raise InputError(
            f"`{name}{list(index) if index else ''}` is {values[index]:g}, and must be "
            f"{kind}{allowed if least > -HUGE else ''}. Correct it."
        )
    return values


def by_age(name: str, given: ArrayLike, most: float = HUGE, whole: bool = False) -> np.ndarray:
    """A value for each of consecutive ages. A tally from pandas skips the ages that it lacks."""
    values, labels = numbers(name, given, most=most, whole=whole), getattr(given, "index", None)
    if (ages := np.asarray(labels)).dtype.kind in "iuf" and (np.diff(ages) != 1).any():
        raise InputError(
            f"`{name}` is labelled {listing(ages)}. Give every age in order, with 0 for none: use "
            ".reindex(ages, fill_value=0) or, if these labels are not ages, .to_numpy()."
        )
    return values


def number(name: str, given: float, least: float = 0.0, most: float = HUGE) -> float:
    return float(numbers(name, given, (0,), least, most))


def whole_number(name: str, given: int, least: int = 0, most: float = HUGE) -> int:
    return int(numbers(name, given, (0,), least, most, whole=True))


def positive(name: str, given: float, most: float = HUGE) -> float:
    if (value := number(name, given, most=most)) == 0:
        raise InputError(f"`{name}` is 0, and must be above 0. Correct it.")
    return value


def same_length(**lists: np.ndarray) -> None:
    if len({len(values) for values in lists.values()}) > 1:
        lengths = " and ".join(f"`{name}` has {len(values)}" for name, values in lists.items())
        raise InputError(f"The lists must be of one length, but {lengths}.")


def one_of(name: str, given: str, known: Collection[str]) -> str:
    if not isinstance(given, str) or given not in known:
        raise InputError(
            f"`{name}` = {quoted(given)} is not known. {suggestion(str(given), known)}"
        )
    return given


def warn_if_above_one(name: str, estimate: ArrayLike, cause: str) -> None:
    """Capping an estimate would bias the means and bootstraps that are made from it."""
    if (highest := np.max(estimate)) > 1 + 1e-12:
        warnings.warn(
            f"{name} is estimated at {highest:.4g}, which is above 1: {cause}.", stacklevel=3
        )
