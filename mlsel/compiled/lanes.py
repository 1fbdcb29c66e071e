"""``Lanes``: eight doubles that behave as one number inside compiled code.

A kernel written in ordinary arithmetic on ``Lanes`` evaluates eight models at once. The type is
an LLVM vector, so every operation is a vector instruction on any processor: one with AVX-512,
two with AVX2, four with SSE2 or NEON. Only ``across``, ``any_of`` and ``greatest`` mix lanes,
so a model's result does not depend on its neighbours.

Lanes that are read from an array of single precision stay so, and take half the instructions,
until they meet lanes of doubles. So one kernel serves for both.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

WIDTH = 8
Lanes: TypeAlias = Any  # exists only inside compiled code

_FLAGS = ("contract",)  # fused multiply-add, and no other liberty with IEEE arithmetic


class _LanesType(types.Type):
    def __init__(self, number: Any, element: Any) -> None:
        self.number, self.vector = number, ir.VectorType(element, WIDTH)
        super().__init__(name=f"Lanes({number})")

    def unify(self, context: Any, other: Any) -> Any:
        return LANES if isinstance(other, _LanesType) else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.unsafe if isinstance(other, _LanesType) else None


LANES = _LanesType(types.float64, ir.DoubleType())
LANES_OF = {types.float64: LANES, types.float32: _LanesType(types.float32, ir.FloatType())}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, front_type.vector)


@lower_cast(_LanesType, _LanesType)
def _converted(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return (builder.fpext if wanted == LANES else builder.fptrunc)(value, wanted.vector)


def aligned_zeros(*shape: int, dtype: Any = float) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = prod(shape)
    spare = np.zeros(size + 2 * WIDTH, dtype)
    start = (-spare.ctypes.data % (8 * WIDTH)) // spare.itemsize
    return spare[start : start + size].reshape(shape)


def lanes(*shape: int, dtype: Any = float) -> np.ndarray:
    return aligned_zeros(*shape, WIDTH, dtype=dtype)


def into_lanes(values: np.ndarray) -> np.ndarray:
    """(passes, ..., WIDTH) from (n, ...). Spare lanes repeat the last."""
    passes = -(-len(values) // WIDTH)
    if spare := passes * WIDTH - len(values):
        values = np.concatenate([values, np.repeat(values[-1:], spare, axis=0)])
    packed = lanes(passes, *values.shape[1:])
    packed[:] = np.moveaxis(values.reshape(passes, WIDTH, *values.shape[1:]), 1, -1)
    return packed


def out_of_lanes(packed: np.ndarray, count: int) -> np.ndarray:
    """(count, n) from (n, passes, WIDTH), with no copy. So it is in Fortran's order."""
    return packed.reshape(len(packed), packed.shape[1] * WIDTH)[:, :count].T


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))


