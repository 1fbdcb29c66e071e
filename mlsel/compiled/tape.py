"""A graph, pruned and laid out for replay."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .graph import ONE, Function, Graph, Nodes
from .jit import EntryPoint
from .traced import nodes_of


class Tape(NamedTuple):
    """A block holds nodes of one function, with as many terms, so its loops have fixed lengths.

    A node has its linear terms, then its products, and then any second operand with its constant.
    """

    blocks: np.ndarray  # (blocks, 8) laid out as ``Block``
    bounds: np.ndarray  # (blocks, 2)
    left: np.ndarray  # (terms,)
    right: np.ndarray  # (terms,) of a product
    weight: np.ndarray  # (terms,)
    outputs: np.ndarray
    inputs: int
    size: int  # slots: one for 1, the inputs', and then the nodes'
    notes: int  # numbers that the forward pass keeps beside the nodes' values
    tallied_last: bool  # whether each ``log_rising`` is only added to the output

    @property
    def first_uses(self) -> np.ndarray:
        """(inputs,) the first block that reads each, or the guesses of an equation that does."""
        blocks, first = Block(*self.blocks.T), np.full(1 + self.inputs, len(self.blocks))
        starts = np.arange(len(self.blocks))
        for root in np.flatnonzero(blocks.function == Function.ROOT):
            starts[blocks.guesses[root] : root + 1] = blocks.guesses[root]
        for operands in (self.left, self.right):
            terms = np.flatnonzero(operands <= self.inputs)
            np.minimum.at(
                first, operands[terms], starts[blocks.term.searchsorted(terms, "right") - 1]
            )
        return first[1:]

    def fed_from(self, source: np.ndarray, inputs: int) -> "Tape":
        """With each of its inputs taken from one of some others, or held at 0 where that is -1."""
        shift, blocks = inputs - self.inputs, self.blocks.copy()
        slot = np.r_[ONE, 1 + source, 1 + inputs : self.size + shift].astype(self.left.dtype)
        held = np.isin([self.left, self.right], 1 + np.flatnonzero(source < 0)).any(axis=0)
        blocks[:, 1:3] += shift
        return self._replace(
            blocks=blocks,
            left=slot[self.left],
            right=slot[self.right],
            weight=self.weight * ~held,
            outputs=slot[self.outputs],
            inputs=inputs,
            size=self.size + shift,
        )


class Block(NamedTuple):
    function: Any
    first: Any  # slot
    stop: Any
    linear: Any  # how many such terms each node has
    products: Any
    term: Any  # its first
    note: Any  # its first
    guesses: Any  # for roots, the last block of their guesses


NOTES = {Function.RISING: 2, Function.ROOT: 5}  # for each node


@EntryPoint
def _mark_operands(
    needed: np.ndarray, starts: np.ndarray, operands: np.ndarray, second: np.ndarray
) -> None:
    for node in range(len(needed) - 1, 0, -1):
        if needed[node]:
            needed[second[node]] = True
            for k in range(starts[node], starts[node + 1]):
                needed[operands[k]] = True


def _needed(nodes: Nodes, outputs: np.ndarray, inputs: int) -> tuple[Nodes, np.ndarray]:
    """Only 1, the inputs and what the outputs depend on, renumbered; and the outputs' numbers."""
    from scipy.sparse import csr_array

    count, sums = len(nodes.step), nodes.sums
    needed = np.arange(count) <= inputs
    needed[outputs] = True
    operands = sums.indptr, sums.indices, nodes.second
    _mark_operands(needed, *(own.astype(np.int32, copy=False) for own in operands))
    kept = np.flatnonzero(needed)
    number, sums = np.zeros(count, dtype=np.int32), sums[kept]
    number[kept] = np.arange(len(kept))
    sums = csr_array((sums.data, number[sums.indices], sums.indptr), (len(kept), len(kept)))
    return Nodes(nodes.step[kept], number[nodes.second[kept]], nodes.constant[kept], sums), number[
        outputs
    ]


