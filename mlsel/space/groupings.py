"""Ways to pool areas. A grouping is a row of group numbers, in order of first use."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Protocol

import numpy as np


class Groupings(Protocol):
    """Numbered from 0, with fewer groups first."""

    @property
    def size(self) -> int: ...

    def mass(self, odds: float) -> float:
        """The sum over all of the odds to the power of its boundaries."""

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        """(numbers, areas)"""

    def coarser(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs: a position in ``numbers``, and the number of a grouping that pools its groups."""

    def within(self, boundaries: np.ndarray) -> "Groupings":
        """Those whose neighbouring areas differ only where ``boundaries`` is true."""


def letters(codes: np.ndarray) -> np.ndarray:
    """Rows of codes as text: AAB."""
    return np.ascontiguousarray(codes.astype(np.uint32) + ord("A")).view(f"U{codes.shape[1]}")[:, 0]


def from_letters(text: str) -> tuple[int, ...]:
    first_use = {letter: i for i, letter in enumerate(dict.fromkeys(text))}
    return tuple(first_use[letter] for letter in text)


def boundaries_of(codes: np.ndarray) -> np.ndarray:
    return codes[..., 1:] != codes[..., :-1]


def even_grouping(n_areas: int, n_groups: int) -> np.ndarray:
    return np.arange(n_areas) * n_groups // n_areas


@dataclass(frozen=True)
class AllGroupings:
    """Every grouping into 2 to ``max_groups``, found from its number by counting completions."""

    blocks: tuple[int, ...]  # the areas of a block are never parted
    max_groups: int
    contiguous: bool

    @cached_property
    def _ways(self) -> np.ndarray:
        """[groups, block, used]: the ways to go on from a block with that many groups in use."""
        n_blocks, most = self.blocks[-1] + 1, self.max_groups
        ways = np.zeros((most + 1, n_blocks + 1, most + 2), dtype=object)
        ways[range(2, most + 1), n_blocks, range(2, most + 1)] = 1
        reusable = 1 if self.contiguous else np.arange(most + 1).astype(object)
        for block in range(n_blocks - 1, 0, -1):
            ways[:, block, :-1] = reusable * ways[:, block + 1, :-1] + ways[:, block + 1, 1:]
        return ways

    @property
    def size(self) -> int:
        return int(self._ways[:, 1, 1].sum())

    def mass(self, odds: float) -> float:
        used = np.arange(self.max_groups + 1)
        mass, others = (used == 1) * 1.0, (used - 1) * (not self.contiguous)
        for _ in range(self.blocks[-1]):  # stay in the group, join another, or start a new one
            mass = mass + (others * mass + np.append(0, mass[:-1])) * odds
        return float(mass[2:].sum())

    @cached_property
    def _counts(self) -> tuple[np.ndarray, np.ndarray]:
        ways = np.minimum(self._ways, 2**55).astype(np.int64)
        return ways, np.concatenate([[0], np.cumsum(ways[:, 1, 1])])

    def _of_blocks(self, numbers: np.ndarray) -> np.ndarray:
        ways, first = self._counts
        groups = np.searchsorted(first, numbers, side="right") - 1
        rest, used = numbers - first[groups], np.ones(len(numbers), dtype=np.int64)
        codes = np.zeros((len(numbers), self.blocks[-1] + 1), dtype=np.int64)
        for block in range(1, codes.shape[1]):
            each, reusable = ways[groups, block + 1, used], 1 if self.contiguous else used
            choice = np.where(rest < each * reusable, rest // np.maximum(each, 1), reusable)
            rest = rest - choice * each
            codes[:, block] = choice + used - reusable
            used = used + (choice == reusable)
        return codes

    def _numbers(self, codes: np.ndarray) -> np.ndarray:
        ways, first = self._counts
        used = np.maximum.accumulate(codes, axis=1) + 1
        groups, before = used[:, -1:], used[:, :-1]
        choice = codes[:, 1:] - (before - 1 if self.contiguous else 0)
        skipped = choice * ways[groups, np.arange(2, codes.shape[1] + 1), before]
        return first[groups[:, 0]] + skipped.sum(axis=1)

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._of_blocks(numbers)[:, self.blocks])

    def coarser(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes = self._of_blocks(numbers)
        last = codes.max(axis=1)
        positions, parents = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        for kept, merged in combinations(range(last.max(initial=0) + 1), 2):
            if not self.contiguous or merged == kept + 1:
                rows = np.flatnonzero(last >= max(merged, 2))
                pooled = np.where(codes[rows] == merged, kept, codes[rows] - (codes[rows] > merged))
                positions.append(rows)
                parents.append(self._numbers(pooled))
        return np.concatenate(positions), np.concatenate(parents)

    def within(self, boundaries: np.ndarray) -> "AllGroupings":
        return AllGroupings((0, *np.cumsum(boundaries).tolist()), self.max_groups, self.contiguous)


@dataclass(frozen=True)
class ListedGroupings:
    listed: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return len(self.listed)

    def mass(self, odds: float) -> float:
        return float(sum(odds ** boundaries_of(np.array(row)).sum() for row in self.listed))

    @cached_property
    def _codes(self) -> np.ndarray:
        return np.array(self.listed, dtype=np.int64)

    def codes(self, numbers: np.ndarray) -> np.ndarray:
        return self._codes[numbers]

    def coarser(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pools = np.zeros((len(numbers), self.size), dtype=bool)
        for row, own in enumerate(self._codes[numbers]):
            leader = np.unique(own, return_index=True)[1][own]
            pools[row] = (self._codes == self._codes[:, leader]).all(axis=1)
        pools[np.arange(len(numbers)), numbers] = False
        positions, parents = np.nonzero(pools)
        return positions, parents

    def within(self, boundaries: np.ndarray) -> "ListedGroupings":
        allowed = ~(boundaries_of(self._codes) & ~boundaries).any(axis=1)
        return ListedGroupings(
            tuple(row for row, kept in zip(self.listed, allowed, strict=True) if kept)
        )
