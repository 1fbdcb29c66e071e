"""The m-arrays that were observed, and those that a model expects."""

import numpy as np
import pandas as pd

from .readers.releases import FOUND_DEAD
from .tracks import Tracks

_LEAST_EXPECTED = 2.0  # animals in a cell; smaller ones join those never found
_AT_ONCE = 2_000_000  # numbers
_CELL = ["sample", "year", FOUND_DEAD, "next_year"]


def m_arrays(tracks: Tracks, factors: np.ndarray) -> pd.DataFrame:
    """``observed`` and ``expected``, by sample, release, kind of find and its time; over states."""
    start = tracks.first * tracks.paths.living + tracks.slot
    example, cohort = np.unique(start * len(tracks.traits) + tracks.track, True, True)[1:]
    sizes, sample = np.bincount(cohort, tracks.n), tracks.releases["sample"].to_numpy()[example]
    expected = np.zeros((len(tracks.samples), tracks.n_steps, tracks.n_steps, 2))
    pieces = -(-len(example) * tracks.n_steps * tracks.paths.living // _AT_ONCE)
    for some in np.array_split(np.arange(len(example)), min(pieces, len(example))):
        finds = tracks.next_encounters(example[some], factors) * sizes[some, None, None]
        by_kind = np.stack([finds[..., :-1].sum(axis=-1), finds[..., -1]], axis=-1)
        np.add.at(expected, (sample[some], tracks.first[example[some]]), by_kind)
    sample, first, step, dead = cells = np.nonzero(expected)
    occasion = tracks.steps["occasion"].to_numpy().reshape(-1, tracks.n_steps)
    labels = [sample, occasion[sample, first], dead, occasion[sample, step] + 1 - dead]
    columns = {
        "observed": tracks.releases[tracks.found].groupby(_CELL)["n"].sum(),
        "expected": pd.Series(expected[cells]).groupby(labels).sum().rename_axis(_CELL),
    }
    table = pd.DataFrame(columns).fillna(0).astype({"observed": np.int64})
    return table.sort_index().reset_index()


def pearson(tracks: Tracks, m_arrays: pd.DataFrame) -> float:
    large = m_arrays[m_arrays["expected"] >= _LEAST_EXPECTED]
    released = tracks.releases.groupby(_CELL[:2])["n"].sum()
    observed, expected = (
        np.append(large[name], released.sub(large.groupby(_CELL[:2])[name].sum(), fill_value=0))
        for name in ("observed", "expected")
    )
    return float(((observed - expected) ** 2 / np.maximum(expected, 0.5)).sum())
