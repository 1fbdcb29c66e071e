"""The m-arrays that a model expects."""

import numpy as np

from .tracks import Tracks

_LEAST_EXPECTED = 2.0  # animals in a cell; smaller ones join those never found


def expected_m_arrays(
    tracks: Tracks, survival: np.ndarray, detection: np.ndarray, reporting: np.ndarray
) -> np.ndarray:
    """As ``Tracks.m_array``, from rates that are (tracks, survival years)."""
    ending = survival * detection + (1 - survival) * reporting
    going_on = survival * (1 - detection)
    kinds = np.column_stack([~tracks.dead, tracks.dead])
    expected, waiting = np.zeros(tracks.m_array.shape), tracks.released.copy()
    for year in range(len(tracks.years)):
        so_far = waiting[:, : year + 1]
        expected[:, : year + 1, year] = (kinds * ending[:, [year]]).T @ so_far
        so_far *= going_on[:, [year]]
    return expected


def pearson(tracks: Tracks, expected: np.ndarray) -> float:
    released = np.column_stack([~tracks.dead, tracks.dead]).T @ tracks.released
    large = expected >= _LEAST_EXPECTED
    observed, expected = (
        np.concatenate([own[large], (released - (own * large).sum(axis=2)).ravel()])
        for own in (tracks.m_array, expected)
    )
    return float(((observed - expected) ** 2 / np.maximum(expected, 0.5)).sum())
