"""The signal's stochastic differential equation."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import ClassVar, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from sdefilter import checks
from sdefilter._compile.kernel import Kernel
from sdefilter._compile.lookup import bound, changes_kind, parameter_vector
from sdefilter._compile.program import compile_expressions
from sdefilter._compile.symbolic import (
    TIME,
    gradient,
    is_affine,
    parameter_symbols,
    state_symbols,
    switches_with,
)
from sdefilter._compile.tracer import expression_of
from sdefilter._compile.tracing import UserFunction
from sdefilter._numerics.arrays import Array
from sdefilter.errors import unknown, warn, worded
from sdefilter.model.domains import Domain
from sdefilter.model.expressions import parse_expression
from sdefilter.model.immutable import Immutable
from sdefilter.model.input import require_range
from sdefilter.model.parameters import Parameter, checked_parameters, inputs_among, require_known
from sdefilter.model.units import TIME_SCALE, TIME_SCALE_SYMBOL, in_record_time, stretched_inputs

# Text or numbers: one, a row, or a matrix by its rows.
Entries = str | ArrayLike | Sequence[str | float] | Sequence[Sequence[str | float]]

_LARGEST_INFERRED_DIM = 64  # each trial calls the user's code; a larger state needs dim=


class SDE(Immutable):
    """dx = f(x, t) dt + G(x, t) dW. Immutable and picklable.

    Parameters
    ----------
    drift : callable
        ``f(x, t, **params)`` with `x` of shape (d,), in state units per unit time.
    diffusion : float, array or callable
        G, in state units per root unit time: a scalar (times the identity), a (d,) diagonal, a
        (d, k) matrix, or a callable like `drift` that gives one. It may be singular or zero.
    dim : int, optional
        Needed only if nothing else shows it and it is not 1.
    params : dict, optional
        Named numbers or `Input` signals, which `with_params` changes without compiling.
    names : sequence of str, optional
        The components' names; by default ``x``, or ``x1``, ``x2``, ...
    calculus : {"ito", "stratonovich"}
    domain : Interval or Circle, optional
        Confines a one-dimensional state.
    start : (d,) array, optional
        A point in the basin where the stationary law is to be sought.

    Attributes
    ----------
    f, G
        The Itô drift and the diffusion matrix in SymPy, in the symbols `x`, `t`, `param_symbols`.
    """

    t = TIME
    discrete_time: ClassVar[bool] = False
    """Whether this is a `StochasticMap`, whose f and G give the next state."""
    learnt: ClassVar[bool] = False
    """Whether this is a `Learnt` model, which has no f and G."""
    _words: ClassVar[tuple[str, str]] = ("drift", "diffusion")
    """What the user calls f and G."""
    dim: int
    names: tuple[str, ...]
    x: tuple[sp.Symbol, ...]
    param_symbols: tuple[sp.Symbol, ...]
    f: tuple[sp.Expr, ...]
    G: sp.ImmutableMatrix
    domain: Domain | None
    start: Array | None
    _params: dict[str, Parameter]

    def __init__(
        self,
        drift: Callable[..., ArrayLike],
        diffusion: ArrayLike | Callable[..., ArrayLike],
        *,
        dim: int | None = None,
        params: Mapping[str, Parameter] | None = None,
        names: Sequence[str] | None = None,
        calculus: str = "ito",
        domain: Domain | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        of_f, of_G = self._words
        if not callable(drift):
            raise TypeError(
                f"{of_f} must be a callable (x, t); got {drift!r}. "
                f"For text use {type(self).__name__}.from_equations"
            )
        values = checked_parameters(params)
        names = [names] if isinstance(names, str) else names
        f = UserFunction(of_f, drift, values)
        g = UserFunction(of_G, diffusion, values) if callable(diffusion) else None
        constant = np.zeros(()) if g else checks.finite(of_G, diffusion)
        if unused := set(values) - set(f.params) - set(g.params if g else ()):
            raise ValueError(f"params {sorted(unused)} are taken by neither {of_f} nor {of_G}")
        if dim is not None:
            dim = checks.integer("dim", dim)
        elif names is not None or start is not None or constant.ndim:
            dim = len(names or np.atleast_1d(constant if start is None else start))
        else:
            dim = _infer_dim(f, g)
        noise = g.trace(dim) if g else np.vectorize(expression_of, otypes=[object])(constant)
        self._define(f.trace(dim), noise, dim, values, names, calculus, domain, start)

    @classmethod
    def from_equations(
        cls,
        drift: Mapping[str, str | float],
        diffusion: Mapping[str, Entries] | Entries,
        params: Mapping[str, Parameter] | None = None,
        *,
        calculus: str = "ito",
        domain: Domain | None = None,
        start: ArrayLike | None = None,
    ) -> Self:
        """An SDE from text, which is parsed and never run as Python.

        Parameters
        ----------
        drift : dict
            Each component's name and drift, as in ``{"x": "b*x - x**3"}``. Time is ``t``.
        diffusion : dict, text, number or array
            By name, each component's own noise, or a list that is its row of G. Components left
            out have none. Otherwise G as for `SDE`, with text allowed for any entry.
        params, calculus, domain, start
            As for `SDE`.
        """
        of_f, of_G = cls._words
        if not isinstance(drift, Mapping) or not drift:
            raise TypeError(f"{of_f} must be a dictionary such as {{'x': '-x'}}; got {drift!r}")
        values, names = checked_parameters(params), list(drift)
        scope = cls.scope(names, values)
        if isinstance(diffusion, Mapping):
            for name in set(diffusion) - set(names):
                raise ValueError(f"in {of_G}: " + unknown("component", name, names))
            shapes = {np.shape(row) for row in diffusion.values()} or {()}
            if len(shapes) > 1:
                raise ValueError(f"the rows of {of_G} must have one length; got {diffusion}")
            absent = np.zeros(shapes.pop()).tolist()
            entries: object = [diffusion.get(name, absent) for name in names]
        else:
            entries = diffusion

        def parse(item: object) -> sp.Expr:
            if isinstance(item, str):
                return parse_expression(item, scope)
            return expression_of(checks.number("an equation that is not text", item))

        parsed = np.vectorize(parse, otypes=[object])
        f, g = (parsed(np.array(part, dtype=object)) for part in ([*drift.values()], entries))
        sde = cls.__new__(cls)
        sde._define(f, g, len(names), values, names, calculus, domain, start)
        return sde

    def _define(
        self,
        f: NDArray[np.object_],
        g: NDArray[np.object_],
        dim: int,
        params: dict[str, Parameter],
        names: Sequence[str] | None,
        calculus: str,
        domain: Domain | None,
        start: ArrayLike | None,
    ) -> None:
        """Check and keep a drift `f` and a diffusion `g`, which are arrays of expressions."""
        of_f, of_G = self._words
        if calculus not in ("ito", "stratonovich"):
            raise ValueError(unknown("calculus", calculus, ("ito", "stratonovich")))
        if not _drift_fits(f.shape, dim):
            raise ValueError(f"{of_f} must return shape ({dim},), like x; got {f.shape}")
        if not _diffusion_fits(g.shape, dim):
            raise ValueError(
                f"{of_G} must be a scalar or have shape ({dim},) or ({dim}, k); got {g.shape}"
            )
        names = checked_names(names, dim)
        if domain is not None and (not isinstance(domain, Domain) or dim != 1):
            python = f"domain must be an Interval or Circle, for dim 1; got {domain!r}"
            raise ValueError(worded(python, "interval and circle are for a model of one state"))
        start = None if start is None else np.atleast_1d(checks.finite("start", start))
        if start is not None and start.shape != (dim,):
            raise ValueError(f"start must have shape ({dim},); got {start.shape}")
        matrix = sp.Matrix(g.tolist()) if g.ndim == 2 else sp.diag(*np.broadcast_to(g, dim))
        columns = [j for j in range(matrix.cols) if any(e != 0 for e in matrix[:, j])] or [0]
        self._set(
            dim=dim,
            names=names,
            x=state_symbols(dim),
            param_symbols=parameter_symbols(params),
            f=tuple(f.flat),
            G=sp.ImmutableMatrix(matrix[:, columns]),
            domain=domain,
            start=start,
            _params=params,
        )
        if calculus == "stratonovich":
            if switches_with(self.G, self.x):
                warn(
                    "the diffusion switches with the state. If it jumps there, the jump is read in "
                    "Itô's sense; for Stratonovich's, smooth it, as with tanh"
                )
            self._set(f=tuple(a + b for a, b in zip(self.f, self.ito_correction(), strict=True)))

    @classmethod
    def scope(cls, names: Sequence[str], params: Mapping[str, Parameter]) -> dict[str, sp.Symbol]:
        """What each name stands for in the text of an equation, or of a sensor."""
        return text_scope(names, params)

    def check_times(self, t0: float, t: Array) -> None:
        """Refuse times from `t0` through `t` at which the state or an input is not defined."""
        require_range(inputs_among(self._params), t0, t[-1])

    def equation(self, name: str, f: sp.Expr, G: list[sp.Expr]) -> str:
        """One component's equation, as it is shown."""
        return f"d{name} = ({f}) dt + {G} dW"

    def ito_correction(self) -> tuple[sp.Expr, ...]:
        """The Itô drift minus the Stratonovich drift: ½ Σⱼₖ Gⱼₖ ∂Gᵢₖ/∂xⱼ for each i."""
        G = self.G.todok()
        terms: dict[int, list[sp.Expr]] = defaultdict(list)
        for (i, k), entry in G.items():
            terms[i] += [G.get((j, k), 0) * slope for j, slope in gradient(entry, self.x).items()]
        return tuple(sp.Add(*terms[i]) / 2 for i in range(self.dim))

    @property
    def params(self) -> Mapping[str, Parameter]:
        """The parameters by name."""
        return MappingProxyType(self._params)

    @property
    def p(self) -> Array:
        """The parameters as the vector that kernels take."""
        return parameter_vector(self._params)

    @property
    def _dynamics(self) -> Hashable:
        """What tells this process from any other with the same parameters."""
        return self.f, self.G

    @property
    def autonomous(self) -> bool:
        """Whether neither f nor G depends on time."""
        return not any(e.has(TIME) for e in (*self.f, *self.G.values()))

    @property
    def additive(self) -> bool:
        """Whether G is independent of the state."""
        return not self.G.has(*self.x)

    @property
    def linear(self) -> bool:
        """Whether the noise is additive, the state unconfined and f affine in it."""
        return self.additive and self.domain is None and all(is_affine(f, self.x) for f in self.f)

    def with_params(self, **values: Parameter) -> Self:
        """A copy with other parameter values.

        Nothing is compiled again, unless an `Input` takes a number's place or a number an Input's.
        """
        require_known(values, self._params)
        new = checked_parameters(values)
        sde = self._replace(_params=self._params | new)
        if changes_kind(self._params, new):
            sde._set(f=tuple(bound(f, new) for f in self.f), G=bound(self.G, new))
        return sde

    def _in_time_unit(self, time_scale: float) -> Self:
        """The same process in a time of which `time_scale`, a new parameter T, makes one unit.

        dx = f(x, t/T)/T dt + G(x, t/T)/√T dW, since W(t/T) has the law of W(t)/√T.
        """
        params = stretched_inputs(self._params, time_scale) | {TIME_SCALE: time_scale}
        return self._replace(
            f=tuple(in_record_time(f) / TIME_SCALE_SYMBOL for f in self.f),
            G=in_record_time(self.G) / sp.sqrt(TIME_SCALE_SYMBOL),
            param_symbols=parameter_symbols(params),
            _params=params,
        )

    def compile(self, expressions: Iterable[sp.Expr]) -> Kernel:
        """A cached kernel for expressions in this SDE's symbols."""
        return compile_expressions(tuple(expressions), self.x, self.param_symbols)

    def drift(self, x: ArrayLike, t: float = 0.0) -> Array:
        """The Itô drift at states `x` of shape (..., d); the same shape."""
        return self._evaluate(self.f, x, t, (self.dim,))

    def diffusion(self, x: ArrayLike, t: float = 0.0) -> Array:
        """G at states `x` of shape (..., d), without all-zero columns; shape (..., d, k)."""
        return self._evaluate(self.G, x, t, self.G.shape)

    def _evaluate(
        self, expressions: Iterable[sp.Expr], x: ArrayLike, t: float, shape: tuple[int, ...]
    ) -> Array:
        states = np.atleast_1d(checks.as_floats("x", x))
        if states.shape[-1] != self.dim:
            raise ValueError(f"x must have shape (..., {self.dim}); got {states.shape}")
        require_range(inputs_among(self._params), t, t)
        values = self.compile(expressions)(states.reshape(-1, self.dim).T, t, self.p)
        return values.T.reshape(*states.shape[:-1], *shape)

    def _shown(self, params: Mapping[str, Parameter]) -> dict[sp.Expr, sp.Symbol]:
        """The user's name for each symbol of the state and of the `params`."""
        return {v: sp.Symbol(k) for k, v in text_scope(self.names, params, False).items()}

    def _equations(self) -> str:
        """The Itô equations, in the user's names. Checkpoints are known by this text."""
        shown = self._shown(self._params)
        return "; ".join(
            self.equation(name, f.xreplace(shown), list(self.G[i, :].xreplace(shown)))
            for i, (name, f) in enumerate(zip(self.names, self.f, strict=True))
        )

    def __repr__(self) -> str:
        kind = "StochasticMap" if self.discrete_time else "SDE"
        return f"{kind}({self._equations()}; params={self._params}, domain={self.domain})"


