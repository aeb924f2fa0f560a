"""The fourth-order cumulant filter."""

import math
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial.hermite_e import hermegauss, hermevander

from sdefilter._compile.program import vector
from sdefilter._compile.symbolic import derivative, is_affine
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.runge_kutta import runge_kutta
from sdefilter._numerics.traced_linalg import Scalar, Traced
from sdefilter.filters.moments.base import Updated
from sdefilter.filters.moments.scalar import (
    NEEDS_ADDITIVE_NOISE,
    ScalarFilter,
    unless_missing,
    wrapping_of_sample,
)
from sdefilter.filters.moments.scope import Scope
from sdefilter.simulation.problem import Problem

# Exact to degree 23. The Edgeworth series takes 8 of that and (x − κ₁)³ takes 3, leaving 12 for g.
_GAUSS_HERMITE_NODES = 12
# Stands for a variance of 0, so that κ₄/κ₂² is never 0/0.
_LEAST_VARIANCE = 1e-140
# κ₃ and κ₄ only correct the mean and variance, so each may err this many times more than the last.
_LOOSENING_PER_ORDER = 10

# An update is trusted within these limits. They do not tune it: they are wide of any density that
# four cumulants describe, and only catch a solution that is running away, as after an outlier.
_MOST_OFFSET, _MOST_SKEWNESS, _MOST_KURTOSIS = 3, 30, 100
_LEAST_VARIANCE_RATIO, _MOST_VARIANCE_RATIO = 0.05, 3.95
# The departure decays at rates up to 2 per unit of log precision, so this keeps each of the two
# Runge–Kutta steps stable. It is reached at H² κ₂ = 6.4 R.
_MOST_LOG_PRECISION_GAIN = 2