def _inlined(sums: Any, inline: np.ndarray) -> Any:
    """With each term on an ``inline`` node replaced by that node's own terms."""
    from scipy.sparse import csr_array

    while inline[sums.indices].any():
        # Row by row: an inline node's own terms, or else the node itself.
        lengths = np.diff(sums.indptr)
        taken, sizes = inline.repeat(lengths), np.where(inline, lengths, 1)
        own, operands = inline.repeat(sizes), np.arange(len(inline), dtype=np.int32).repeat(sizes)
        weights = np.ones(len(own))
        operands[own], weights[own] = sums.indices[taken], sums.data[taken]
        starts = np.append(0, sizes.cumsum()).astype(np.int32)
        sums = sums @ csr_array((weights, operands, starts), sums.shape)
    return sums


def tape_of(graph: Graph, outputs: Sequence[Any]) -> Tape:
    """Its outputs are these arrays' elements in turn.

    A sum or a product that only one sum uses becomes part of that, and is never stored.
    """
    results = np.concatenate([nodes_of(graph, array) for array in outputs])
    nodes, results = _needed(graph.nodes(), results, graph.inputs)
    function, sums, count = np.array(graph.functions)[nodes.step], nodes.sums, len(nodes.step)
    is_product, factor = function == Function.PRODUCT, np.append(sums.indices, 0)[sums.indptr[:-1]]
    inline = (np.bincount(sums.indices, minlength=count) == 1) & (
        is_product | (function == Function.SUM)
    )
    whole = is_product | (function == Function.ROOT)  # a step's roots must stay one block
    inline[factor[whole]] = inline[nodes.second] = inline[results] = False

    stored = np.flatnonzero(~inline & (nodes.step > 0))
    sums = _inlined(sums, inline & ~is_product)[stored].tocoo()
    row, left = stored[sums.row], sums.col
    paired = inline[left] | is_product[row]
    right = nodes.second[np.where(is_product[row], row, left)] * paired
    left = np.where(inline[left], factor[left], left)
    uses = np.bincount(np.append(left, right), minlength=count)
    swapped = paired & (uses[left] > uses[right])  # a factor that many share comes second
    left, right = np.where(swapped, right, left), np.where(swapped, left, right)
    products = np.bincount(row, paired, count).astype(np.int64)
    linear = np.bincount(row, minlength=count) - products

    # Equal tallies go together too, for the branch predictor.
    shape = np.stack([nodes.step, linear, products])
    order = stored[np.lexsort((nodes.constant[stored], *shape[::-1, stored]))]
    slot = np.arange(count, dtype=np.int32)
    slot[order] = 1 + graph.inputs + np.arange(len(order))
    tallies = (function[left] == Function.RISING) | (function[right] == Function.RISING)
    tallied_last = not (paired | (row != results[0]) | (function[row] != Function.SUM))[
        tallies
    ].any()
    seconds = stored[function[stored] > Function.PRODUCT]
    row, left, right, weight, turn = (
        np.concatenate(pair)
        for pair in (
            (row, seconds),
            (left, nodes.second[seconds]),
            (right, 0 * seconds),
            (sums.data, nodes.constant[seconds]),
            (paired, np.full(len(seconds), 2)),
        )
    )
    terms = np.argsort(3 * slot[row].astype(np.int64) + turn, kind="stable")

    opens = np.flatnonzero(np.diff(shape[:, order], prepend=-1).any(axis=0))
    leader, sizes = order[opens], np.diff(opens, append=len(order))
    notes = sizes * [NOTES.get(own, 0) for own in function[leader].tolist()]
    blocks = Block(
        function=np.where(is_product[leader], Function.SUM, function[leader]),
        first=slot[leader],
        stop=slot[leader] + sizes,
        linear=linear[leader],
        products=products[leader],
        term=np.searchsorted(slot[row[terms]], slot[leader]),
        note=notes.cumsum() - notes,
        guesses=np.searchsorted(nodes.step[leader], nodes.step[nodes.second[leader]], "right") - 1,
    )
    return Tape(
        np.column_stack(blocks).astype(np.int64),
        np.array(graph.bounds)[nodes.step[leader]].astype(float),
        slot[left[terms]],
        slot[right[terms]],
        weight[terms],
        slot[results],
        graph.inputs,
        1 + graph.inputs + len(order),
        int(notes.sum()),
        tallied_last,
    )
