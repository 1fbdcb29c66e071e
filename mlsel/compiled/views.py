"""Light views of arrays, and of named tuples of arrays, for use inside compiled code.

numba passes a tuple field by field, and allows for a negative index at every access. In loops
over 20 age classes that costs more than the arithmetic. A view of a tuple is one pointer, and a
view of an array is a pointer and a shape. It has ``shape``, ``len`` and whole-number indexing,
with no negative indices, slices or bounds checks.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global, signature
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from .lanes import LANES, LANES_OF, WIDTH


class _ArrayView(types.Type):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(name=f"View({dtype}, {ndim})")

    def indexed(self, index: Any) -> Any:
        """The type of ``view[index]``, or None if it may not be indexed so."""
        parts = list(index) if isinstance(index, types.BaseTuple) else [index]
        if len(parts) > self.ndim or not all(isinstance(part, types.Integer) for part in parts):
            return None
        rest = self.ndim - len(parts)
        return _ArrayView(self.dtype, rest) if rest else self.dtype


class TupleView(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(name=f"View({target.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.target


@register_model(_ArrayView)
class _ArrayViewModel(models.StructModel):
    def __init__(self, manager: Any, kind: _ArrayView) -> None:
        shape = types.UniTuple(types.intp, kind.ndim)
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), ("shape", shape)])


@register_model(TupleView)
class _TupleViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: TupleView) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _view_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("Kernels take C-ordered arrays.")
        return _ArrayView(kind.dtype, kind.ndim)
    return TupleView(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _pack(context: Any, builder: Any, kind: _ArrayView, data: Any, shape: list[Any]) -> Any:
    packed = context.get_constant_undef(kind)
    packed = builder.insert_value(packed, builder.bitcast(data, packed.type.elements[0]), 0)
    return builder.insert_value(packed, cgutils.pack_array(builder, shape), 1)


def _unpack(builder: Any, packed: Any) -> tuple[Any, list[Any]]:
    shape = cgutils.unpack_tuple(builder, builder.extract_value(packed, 1))
    return builder.extract_value(packed, 0), shape


def _view_at(context: Any, builder: Any, kind: Any, pointer: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return pointer
    if not isinstance(kind, types.Array):
        return builder.load(pointer)
    array = context.make_array(kind)(context, builder, ref=pointer)
    shape = cgutils.unpack_tuple(builder, array.shape)
    return _pack(context, builder, _view_type(kind), array.data, shape)


@intrinsic
def view(_: Any, value: Any) -> Any:
    """A view of an array or a named tuple, valid until the calling function returns."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _view_at(context, builder, value, cgutils.alloca_once_value(builder, values[0]))

    return _view_type(value)(value), emit


@intrinsic
def as_lanes(_: Any, array: Any) -> Any:
    """See a view of numbers of shape (..., WIDTH) as ``Lanes`` of shape (...)."""
    result = _ArrayView(LANES_OF[array.dtype], array.ndim - 1)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, shape = _unpack(builder, values[0])
        return _pack(context, builder, result, data, shape[:-1])

    return result(array), emit


@intrinsic
def in_blocks(_: Any, array: Any) -> Any:
    """See a view of doubles of shape (..., n * WIDTH) as ``Lanes`` of shape (..., n)."""
    result = _ArrayView(LANES, array.ndim)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, (*shape, last) = _unpack(builder, values[0])
        return _pack(context, builder, result, data, [*shape, builder.udiv(last, last.type(WIDTH))])

    return result(array), emit


@infer_getattr
class _TupleFields(AttributeTemplate):
    key = TupleView

    def generic_resolve(self, kind: TupleView, name: str) -> Any:
        fields = kind.target.fields
        return _view_type(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(TupleView)
def _read_field(context: Any, builder: Any, kind: TupleView, pointer: Any, name: str) -> Any:
    position = kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, position)
    return _view_at(context, builder, kind.target[position], field)


@infer_getattr
class _Shape(AttributeTemplate):
    key = _ArrayView

    def resolve_shape(self, kind: _ArrayView) -> Any:
        return types.UniTuple(types.intp, kind.ndim)


@lower_getattr_generic(_ArrayView)
def _read_shape(context: Any, builder: Any, kind: _ArrayView, packed: Any, name: str) -> Any:
    return builder.extract_value(packed, 1)


@type_callable(len)
def _length_type(context: Any) -> Callable[..., Any]:
    return lambda value: types.intp if isinstance(value, _ArrayView) else None


@lower_builtin(len, _ArrayView)
def _length(context: Any, builder: Any, _: Any, values: Any) -> Any:
    return _unpack(builder, values[0])[1][0]


@infer_global(operator.getitem)
class _GetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        kind, index = arguments
        if isinstance(kind, _ArrayView) and (result := kind.indexed(index)) is not None:
            return signature(result, kind, index)
        return None


@infer_global(operator.setitem)
class _SetItem(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        kind, index, _ = arguments
        if isinstance(kind, _ArrayView) and kind.indexed(index) == kind.dtype:
            return signature(types.none, kind, index, kind.dtype)
        return None


def _locate(context: Any, builder: Any, call: Any, values: Any) -> tuple[Any, list[Any]]:
    """The address that an index points to, and the shape of what lies there."""
    # Loops over views are short and already vectors: unrolling them only adds branches.
    builder.function.attributes.add("optsize")
    data, shape = _unpack(builder, values[0])
    kinds, index = [call.args[1]], [values[1]]
    if isinstance(call.args[1], types.BaseTuple):
        kinds, index = list(call.args[1]), cgutils.unpack_tuple(builder, values[1])
    offset = context.get_constant(types.intp, 0)
    for axis, length in enumerate(shape):
        offset = builder.mul(offset, length, flags=["nsw"])
        if axis < len(index):
            position = context.cast(builder, index[axis], kinds[axis], types.intp)
            offset = builder.add(offset, position, flags=["nsw"])
    return builder.gep(data, [offset], inbounds=True), shape[len(index) :]


@lower_builtin(operator.getitem, _ArrayView, types.Any)
def _get_item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address, rest = _locate(context, builder, call, values)
    if rest:
        return _pack(context, builder, call.return_type, address, rest)
    return context.unpack_value(builder, call.return_type, address, align=1)


@lower_builtin(operator.setitem, _ArrayView, types.Any, types.Any)
def _set_item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    address = _locate(context, builder, call, values)[0]
    context.pack_value(builder, call.args[2], values[2], address, align=1)
    return context.get_dummy_value()
