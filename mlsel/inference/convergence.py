"""R-hat and the effective sample size, of Vehtari et al. (2021), for many quantities at once.

Draws have shape (quantities, chains, draws). The tests hold both to ArviZ's, which takes one
quantity at a time.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mlsel.compiled.jit import EntryPoint, kernel
from mlsel.compiled.lanes import WIDTH, across, broadcast
from mlsel.compiled.views import in_blocks, view

_TAILS = (0.05, 0.95)


class _Ranked(NamedTuple):
    """Each quantity's split chains, in order of draw and then of chain."""

    values: np.ndarray  # (quantities, size)
    order: np.ndarray  # (quantities, size) of the values, rising
    tails: np.ndarray  # (quantities, 2) their limits
    scores: np.ndarray  # normal scores, by twice the rank from 0
    chains: int
    found: np.ndarray  # (quantities, 3)


class _Room(NamedTuple):
    order: np.ndarray  # (size,)
    rising: np.ndarray  # (size,)
    series: np.ndarray  # (size,)
    by_chain: np.ndarray  # (draws, chains) with zeros up to whole lanes
    means: np.ndarray  # (chains,)


@kernel
def _normal_scores(ranked: Any, room: Any, order: Any) -> None:
    """Of values that are ``rising`` in this order. Ties share their mean rank."""
    first, rising, series, scores = 0, room.rising, room.series, ranked.scores
    for last in range(len(order)):
        if last == len(order) - 1 or rising[last + 1] > rising[last]:
            for i in range(first, last + 1):
                series[order[i]] = scores[first + last]
            first = last + 1


@kernel
def _fold(values: Any, order: Any, room: Any) -> None:
    """The distances from the median, rising. Those on each side of it are in order already."""
    above = len(order) // 2
    below, median = above - 1, (values[order[above - 1]] + values[order[above]]) / 2
    for i in range(len(order)):
        down = median - values[order[below]] if below >= 0 else np.inf
        up = values[order[above]] - median if above < len(order) else np.inf
        lower = down < up or above == len(order)
        room.rising[i], room.order[i] = min(down, up), order[below if lower else above]
        below, above = below - lower, above + (not lower)


@kernel
def _autocovariance(room: Any, lag: Any) -> float:
    by_chain, total = in_blocks(room.by_chain), broadcast(0.0)
    for t in range(len(by_chain) - lag):
        for b in range(by_chain.shape[1]):
            total += by_chain[t, b] * by_chain[t + lag, b]
    return float(across(total) / len(room.series))


@kernel
def _variances(room: Any) -> tuple[float, float]:
    """Of the series: within chains, and in all. It leaves the chains, each less its mean."""
    series, by_chain, means = room.series, room.by_chain, room.means
    n, chains, mean, between = len(by_chain), len(means), 0.0, 0.0
    for chain in range(chains):
        total = 0.0
        for t in range(n):
            total += series[t * chains + chain]
        means[chain] = total / n
        mean += means[chain] / chains
        for t in range(n):
            by_chain[t, chain] = series[t * chains + chain] - means[chain]
    for chain in range(chains):
        between += (means[chain] - mean) ** 2 / (chains - 1)
    within = _autocovariance(room, np.int64(0)) + 1e-300
    return within * n / (n - 1), within + between


@kernel
def _effective_size(room: Any, within: float, whole: float) -> float:
    """By Geyer's initial monotone sequence."""
    size, n, time, least = len(room.series), len(room.by_chain), -1.0, np.inf
    for lag in range(0, n - 2, 2):
        even = 1 - (within - _autocovariance(room, lag)) / whole if lag else 1.0
        pair = even + 1 - (within - _autocovariance(room, lag + 1)) / whole
        if not pair > 0 or lag + 2 >= n - 2:
            time += max(even, 0.0)
            break
        least = min(least, pair)
        time += 2 * least
    return float(size / max(time, 1 / np.log10(size)))


@EntryPoint
def _judge(given: _Ranked, scratch: _Room) -> None:
    ranked, room = view(given), view(scratch)
    for row in range(len(ranked.values)):
        values, order, tail = ranked.values[row], ranked.order[row], np.inf
        for side in range(2):
            for i in range(len(values)):
                room.series[i] = 1.0 * (values[i] <= ranked.tails[row, side])
            within, whole = _variances(room)
            tail = min(tail, _effective_size(room, within, whole))
        for i in range(len(values)):
            room.rising[i] = values[order[i]]
        _normal_scores(ranked, room, order)
        within, whole = _variances(room)
        ratio, ranked.found[row, 1] = whole / within, _effective_size(room, within, whole)
        _fold(values, order, room)
        _normal_scores(ranked, room, room.order)
        within, whole = _variances(room)
        ranked.found[row, 0] = np.sqrt(min(max(ratio, whole / within), 1e12))
        ranked.found[row, 2] = tail


@cache
def _scores_by_rank(size: int) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4)))


def rhat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat, and the bulk and tail ESS. NaN for a constant quantity."""
    # Typical years often repeat a row. Rows with one weighted sum are the same.
    count, chains, n = draws[0].size, 2 * draws.shape[1], draws.shape[2] // 2
    marks = np.einsum("qd,d->q", draws.reshape(-1, count), np.linspace(1, 2, count))
    _, distinct, copies = np.unique(marks, return_index=True, return_inverse=True)
    # ``sort`` is much quicker than ``argsort``, so a value carries its place in its last bits.
    last, size = (1 << count.bit_length()) - 1, n * chains
    bits = draws[distinct].astype(float, copy=False).clip(-1e300, 1e300).view(np.int64) & ~last
    split = np.concatenate([bits[..., :n], bits[..., -n:]], axis=1).mT.reshape(-1, size).copy()
    order = np.sort((split | np.arange(size)).view(float)).view(np.int64) & last
    rising = np.sort(bits.view(float).reshape(-1, count))
    tails = rising[:, [int(share * (count - 1)) for share in _TAILS]].copy()
    found, by_chain = np.empty((len(bits), 3)), np.zeros((n, chains + -chains % WIDTH))
    _judge(
        _Ranked(split.view(float), order, tails, _scores_by_rank(size), chains, found),
        _Room(order[0].copy(), np.empty(size), np.empty(size), by_chain, np.empty(chains)),
    )
    found[~(rising[:, -1] > rising[:, 0])] = np.nan
    rhat, bulk, tail = found[copies].T
    return rhat, bulk, tail
