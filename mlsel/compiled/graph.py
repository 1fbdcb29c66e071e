"""The record of a computation: a node for each number, with what it is made from.

A node is a function of a weighted sum of earlier nodes. Equal nodes are recorded once, so model
code may work out the same thing twice, or for classes that do not differ, at no cost.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

ONE = 0  # the node that holds 1; the inputs follow it
_ODD = tuple(map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)))
_HALF = np.uint64(32)


class Function(IntEnum):
    SUM = 0
    EXP = 1
    LOGISTIC = 2
    SQRT = 3
    RECIPROCAL = 4
    CLIP = 5
    LOG = 6
    LOG1P = 7
    GUESS = 8  # an unknown, which starts at its sum; its equation follows it
    PRODUCT = 9  # this and the next two have a second operand
    RISING = 10
    ROOT = 11  # the second operand, a guess, once the sum is 0


class Nodes(NamedTuple):
    step: np.ndarray  # the operation on arrays that made each; 0 for 1 and the inputs
    second: np.ndarray  # operand
    constant: np.ndarray  # of the function
    sums: Any  # sparse (nodes, nodes)


def _scrambled(whole: np.ndarray, real: np.ndarray) -> np.ndarray:
    """A 64-bit hash. Among ten million nodes, two share one by chance once in 400,000 records."""
    bits = real.view(np.uint64)
    mixed = whole.astype(np.uint64) * _ODD[0] ^ (bits ^ bits >> _HALF) * _ODD[1]
    mixed = (mixed ^ mixed >> _HALF) * _ODD[2]
    return np.asarray(mixed ^ mixed >> _HALF)


class Graph:
    def __init__(self, inputs: int) -> None:
        self.inputs, self.size = inputs, 1 + inputs
        self.functions, self.bounds = [Function.GUESS], [(0.0, 0.0)]  # of each step
        none = np.zeros(self.size, dtype=np.int32)
        self._counts, self._arrays = [self.size], [(none, none[:0], np.zeros(0), none, none * 1.0)]
        self._known: dict[tuple, dict[int, int]] = {}

    def add(
        self,
        function: Function,
        sizes: np.ndarray,
        operand: np.ndarray,
        weight: np.ndarray,
        second: np.ndarray | None = None,
        constant: np.ndarray | None = None,
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> np.ndarray:
        """The nodes that hold these sums, each of at least one term."""
        count, hashes = len(sizes), _scrambled(operand, weight)
        nodes = range(self.size, self.size + count)
        if len(operand) > count:
            hashes = np.add.reduceat(hashes, sizes.cumsum() - sizes)
        constant = np.zeros(count) if constant is None else constant
        if second is not None:
            hashes = hashes * _ODD[1] + _scrambled(second, constant)
        second = np.zeros(count, dtype=np.int32) if second is None else second
        self._arrays.append((sizes.astype(np.int32), operand, weight, second, constant))
        self._counts.append(count)
        self.functions.append(function)
        self.bounds.append(bounds)
        self.size += count
        if function == Function.GUESS:  # two equations may have the same first guess
            return np.array(nodes, dtype=np.int32)
        known = self._known.setdefault((function, bounds), {})
        return np.fromiter(map(known.setdefault, hashes.tolist(), nodes), np.int32, count)

    def nodes(self) -> Nodes:
        from scipy.sparse import csr_array

        sizes, operand, weight, second, constant = map(
            np.concatenate, zip(*self._arrays, strict=True)
        )
        self._arrays = [(sizes, operand, weight, second, constant)]
        starts = np.append(0, sizes.cumsum()).astype(np.int32)
        step = np.arange(len(self._counts), dtype=np.int32).repeat(self._counts)
        return Nodes(step, second, constant, csr_array((weight, operand, starts), (self.size,) * 2))
