"""The generalised EKF of Kontorovich, Lovtchikova and Ramos (2017), equations 36 and 38."""

import math
from dataclasses import dataclass

import numpy as np

from sdefilter import checks
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.traced_linalg import Scalar, Traced, pack
from sdefilter.filters.moments.assumed_density import GaussianFilter, mean_and_cov
from sdefilter.filters.moments.base import Updated
from sdefilter.filters.moments.linearisation import Linearisation, taylor
from sdefilter.filters.moments.scope import Expressions, Scope
from sdefilter.simulation.problem import Problem


@dataclass(frozen=True, kw_only=True)
class GEKF(GaussianFilter):
    """A second-order EKF whose gain and drift correction use P̂ = P (1 − κ₁₁²) in place of P.

    κ₁₁ is the posterior correlation of two instants. P itself follows the EKF's equations.

    Parameters
    ----------
    correlation : float, optional
        A constant κ₁₁ in [0, 1). By default the paper's κ₁₁ = h(m)²/N₀ where that is below 1,
        and otherwise 0, for the sensor's first output.
    lag : int, optional
        Instead take κ₁₁ from the Gaussian posterior of two instants this many samples apart,
        with the coefficients frozen.
    inflation, step, tolerance
        As for `EKF`.
    """

    name = "gekf"
    correlation: float | None = None
    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.correlation is not None and self.lag is not None:
            raise ValueError("give correlation or lag, not both")
        if checks.number("correlation", self.correlation or 0, least=0) >= 1:
            raise ValueError(f"correlation must be below 1; got {self.correlation}")
        if self.lag is not None:
            checks.integer("lag", self.lag)

    def constants(self, problem: Problem) -> Array:
        """The weights α of the drift and β of the correction."""
        return np.ones(2)

    def initial(self, problem: Problem) -> Array:
        """m, P, and the factor 1 − κ₁₁², which holds from one sample to the next."""
        return np.append(super().initial(problem), 1.0)

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        return taylor(scope, g, mean, cov, t, order=1)

    def rates(self, scope: Scope, moments: Traced, t: Scalar) -> Traced:
        """ṁᵢ = α (fᵢ(m) + ½ tr(Fᵢ P̂)), with Fᵢ the Hessian of fᵢ: the first term of eq. 36."""
        (m, P), (*_, shrinkage), (alpha, _) = mean_and_cov(scope, moments), moments, scope.constants
        drift = taylor(scope, scope.equations.f, m, P * shrinkage, t, order=2).mean
        P_rate = super().rates(scope, moments, t)[scope.dim :]
        return np.concatenate([drift * alpha, P_rate, [0.0]])

    def update(self, scope: Scope, moments: Traced, y: Traced, dt: Scalar) -> Updated:
        """m⁺ = m + β K̂ (y − h(m)), with Kalman's gain K̂ for P̂: the second term of eq. 36."""
        (m, P), (_, beta) = mean_and_cov(scope, moments), scope.constants
        kappa = self._correlation(scope, m, P, dt)
        shrinkage = 1 - scope.where(kappa, "<", 1, kappa, 0.0) ** 2
        _, new_P, loglik, innovation = self.correct(scope, m, P, y)
        shift = self.correct(scope, m, P * shrinkage, y)[0] - m
        # β is found for a sampling step, so it does not apply where no time has passed.
        new_m = m + shift * scope.where(dt, ">", 0, beta, 1.0)
        return Updated(np.concatenate([new_m, pack(new_P), [shrinkage]]), loglik, innovation)

    def _correlation(self, scope: Scope, m: Traced, P: Traced, dt: Scalar) -> Scalar:
        """κ₁₁ for the first output h. A value that is not below 1 means that there is none.

        For a `lag` of τ in time, let V = H P Hᵀ be the variance of h, k = V/N₀ its Kalman–Bucy
        gain and a = H F P Hᵀ/V − k. The covariance of the two instants is then V exp aτ, and the
        earlier one's variance is V (1 − k (exp 2aτ − 1)/2a).
        """
        h, N0 = scope.equations.h[:1], self._noise_cov(scope, m, P)[0, 0] * dt
        if self.correlation is not None:
            return self.correlation
        if self.lag is None:
            return scope.at(h, m, scope.t)[0] ** 2 / N0
        H, F = scope.jacobian(h, m, scope.t)[0], scope.jacobian(scope.equations.f, m, scope.t)
        V = H @ P @ H
        k = V / N0
        a = H @ F @ P @ H / V - k
        covariance = scope.apply("exp", a * dt * self.lag)
        earlier = 1 - k * (covariance**2 - 1) / (a * 2)
        return scope.where(earlier, ">", 0, covariance / scope.sqrt(earlier), math.inf)
