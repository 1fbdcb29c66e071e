"""A stated model: its keys, and the one objective that they describe."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlsel.errors import InputError, counted, listing, quoted, suggestion
from mlsel.fitting.protocol import Likelihood, Objective
from mlsel.formulas.time_forms import BREAKS
from mlsel.inference.replicates import Truth
from mlsel.space.groupings import from_letters, letters
from mlsel.study.settings import Rate, Settings, TimeForm
from mlsel.study.toml import Origin, read_toml
from mlsel.tables.options import Section

TruthSource = str | os.PathLike[str] | Mapping[str, Any]


class TrueRate(Section):
    formula: str = "1"
    time: TimeForm | None = None


class TrueModel(Section):
    """The keys that the truth of every kind has. Each other rate is a ``TrueRate``."""

    formula: str
    time: TimeForm | None = None
    breaks: tuple[int, ...] = ()
    grouping: str | None = None
    coefficients: dict[str, float]


def read_truth(truth: TruthSource) -> tuple[Mapping[str, Any], Origin]:
    return (truth, Origin("the truth")) if isinstance(truth, Mapping) else read_toml(Path(truth))


def keys_of_fit(
    truth: Truth, others: Iterable[str], names: Sequence[str], params: np.ndarray
) -> dict[str, Any]:
    """``others`` are its rates beside survival."""
    structure = truth.structure
    return {
        "formula": structure.of("").formula,
        "time": structure.time,
        **{
            name: {"formula": structure.of(name).formula, "time": structure.of(name).time}
            for name in others
        },
        "breaks": truth.breaks.tolist(),
        "grouping": str(letters(truth.grouping[None])[0]) if structure.grouped else None,
        "coefficients": dict(zip(names, params.tolist(), strict=True)),
    }


def with_true_formulas(
    settings: Settings, keys: Mapping[str, Any], others: Mapping[str, bool], origin: Origin
) -> dict[str, Any]:
    """A study's keys, with no model but the truth. ``others`` says which rates the study has."""
    given = settings.model_dump(mode="json")
    given["survival"] = {
        "always": keys["formula"],
        "time": [keys["time"]] if keys["time"] else [],
        "break_years": keys["breaks"] or None,
        "groupings": keys["grouping"],
        "link": settings.link,
    } | {key: own for key, own in given["survival"].items() if key == "given"}
    for name, is_held in others.items():
        own = TrueRate(**keys[name])
        if is_held:
            formula = Rate(always=own.formula, time=(own.time,) if own.time else ())
            given[name] = (given[name] or {}) | formula.model_dump(mode="json")
        elif own != TrueRate():
            raise InputError(f"{origin.place(name)}: the study has no [{name}]. Add it there.")
    return given


def true_objective(likelihood: Likelihood, keys: Mapping[str, Any], origin: Origin) -> Objective:
    """Of a study ``with_true_formulas``."""
    space, breaks = likelihood.search.space, sorted(set(keys["breaks"]))
    structure = space.structure(0)
    if structure.time != keys["time"] or structure.grouped != bool(keys["grouping"]):
        raise InputError(
            f"{origin.name}: give `time` if the formula has a time term, `grouping` if it has a "
            "group term, and not otherwise."
        )
    if len(breaks) != (wanted := BREAKS.get(structure.dating or "", 0)):
        raise InputError(
            f"{origin.place('breaks')}: this time form takes {counted(wanted, 'break year')}."
        )
    grouping = from_letters((keys["grouping"] or "A" * len(space.areas)).upper())
    return likelihood.objective(structure, np.array([grouping]), np.array([breaks], dtype=np.int64))


def true_params(names: Sequence[str], given: Mapping[str, float], origin: Origin) -> np.ndarray:
    place = origin.place("coefficients")
    for name in set(given) - set(names):
        raise InputError(f"{place}: the model has no {quoted(name)}. {suggestion(name, names)}")
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"{place}: give a value for {listing(map(quoted, lacking))}.")
    return np.array([given[name] for name in names])
