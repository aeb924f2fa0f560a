"""The continuous–discrete Gaussian filter, for any rule of statistical linearisation."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from sdefilter import checks
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.traced_linalg import Scalar, Traced, cholesky, pack, unpack, zeros
from sdefilter.filters.moments import kalman
from sdefilter.filters.moments.base import MomentFilter, Updated
from sdefilter.filters.moments.linearisation import Linearisation
from sdefilter.filters.moments.scope import Expressions, Scope
from sdefilter.simulation.problem import Problem


class _HasMean(Protocol):
    @property
    def mean(self) -> Traced: ...


Conditioned = TypeVar("Conditioned", bound=_HasMean)
Bayes = Callable[[Linearisation, Traced, Traced], Conditioned]
"""Kalman's update in either form, given the linearised sensor, R and the innovation."""


@dataclass(frozen=True, kw_only=True)
class GaussianFilter(MomentFilter):
    """Takes the posterior to be N(m, P) at all times. `EKF` describes the options."""

    inflation: float = 1.0
    # Set by smoothers: the square-root form then records what a backward pass needs.
    _transitions: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("inflation", self.inflation, least=1)

    @abstractmethod
    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        """The statistical linearisation of `g` over N(`mean`, `cov`), by this filter's rule."""

    def assumes_normal_noise(self, problem: Problem) -> bool:
        return True

    def initial(self, problem: Problem) -> Array:
        cov = problem.prior.cov[np.tril_indices(problem.dim)]
        return np.concatenate([problem.prior.mean, cov])

    def rates(self, scope: Scope, moments: Traced, t: Scalar) -> Traced:
        """ṁ = ⟨f⟩ and Ṗ = Cov(f, x) + Cov(x, f) + ⟨G Gᵀ⟩ + ln(inflation) P.

        Without inflation this is Kontorovich, Lovtchikova and Ramos 2017, eq. 13, between samples.
        """
        m, P = mean_and_cov(scope, moments)
        f = self.average(scope, scope.equations.f, m, P, t)
        P_rate = pack(f.AP + f.AP.T + self._added_cov_rate(scope, m, P, t))
        return np.concatenate([f.mean, P_rate])

    def mapped(self, scope: Scope, moments: Traced, k: Scalar) -> Traced:
        """m′ = ⟨f⟩ and P′ = inflation · Cov(f) + ⟨G Gᵀ⟩, where Cov(f) = A P Aᵀ + Cov(e)."""
        m, P = mean_and_cov(scope, moments)
        f = self.average(scope, scope.equations.f, m, P, k)
        spread = (f.AL @ f.AL.T + f.residual_cov) * self.inflation
        return np.concatenate([f.mean, pack(spread + self._process_cov(scope, m, P, k))])

    def _added_cov_rate(self, scope: Scope, m: Traced, P: Traced, t: Scalar) -> Traced:
        """⟨G Gᵀ⟩ + ln(inflation) P, shape (d, d)."""
        return self._process_cov(scope, m, P, t) + P * math.log(self.inflation)

    def _process_cov(self, scope: Scope, m: Traced, P: Traced, t: Scalar) -> Traced:
        """⟨G Gᵀ⟩, shape (d, d)."""
        GGt = scope.equations.covariance_rate
        if any(entry.has(*scope.state) for entry in GGt):
            packed = self.average(scope, GGt, m, P, t).mean
        else:
            packed = scope.at(GGt, m, t)
        return unpack(packed, scope.dim)

    def update(self, scope: Scope, moments: Traced, y: Traced, dt: Scalar) -> Updated:
        m, P, loglik, innovation = self.correct(scope, *mean_and_cov(scope, moments), y)
        return Updated(np.concatenate([m, pack(P)]), loglik, innovation)

    def correct(
        self, scope: Scope, mean: Traced, cov: Traced, y: Traced
    ) -> tuple[Traced, Traced, Scalar, Traced]:
        """The mean and covariance after `y`, its log-likelihood and its innovation."""
        L = cholesky(scope, cov).L

        def bayes(h: Linearisation, R: Traced, v: Traced) -> kalman.Correction:
            return kalman.update(scope, mean, L, h.AL, R, v, y)

        new, innovation = self._conditioned(scope, mean, cov, y, bayes)
        return new.mean, new.cov, new.loglik, innovation

    def _conditioned(
        self, scope: Scope, m: Traced, P: Traced, y: Traced, bayes: Bayes[Conditioned]
    ) -> tuple[Conditioned, Traced]:
        """N(m, P) given `y`, and the innovation.

        The sensor is linearised, and what that leaves unexplained counts as further noise.
        """
        h = self._sensor(scope, m, P)
        innovation = scope.residual(y, h.mean)
        return bayes(h, self._noise_cov(scope, m, P) + h.residual_cov, innovation), innovation

    def _sensor(self, scope: Scope, m: Traced, P: Traced) -> Linearisation:
        """That of h over N(m, P)."""
        return self.average(scope, scope.sensor_near(m), m, P, scope.t)

    def _noise_cov(self, scope: Scope, m: Traced, P: Traced) -> Traced:
        """R. For a law, that is ⟨Var(y | x)⟩ over N(m, P), as Var y = Var E(y | x) + ⟨Var(y | x)⟩.

        It is taken by size, since a Gaussian may reach states at which the law is invalid.
        """
        variances, floors = scope.equations.variances, scope.equations.least_variances
        if not variances:
            return scope.noise_cov
        R = zeros(len(variances), len(variances))
        for a, variance in enumerate(variances):
            if variance.has(*scope.state):
                R[a, a] = abs(self.average(scope, (variance,), m, P, scope.t).mean[0]) + floors[a]
            else:
                R[a, a] = abs(scope.at((variance,), m, scope.t)[0]) + floors[a]
        return R


def mean_and_cov(scope: Scope, moments: Traced) -> tuple[Traced, Traced]:
    """m, shape (d,), and P, shape (d, d)."""
    return moments[: scope.dim], unpack(moments[scope.dim :], scope.dim)