# The departure from Kalman's update (see `_departure_rates`) of a Gaussian.
_NO_DEPARTURE = (0.0, 1.0, 0.0, 0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Cumulant(ScalarFilter):
    """Carries κ₁ … κ₄, given in ``extras["cumulants"]``, and takes higher cumulants as zero.

    This is the cumulant approximation of Kontorovich, Lovtchikova and Ramos 2017, section 2.1.

    Parameters
    ----------
    step, tolerance
        As for `EKF`.
    """

    name = "cumulant"

    def refusal(self, problem: Problem) -> str | None:
        if problem.laws:
            return NEEDS_ADDITIVE_NOISE
        if not is_affine(problem.h[0], problem.sde.x) or not problem.noise.gaussian:
            return "it needs a linear sensor with Gaussian noise"
        return super().refusal(problem)

    def initial(self, problem: Problem) -> Array:
        prior = problem.prior
        x, weights = prior.quadrature()
        third, fourth = (weights @ (x[:, 0] - prior.mean) ** n for n in (3, 4))
        return np.array([prior.mean[0], prior.cov[0, 0], third, fourth - 3 * prior.cov[0, 0] ** 2])

    def error_weights(self, precisions: Traced) -> Traced:
        loosening = {n: _LOOSENING_PER_ORDER ** max(n - 2, 0) for n in (1, 2, 3, 4)}
        return vector([precisions[0] ** n / factor**2 for n, factor in loosening.items()])

    def recorded(self, scope: Scope, before: Traced, after: Traced) -> dict[str, Traced]:
        return {"cumulants": after}

    def rates(self, scope: Scope, moments: Traced, t: Scalar) -> Traced:
        """d⟨φ⟩/dt = ⟨f φ′ + ½ G² φ″⟩, for cumulants. With fₙ = ⟨f (x − κ₁)ⁿ⟩, and qₙ that of G²:

        κ̇₁ = f₀                         κ̇₂ = 2 f₁ + q₀
        κ̇₃ = 3 (f₂ − f₀ κ₂ + q₁)        κ̇₄ = 4 (f₃ − f₀ κ₃) + 6 (q₂ − κ₂ κ̇₂)
        """
        f = _weighted_moments(scope, scope.equations.f[0], moments, t)
        q = _weighted_moments(scope, scope.equations.covariance_rate[0], moments, t)
        _, k2, k3, _ = moments
        k2_rate = f[1] * 2 + q[0]
        k3_rate = (f[2] - f[0] * k2 + q[1]) * 3
        k4_rate = (f[3] - f[0] * k3) * 4 + (q[2] - k2 * k2_rate) * 6
        return vector([f[0], k2_rate, k3_rate, k4_rate])

    def update(self, scope: Scope, moments: Traced, y: Traced, dt: Scalar) -> Updated:
        """Multiply by the likelihood raised to the power s, as s runs from 0 to 1.

        For y = x + N(0, R) and e = y − κ₁, that is

            R κ₁′ = e κ₂ − κ₃/2             R κ₂′ = e κ₃ − κ₄/2 − κ₂²
            R κ₃′ = e κ₄ − 3 κ₂ κ₃          R κ₄′ = −4 κ₂ κ₄ − 3 κ₃²

        These are stiff where κ₂ ≫ R, so they are solved as a departure from Kalman's update, by
        two Runge–Kutta steps. Where the closure breaks down, the update is Kalman's.
        """
        k1, k2, k3, k4 = moments
        h, R = scope.equations.h, scope.noise_cov[0, 0]
        H = scope.jacobian(h, vector([k1]), scope.t)[0, 0]
        innovation = scope.residual(y, scope.at(h, vector([k1]), scope.t))[0]
        precision_gain = 1 + H**2 * k2 / R
        std = scope.sqrt(scope.maximum(k2, _LEAST_VARIANCE))

        # λ runs from 0 to `span`, and Kalman's standardised innovation z falls as exp(−λ/2).
        span, std_ratio = scope.log(precision_gain), 1 / scope.sqrt(precision_gain)
        z, decay_per_half_step = innovation / (H * std), scope.sqrt(scope.sqrt(std_ratio))

        def rates(departure: Traced, steps: float) -> Traced:
            z_now = z * decay_per_half_step ** int(2 * steps)
            return _departure_rates(departure, z_now) * np.asarray(span / 2)

        departure = vector([0.0, 1.0, k3 / std**3, k4 / std**4, 0.0])
        for steps in (0.0, 1.0):
            departure = runge_kutta(rates, departure, steps, 1.0)
        offset, ratio, skewness, kurtosis, excess_loglik = _if_trusted(scope, departure, span)

        kalman_std, S = std * std_ratio, R * precision_gain
        after = [
            k1 + k2 * H * innovation / S + offset * kalman_std,
            k2 / precision_gain * ratio,
            skewness * kalman_std**3,
            kurtosis * kalman_std**4,
        ]
        loglik = excess_loglik - (innovation**2 / S + scope.log(S * (2 * math.pi))) / 2
        loglik += wrapping_of_sample(scope, innovation, S)
        updated = Updated(vector(after), loglik, vector([innovation]))
        return unless_missing(scope, y[0], moments, updated)


def _departure_rates(departure: Traced, z: Scalar) -> Traced:
    """The update's equations against λ = log(κ₂ at s = 0 over σ²), in which they are not stiff.

    μ and σ² are Kalman's mean and variance at s, and z = (y − μ)/σ. The departure is the offset
    (κ₁ − μ)/σ, then κ₂/σ², κ₃/σ³, κ₄/σ⁴, and the excess of the log-likelihood over Kalman's.
    A Gaussian stays exactly Gaussian.
    """
    offset, ratio, skewness, kurtosis, _ = departure
    e = z - offset
    return vector(
        [
            e * ratio - z + (offset - skewness) / 2,
            e * skewness - kurtosis / 2 - ratio * ratio + ratio,
            e * kurtosis + skewness * (1.5 - ratio * 3),
            kurtosis * (2 - ratio * 4) - skewness * skewness * 3,
            (z * z + 1 - e * e - ratio) / 2,
        ]
    )


def _if_trusted(scope: Scope, departure: Traced, log_precision_gain: Scalar) -> Traced:
    """`departure` if it is within the limits, which NaN is not, and otherwise none."""
    offset, ratio, skewness, kurtosis, _ = departure
    middle = (_MOST_VARIANCE_RATIO + _LEAST_VARIANCE_RATIO) / 2
    shape = (
        abs(offset) / _MOST_OFFSET + abs(skewness) / _MOST_SKEWNESS + abs(kurtosis) / _MOST_KURTOSIS
    )
    used = scope.maximum(shape, abs(ratio - middle) / (_MOST_VARIANCE_RATIO - middle))
    used = scope.maximum(used, log_precision_gain / _MOST_LOG_PRECISION_GAIN)
    pairs = zip(departure, _NO_DEPARTURE, strict=True)
    return vector([scope.where(used, "<", 1, found, none) for found, none in pairs])


def _weighted_moments(scope: Scope, g: sp.Expr, cumulants: Traced, t: Scalar) -> Traced:
    """⟨g(x) (x − κ₁)ⁿ⟩ for n = 0 … 3."""
    rule = _by_taylor_series if g.is_polynomial(*scope.state) else _by_edgeworth_series
    return rule(scope, g, cumulants, t)


def _by_taylor_series(scope: Scope, g: sp.Expr, cumulants: Traced, t: Scalar) -> Traced:
    """Σⱼ g⁽ʲ⁾(κ₁) μₙ₊ⱼ / j!, which is exact for a polynomial.

    The central moments are μₙ = Σⱼ C(n − 1, j − 1) κⱼ μₙ₋ⱼ over j = 2, 3, 4.
    """
    (x,), (k1, k2, k3, k4) = scope.state, cumulants
    terms = [g]
    while (following := derivative(terms[-1], x).expand()) != 0:
        terms.append(following / len(terms))
    mu = [1.0, 0.0]
    for n in range(2, len(terms) + 3):
        orders = [(j, k) for j, k in ((2, k2), (3, k3), (4, k4)) if j <= n]
        mu.append(sum(k * mu[n - j] * math.comb(n - 1, j - 1) for j, k in orders))
    series = scope.at(terms, vector([k1]), t)
    return vector([series @ vector(mu[n : n + len(terms)]) for n in range(4)])


def _by_edgeworth_series(scope: Scope, g: sp.Expr, cumulants: Traced, t: Scalar) -> Traced:
    """By Gauss–Hermite quadrature in z = (x − κ₁)/σ, with a = κ₃/6σ³ and b = κ₄/24σ⁴, over

    φ(z) (1 + a He₃ + b He₄ + ½ a² He₆ + a b He₇ + ½ b² He₈).
    """
    k1, k2, k3, k4 = cumulants
    z, weights = hermegauss(_GAUSS_HERMITE_NODES)
    std = scope.sqrt(scope.maximum(k2, _LEAST_VARIANCE))
    a, b = k3 / std**3 / 6, k4 / std**4 / 24
    series = vector(hermevander(z, 8)) @ vector([1, 0, 0, a, b, 0, a * a / 2, a * b, b * b / 2])
    values = vector([scope.at([g], vector([k1 + std * node]), t)[0] for node in z.tolist()])
    weighted = values * series * (weights / weights.sum())
    return vector([weighted @ z**n * std**n for n in range(4)])
