"""New fates for the animals that were marked, as a cleaned table."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .readers.joins import RECAPTURES
from .readers.releases import (
    AREA_FOUND,
    FOUND_DEAD,
    NEVER,
    STATE_FOUND,
    STATE_LEFT,
    aged,
    searched,
    tallied,
)
from .samples import Sample
from .tracks import Design, Tracks, firsts, numbered

_UNFOUND = {"next_year": NEVER, FOUND_DEAD: 0, STATE_FOUND: "", AREA_FOUND: ""}


def simulated(
    sample: Sample,
    design: Design,
    factors: Callable[[Tracks], np.ndarray],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The markings stay as they were, and so does each occasion's share of losses on capture."""
    table, paths = sample.table, design.paths
    unfound = {name: value for name, value in _UNFOUND.items() if name in table}
    marked = tallied(table[table["new"] != 0].assign(**unfound))
    followed = marked["year"] < replace(sample, table=marked).rows["end"]
    rows, animal = _with_later_releases(sample, design, marked[followed])
    tracks = Tracks([replace(sample, table=rows)], design)
    chances, n = tracks.next_encounters(np.arange(len(rows)), factors(tracks)), rows["n"].to_numpy()
    n, again = n.copy(), np.flatnonzero(rows["new"] == 0)
    release = np.full((animal.max() + 1, tracks.n_steps + 1, paths.living + 1), -1)
    release[animal[again], tracks.first[again], tracks.slot[again]] = again
    kept, occasion = _shares_released(sample), sample.occasions.steps["occasion"].to_numpy()
    done = [marked[~followed]]
    for first in np.unique(tracks.first):
        cohorts = np.flatnonzero((tracks.first == first) & (n > 0))
        finds = chances[cohorts].reshape(len(cohorts), chances[0].size) * (1 - 1e-12)
        drawn = rng.multinomial(n[cohorts], np.column_stack([finds, 1 - finds.sum(axis=1)]))
        cohort, cell = np.nonzero(drawn[:, :-1])
        (step, way), found = np.divmod(cell, paths.living + 1), drawn[cohort, cell]
        dead = way == paths.living
        fates = {
            "next_year": occasion[step] + ~dead,
            FOUND_DEAD: 1 * dead,
            STATE_FOUND: np.where(dead, "", np.array([*design.states, ""])[paths.state_of(way)]),
            AREA_FOUND: np.where(dead, "", np.array(design.areas)[paths.area_of(way)]),
        }
        done.append(rows.iloc[cohorts].assign(n=drawn[:, -1]))
        done.append(rows.iloc[cohorts[cohort]].assign(n=found, **{k: fates[k] for k in unfound}))
        onward = release[animal[cohorts[cohort]], step + 1, way]
        going = (onward >= 0) & (rows["new"].to_numpy()[cohorts[cohort]] >= 0)
        share = kept.reindex(occasion[step[going]] + 1, fill_value=1.0)
        np.add.at(n, onward[going], rng.binomial(found[going], share))
    return tallied(pd.concat(done, ignore_index=True))


def _shares_released(sample: Sample) -> pd.Series:
    rows = sample.rows
    seen = rows[rows[FOUND_DEAD] == 0].groupby("next_year")["n"].sum()
    kept = rows[rows["new"] == 0].groupby("year")["n"].sum()
    return (kept.reindex(seen.index, fill_value=0) / seen).clip(upper=1)


def _with_later_releases(
    sample: Sample, design: Design, marked: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray]:
    """With none yet in each release that could follow; and the kind of animal in every row."""
    occasions, paths = sample.occasions, design.paths
    lasting = aged(marked, 10_000 - occasions.year_of(marked["year"]))
    changing = ["year", "new", "n", *[STATE_LEFT] * bool(design.states)]
    animal = numbered(lasting.drop(columns=changing + ["area"] * sample.follows_areas))
    if sample.name != RECAPTURES:
        return marked, animal
    kinds = marked.iloc[
        firsts(animal)
    ]  # each at its first marking, since they are in order of time
    times, ends = np.unique(occasions.steps["occasion"]), replace(sample, table=kinds).rows["end"]
    due = (times > kinds[["year"]].to_numpy()) & (times < ends.to_numpy()[:, None])
    due = (due & searched(kinds, times))[..., None] & (paths.visible >= 0)
    kind, time, slot = np.nonzero(due)
    rows, slot = kinds.iloc[kind], paths.visible[slot]
    rows = aged(rows, occasions.year_of(times[time]) - occasions.year_of(rows["year"]))
    rows = rows.assign(year=times[time], new=0, n=0)
    if design.states:
        rows[STATE_LEFT] = np.array(design.states)[paths.state_of(slot)]
    if sample.follows_areas:
        rows["area"] = np.array(design.areas)[paths.area_of(slot)]
    return pd.concat([marked, rows], ignore_index=True), np.append(animal, kind)
