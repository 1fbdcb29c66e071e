"""``Lanes``: eight doubles that behave as one number inside compiled code.

A kernel written in ordinary arithmetic on ``Lanes`` evaluates eight models at once. The type is
an LLVM vector, so every operation is a vector instruction on any processor: one with AVX-512,
two with AVX2, four with SSE2 or NEON. Only ``across``, ``any_of`` and ``greatest`` mix lanes,
so a model's result does not depend on its neighbours.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes: TypeAlias = Any  # exists only inside compiled code

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ("contract",)  # fused multiply-add, and no other liberty with IEEE arithmetic


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _DOUBLES)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = prod(shape)
    spare = np.zeros(size + WIDTH)
    start = (-spare.ctypes.data % (8 * WIDTH)) // 8
    return spare[start : start + size].reshape(shape)


def lanes(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, WIDTH)


def into_lanes(values: np.ndarray) -> np.ndarray:
    """(passes, ..., WIDTH) from (n, ...). Spare lanes repeat the last."""
    passes = -(-len(values) // WIDTH)
    if spare := passes * WIDTH - len(values):
        values = np.concatenate([values, np.repeat(values[-1:], spare, axis=0)])
    packed = lanes(passes, *values.shape[1:])
    packed[:] = np.moveaxis(values.reshape(passes, WIDTH, *values.shape[1:]), 1, -1)
    return packed


def out_of_lanes(packed: np.ndarray, count: int) -> np.ndarray:
    """(count, ...) from (passes, ..., WIDTH)."""
    return np.moveaxis(packed, -1, 1).reshape(len(packed) * WIDTH, *packed.shape[1:-1])[:count]


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors, with each plain number copied to every lane."""
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = _shuffle(builder, first, [0] * WIDTH)
        vectors.append(value)
    return vectors


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def _(context: Any) -> Callable[..., Any]:
        def result_type(left: Any, right: Any) -> Any:
            numeric = all(isinstance(kind, (_LanesType, types.Number)) for kind in (left, right))
            return LANES if numeric and LANES in (left, right) else None

        return result_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_FLAGS)

    for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *pair)(emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _emitting(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, values: build(
        builder, *_vectors(context, builder, signature, values)
    )


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, operands)


def _real(value: float) -> Any:
    return _DOUBLES([value] * WIDTH)


def _whole(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _call(builder, "fmuladd", left, right, addend)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose chain of dependent operations is a third as long as Horner's."""
    terms = [_real(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one_out = terms[-1:] if len(terms) % 2 else []
        terms = [_multiply_add(builder, high, x, low) for low, high in pairs] + odd_one_out
        x = builder.fmul(x, x)
    return terms[0]


_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in a double's low bits


def _exp(builder: Any, x: Any) -> Any:
    shifted = _multiply_add(builder, x, _real(1 / np.log(2)), _real(_ROUNDER))
    power = builder.fsub(shifted, _real(_ROUNDER))
    rest = _multiply_add(builder, power, _real(-_LN2_HIGH), x)
    rest = _multiply_add(builder, power, _real(-_LN2_LOW), rest)
    taylor = [1.0, *(1 / np.cumprod(np.arange(1.0, 13))).tolist()]
    mantissa = builder.bitcast(_polynomial(builder, rest, taylor), _INTEGERS)
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _whole(52))
    scaled = builder.bitcast(builder.add(mantissa, exponent), _DOUBLES)
    return builder.select(builder.fcmp_unordered("uno", x, x), x, scaled)


def _log(builder: Any, x: Any) -> Any:
    # x = 2^power * mantissa with the mantissa in [sqrt(1/2), sqrt(2)); then the series of atanh.
    root_half = int(np.float64(np.sqrt(0.5)).view(np.int64))
    one = int(np.float64(1).view(np.int64))
    bits = builder.add(builder.bitcast(x, _INTEGERS), _whole(one - root_half))
    biased = builder.or_(builder.lshr(bits, _whole(52)), builder.bitcast(_real(2.0**52), _INTEGERS))
    power = builder.fsub(builder.bitcast(biased, _DOUBLES), _real(2.0**52 + 1023))
    fraction = builder.add(builder.and_(bits, _whole(2**52 - 1)), _whole(root_half))
    mantissa = builder.bitcast(fraction, _DOUBLES)
    ratio = builder.fdiv(builder.fsub(mantissa, _real(1)), builder.fadd(mantissa, _real(1)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / k for k in range(1, 20, 2)])
    result = _multiply_add(builder, power, _real(float(np.log(2))), builder.fmul(ratio, series))
    return builder.select(builder.fcmp_unordered("uno", x, x), x, result)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """For x within ±700, to a relative error below 1e-15."""
    return LANES(x), _emitting(_exp)


@intrinsic
def log(_: Any, x: Any) -> Any:
    """For positive, normal, finite x, to a relative error below 1e-15."""
    return LANES(x), _emitting(_log)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return LANES(x), _emitting(lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return LANES(x), _emitting(lambda builder, x: _call(builder, "fabs", x))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The number, in every lane."""
    return LANES(number), _emitting(lambda builder, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then if left < right else otherwise``, lane by lane."""

    def build(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return LANES(left, right, then, otherwise), _emitting(build)


@intrinsic
def any_of(_: Any, x: Any) -> Any:
    """Whether any lane is not zero."""

    def build(builder: Any, x: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_unordered("!=", x, _real(0)), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", mask, ir.IntType(WIDTH)(0))

    return types.boolean(x), _emitting(build)


@intrinsic
def across(_: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def build(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            x = builder.fadd(x, _shuffle(builder, x, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(x), _emitting(build)


@intrinsic
def greatest(_: Any, x: Any) -> Any:
    """The largest of the lanes."""

    def build(builder: Any, x: Any) -> Any:
        for distance in (4, 2, 1):
            other = _shuffle(builder, x, [lane ^ distance for lane in range(WIDTH)])
            x = builder.select(builder.fcmp_ordered("<", x, other), other, x)
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float64(x), _emitting(build)
