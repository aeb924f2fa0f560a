"""The symbols of a model, derivatives, and the stand-in for a callable that cannot be traced."""

import functools
import math
import operator
import pickle
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import cloudpickle
import numpy as np
import sympy as sp

from sdefilter._numerics.arrays import Array
from sdefilter.errors import warn

TIME = sp.Symbol("t", real=True)
Sparse = tuple[tuple[tuple[int, int], sp.Expr], ...]
"""A matrix, as the place (i, j) and the value of each entry that is not 0."""


class Quotient(sp.Function):
    """a // b, exactly as NumPy has it; floor(a/b) would round 49 · (1/49) down to 0."""

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if a.is_number and b.is_number:
            return sp.Float(float(a) // float(b)) if b else sp.nan
        return None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class Remainder(sp.Function):
    """a % b = a − b (a // b), which has the sign of b."""

    is_real = True

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return a - b * Quotient(a, b) if a.is_number and b.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else -Quotient(*self.args)


class UnsplitExp(sp.Function):
    """exp(u(t) + c) as it stands. SymPy would make it eᶜ eᵘ, which is 0 · ∞ for a sharp onset."""

    is_real = True

    @classmethod
    def eval(cls, argument: sp.Expr) -> sp.Expr | None:
        offset, rest = argument.as_coeff_Add()
        return None if offset.is_Float and rest.has(TIME) else sp.exp(argument)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self

    def _sympystr(self, printer: sp.StrPrinter) -> str:
        return f"exp({printer.doprint(self.args[0])})"


class Lookup(sp.Function):
    """``Lookup(table, x)``: a `Table` at x. The first is a parameter's symbol or a `FixedTable`."""

    is_real, is_number = True, False

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return Slope(*self.args) * self.args[1].diff(symbol)


class Slope(sp.Function):
    """The derivative of a `Lookup`, which is constant between the table's corners."""

    is_real, is_number = True, False

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class Log1p(sp.Function):
    """log(1 + u), accurate for small u."""

    is_real = True

    @classmethod
    def eval(cls, u: sp.Expr) -> sp.Expr | None:
        return sp.log(1 + u) if u.is_number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return 1 / (1 + self.args[0])


class NormalCDF(sp.Function):
    """Φ(z) = erfc(−z/√2)/2. SymPy would make that 1 − erfc(z/√2)/2, and lose the lower tail."""

    is_real = True

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.Float(math.erfc(-float(z) / math.sqrt(2)) / 2) if z.is_comparable else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return UnsplitExp(-(self.args[0] ** 2) / 2) / math.sqrt(2 * math.pi)


def as_number(value: sp.Basic) -> sp.Expr:
    """A condition as 1 or 0, and a number as it is."""
    return value if isinstance(value, sp.Expr) else sp.Piecewise((1, value), (0, True))


def as_condition(value: sp.Basic) -> sp.Basic:
    """Whether a number is not 0, and a condition as it is."""
    return sp.Ne(value, 0) if isinstance(value, sp.Expr) else value


def _on_numbers(function: Callable[..., sp.Basic]) -> Callable[..., sp.Basic]:
    return lambda *values: function(*map(as_number, values))


def _on_conditions(function: Callable[..., sp.Basic]) -> Callable[..., sp.Basic]:
    return lambda *values: function(*map(as_condition, values))


_OF_NUMBERS: dict[str, tuple[Callable[..., sp.Expr], int]] = {
    **{
        name: (getattr(sp, name), 1)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "log", "sqrt", "sign")
    },
    **{
        spelling + name: (getattr(sp, "a" + name), 1)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for spelling in ("a", "arc")
    },
    "abs": (sp.Abs, 1),
    "exp": (UnsplitExp, 1),
    "erf": (sp.erf, 1),
    "ndtr": (NormalCDF, 1),
    "expit": (lambda x: (1 + sp.tanh(x / 2)) / 2, 1),
    "ln": (sp.log, 1),
    "log10": (lambda x: sp.log(x) / math.log(10), 1),
    "atan2": (sp.atan2, 2),
    "arctan2": (sp.atan2, 2),
    "min": (sp.Min, 2),
    "max": (sp.Max, 2),
    "clip": (lambda x, low, high: sp.Min(sp.Max(x, low), high), 3),
    "heaviside": (sp.Heaviside, 2),
    "floor": (sp.floor, 1),
    "ceil": (lambda x: -sp.floor(-x), 1),
    "mod": (Remainder, 2),
    "fmod": (lambda a, b: sp.sign(a) * Remainder(sp.Abs(a), sp.Abs(b)), 2),
}
FUNCTIONS: dict[str, tuple[Callable[..., sp.Basic], int]] = {
    **{name: (_on_numbers(function), count) for name, (function, count) in _OF_NUMBERS.items()},
    "where": (
        lambda test, a, b: sp.Piecewise((as_number(a), as_condition(test)), (as_number(b), True)),
        3,
    ),
}
"""What equation text and traced callables may call, each with its number of arguments."""