class ByValue:
    """An SDE as the key of a cache: equal to any other with the same equations and numbers."""

    def __init__(self, sde: SDE) -> None:
        self.sde, start = sde, None if sde.start is None else sde.start.tobytes()
        self.key = (type(sde), sde._dynamics, sde.domain, tuple(sde.params.items()), start)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self.key == other.key


def checked_names(names: Sequence[str] | None, dim: int) -> tuple[str, ...]:
    """The components' names; by default x, or x1, x2 and so on."""
    if names is None:
        return ("x",) if dim == 1 else tuple(f"x{i + 1}" for i in range(dim))
    names = [names] if isinstance(names, str) else names
    if not len(set(names)) == len(names) == dim or not all(isinstance(n, str) for n in names):
        raise ValueError(f"names must be {dim} different strings; got {names!r}")
    return tuple(names)


def text_scope(
    names: Sequence[str], params: Mapping[str, Parameter], distinct: bool = True
) -> dict[str, sp.Expr]:
    """What each name in equation text stands for."""
    words = [*names, *params, "t"]
    if distinct and (repeated := {word for word in words if words.count(word) > 1}):
        raise ValueError(f"{sorted(repeated)} names two of: component, parameter, time; rename one")
    symbols = (
        *state_symbols(len(names)),
        *(bound(p, params) for p in parameter_symbols(params)),
        TIME,
    )
    return dict(zip(words, symbols, strict=True))


def _drift_fits(shape: tuple[int, ...], dim: int) -> bool:
    return shape == (dim,) or (dim == 1 and shape in ((), (1, 1)))


def _diffusion_fits(shape: tuple[int, ...], dim: int) -> bool:
    return len(shape) <= 2 and shape[:1] in ((), (dim,)) and 0 not in shape


def _infer_dim(f: UserFunction, g: UserFunction | None) -> int:
    """The least dimension at which the callables work and return fitting shapes, or else 1."""

    def shape(function: UserFunction, dim: int) -> tuple[int, ...]:
        *_, value = function.probe(dim)[0]
        return value.shape

    for dim in range(1, _LARGEST_INFERRED_DIM + 1):
        try:
            if _drift_fits(shape(f, dim), dim) and (not g or _diffusion_fits(shape(g, dim), dim)):
                return dim
        except ValueError:
            continue
    return 1
