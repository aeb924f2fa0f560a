"""Temporary arrays for lean functions, which may not allocate; see `compiled`.

Python makes one flat `workspace`. A function carves its arrays off the front, and hands what is
left to those that it calls. So they last until it returns, as on a stack, and cost nothing.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from llvmlite import ir
from numba import types

from sdefilter._compile.intrinsics import Definition, array_fields, array_view, intrinsic
from sdefilter._compile.jit import compiled
from sdefilter._compile.packs import LANES
from sdefilter._numerics.arrays import Array

# Fresh memory costs a fault of each page, so each thread keeps its latest up to this many numbers.
_MOST_KEPT = 2**23
_thread = threading.local()


@contextmanager
def workspace(size: int) -> Iterator[Array]:
    """Room for `size` numbers, aligned so that no pack straddles two lines of the cache."""
    room = vars(_thread).pop("room", None)
    if room is None or len(room) < size + LANES:
        room = np.empty(size + LANES)
    first = -(room.ctypes.data // room.itemsize) % LANES
    yield room[first : first + size]
    if len(room) <= _MOST_KEPT:
        _thread.room = room


@intrinsic
def shaped(typing: object, array: types.Array, shape: types.BaseTuple) -> Definition:
    """A view of the front of a C-contiguous array, which must be large enough, with this shape."""
    result = types.Array(types.float64, len(shape), "C")

    def emit(context: object, builder: ir.IRBuilder, _: object, values: list[ir.Value]) -> ir.Value:
        sizes = [builder.extract_value(values[1], a) for a in range(result.ndim)]
        data = array_fields(context, builder, array, values[0]).data
        return array_view(context, builder, result, data, sizes, 8)

    suitable = array.layout == "C" and array.dtype == types.float64
    return (result(array, types.UniTuple(types.intp, len(shape))), emit) if suitable else None


@compiled(linked=True, lean=True)
def carve(memory: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """An array of undefined contents from the front of `memory`, and the rest of that."""
    array = shaped(memory, shape)
    used = (array.size + LANES - 1) & -LANES
    if used > len(memory):
        raise MemoryError("a compiled loop's workspace is too small")
    return array, memory[used:]