def _widest(*kinds: Any) -> Any:
    among = [kind for kind in kinds if isinstance(kind, _LanesType)]
    return among[0] if among and LANES not in among else LANES


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments as vectors of one precision, with each plain number copied to every lane."""
    vectors, wanted = [], _widest(*signature.args)
    for kind, value in zip(signature.args, values, strict=True):
        if isinstance(kind, _LanesType):
            vectors.append(context.cast(builder, value, kind, wanted))
        else:
            number = context.cast(builder, value, kind, wanted.number)
            first = builder.insert_element(wanted.vector(ir.Undefined), number, ir.IntType(32)(0))
            vectors.append(_shuffle(builder, first, [0] * WIDTH))
    return vectors


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def _(context: Any) -> Callable[..., Any]:
        def result_type(left: Any, right: Any) -> Any:
            numeric = all(isinstance(kind, (_LanesType, types.Number)) for kind in (left, right))
            plain = all(isinstance(kind, types.Number) for kind in (left, right))
            return _widest(left, right) if numeric and not plain else None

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


def _is_double(x: Any) -> bool:
    return bool(x.type == LANES.vector)


def _call(builder: Any, name: str, *operands: Any) -> Any:
    vector, bits = operands[0].type, 64 if _is_double(operands[0]) else 32
    kind = ir.FunctionType(vector, [vector] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f{bits}")
    return builder.call(function, operands)


def _each(x: Any, value: float) -> Any:
    """A constant of the same type as x."""
    return x.type([value] * WIDTH)


def _bits_of(builder: Any, x: Any) -> Any:
    return builder.bitcast(x, ir.VectorType(ir.IntType(64 if _is_double(x) else 32), WIDTH))


def _multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _call(builder, "fmuladd", left, right, addend)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, whose chain of dependent operations is a third as long as Horner's."""
    terms = [_each(x, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one_out = terms[-1:] if len(terms) % 2 else []
        terms = [_multiply_add(builder, high, x, low) for low, high in pairs] + odd_one_out
        x = builder.fmul(x, x)
    return terms[0]


class _Format(NamedTuple):
    digits: int  # of the mantissa
    bias: int  # of the exponent
    ln2: tuple[float, float]  # in two parts, of which the first has few digits
    exp_terms: int
    log_terms: int


def _format_of(x: Any) -> _Format:
    if _is_double(x):
        return _Format(52, 1023, (6.93147180369123816490e-01, 1.90821492927058770002e-10), 13, 10)
    return _Format(23, 127, (0.693359375, -2.12194440e-4), 8, 4)


def _exp(builder: Any, x: Any) -> Any:
    form = _format_of(x)
    for order, limit in () if _is_double(x) else (("<", -80.0), (">", 80.0)):
        x = builder.select(builder.fcmp_ordered(order, x, _each(x, limit)), _each(x, limit), x)
    rounder = _each(x, 1.5 * 2.0**form.digits)  # adding it leaves the nearest integer in low bits
    shifted, rest = _multiply_add(builder, x, _each(x, 1 / np.log(2)), rounder), x
    for part in form.ln2:
        rest = _multiply_add(builder, builder.fsub(shifted, rounder), _each(x, -part), rest)
    taylor = [1.0, *(1 / np.cumprod(np.arange(1.0, form.exp_terms))).tolist()]
    mantissa = _bits_of(builder, _polynomial(builder, rest, taylor))
    exponent = builder.shl(_bits_of(builder, shifted), _each(mantissa, form.digits))
    scaled = builder.bitcast(builder.add(mantissa, exponent), x.type)
    return builder.select(builder.fcmp_unordered("uno", x, x), x, scaled)


def _log(builder: Any, x: Any) -> Any:
    # x = 2^power * mantissa with the mantissa in [sqrt(1/2), sqrt(2)); then the series of atanh.
    form, one, bits = _format_of(x), _each(x, 1), _bits_of(builder, x)
    root_half, large = _bits_of(builder, _each(x, np.sqrt(0.5))), 2.0**form.digits
    bits = builder.add(bits, builder.sub(_bits_of(builder, one), root_half))
    biased = builder.lshr(bits, _each(bits, form.digits))
    biased = builder.bitcast(builder.or_(biased, _bits_of(builder, _each(x, large))), x.type)
    power = builder.fsub(biased, _each(x, large + form.bias))
    fraction = builder.add(builder.and_(bits, _each(bits, 2**form.digits - 1)), root_half)
    mantissa = builder.bitcast(fraction, x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    terms = [2 / k for k in range(1, 2 * form.log_terms, 2)]
    series = builder.fmul(ratio, _polynomial(builder, builder.fmul(ratio, ratio), terms))
    result = _multiply_add(builder, power, _each(x, float(np.log(2))), series)
    return builder.select(builder.fcmp_unordered("uno", x, x), x, result)


@intrinsic
def exp(_: Any, x: Any) -> Any:
    """For x within ±700, to a relative error below 1e-15. Single precision stops at ±80."""
    return _widest(x)(x), _emitting(_exp)


@intrinsic
def log(_: Any, x: Any) -> Any:
    """For positive, normal, finite x, to a relative error below 1e-15."""
    return _widest(x)(x), _emitting(_log)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return _widest(x)(x), _emitting(lambda builder, x: _call(builder, "sqrt", x))


@intrinsic
def absolute(_: Any, x: Any) -> Any:
    return _widest(x)(x), _emitting(lambda builder, x: _call(builder, "fabs", x))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """The number, in every lane."""
    return LANES(number), _emitting(lambda builder, vector: vector)


@intrinsic
def like(_: Any, x: Any, number: Any) -> Any:
    """A number, or lanes, in the precision of x."""
    given = x if isinstance(number, _LanesType) else number
    return x(x, given), _emitting(lambda builder, x, vector: vector)


@intrinsic
def in_double(_: Any, x: Any) -> Any:
    return LANES(LANES), _emitting(lambda builder, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """``then if left < right else otherwise``, lane by lane."""

    def build(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _widest(left, right, then, otherwise)(left, right, then, otherwise), _emitting(build)


@intrinsic
def any_of(_: Any, x: Any) -> Any:
    """Whether any lane is not zero."""

    def build(builder: Any, x: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_unordered("!=", x, _each(x, 0)), ir.IntType(WIDTH))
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
