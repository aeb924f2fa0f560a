"""Record ordinary arithmetic on `Value` objects, and compile it into a `Kernel`."""

import functools
import math
import operator
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from sdefilter._compile.kernel import Kernel, kernel_cache, python_kernel
from sdefilter._compile.lookup import FixedTable
from sdefilter._compile.machine_code import Operand, Operation, assemble
from sdefilter._compile.symbolic import (
    TIME,
    Lookup,
    Opaque,
    Quotient,
    Remainder,
    Slope,
    is_stepwise,
    may_jump_in_time,
)
from sdefilter._compile.table import SLOPE, START, VALUE

_C_FUNCTIONS = {
    **{name: name for name in ("exp", "log", "erf", "erfc", "atan2", "floor")},
    **{a + name: a + name for a in ("", "a") for name in ("sin", "cos", "tan")},
    **{a + name: a + name for a in ("", "a") for name in ("sinh", "cosh", "tanh")},
    "Abs": "fabs",
    "UnsplitExp": "exp",
    "Log1p": "log1p",
    "loggamma": "lgamma",
}
_PREDICATES = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}
_LARGEST_UNROLLED_POWER = 64  # beyond it, repeated squaring rounds worse than the library's pow
_LAST_POWER_OF_LOG = 21  # its s is under 0.172, so the next term is lost in rounding
# A stage at either end of a step is moved inwards by these shares of t and of the way to the step's
# middle: more than the rounding of the step's ends, and too little to show in a result.
_INSET_OF_TIME, _INSET_OF_STEP = 3e-15, 1e-9

Scalar: TypeAlias = "Value | float"
"""A number in a kernel, known either when it runs or already."""
Traced = NDArray[np.object_]
"""An array of `Scalar`."""
_Values: TypeAlias = Callable[[sp.Basic], Scalar]
_Source: TypeAlias = Callable[[sp.Basic], _Values]  # where a node gets its arguments' values


