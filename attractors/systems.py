"""The Lorenz, Chua and Rössler systems with weak noise, and the double well.

The equations are those of Kontorovich and Lovtchikova 2009, table 1. It gives no values for the
parameters, so the defaults are the customary ones.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

from sdefilter import SDE, checks, stationary_law

Term: TypeAlias = sp.Expr | float
"""A component or a parameter: a symbol while the SDE is traced, and otherwise a number."""

_NAMES = ("x1", "x2", "x3")
# Several hundred times the size of Chua's attractor, so that no filter's working range reaches it.
_CHUA_ESCAPED = 1000.0
# A component with a smaller standard deviation is at rest: these systems are of order 1 to 10.
_AT_REST = 1e-9


def lorenz(
    eps: float = 1.0,
    *,
    sigma: float = 10.0,
    r: float = 28.0,
    b: float = 8 / 3,
    normalised: bool = False,
) -> SDE:
    """The Lorenz system: f = (σ(x₂ − x₁), r x₁ − x₂ − x₁x₃, x₁x₂ − b x₃).

    Parameters
    ----------
    eps : float
        Intensity of the noise on x₁, in its original units squared per unit time.
    sigma, r, b : float
    normalised : bool
        Shift and scale each component to stationary mean 0 and variance 1. It is the same process
        in other units, which later calls of `with_params` keep.
    """
    params = {"sigma": sigma, "r": r, "b": b}
    return _attractor(_lorenz, eps, params, (1.0, 1.0, 20.0), normalised)


def chua(
    eps: float = 1e-3,
    *,
    alpha: float = 9.0,
    beta1: float = 9.0,
    beta2: float = 1.0,
    beta3: float = 100 / 7,
    beta4: float = 1.0,
    m0: float = -8 / 7,
    m1: float = -5 / 7,
    normalised: bool = False,
) -> SDE:
    """Chua's circuit: f = (β₁(x₂ − x₁) − α h(x₁), β₂(x₁ − x₂) + β₄x₃, −β₃x₂).

    Noise can push a path out of the attractor's basin, and it then spirals outwards for ever. The
    drift is NaN beyond x₁ = ±1000, so such a run is reported as failed; `escaped_at` dates it.

    Parameters
    ----------
    eps, normalised
        As for `lorenz`.
    alpha, beta1, beta2, beta3, beta4 : float
    m0, m1 : float
        Slopes of the diode's characteristic h inside and outside x₁ = ±1.
    """
    params = {"alpha": alpha, "beta1": beta1, "beta2": beta2, "beta3": beta3, "beta4": beta4}
    return _attractor(_chua, eps, params | {"m0": m0, "m1": m1}, (0.7, 0.0, 0.0), normalised)


def rossler(
    eps: float = 1e-2, *, a: float = 0.2, b: float = 0.2, c: float = 5.7, normalised: bool = False
) -> SDE:
    """The Rössler system: f = (−x₂ − x₃, x₁ + a x₂, b + x₃(x₁ − c)).

    Parameters
    ----------
    eps, normalised
        As for `lorenz`.
    a, b, c : float
    """
    return _attractor(_rossler, eps, {"a": a, "b": b, "c": c}, (1.0, -6.0, 0.03), normalised)


def double_well(b: float = 3.5, d: float = 1.5, eps: float = 1.0) -> SDE:
    """dx = ε(b x − 2d x³) dt + √ε dW, whose stationary density is exp(b x² − d x⁴).

    The defaults are the published equivalent of Chua's normalised x₁. `eps` sets the time scale.
    """
    params = {
        "b": b,
        "d": checks.number("d", d, least=0),
        "eps": checks.number("eps", eps, least=0),
    }
    return SDE.from_equations({"x": "eps*(b*x - 2*d*x**3)"}, "sqrt(eps)", params)


def _lorenz(x: Sequence[Term], sigma: Term, r: Term, b: Term) -> list[Term]:
    return [sigma * (x[1] - x[0]), r * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - b * x[2]]


def _chua(
    x: Sequence[Term],
    alpha: Term,
    beta1: Term,
    beta2: Term,
    beta3: Term,
    beta4: Term,
    m0: Term,
    m1: Term,
) -> list[Term]:
    diode = m1 * x[0] + (m0 - m1) * (abs(x[0] + 1) - abs(x[0] - 1)) / 2
    escaped = np.where(abs(x[0]) < _CHUA_ESCAPED, 0.0, np.nan)
    return [
        beta1 * (x[1] - x[0]) - alpha * diode + escaped,
        beta2 * (x[0] - x[1]) + beta4 * x[2],
        -beta3 * x[1],
    ]


def _rossler(x: Sequence[Term], a: Term, b: Term, c: Term) -> list[Term]:
    return [-x[1] - x[2], x[0] + a * x[1], b + x[2] * (x[0] - c)]


def _attractor(
    field: Callable[..., list[Term]],
    eps: float,
    params: dict[str, float],
    start: tuple[float, ...],
    normalised: bool,
) -> SDE:
    """dx = field(x) dt + √ε e₁ dW, for x itself or for z = (x − centre)/scale."""
    checks.flag("normalised", normalised)
    params = params | {"eps": checks.number("eps", eps, least=0)}

    def in_units(centre: Sequence[float], scale: Sequence[float]) -> SDE:
        def drift(z: Sequence[Term], t: Term, eps: Term, **values: Term) -> list[Term]:
            x = [c + s * value for c, s, value in zip(centre, scale, z, strict=True)]
            return [rate / s for rate, s in zip(field(x, **values), scale, strict=True)]

        def diffusion(z: Sequence[Term], t: Term, eps: Term) -> list[Term]:
            return [np.sqrt(eps) / scale[0], 0, 0]

        origin = (np.array(start) - centre) / scale
        with np.errstate(invalid="ignore"):  # tracing Chua's NaN branch
            return SDE(drift, diffusion, params=params, names=_NAMES, start=origin)

    sde = in_units((0, 0, 0), (1, 1, 1))
    if not normalised:
        return sde
    law = stationary_law(sde)
    std = np.sqrt(np.diag(law.cov))
    if not (std > _AT_REST).all():
        raise ValueError(
            f"normalised needs a state that keeps moving; it comes to rest at {params}"
        )
    return in_units(law.mean.tolist(), std.tolist())
