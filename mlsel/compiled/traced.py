"""Arrays that hold no numbers, but record what NumPy is asked to do with them.

Each element is a weight times a node of a graph, and a known number is a weight times ``ONE``. So
indexing and scaling record nothing, and neither does arithmetic on known numbers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from .graph import ONE, Function, Graph


class UnrecordableError(TypeError):
    """Model code did something that a tape cannot replay."""


def _refuse(what: str, remedy: str = "Write it with those in compiled/traced.py.") -> NoReturn:
    raise UnrecordableError(f"{what} cannot be recorded on a tape. {remedy}")


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, graph: Graph, node: np.ndarray, weight: np.ndarray) -> None:
        self.graph, self.node, self.weight = graph, node, weight
        self.shape, self.ndim, self.size = node.shape, node.ndim, node.size

    @classmethod
    def inputs(cls, count: int) -> Any:
        """(count,) the inputs of a new graph."""
        return cls(Graph(count), np.arange(1, 1 + count, dtype=np.int32), np.ones(count))

    def __len__(self) -> int:
        return len(self.node)

    def __getitem__(self, index: Any) -> Any:
        return _array(self.graph, self.node[index], self.weight[index])

    def reshape(self, *shape: Any) -> Any:
        return Traced(self.graph, self.node.reshape(*shape), self.weight.reshape(*shape))

    def sum(self, axis: Any = None, keepdims: bool = False) -> Any:
        axes = normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim)
        order = [i for i in range(self.ndim) if i not in axes]
        shape = [self.shape[i] for i in order]
        node, weight = (part.transpose(*order, *axes).ravel() for part in (self.node, self.weight))
        row = np.arange(count := prod(shape)).repeat(self.size // (count or 1))
        sums = _sums(self.graph, row, node, weight, shape)
        return np.expand_dims(sums, axes) if keepdims else sums

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        if "out" in options:
            _refuse("Changing an array in place", "Write x = x + y, and not x += y.")
        if (ufunc, method) == (np.add, "reduceat"):
            return _segment_sums(*given, **options)
        if method != "__call__" or options or ufunc not in _UFUNCS:
            _refuse(f"np.{ufunc.__name__}" + f".{method}" * (method != "__call__"))
        return _UFUNCS[ufunc](*given)

    def __array_function__(self, function: Any, _: Any, given: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            _refuse(f"np.{function.__name__}")
        return _FUNCTIONS[function](*given, **options)

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        _refuse("Assigning to part of an array", "Use np.where or np.concatenate.")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        _refuse("Reading a fitted value", "Branch only on the data, or use np.maximum or np.clip.")

    __bool__ = __float__ = __array__

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        _refuse(f"An array's .{name}")


def _array(graph: Graph, node: np.ndarray, weight: np.ndarray) -> Any:
    """An ordinary array, if every element is known."""
    return Traced(graph, np.asarray(node), np.asarray(weight)) if node.any() else weight


def graph_of(*arrays: Any) -> Graph | None:
    return next((array.graph for array in arrays if isinstance(array, Traced)), None)


def parts_of(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Its nodes and weights."""
    if isinstance(array, Traced):
        return array.node, array.weight
    weight = np.asarray(array, dtype=float)
    return np.zeros(weight.shape, dtype=np.int32), weight


def _sums(
    graph: Graph, row: np.ndarray, node: np.ndarray, weight: np.ndarray, shape: Sequence[int]
) -> Any:
    """Of terms in order of their rows. A sum of one term, or of known ones, needs no node."""
    count, unknown = prod(shape), node != ONE
    nodes, weights = np.zeros(count, dtype=np.int32), np.bincount(row, weight * ~unknown, count)
    needed = np.bincount(row, unknown, count) + (weights != 0) > 1
    weights = weights.astype(float)
    nodes[row[unknown]], weights[row[unknown]] = node[unknown], weight[unknown]
    if needed.any():
        terms = needed[row] & (weight != 0)
        sizes = np.bincount(row[terms], minlength=count)[needed]
        nodes[needed], weights[needed] = (
            graph.add(Function.SUM, sizes, node[terms], weight[terms]),
            1,
        )
    return _array(graph, nodes.reshape(shape), weights.reshape(shape))


