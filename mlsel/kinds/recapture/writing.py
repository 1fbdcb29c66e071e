"""Cleaned releases as an ordinary table of whole histories, with the keys that read it again."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from mlsel.errors import InputError
from mlsel.tables import values
from mlsel.tables.extent import ONLY_AREA
from mlsel.tables.grid import natural_order

from .options import MarkOptions
from .readers.joins import RECAPTURES
from .readers.releases import (
    AREA_FOUND,
    COLUMNS,
    DEAD_UNSEARCHED,
    FOUND_DEAD,
    LAST_DEAD,
    NEVER,
    OF_SOME_DESIGNS,
    OPEN,
    STATE_FOUND,
    STATE_LEFT,
    aged,
    searched,
)
from .samples import Sample
from .tracks import numbered

Keys = dict[str, Any]
_LETTERS = [letter for letter in map(chr, range(0x2000)) if letter.isupper()]
_OF_A_RELEASE = ["year", "new", "next_year", "n", FOUND_DEAD, STATE_FOUND, AREA_FOUND]


def as_histories(
    sample: Sample, options: MarkOptions, states: Sequence[str] = (), areas: Sequence[str] = ()
) -> tuple[pd.DataFrame, Keys]:
    """An animal that is caught and has no further release is lost on capture.

    So where releases are not linked, each is an animal. ``states`` and ``areas`` are the study's,
    in its order; by default, they are the table's own.
    """
    rows, live = sample.rows.reset_index(drop=True), sample.name == RECAPTURES
    letters, keys = _letters(sample, states or options.state_names, areas) if live else ({}, {})
    release, animal, weight = _linked(sample, rows)
    marking = release[np.unique(animal, return_index=True)[1]]
    last = release[::-1][np.unique(animal[::-1], return_index=True)[1]]
    first = int(rows["year"].min()) if options.is_yearly else 1
    end = max(rows["last_year"].max(), rows[LAST_DEAD].max(), rows["year"].max())
    times = np.arange(first, end + 1)

    of_deaths = rows.assign(last_year=rows[LAST_DEAD], unsearched=rows[DEAD_UNSEARCHED])
    sought = np.stack([searched(rows, times) | (not live), searched(of_deaths, times)], axis=2)
    codes = np.where(sought, "0", ".")[marking]
    year, then, dead = (rows[name].to_numpy() for name in ("year", "next_year", FOUND_DEAD))
    left = _lettered(rows, letters, STATE_LEFT, "area")
    codes[animal, year[release] - first, 0] = left[release]
    (found,), seen = np.nonzero(then[last] != NEVER), (then != NEVER) & (dead == 0)
    met = np.full(len(rows), "1")
    met[seen] = _lettered(rows[seen], letters, STATE_FOUND, AREA_FOUND)
    codes[found, then[last[found]] - first, dead[last[found]]] = met[last[found]]
    codes = codes if sample.is_joint or not live else codes[..., 0]
    codes = np.ascontiguousarray(codes).reshape(len(marking), -1)

    traits = _traits(sample, rows)
    table = traits.iloc[marking].assign(ch=codes.view(f"U{codes.shape[1]}").ravel())
    # After the last search, a release tells nothing, and a simulated table has none.
    matters = (then < rows["end"].to_numpy()) | np.isin(then, year[rows["new"] == 0])
    if (lost := (seen & matters)[last]).any():
        table["lost"] = 1 * lost
    table = table.assign(n=weight[marking]).groupby(list(table), as_index=False).sum()
    keys |= _calendar(options, first, int(max(end, rows["end"].max())))
    keys |= {"live_dead": True} if sample.is_joint else {}
    keys |= {"unseen": list(options.unseen)} if options.unseen else {}
    if labels := [name for name in _covariates(sample) if _looks_numeric(traits[name])]:
        keys["categories"] = labels
    return table, keys


def _linked(sample: Sample, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each release's row and animal, in order of time; and the animals that it counts, by row.

    Animals that are caught together and are alike take their next releases at random, since any
    order would give them a memory that the model lacks.
    """
    n, year = rows["n"].to_numpy(), rows["year"].to_numpy()
    again = (rows["new"] == 0).to_numpy()
    if not again.any():
        return np.arange(len(rows)), np.arange(len(rows)), n
    release = np.random.default_rng(0).permutation(np.repeat(np.arange(len(rows)), n))
    lasting = aged(rows, 10_000 - sample.occasions.year_of(year))
    leaving = lasting.drop(columns=_OF_A_RELEASE, errors="ignore").assign(year=year)
    moved = {STATE_LEFT: STATE_FOUND, "area": AREA_FOUND, "year": "next_year"}
    arriving = leaving.assign(**{name: rows[own] for name, own in moved.items() if own in rows})
    kinds = numbered(pd.concat([leaving, arriving])).reshape(2, -1)
    caught = ((rows["next_year"] != NEVER) & (rows[FOUND_DEAD] == 0)).to_numpy()
    release = release[np.argsort(year[release], kind="stable")]
    queues: list[pd.DataFrame] = []
    for kind, waits in zip(kinds, (again, caught), strict=True):
        queue = pd.DataFrame({"kind": kind[release], "at": np.arange(len(release))})[waits[release]]
        # Shuffled anew, or those lost on capture would be the ones most lately released.
        queue = queue.sample(frac=1, random_state=len(queues))
        queues.append(queue.assign(turn=queue.groupby("kind").cumcount()))
    pairs = queues[0].merge(queues[1], on=["kind", "turn"], suffixes=("", " before"))
    origin = np.arange(len(release))
    origin[pairs["at"]] = pairs["at before"]
    while (origin[origin] != origin).any():
        origin = origin[origin]
    return release, np.unique(origin, return_inverse=True)[1], np.ones_like(n)


