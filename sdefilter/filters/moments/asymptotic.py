"""The low-SNR filter of Kontorovich and Lovtchikova (2009), equations 16–19."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sdefilter import checks
from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import Kernel
from sdefilter._compile.program import vector
from sdefilter._compile.table_kernel import table_kernel
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.traced_linalg import Scalar, Traced
from sdefilter.filters.moments.base import Updated
from sdefilter.filters.moments.scalar import (
    NEEDS_ADDITIVE_NOISE,
    ScalarFilter,
    unless_missing,
    wrapping_of_sample,
)
from sdefilter.filters.moments.scope import Scope
from sdefilter.filters.moments.symmetric import stationary_accuracy
from sdefilter.model import Model
from sdefilter.model.noise import FLAT_LAW_SIZE, law_terms, unflattened
from sdefilter.simulation.problem import Problem

# In a heavy tail ℓ″ > 0, and the variance's update has a pole. One sample may at most double it.
_MOST_VARIANCE_GROWTH = 2
# Nearer the noise's mean than this many standard deviations, the secant of a skewed law nears a
# pole, and the curvature serves alone.
_SECANT_FROM = 0.5


@dataclass(frozen=True, kw_only=True)
class Asymptotic(ScalarFilter):
    """Corrects the estimate by the score of the noise law, so it serves any smooth law.

    Parameters
    ----------
    variance : "evolving", "stationary" or float
        The variance in the gain: from its own equation, from `stationary_accuracy`, or given.
    step, tolerance
        As for `EKF`.
    """

    name = "asymptotic"
    variance: str | float = "evolving"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.variance, str):
            checks.number("variance", self.variance, above=0)
        elif self.variance not in ("evolving", "stationary"):
            raise ValueError(
                f"variance must be 'evolving', 'stationary' or a number; got {self.variance!r}"
            )

    def refusal(self, problem: Problem) -> str | None:
        if problem.laws:
            return NEEDS_ADDITIVE_NOISE
        if any(problem.periods) and not problem.noise.gaussian:
            return "it takes an angle only with Gaussian noise"
        if np.isfinite([problem.noise.law.lower, problem.noise.law.upper]).any():
            return "it needs a noise law that is positive everywhere"
        if self.variance == "stationary" and problem.h != problem.sde.x:
            return "the stationary variance needs a sensor of x itself"
        return super().refusal(problem)

    def initial(self, problem: Problem) -> Array:
        return np.array([problem.prior.mean[0], problem.prior.cov[0, 0]])

    def constants(self, problem: Problem) -> Array:
        return np.array([0.0 if isinstance(self.variance, str) else self.variance])

    def calibrate(self, problem: Problem, t: float, dt: float, noise_scale: float) -> Array:
        if self.variance != "stationary":
            return self.constants(problem)
        sensor = problem.model.sensor.with_noise(intensity=problem.noise.cov * noise_scale * dt)
        return np.array([stationary_accuracy(Model(problem.sde, sensor)).variance])

    def rates(self, scope: Scope, moments: Traced, t: Scalar) -> Traced:
        """dx̂/dt = f(x̂) and dσ²/dt = 2 σ² f′(x̂) + G²(x̂). The print loses the last term."""
        equations, (estimate, variance) = scope.equations, moments
        x = vector([estimate])
        f, G2 = scope.at(equations.f + equations.covariance_rate, x, t)
        return vector([f, scope.jacobian(equations.f, x, t)[0, 0] * variance * 2 + G2])

    def update(self, scope: Scope, moments: Traced, y: Traced, dt: Scalar) -> Updated:
        """With ℓ(x) the noise's log density at y − h(x), and h linearised at x̂:

            x̂⁺ = x̂ + σ² ℓ′ / (1 + σ² c),        σ²⁺ = σ² / max(1 − σ² ℓ″, ½).

        c is the greatest of 0, −ℓ″, and the secant of ℓ′ from x̂ to where the innovation vanishes.
        The paper's x̂ + σ² ℓ′ and σ² + σ⁴ ℓ″ (eqs. 16 and 17) diverge unless σ² ≪ R. These agree
        with them to first order, and are Kalman's for Gaussian noise.
        """
        (x, variance), h, R = moments, scope.equations.h, scope.noise_cov[0, 0]
        H = scope.jacobian(h, vector([x]), scope.t)[0, 0]
        residual = y[0] - scope.at(h, vector([x]), scope.t)[0]
        innovation = scope.wrapped(residual - scope.noise_mean[0], scope.equations.periods[0])
        # Derivatives here are in h, so ℓ′ = H · score and ℓ″ = −H² · curvature.
        if scope.equations.gaussian_noise:
            score, curvature, secant = innovation / R, 1 / R, 1 / R
            log_density = -(innovation * score + scope.log(R * (2 * math.pi))) / 2
            log_density += wrapping_of_sample(scope, innovation, R + variance * H**2)
        else:
            log_density, first, second = scope.call(_law_kernel(), [residual, scope.index.law])
            score, curvature = -first, -second
            near = scope.sqrt(R) * _SECANT_FROM
            secant = scope.where(
                scope.apply("fabs", innovation), ">", near, score / innovation, 0.0
            )

        evolving = self.variance == "evolving"
        if not evolving:
            variance = scope.where(dt, ">", 0, scope.constants[0], variance)
        damping = 1 + variance * H**2 * scope.maximum(scope.maximum(curvature, secant), 0.0)
        shift = variance * H * score / damping
        narrowing = scope.maximum(1 + variance * H**2 * curvature, 1 / _MOST_VARIANCE_GROWTH)
        if evolving:
            variance /= narrowing
        # Laplace's approximation of the integral of exp ℓ over N(x̂, σ²).
        loglik = log_density + (shift * H * score - scope.log(narrowing)) / 2
        updated = Updated(vector([x + shift, variance]), loglik, vector([innovation]))
        return unless_missing(scope, y[0], moments, updated)


@compiled
def _flat_law_terms(numbers: Array, residual: float) -> tuple[float, float, float]:
    return law_terms(unflattened(numbers), residual)


@functools.cache
def _law_kernel() -> Kernel:
    """From a residual and the index of the noise law, to log p and its first two derivatives."""
    return table_kernel(_flat_law_terms, FLAT_LAW_SIZE, results=3)
