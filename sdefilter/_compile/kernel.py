"""Compiled functions of a batch, all of one signature, callable from Python and from Numba.

Numba loops receive a kernel as an integer address, so they compile once for all models. The code
is freed with the `Kernel`, and a cache may drop that at any moment. So whoever hands out an address
must hold its kernel for as long as the address is used. A `Problem` holds all those that it gives.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from llvmlite import ir
from numba import types

from sdefilter._compile.interruption import shielded, unshielded
from sdefilter._compile.intrinsics import Definition, array_fields, intrinsic
from sdefilter._numerics.arrays import Array

_POINTER, _DOUBLE = ctypes.c_void_p, ctypes.c_double
# void kernel(x, t, h, p, out, n)
_SIGNATURE = ctypes.CFUNCTYPE(None, _POINTER, _DOUBLE, _DOUBLE, _POINTER, _POINTER, ctypes.c_int64)

kernel_cache = functools.lru_cache(maxsize=256)
"""For a function of a model's equations. The latest models stay compiled, and the rest is freed."""


@dataclass(frozen=True, eq=False)
class Kernel:
    """Maps `inputs` rows to `rows` rows, column by column, given time, step and parameters."""

    address: int
    inputs: int
    rows: int
    keep_alive: object
    """What owns the code at `address`, and the kernels and tables whose addresses are in it."""
    calls_python: bool = False

    def __call__(self, x: Array, t: float, p: Array, h: float = 0.0) -> Array:
        """Evaluate at the columns of `x`, shape (inputs, n); returns (rows, n)."""
        x, p = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(p, dtype=float)
        if x.ndim != 2 or len(x) != self.inputs:
            raise ValueError(f"x must have shape ({self.inputs}, n); got {x.shape}")
        out = np.empty((self.rows, x.shape[1]))
        arguments = (x.ctypes.data, t, h, p.ctypes.data, out.ctypes.data, x.shape[1])
        if self.calls_python:
            shielded(_SIGNATURE(self.address), *arguments)
        else:
            _SIGNATURE(self.address)(*arguments)
        return out


def python_kernel(function: Callable[[tuple[float, ...]], float], inputs: int) -> Kernel:
    """Wrap a Python function of one column as a kernel with one output row."""

    def columns(x: int, t: float, h: float, p: int, out: int, n: int) -> None:
        given = (_DOUBLE * (inputs * n)).from_address(x)[:]
        values = unshielded(lambda: [function(tuple(given[i::n])) for i in range(n)])
        # No exception passes through ctypes, but NaN ends a compiled loop.
        (_DOUBLE * n).from_address(out)[:] = [*(values or [np.nan] * n)]

    callback = _SIGNATURE(columns)
    address = ctypes.cast(callback, _POINTER).value or 0
    return Kernel(address, inputs, 1, callback, calls_python=True)


def batch_kernel(
    function: Callable[[Array, Array], Array], source: Kernel | int, rows: int, parameters: int = 0
) -> Kernel:
    """Wrap a Python function of a whole batch, and of the first few `parameters`, as a kernel.

    `source` is the number of input rows, or a kernel whose results are the function's input.
    """

    def batch(x: int, t: float, h: float, p: int, out: int, n: int) -> None:
        if isinstance(source, Kernel):
            given = np.empty((source.rows, n))
            _SIGNATURE(source.address)(x, t, h, p, given.ctypes.data, n)
        else:
            given = _view(x, source * n).reshape(source, n)
        values = unshielded(lambda: function(given, _view(p, parameters))) if n else None
        _view(out, rows * n).reshape(rows, n)[:] = np.nan if values is None else values

    callback = _SIGNATURE(batch)
    address = ctypes.cast(callback, _POINTER).value or 0
    inputs = source.inputs if isinstance(source, Kernel) else source
    return Kernel(address, inputs, rows, callback, calls_python=True)


def _view(address: int, count: int) -> Array:
    if not count:
        return np.zeros(0)
    return np.frombuffer(memoryview((_DOUBLE * count).from_address(address)))


def _define_call(x: types.Array, p: types.Array, out: types.Array, has_step: bool) -> Definition:
    """A call with the arguments (address, x, t, [h,] p, out)."""
    if not all(a.layout == "C" and a.ndim == 2 and a.dtype == types.float64 for a in (x, out)):
        return None

    def emit(context: object, builder: ir.IRBuilder, _: object, values: Sequence[ir.Value]) -> None:
        address, t = values[0], values[2]
        h = values[3] if has_step else ir.DoubleType()(0.0)
        states, parameters, results = (
            array_fields(context, builder, kind, values[i])
            for kind, i in ((x, 1), (p, -2), (out, -1))
        )
        n = builder.extract_value(states.shape, 1)
        arguments = [states.data, t, h, parameters.data, results.data, n]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)

    times = [types.float64] * (1 + has_step)
    return types.void(types.intp, x, *times, p, out), emit


@intrinsic
def call(
    typing: object, address: object, x: types.Array, t: object, p: types.Array, out: types.Array
) -> Definition:
    """In Numba code, run a kernel on C-contiguous `x` (inputs, n) into `out` (rows, n)."""
    return _define_call(x, p, out, has_step=False)


@intrinsic
def call_with_step(
    typing: object,
    address: object,
    x: types.Array,
    t: object,
    h: object,
    p: types.Array,
    out: types.Array,
) -> Definition:
    """The same as `call`, for a kernel that also reads a step length `h`."""
    return _define_call(x, p, out, has_step=True)