def _letters(
    sample: Sample, states: Sequence[str], areas: Sequence[str]
) -> tuple[dict[tuple[str, str], str], Keys]:
    """By state and area. Either is blank if the table does not follow it."""
    table = sample.table
    states = states if STATE_LEFT in table else ()
    if sample.follows_areas:
        areas = areas or natural_order({*table["area"], *table[AREA_FOUND]} - {""})
    elif not states:
        return {}, {}
    elif all(len(state) == 1 and state.isalnum() and state != "0" for state in states):
        return {(state, ""): state for state in states}, {"states": list(states)}
    places = product(states or [""], areas if sample.follows_areas else [""])
    letters = dict(zip(places, _LETTERS, strict=False))
    meanings = {
        letter: {key: own for key, own in zip(("state", "area"), place, strict=True) if own}
        for place, letter in letters.items()
    }
    return letters, {"states": meanings}


def _lettered(
    rows: pd.DataFrame, letters: dict[tuple[str, str], str], state: str, area: str
) -> np.ndarray:
    if not letters:
        return np.full(len(rows), "1")
    followed = zip((state, area), next(iter(letters)), strict=True)
    places = [
        *zip(*(rows[name] if own else [""] * len(rows) for name, own in followed), strict=True)
    ]
    if not letters.keys() >= set(places):
        raise InputError("A history cannot be written for a sighting with no state. Give each one.")
    return np.array([letters[place] for place in places], dtype="U1")


def _covariates(sample: Sample) -> list[str]:
    return [name for name in sample.table if name not in COLUMNS + OF_SOME_DESIGNS]


def _looks_numeric(column: pd.Series) -> bool:
    return any(isinstance(own, str) and values.is_number(own) for own in column.unique())


def _traits(sample: Sample, rows: pd.DataFrame) -> pd.DataFrame:
    """Those that say something, at each release."""
    # Not 3-5, which a spreadsheet would turn into a date.
    ages = [
        "" if a < 0 else f"{a}+" if b == OPEN else str(a) if a == b else f"{a} to {b}"
        for a, b in zip(rows["youngest"], rows["oldest"], strict=True)
    ]
    said = {
        "area": not sample.follows_areas and (rows["area"] != ONLY_AREA).any(),
        "sex": (rows["sex"] != "U").any(),
        "age": any(ages),
        "state": sample.name != RECAPTURES and STATE_LEFT in rows,
    }
    rows = rows.assign(age=ages, **{"state": rows[STATE_LEFT]} if said["state"] else {})
    return rows[[*(name for name in said if said[name]), *_covariates(sample)]]


def _calendar(options: MarkOptions, first: int, last: int) -> Keys:
    if options.is_yearly:  # `intervals` lets a planned study lie in the future
        return {"first_year": first} | ({} if options.intervals is None else {"intervals": 1})
    if options.dates:
        keys: Keys = {"dates": [day.isoformat() for day in options.dates[:last]]}
        return keys | ({"year_starts": options.year_starts} if options.year_starts else {})
    keys = options.model_dump(mode="json", include={"first_year", "intervals"})
    if (options.listed_intervals or 0) >= last:
        keys["intervals"] = options.lengths(last - 1).tolist()
    return keys
