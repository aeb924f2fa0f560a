"""Packs: `LANES` numbers that compiled code treats as one, in a vector register.

LLVM vectorises a plain loop by itself, but at a cost of tens of cycles on each entry, and not at
all if it takes a maximum. Over a few dozen numbers that is most of the time. So write

    values, total = packed(array), broadcast(0.0)
    for i in range(len(values)):
        total += values[i] * values[i]
    return lane_sum(total)

Packs take + − × /, `abs`, `<`, `>` and `==`, lane by lane, and mix with plain numbers. A comparison
gives a mask, for `where` and `every`. All this exists only in compiled code.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from sdefilter._compile.intrinsics import Definition, array_fields, array_view, intrinsic

LANES = 8  # the doubles in a 512-bit register; a narrower processor takes several for a pack

Pack: TypeAlias = Any
"""`LANES` floats. No Python object is one, so there is no class to name."""

_REALS, _INTEGERS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(64), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _PackType(types.Type):
    """A vector of numbers."""


class _MaskType(types.Type):
    """A vector of truth values."""


_PACK, _MASK = _PackType("pack"), _MaskType("mask")
for _kind, _vector in ((_PackType, _REALS), (_MaskType, ir.VectorType(ir.IntType(1), LANES))):
    register_model(_kind)(functools.partial(models.PrimitiveModel, be_type=_vector))

_Emit: TypeAlias = Callable[..., ir.Value]  # takes a builder and vectors


def _lowering(emit: _Emit) -> _Emit:
    """`emit` as Numba calls it, with each plain number among the arguments put in every lane."""

    def lower(context: Any, builder: ir.IRBuilder, call: Any, values: Sequence[ir.Value]) -> Any:
        vectors = []
        for kind, value in zip(call.args, values, strict=True):
            if isinstance(kind, types.Number):
                number = context.cast(builder, value, kind, types.float64)
                first = builder.insert_element(_REALS(None), number, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INDICES(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return lower


def _llvm_function(name: str, builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    name, module = f"llvm.{name}.v{LANES}f64", builder.module
    declared = module.globals.get(name) or ir.Function(
        module, ir.FunctionType(_REALS, [_REALS]), name
    )
    return builder.call(declared, [x])


def _greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _folded(combine: _Emit, builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """All lanes combined into one number, half with half."""
    half = LANES
    while half := half // 2:
        opposite = _INDICES([lane ^ half for lane in range(LANES)])
        x = combine(builder, x, builder.shuffle_vector(x, x, opposite))
    return builder.extract_element(x, ir.IntType(32)(0))


@functools.cache
def _define_operators() -> None:
    def binary(function: Callable[..., object], result: types.Type, emit: _Emit) -> None:
        pairs = (_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)

        def typer(a: object, b: object) -> types.Type | None:
            return result if any(isinstance(a, p) and isinstance(b, q) for p, q in pairs) else None

        type_callable(function)(lambda _: typer)
        for pair in pairs:
            lower_builtin(function, *pair)(_lowering(emit))

    for name, instruction in (("add",) * 2, ("sub",) * 2, ("mul",) * 2, ("truediv", "div")):
        emit = functools.partial(getattr(ir.IRBuilder, f"f{instruction}"), flags=["contract"])
        binary(getattr(operator, name), _PACK, emit)
        binary(getattr(operator, f"i{name}"), _PACK, emit)
    for function, sign in ((operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")):
        binary(function, _MASK, lambda builder, a, b, sign=sign: builder.fcmp_ordered(sign, a, b))
    type_callable(abs)(lambda _: lambda x: _PACK if x == _PACK else None)
    lower_builtin(abs, _PackType)(_lowering(lambda builder, x: _llvm_function("fabs", builder, x)))


_define_operators()


@intrinsic
def packed(typing: object, array: types.Array) -> Definition:
    """A view of a C-contiguous array as packs. Its last axis must be a multiple of `LANES`."""
    _define_operators()  # named here so that a caller's digest covers them
    if not (isinstance(array, types.Array) and array.layout == "C"):
        return None
    result = types.Array(_PACK, array.ndim, "C", aligned=False)

    def emit(context: object, builder: ir.IRBuilder, _: object, values: list[ir.Value]) -> ir.Value:
        given = array_fields(context, builder, array, values[0])
        shape = [builder.extract_value(given.shape, a) for a in range(array.ndim)]
        shape[-1] = builder.udiv(shape[-1], shape[-1].type(LANES))
        return array_view(context, builder, result, given.data, shape, 8 * LANES)

    return (result(array), emit) if array.dtype == types.float64 else None


@intrinsic
def broadcast(typing: object, x: types.Type) -> Definition:
    """The pack with the number `x` in every lane."""
    return _PACK(x), _lowering(lambda builder, x: x)


@intrinsic
def where(typing: object, mask: types.Type, yes: types.Type, no: types.Type) -> Definition:
    """`yes` in the lanes in which the `mask` holds, and `no` in the others."""
    return _PACK(mask, yes, no), _lowering(lambda builder, *vectors: builder.select(*vectors))


@intrinsic
def every(typing: object, mask: types.Type) -> Definition:
    """Whether the `mask` holds in all lanes."""

    def emit(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
        bits = builder.bitcast(mask, ir.IntType(LANES))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(mask), _lowering(emit)


@intrinsic
def maximum(typing: object, a: types.Type, b: types.Type) -> Definition:
    """The greater in each lane; `a` where either is NaN."""
    return _PACK(a, b), _lowering(_greater)


@intrinsic
def minimum(typing: object, a: types.Type, b: types.Type) -> Definition:
    """The lesser in each lane; `a` where either is NaN."""
    return _PACK(a, b), _lowering(lambda to, a, b: to.select(to.fcmp_ordered("<", b, a), b, a))


@intrinsic
def sqrt(typing: object, x: types.Type) -> Definition:
    """The square root of each lane."""
    return _PACK(x), _lowering(lambda builder, x: _llvm_function("sqrt", builder, x))


@intrinsic
def floor(typing: object, x: types.Type) -> Definition:
    """Each lane rounded down."""
    return _PACK(x), _lowering(lambda builder, x: _llvm_function("floor", builder, x))


@intrinsic
def power_of_two(typing: object, k: types.Type) -> Definition:
    """2ᵏ, for whole numbers k from −1022 to 1023."""

    def emit(builder: ir.IRBuilder, k: ir.Value) -> ir.Value:
        # Beside 2⁵², the exponent field k + 1023 stands in the lowest bits of a float's fraction.
        bits = builder.bitcast(builder.fadd(k, _REALS([2.0**52 + 1023] * LANES)), _INTEGERS)
        return builder.bitcast(builder.shl(bits, _INTEGERS([52] * LANES)), _REALS)

    return _PACK(k), _lowering(emit)


@intrinsic
def lane_sum(typing: object, x: types.Type) -> Definition:
    """The sum of the lanes."""
    return types.float64(x), _lowering(lambda to, x: _folded(ir.IRBuilder.fadd, to, x))


@intrinsic
def lane_max(typing: object, x: types.Type) -> Definition:
    """The greatest of the lanes, of which none may be NaN."""
    return types.float64(x), _lowering(lambda builder, x: _folded(_greater, builder, x))
