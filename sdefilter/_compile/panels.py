"""Products of a few rows of a matrix with a vector, with the sums held in vector registers."""

import functools
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types

from sdefilter._compile.intrinsics import Definition, array_fields, intrinsic

PANEL = 16  # rows of a matrix that are multiplied together
_DENSE_GROUP = 4  # columns; the latency of an addition, in cycles


def _panel_product(sliding: bool) -> Callable[..., object]:
    """A function (out, o, matrix, m, x, j, count) of C-contiguous arrays and flat offsets:

    out[o + i] = Σₖ matrix[m + k·PANEL + i] · x[j + k + sliding·i], for i < PANEL and k < count.
    Numba's own code would keep the sums in memory. A sliding x is read up to j + count + PANEL.
    """

    def emit(
        arrays: Sequence[types.Array],
        context: object,
        builder: ir.IRBuilder,
        _: object,
        values: Sequence[ir.Value],
    ) -> None:
        wide, index = ir.VectorType(ir.DoubleType(), PANEL), ir.IntType(32)
        out, matrix, x = (
            builder.gep(array_fields(context, builder, kind, values[i]).data, [values[i + 1]])
            for kind, i in zip(arrays, (0, 2, 4), strict=True)
        )

        def load(base: ir.Value, offset: ir.Value) -> ir.Value:
            pointer = builder.bitcast(builder.gep(base, [offset]), wide.as_pointer())
            return builder.load(pointer, align=8)

        def add(a: ir.Value, b: ir.Value) -> ir.Value:
            return builder.fadd(a, b, flags=["contract"])

        def rows(k: ir.Value, group: int) -> list[ir.Value]:
            return [builder.mul(builder.add(k, k.type(j)), k.type(PANEL)) for j in range(group)]

        def factors(k: ir.Value, group: int) -> list[ir.Value]:
            lanes = ir.VectorType(index, PANEL)
            if sliding:  # shifting within registers is quicker than loading across cache lines
                near = load(x, k)
                far = load(x, builder.add(k, k.type(PANEL))) if group > 1 else near
                shifts = (lanes([*range(j, j + PANEL)]) for j in range(group))
                return [builder.shuffle_vector(near, far, shift) for shift in shifts]
            ones = (builder.load(builder.gep(x, [builder.add(k, k.type(j))])) for j in range(group))
            firsts = (builder.insert_element(wide(None), one, index(0)) for one in ones)
            return [builder.shuffle_vector(first, first, lanes(None)) for first in firsts]

        def add_terms(first: ir.Value, stop: ir.Value, group: int, sums: ir.Value) -> ir.Value:
            """`sums` plus the terms from k = `first` to `stop`, taken `group` at a time."""
            before = builder.block
            test, body, after = (builder.append_basic_block(n) for n in ("test", "body", "after"))
            builder.branch(test)
            builder.position_at_end(test)
            k, total = builder.phi(first.type), builder.phi(wide)
            k.add_incoming(first, before)
            total.add_incoming(sums, before)
            builder.cbranch(builder.icmp_signed("<", k, stop), body, after)

            builder.position_at_end(body)
            # The group is summed apart, so that it need not wait for the one before.
            terms = (
                builder.fmul(load(matrix, row), factor, flags=["contract"])
                for row, factor in zip(rows(k, group), factors(k, group), strict=True)
            )
            total.add_incoming(add(total, functools.reduce(add, terms)), body)
            k.add_incoming(builder.add(k, k.type(group), flags=["nsw"]), body)
            builder.branch(test)
            builder.position_at_end(after)
            return total

        count, group = values[6], PANEL if sliding else _DENSE_GROUP
        count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
        grouped = builder.and_(count, count.type(-group))
        total = add_terms(grouped, count, 1, add_terms(count.type(0), grouped, group, wide(None)))
        builder.store(total, builder.bitcast(out, wide.as_pointer()), align=8)

    def typed(
        _: object,
        out: types.Array,
        o: object,
        matrix: types.Array,
        m: object,
        x: types.Array,
        j: object,
        count: object,
    ) -> Definition:
        if any(a.layout != "C" or a.dtype != types.float64 for a in (out, matrix, x)):
            return None
        signature = types.void(out, types.intp, matrix, types.intp, x, types.intp, types.intp)
        return signature, functools.partial(emit, (out, matrix, x))

    return intrinsic(typed)


dense_panel, band_panel = _panel_product(sliding=False), _panel_product(sliding=True)