class Value:
    """A number that will be known when the kernel runs. Mixes with floats and object arrays."""

    __slots__ = ("index", "program")

    def __init__(self, program: "Program", index: int) -> None:
        self.program, self.index = program, index

    def __add__(self, other: Scalar) -> Scalar:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if not isinstance(other, Value) and other == 0:
            return self
        # Fused here and not by LLVM, so that the vector and scalar loops round alike.
        for product, addend in ((other, self), (self, other)):
            if isinstance(product, Value):
                name, factors, *_ = self.program.operations[product.index]
                if name == "fmul":
                    return self.program.record("fmuladd", (*factors, _operand(addend)))
        return self.program.apply("fadd", self, other)

    def __mul__(self, other: Scalar) -> Scalar:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if isinstance(other, Value):
            return self.program.apply("fmul", *sorted((self, other), key=_operand))
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self.program.apply("fmul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return self.program.apply("fneg", self)

    def __sub__(self, other: Scalar) -> Scalar:
        return self + -other

    def __rsub__(self, other: Scalar) -> Scalar:
        return -self + other

    def __truediv__(self, other: Scalar) -> Scalar:
        if isinstance(other, Value):
            return self.program.apply("fdiv", self, other)
        return self * (1 / other)

    def __rtruediv__(self, other: Scalar) -> Scalar:
        return 0.0 if other == 0 else self.program.apply("fdiv", other, self)

    def __pow__(self, exponent: int) -> Scalar:
        if exponent <= 1:
            return 1 / self**-exponent if exponent < 0 else self if exponent else 1.0
        half = self ** (exponent // 2)
        return half * half * self ** (exponent % 2)

    def __abs__(self) -> "Value":
        return self.program.apply("fabs", self)


def _operand(value: Scalar) -> Operand:
    return value.index if isinstance(value, Value) else float(value)


def vector(values: object) -> Traced:
    """An object array, on which NumPy's ``@`` and broadcasting record operations."""
    return np.array(values, dtype=object)


class Program:
    """A kernel under construction. Repeated operations are recorded once.

    `state` and `parameters` are the symbols that `evaluate` replaces.

    Attributes
    ----------
    midstep : Value or None
        For an integrator to set to the middle of its step. No step crosses a switch in time, so
        `evaluate` reads the switches there, and a stage at either end sees the step's own side.
    """

    def __init__(self, state: Sequence[sp.Symbol], parameters: Sequence[sp.Symbol]) -> None:
        self.state, self.parameters = tuple(state), tuple(parameters)
        self.operations: list[Operation] = []
        self._indices: dict[str, int] = {}
        self._calls_python = False
        self._callees: list[Kernel] = []
        self._tables: dict[FixedTable, FixedTable] = {}
        self._inputs = 0
        self.midstep: Scalar | None = None
        self.t, self.h = (self.record("scalar", (), label=name) for name in "th")
        self._constants = {s: self.record("parameter", (), row=i) for i, s in enumerate(parameters)}

    def record(
        self,
        name: str,
        operands: tuple[Operand, ...],
        row: int = 0,
        label: str = "",
        address: int = 0,
    ) -> Value:
        """The value of an `Operation`, which is added unless it is there already."""
        operation = Operation(name, operands, row, label, address)
        # The key is text because 1 (an index) and 1.0 (a constant) are equal as numbers.
        index = self._indices.setdefault(repr(operation), len(self.operations))
        if index == len(self.operations):
            self.operations.append(operation)
        # The collector cannot see into an object array, so a circle through one is never freed.
        return Value(weakref.proxy(self), index)

    def apply(self, name: str, *values: Scalar) -> Value:
        """Record an LLVM instruction or a function of the C maths library."""
        return self.record(name, tuple(map(_operand, values)))

    def read(self, count: int) -> Traced:
        """Claim the next `count` input rows."""
        self._inputs += count
        rows = range(self._inputs - count, self._inputs)
        return vector([self.record("row", (), row=row) for row in rows])

    def where(self, left: Scalar, relation: str, right: Scalar, yes: Scalar, no: Scalar) -> Scalar:
        """``yes if left <relation> right else no``. With a NaN only ``!=`` holds."""
        if not isinstance(yes, Value) and not isinstance(no, Value) and yes == no:
            return yes
        operands = tuple(map(_operand, (left, right, yes, no)))
        return self.record("select", operands, label=_PREDICATES[relation])

    def maximum(self, a: Scalar, b: Scalar) -> Scalar:
        """The greater of the two; `a` if either is NaN."""
        return self.where(b, ">", a, b, a)

    def minimum(self, a: Scalar, b: Scalar) -> Scalar:
        """The lesser of the two; `a` if either is NaN."""
        return self.where(b, "<", a, b, a)

    def sqrt(self, value: Scalar) -> Scalar:
        return self.apply("sqrt", value) if isinstance(value, Value) else math.sqrt(value)

    def series_log(self, value: Scalar) -> Scalar:
        """log x, good to rounding, in all lanes at once. The library's answers sooner for one lane.

        With x = 2ᵏ m and s = (m − 1)/(m + 1), log x = k log 2 + 2 (s + s³/3 + s⁵/5 + …).
        """
        subnormal = self.where(value, "<", sys.float_info.min, 1.0, 0.0)
        x = self.where(subnormal, "==", 0, value, value * 2.0**64)
        k, m = self.apply("exponent", x) - subnormal * 64, self.apply("significand", x)
        s = (m - 1) / (m + 1)
        series: Scalar = 0.0
        for power in range(_LAST_POWER_OF_LOG, 1, -2):
            series = (series + 2 / power) * (s * s)
        finite = self.where(value, "<", math.inf, k * math.log(2) + (s * 2 + s * series), value)
        return self.where(value, ">", 0, finite, self.where(value, "==", 0, -math.inf, math.nan))

    def call(self, kernel: Kernel, values: Iterable[Scalar]) -> Traced:
        """Run another kernel on `values` without copying its code."""
        self._calls_python |= kernel.calls_python
        self._callees.append(kernel)
        operands = tuple(map(_operand, values))
        buffer = self.record("kernel", operands, row=kernel.rows, address=kernel.address)
        return vector(
            [self.record("result", (buffer.index,), row=row) for row in range(kernel.rows)]
        )

    def evaluate(self, expressions: Sequence[sp.Expr], x: Iterable[Scalar], t: Scalar) -> Traced:
        """The values of SymPy expressions at state `x` and time `t`."""
        nodes = [sp.sympify(expression) for expression in expressions]
        given = {**self._constants, **dict(zip(self.state, x, strict=True))}
        if self.midstep is None or not any(map(may_jump_in_time, nodes)):
            return vector([*map(self._evaluator(given | {TIME: t}), nodes)])
        # A branch such as √(t − 1) for t > 1 may be undefined at the very end of the step.
        way = self.midstep - t
        most = self.apply("fabs", t) * _INSET_OF_TIME + self.apply("fabs", way) * _INSET_OF_STEP
        inside = t + self.maximum(self.minimum(way, most), -most)
        at_midstep = self._evaluator(given | {TIME: self.midstep})
        return vector([*map(self._evaluator(given | {TIME: inside}, at_midstep), nodes)])

    def _evaluator(self, known: dict[sp.Basic, Scalar], held: _Values | None = None) -> _Values:
        """The values of expressions, given some that are `known`; switches in time are `held`."""

        def value(node: sp.Basic) -> Scalar:
            if node not in known:
                known[node] = self._translate(node, value, source)
            return known[node]

        def source(node: sp.Basic) -> _Values:
            return held if held and is_stepwise(node) and not node.has(*self.state) else value

        return value

    def _choose(self, test: sp.Basic, yes: Scalar, no: Scalar, source: _Source) -> Scalar:
        """``yes if test else no``."""
        if test.is_Relational:
            return self.where(source(test)(test.lhs), test.rel_op, source(test)(test.rhs), yes, no)
        if isinstance(test, sp.And):
            return functools.reduce(lambda v, c: self._choose(c, v, no, source), test.args, yes)
        if isinstance(test, sp.Or):
            return functools.reduce(lambda v, c: self._choose(c, yes, v, source), test.args, no)
        if isinstance(test, sp.Not):
            return self._choose(test.args[0], no, yes, source)
        if isinstance(test, sp.ITE):
            first, second = (self._choose(c, yes, no, source) for c in test.args[1:])
            return self._choose(test.args[0], first, second, source)
        return yes if test else no

    def _quotient(self, a: Scalar, b: Scalar) -> Scalar:
        """a // b. The division may round up to a whole number, which the exact remainder shows."""
        q = self.apply("floor", self.apply("fdiv", a, b))
        rest = self.apply("fma", -q, b, a)
        return self.where(self.where(b, "<", 0, -rest, rest), "<", 0, q - 1, q)

    def _look_up(self, node: Lookup | Slope, value: _Values, source: _Source) -> Scalar:
        """A table's value or slope. Its piece is a switch, and is read where the slope is."""
        table, x = node.args
        if isinstance(table, FixedTable):
            # Equal tables share one address, so that their look-ups are recorded once.
            address: Scalar = self._tables.setdefault(table, table).table.address
        else:
            address = value(table)
        piece = self.apply("table_piece", address, source(Slope(table, x))(x))
        start, level, slope = (self.apply("table_entry", piece, i) for i in (START, VALUE, SLOPE))
        if isinstance(node, Slope):
            return slope
        return level + slope * self.maximum(value(x) - start, 0.0)

    def _translate(self, node: sp.Expr, value: _Values, source: _Source) -> Scalar:
        """Record one node of an expression; `value` gives those of its arguments."""
        if isinstance(node, Opaque):
            kernel = python_kernel(node.evaluator(), len(node.point))
            return self.call(kernel, [value(a) for a in node.point])[0]
        if isinstance(node, Lookup | Slope):
            return self._look_up(node, value, source)
        if node.is_number:
            return float(node) if node.is_extended_real else math.nan
        if isinstance(node, sp.Piecewise):
            result: Scalar = math.nan
            for branch, test in reversed(node.args):
                result = self._choose(test, value(branch), result, source)
            return result
        name, parts = type(node).__name__, [source(node)(a) for a in node.args]
        folds = {"Add": operator.add, "Mul": operator.mul, "Max": self.maximum, "Min": self.minimum}
        if name in folds:
            return functools.reduce(folds[name], parts)
        if name == "Pow":
            base, exponent = parts
            if (
                isinstance(exponent, Value)
                or abs(exponent) > _LARGEST_UNROLLED_POWER
                or (2 * exponent) % 1
            ):
                return self.apply("pow", base, exponent)
            return self.sqrt(base) ** int(2 * exponent) if exponent % 1 else base ** int(exponent)
        if name in ("sign", "Heaviside"):
            below, at_zero = (-1, 0) if name == "sign" else (0, parts[1])
            return self.where(parts[0], ">", 0, 1, self.where(parts[0], "<", 0, below, at_zero))
        if isinstance(node, Quotient):
            return self._quotient(*parts)
        if isinstance(node, Remainder):
            return self.apply("fma", -value(Quotient(*node.args)), parts[1], parts[0])
        if name == "NormalCDF":
            return self.apply("erfc", parts[0] * -math.sqrt(0.5)) * 0.5
        if name in _C_FUNCTIONS:
            return self.apply(_C_FUNCTIONS[name], *parts)
        raise NotImplementedError(f"cannot compile {node}")

    def compile(self, outputs: Iterable[Scalar]) -> Kernel:
        """Finish the kernel, with one output row per value."""
        rows = [_operand(value) for value in outputs]
        address, engine = assemble(self.operations, rows)
        kept = (engine, self._callees, self._tables)
        return Kernel(address, self._inputs, len(rows), kept, self._calls_python)


@kernel_cache
def compile_expressions(
    expressions: tuple[sp.Expr, ...],
    state: tuple[sp.Symbol, ...],
    parameters: tuple[sp.Symbol, ...],
) -> Kernel:
    """A kernel from the state to `expressions`. Its `h` is the time from `t` to `midstep`."""
    program = Program(state, parameters)
    program.midstep = program.t + program.h
    return program.compile(program.evaluate(expressions, program.read(len(state)), program.t))