def _add(x: Any, y: Any) -> Any:
    shape = np.broadcast_shapes(np.shape(x), np.shape(y))
    node, weight = np.empty((*shape, 2), dtype=np.int32), np.empty((*shape, 2))
    (node[..., 0], weight[..., 0]), (node[..., 1], weight[..., 1]) = parts_of(x), parts_of(y)
    graph = graph_of(x, y)
    assert graph
    return _sums(graph, np.arange(node.size) // 2, node.ravel(), weight.ravel(), shape)


def _multiply(x: Any, y: Any) -> Any:
    (left, scale), (right, other), graph = parts_of(x), parts_of(y), graph_of(x, y)
    assert graph
    weight = np.asarray(scale * other)
    node = np.asarray(np.maximum(left, right) * (weight != 0))
    second = np.minimum(left, right) * (weight != 0)
    if count := np.count_nonzero(both := second != ONE):
        ones = np.ones(count, dtype=np.int32), node[both], np.ones(count)
        node[both] = graph.add(Function.PRODUCT, *ones, second=second[both])
    return _array(graph, node, weight)


def applied(function: Function, plain: Callable[..., Any], x: Any, **options: Any) -> Any:
    """A function of one array; ``plain`` gives it for known numbers."""
    if not isinstance(x, Traced):
        return plain(x)
    node, weight, unknown = x.node.copy(), np.ones(x.shape), x.node != ONE
    weight[~unknown], sizes = plain(x.weight[~unknown]), np.ones(unknown.sum(), dtype=np.int32)
    node[unknown] = x.graph.add(function, sizes, x.node[unknown], x.weight[unknown], **options)
    return Traced(x.graph, node, weight)


def nodes_of(graph: Graph, array: Any) -> np.ndarray:
    """Flat, with each element's weight taken into a node of its own."""
    node, weight = (part.flatten() for part in parts_of(array))
    if count := np.count_nonzero(scaled := weight != 1):
        sizes = np.ones(count, dtype=np.int32)
        node[scaled] = graph.add(Function.SUM, sizes, node[scaled], weight[scaled])
    return node


def _clip(x: Any, low: float, high: float) -> Any:
    return applied(Function.CLIP, lambda known: known.clip(low, high), x, bounds=(low, high))


def _maximum(x: Any, y: Any) -> Any:
    return _clip(x, y, np.inf) if isinstance(y, float | int) else x + np.maximum(y - x, 0.0)


def _power(x: Any, power: Any) -> Any:
    if isinstance(power, float | int) and power in (1, 2):
        return x if power == 1 else x * x
    return np.exp(power * np.log(x))


def _gathered(x: Traced, taken: np.ndarray, into: np.ndarray, share: Any, width: int) -> Any:
    """(..., width) sums along the last axis, of the elements ``taken`` times their shares."""
    row = np.arange(prod(x.shape[:-1]))[:, None] * width + into
    terms = x.node[..., taken].ravel(), (x.weight[..., taken] * share).ravel()
    return _sums(x.graph, row.ravel(), *terms, (*x.shape[:-1], width))


def _matmul(x: Any, matrix: Any) -> Any:
    if isinstance(x, np.ndarray) and x.ndim == 2 <= matrix.ndim:
        return np.moveaxis(np.moveaxis(matrix, -2, -1) @ x.T, -1, -2)
    if isinstance(matrix, Traced) or matrix.ndim > 2:
        _refuse("A product by anything but a known matrix", "Multiply, and then sum.")
    if matrix.ndim == 1:
        return (x * matrix).sum(axis=-1)
    into, taken = np.nonzero(matrix.T)
    return _gathered(x, taken, into, matrix[taken, into], matrix.shape[1])


def _segment_sums(x: Traced, starts: np.ndarray, axis: int = 0) -> Any:
    if axis != -1 or starts[0] or (sizes := np.diff(starts, append=x.shape[-1])).min() < 1:
        _refuse("np.add.reduceat, but along the last axis with rising starts from 0,")
    return _gathered(
        x, np.arange(x.shape[-1]), np.arange(len(starts)).repeat(sizes), 1, len(starts)
    )


def _accumulated(ufunc: np.ufunc, x: Any, axis: int) -> Any:
    first, *rest = np.moveaxis(x, axis, 0)
    return np.stack([first, *(first := ufunc(first, later) for later in rest)], axis)


def _rearranged(function: Callable[..., Any], x: Traced, *given: Any, **options: Any) -> Any:
    return _array(x.graph, *(function(part, *given, **options) for part in parts_of(x)))


def _joined(
    function: Callable[..., Any], arrays: Sequence[Any], *given: Any, **options: Any
) -> Any:
    graph, parts = graph_of(*arrays), zip(*map(parts_of, arrays), strict=True)
    assert graph
    return _array(graph, *(function(part, *given, **options) for part in parts))


def _where(condition: Any, x: Any, y: Any) -> Any:
    known = np.asarray(condition)
    return _joined(lambda pair: np.where(known, *pair), (x, y))


_UFUNCS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda x, y: x + y * -1.0,
    np.negative: lambda x: x * -1.0,
    np.multiply: _multiply,
    np.divide: lambda x, y: x * applied(Function.RECIPROCAL, lambda known: 1 / known, y),
    np.power: _power,
    np.matmul: _matmul,
    np.maximum: _maximum,
    np.absolute: lambda x: np.maximum(x, 0.0) + np.maximum(-x, 0.0),
    np.exp: partial(applied, Function.EXP, np.exp),
    np.sqrt: partial(applied, Function.SQRT, np.sqrt),
    np.log: partial(applied, Function.LOG, np.log),
    np.log1p: partial(applied, Function.LOG1P, np.log1p),
}
_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.sum: Traced.sum,
    np.clip: _clip,
    np.where: _where,
    np.cumsum: partial(_accumulated, np.add),
    np.cumprod: partial(_accumulated, np.multiply),
    np.stack: partial(_joined, np.stack),
    np.concatenate: partial(_joined, np.concatenate),
    np.broadcast_to: partial(_rearranged, np.broadcast_to),
    np.expand_dims: partial(_rearranged, np.expand_dims),
    np.moveaxis: partial(_rearranged, np.moveaxis),
}
