"""Asking the processor for memory before it is needed."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types

from sdefilter._compile.intrinsics import Definition, array_fields, intrinsic
from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array

_CACHE_LINE = 64  # bytes


@compiled(inline=True)
def prefetch(array: Array, run: int, first: int, stop: int) -> None:
    """Begin to load ``array[run, first:stop]``, as far as it exists. No result depends on this."""
    start, stride = run * array.strides[0], array.strides[1]
    for offset in range(first * stride, min(stop, array.shape[1]) * stride, _CACHE_LINE):
        _prefetch_byte(array, start + offset)


@intrinsic
def _prefetch_byte(typing: object, array: types.Array, offset: object) -> Definition:
    """LLVM's hint that the data at `offset` bytes into `array` are about to be written."""

    def emit(context: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        data = builder.bitcast(array_fields(context, builder, array, values[0]).data, pointer)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        for_writing, keep_near, is_data = flag(1), flag(3), flag(1)
        builder.call(hint, [builder.gep(data, [values[1]]), for_writing, keep_near, is_data])

    return types.void(array, types.intp), emit
