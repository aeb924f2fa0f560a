"""A signal in discrete time."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from sdefilter._numerics.arrays import Array
from sdefilter.errors import worded
from sdefilter.model.parameters import Parameter
from sdefilter.model.sde import SDE, Entries

_LARGEST_STEP_NUMBER = 2.0**48  # beyond it, `Clock` could take a difference of 1 for rounding


class StochasticMap(SDE):
    """x[k] = step(x[k−1], k) + noise(x[k−1], k) w[k], where each w[k] is standard normal.

    It takes an SDE's place in `Model`, and time then counts steps. Immutable and picklable.

    Parameters
    ----------
    step : callable
        ``f(x, k, **params)`` with `x` of shape (d,). `k` is the number of the new state.
    noise : float, array or callable
        G, in state units: a scalar (times the identity), a (d,) diagonal of standard deviations, a
        (d, n) matrix, or a callable like `step` that gives one. It may be singular or zero.
    dim, params, names, start
        As for `SDE`.

    Attributes
    ----------
    f, G
        The step and the noise in SymPy, in the symbols `x`, `param_symbols`, and `t` for k. The
        methods `drift` and `diffusion` evaluate them.
    """

    discrete_time: ClassVar[bool] = True
    _words: ClassVar[tuple[str, str]] = ("step", "noise")

    def __init__(
        self,
        step: Callable[..., ArrayLike],
        noise: ArrayLike | Callable[..., ArrayLike],
        *,
        dim: int | None = None,
        params: Mapping[str, Parameter] | None = None,
        names: Sequence[str] | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        super().__init__(step, noise, dim=dim, params=params, names=names, start=start)

    @classmethod
    def from_equations(  # type: ignore[override]
        cls,
        step: Mapping[str, str | float],
        noise: Mapping[str, Entries] | Entries,
        params: Mapping[str, Parameter] | None = None,
        *,
        start: ArrayLike | None = None,
    ) -> Self:
        """A map from text, which is parsed and never run as Python.

        Parameters
        ----------
        step : dict
            Each component's name and next value, as in ``{"x": "a*x + cos(k)"}``. The number of
            the new state is ``t``, and also ``k`` unless that names a parameter or a component.
        noise, params, start
            As `diffusion`, `params` and `start` of `SDE.from_equations`.
        """
        return super().from_equations(step, noise, params, start=start)

    @classmethod
    def scope(cls, names: Sequence[str], params: Mapping[str, Parameter]) -> dict[str, sp.Symbol]:
        return {"k": cls.t} | super().scope(names, params)

    def check_times(self, t0: float, t: Array) -> None:
        t = np.append(t0, t)
        if (wrong := t[(t != np.round(t)) | (np.abs(t) > _LARGEST_STEP_NUMBER)]).size:
            raise ValueError(
                f"the times of a {worded('StochasticMap', 'map')} count its steps, so "
                f"{worded('t and t0', 'the times, --dt and --t0')} must be whole numbers "
                f"(of at most 14 digits); got {float(wrong[0])!r}"
            )
        if t[-1] > t0:  # the first step reads its inputs at t0 + 1
            super().check_times(t0 + 1, t)

    def equation(self, name: str, f: sp.Expr, G: list[sp.Expr]) -> str:
        return f"{name} ← {f} + {G} w"


def require_continuous_time(sde: SDE, what: str) -> None:
    """Refuse a map or a learnt chain, for something that is defined only for an SDE."""
    if sde.learnt:
        raise ValueError(f"{what} needs an SDE's equations, and a learnt chain has none")
    if sde.discrete_time:
        kind = worded("StochasticMap", "map")
        raise ValueError(f"{what} is for an SDE, and does not take a {kind}")
