"""R-hat and the effective sample size, of Vehtari et al. (2021), for many quantities at once.

Draws have shape (quantities, chains, draws). The tests hold both to ArviZ's, which takes one
quantity at a time.
"""

from functools import cache

import numpy as np

_TAILS = (0.05, 0.95)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


@cache
def _scores_by_rank(size: int) -> np.ndarray:
    """By twice the rank, from 0."""
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4)))


def _order_and_ties(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``sort`` is much quicker than ``argsort``, so a value carries its place in its last bits."""
    last = (1 << values.shape[1].bit_length()) - 1
    marked = (values.clip(-1e300, 1e300) + 0.0).view(np.int64) & ~last | np.arange(values.shape[1])
    marked.view(float).sort(axis=1)
    return marked & last, (marked[:, 1:] ^ marked[:, :-1]).view(np.uint64) <= last


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of the ranks among all chains. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size, places = flat.shape[1], np.arange(flat.shape[1])
    order, tied = _order_and_ties(flat)
    doubled = np.broadcast_to(2 * places, flat.shape).copy()
    if len(rows := np.flatnonzero(tied.any(axis=1))):
        first = np.maximum.accumulate(np.pad(~tied[rows], ((0, 0), (1, 0))) * places, axis=1)
        ends = np.where(np.pad(tied[rows], ((0, 0), (0, 1))), size, places)
        doubled[rows] = first + np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    scores = np.zeros(flat.size)
    scores[order + size * np.arange(len(flat))[:, None]] = _scores_by_rank(size)[doubled]
    return scores.reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and in all."""
    within, n = draws.var(axis=2, ddof=1).mean(axis=1, dtype=float) + 1e-300, draws.shape[2]
    return within, within * (n - 1) / n + draws.mean(axis=2).var(axis=1, ddof=1)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    from scipy import fft

    (within, whole), (_, chains, n) = _variances(draws), draws.shape
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    correlation = 1 - (within[:, None] - covariance) / whole[:, None]
    correlation[:, 0] = 1
    even, odd = correlation[:, 0 : n - 2 : 2], correlation[:, 1 : n - 1 : 2]
    pairs = even + odd
    count = np.minimum(np.logical_and.accumulate(pairs > 0, axis=1).sum(axis=1), pairs.shape[1] - 1)
    pairs = np.minimum.accumulate(pairs, axis=1) * (np.arange(pairs.shape[1]) < count[:, None])
    time = 2 * pairs.sum(axis=1) - 1 + even[np.arange(len(even)), count].clip(0)
    return np.asarray(chains * n / np.maximum(time, 1 / np.log10(chains * n)))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat, and the bulk and tail ESS. NaN for a constant quantity."""
    # Typical years often repeat a row. Rows with one weighted sum are the same.
    marks = (draws * np.linspace(1, 2, draws[0].size).reshape(draws.shape[1:])).sum(axis=(1, 2))
    _, distinct, copies = np.unique(marks, return_index=True, return_inverse=True)
    rising = np.sort(draws[distinct].reshape(len(distinct), -1), axis=1)
    draws, last = _split(draws[distinct]), rising.shape[1] - 1
    tails = (draws <= rising[:, int(share * last), None, None] for share in _TAILS)
    tail = np.minimum(*(_effective_size(own.astype(np.float32)) for own in tails))
    bulk = _normal_scores(draws)
    folded = _normal_scores(np.abs(draws - np.median(draws, axis=(1, 2), keepdims=True)))
    ratios = [whole / within for within, whole in map(_variances, (bulk, folded))]
    varies = np.where(np.ptp(draws, axis=(1, 2)) > 0, 1, np.nan)
    rhat = np.sqrt(np.minimum(np.maximum(*ratios), 1e12))
    rhat, size, tail = (np.array([rhat, _effective_size(bulk), tail]) * varies)[:, copies]
    return rhat, size, tail