OPERATORS: dict[str, Callable[..., sp.Basic]] = {
    "add": _on_numbers(operator.add),
    "subtract": _on_numbers(operator.sub),
    "multiply": _on_numbers(operator.mul),
    "divide": _on_numbers(operator.truediv),
    "power": _on_numbers(operator.pow),
    "remainder": _on_numbers(Remainder),
    "floor_divide": _on_numbers(Quotient),
    "less": _on_numbers(sp.Lt),
    "less_equal": _on_numbers(sp.Le),
    "greater": _on_numbers(sp.Gt),
    "greater_equal": _on_numbers(sp.Ge),
    "equal": _on_numbers(sp.Eq),
    "not_equal": _on_numbers(sp.Ne),
    "logical_and": _on_conditions(sp.And),
    "logical_or": _on_conditions(sp.Or),
    "logical_xor": _on_conditions(lambda a, b: (a & ~b) | (b & ~a)),
    "logical_not": _on_conditions(sp.Not),
}
"""The operators of text and of traced callables, by the names of NumPy's ufuncs."""


def state_symbols(dim: int) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"x{i}", real=True) for i in range(dim))


def parameter_symbols(names: Iterable[str]) -> tuple[sp.Symbol, ...]:
    return tuple(sp.Symbol(f"p_{name}", real=True) for name in names)


