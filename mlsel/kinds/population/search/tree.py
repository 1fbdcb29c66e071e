"""Groupings as a tree, so that those with the same first groups share their factorisation.

A node at depth d eliminates group d. Of the units that remain, it pools those that no grouping
below it parts, and drops those that all leave in group 0. Most groupings then cost one small step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

DROPPED = -1


class Tree(NamedTuple):
    """Nodes, each after its parent. The root stands for the ungrouped columns alone."""

    depth: np.ndarray  # (nodes,)
    width: np.ndarray  # (nodes,) how many units it keeps
    target: np.ndarray  # (nodes, units) for each of its parent's: 0 to eliminate, or a kept one + 1
    node_of: np.ndarray  # (groupings,)


def _pooled(signatures: np.ndarray) -> np.ndarray:
    """In each row, the same number from 0 for equal signatures; DROPPED for a signature of 0."""
    order = np.argsort(signatures, axis=1)
    rising = np.take_along_axis(signatures, order, axis=1)
    pooled = np.empty(signatures.shape, dtype=np.int64)
    numbers = np.cumsum(np.diff(rising, axis=1, prepend=np.uint64(0)) != 0, axis=1) - 1
    np.put_along_axis(pooled, order, numbers, axis=1)
    return pooled


def tree_of(groups: np.ndarray) -> Tree:
    """For (groupings, units) whose first unit is in group 0. The root keeps all the others."""
    return _tree_of(groups.astype(np.int8).tobytes(), groups.shape[1])


@lru_cache(8)  # most formulas have the same groupings
def _tree_of(packed: bytes, units: int) -> Tree:
    groups = np.frombuffer(packed, dtype=np.int8).reshape(-1, units)
    last = groups.max(axis=1)
    members = [np.packbits(groups == group, axis=1).T for group in range(1, last.max() + 1)]
    order = np.lexsort(np.vstack([np.zeros((1, len(groups))), *members])[::-1])
    groups, last = groups[order], last[order]
    marks = np.random.default_rng(0).integers(2**64, size=(len(groups), 1), dtype=np.uint64)

    kept, opens = np.arange(units)[None] - 1, np.arange(len(groups)) == 0
    firsts, depths, widths = [np.zeros(1, dtype=np.int64)], [0], [np.full(1, units - 1)]
    targets, node_of = [np.zeros((1, units), dtype=np.int64)], np.zeros(len(groups), dtype=np.int64)
    for depth in range(1, last.max() + 1):
        member, parent_of, count = groups == depth, np.cumsum(opens) - 1, sum(map(len, firsts))
        opens = opens | np.append(True, (member[1:] != member[:-1]).any(axis=1))
        first = np.flatnonzero(opens)
        later = (groups * (groups > depth)).astype(np.uint64)
        parents, kept = kept[parent_of[first]], _pooled(np.add.reduceat(later * marks, first))
        target = np.full(kept.shape, DROPPED)
        own = np.where(member[first], 0, np.where(kept == DROPPED, DROPPED, kept + 1))
        np.put_along_axis(target, parents, own, axis=1)  # the last column takes the dropped
        real = last[first] >= depth
        node_of[last == depth] = count + (np.cumsum(real) - 1)[np.cumsum(opens) - 1][last == depth]
        firsts.append(first[real])
        depths.append(depth)
        widths.append(kept[real].max(axis=1) + 1)
        targets.append(target[real])
    depth_of = np.repeat(depths, list(map(len, firsts)))
    walk = np.lexsort((depth_of, np.concatenate(firsts)))
    return Tree(
        depth_of[walk],
        np.concatenate(widths)[walk],
        np.concatenate(targets)[walk].astype(np.int16),
        np.argsort(walk)[node_of][np.argsort(order)],
    )
