"""The record of a computation: a node for each number, with what it is made from.

A node is a function of a weighted sum of earlier nodes. Equal nodes are recorded once, so model
code may work out the same thing twice, or for classes that do not differ, at no cost.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

ONE = 0  # the node that holds 1; the inputs follow it
_ODD = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64)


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


class Step(NamedTuple):
    """The n nodes that one operation on arrays made."""

    function: Function
    first: int  # node
    sizes: np.ndarray  # (n,) how many terms each sum has
    operand: np.ndarray  # (terms,)
    weight: np.ndarray  # (terms,)
    second: np.ndarray  # (n,)
    constant: np.ndarray  # (n,) of the function
    bounds: tuple[float, float]


def _scrambled(whole: np.ndarray, real: np.ndarray) -> np.ndarray:
    """A 64-bit hash. Among ten million nodes, two share one by chance once in 400,000 records."""
    bits = real.view(np.uint64)
    mixed = (whole.astype(np.uint64) + 1) * _ODD[0] ^ (bits ^ bits >> 32) * _ODD[1]
    mixed = (mixed ^ mixed >> 29) * _ODD[2]
    return np.asarray(mixed ^ mixed >> 32)


class Graph:
    def __init__(self, inputs: int) -> None:
        self.inputs, self.size = inputs, 1 + inputs
        self.steps: list[Step] = []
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
        constant = np.broadcast_to(0.0, count) if constant is None else constant
        if second is not None:
            hashes = hashes * _ODD[1] + _scrambled(second, constant)
        second = np.broadcast_to(ONE, count) if second is None else second
        self.steps.append(
            Step(function, self.size, sizes, operand, weight, second, constant, bounds)
        )
        self.size += count
        # Two equations may have the same first guess.
        known = {} if function == Function.GUESS else self._known.setdefault((function, bounds), {})
        keys = nodes if function == Function.GUESS else hashes.tolist()
        return np.fromiter(map(known.setdefault, keys, nodes), np.int32, count)