@functools.lru_cache(maxsize=256)
def derivative(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The derivative away from kinks and jumps."""
    # SymPy takes sqrt(x) or log(x) as possibly complex; on a model's domain they are real.
    real = sp.sympify(expression).replace(
        sp.Abs, lambda inner: sp.Abs(inner) if inner.is_real else inner * sp.sign(inner)
    )
    jumps = {jump: sp.Dummy(real=True) for jump in real.atoms(sp.sign, sp.Heaviside, sp.floor)}
    result = real.xreplace(jumps).diff(symbol).xreplace({v: k for k, v in jumps.items()})
    return result.replace(sp.DiracDelta, lambda *_: sp.S.Zero)


@functools.lru_cache(maxsize=256)
def gradient(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> Mapping[int, sp.Expr]:
    """The first derivatives that are not 0, by the index of their symbol.

    Each term of a sum is differentiated by its own symbols alone, so the work follows the terms.
    """
    indices = {symbol: j for j, symbol in enumerate(symbols)}

    def terms(e: sp.Expr) -> list[tuple[int, sp.Expr]]:
        varying = [part for part in e.args if part.free_symbols & indices.keys()]
        if e.is_Add:
            return [term for part in varying for term in terms(part)]
        if e.is_Mul and len(varying) == 1:
            factors = [part for part in e.args if part is not varying[0]]
            return [(j, sp.Mul(*factors, term)) for j, term in terms(varying[0])]
        return [(indices[s], derivative(e, s)) for s in e.free_symbols & indices.keys()]

    by_symbol = defaultdict(list)
    for j, term in terms(sp.sympify(expression)):
        by_symbol[j].append(term)
    sums = {j: sp.Add(*by_symbol[j]) for j in sorted(by_symbol)}
    return {j: total for j, total in sums.items() if total != 0}


def jacobian(expressions: Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """All first derivatives, row by row."""
    rows = (gradient(e, tuple(symbols)) for e in expressions)
    return tuple(row.get(j, sp.S.Zero) for row in rows for j in range(len(symbols)))


def sparse_jacobian(expressions: Iterable[sp.Expr], symbols: tuple[sp.Symbol, ...]) -> Sparse:
    """The entries of the Jacobian that are not 0."""
    rows = ((i, gradient(e, symbols)) for i, e in enumerate(expressions) if e is not sp.S.Zero)
    return tuple(((i, j), entry) for i, row in rows for j, entry in row.items())


def is_stepwise(node: sp.Basic) -> bool:
    """Whether `node` is a comparison, or a function that is constant between its jumps."""
    return node.is_Relational or isinstance(
        node, sp.sign | sp.Heaviside | sp.floor | Quotient | Slope
    )


def switches_with(expression: sp.Basic, symbols: Sequence[sp.Symbol]) -> bool:
    """Whether any of the `symbols` is in a comparison, or in a function that has jumps."""

    def jumps(node: sp.Basic) -> bool:
        if isinstance(node, Lookup):
            return node.args[0].is_Symbol or not node.args[0].table.continuous
        return is_stepwise(node) or isinstance(node, Remainder)

    return any(n.has(*symbols) and jumps(n) for n in expression.atoms(sp.Function, sp.Rel))


@functools.lru_cache(maxsize=256)
def may_jump_in_time(expression: sp.Basic) -> bool:
    """Whether time is in the argument of any function that has jumps, or may have."""
    if not expression.has(TIME):
        return False
    jumps = is_stepwise(expression) or isinstance(
        expression, Remainder | sp.atan2 | sp.tan | Opaque | Lookup
    )
    return jumps or any(map(may_jump_in_time, expression.args))


@functools.lru_cache(maxsize=256)  # every call of a filter asks
def is_affine(expression: sp.Expr, symbols: tuple[sp.Symbol, ...]) -> bool:
    """Whether the gradient is the same everywhere, with no kink or jump."""
    parts = (*gradient(expression, symbols).values(), *expression.atoms(sp.Function))
    return not any(part.has(*symbols) for part in parts)


class Callback(sp.AtomicExpr):
    """A Python function from a point (state, time, parameters) to a flat array, as a SymPy atom."""

    is_commutative = True
    has_raised = False

    def __new__(cls, function: Callable[[Array], Array] | bytes, key: str = "") -> "Callback":
        self = super().__new__(cls)
        self.function = pickle.loads(function) if isinstance(function, bytes) else function
        self.key = key or uuid.uuid4().hex
        self.at = functools.lru_cache(maxsize=1024)(self._at)
        return self

    def _hashable_content(self) -> tuple[str]:
        return (self.key,)

    def _sympystr(self, printer: object) -> str:
        return getattr(self.function, "__qualname__", "callable")

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[bytes, str]]:
        return Callback, (cloudpickle.dumps(self.function), self.key)

    def _at(self, point: tuple[float, ...]) -> list[float]:
        with np.errstate(all="ignore"):
            return self.function(np.array(point)).tolist()

    def value(self, component: int, along: tuple[int, ...], point: tuple[float, ...]) -> float:
        """One component, differentiated by central differences along the given arguments."""
        if not along:
            try:
                return self.at(point)[component]
            except Exception as error:  # it cannot pass through compiled code: the run fails
                if not self.has_raised and all(map(math.isfinite, point)):
                    self.has_raised = True
                    try:
                        warn(f"the model's function raised {error!r} at (x, t) = {point}")
                    except Warning:
                        return math.nan
                return math.nan
        i = along[0]
        # A kth difference loses ε/stepᵏ to rounding and step² to truncation; this balances them.
        step = 10 ** (-16 / (len(along) + 2)) * (1 + abs(point[i]))
        up, down = ((*point[:i], point[i] + s, *point[i + 1 :]) for s in (step, -step))
        rise = self.value(component, along[1:], up) - self.value(component, along[1:], down)
        return rise / (2 * step)


class Opaque(sp.Function):
    """``Opaque(callback, component, arguments differentiated along, *point)``."""

    is_real = True
    is_number = False

    @property
    def point(self) -> tuple[sp.Expr, ...]:
        return self.args[3:]

    def evaluator(self) -> Callable[[tuple[float, ...]], float]:
        callback, component, along = self.args[:3]
        return functools.partial(callback.value, int(component), tuple(map(int, along)))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        callback, component, along = self.args[:3]
        return sp.Add(
            *(
                Opaque(callback, component, sp.Tuple(*sorted((*along, i))), *self.point) * inner
                for i, argument in enumerate(self.point)
                if (inner := argument.diff(symbol)) != 0
            )
        )
