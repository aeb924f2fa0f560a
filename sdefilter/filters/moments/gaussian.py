"""The Gaussian filters, which differ in their rule of statistical linearisation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sdefilter import checks
from sdefilter._compile.program import vector
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.traced_linalg import Scalar, Traced, cholesky, zeros
from sdefilter.filters.moments.assumed_density import Bayes, Conditioned
from sdefilter.filters.moments.linearisation import (
    Linearisation,
    Points,
    over_points,
    product_rule,
    taylor,
)
from sdefilter.filters.moments.scope import Expressions, Scope
from sdefilter.filters.moments.smoothing import SmoothingFilter
from sdefilter.simulation.problem import Problem

# Each point and each iteration is a copy of the model in the generated code, so these limits
# bound the time to compile.
_MOST_POINTS, _MOST_ORDER, _MOST_ITERATIONS = 1000, 64, 50
# Stands for a variance of 0, so that a correlation is never 0/0.
_LEAST_VARIANCE = 1e-290


@dataclass(frozen=True, kw_only=True)
class EKF(SmoothingFilter):
    """The extended Kalman filter. It is exact on linear models.

    Parameters
    ----------
    order : {1, 2}
        Of the Taylor series; 2 adds the Hessian terms.
    inflation : float
        The factor by which the covariance is made to grow per unit time, at least 1.
    step : float, optional
        The longest integration step, in units of time. Steps adapt in any case.
    tolerance : float, optional
        Error per step, in posterior standard deviations: 1e-5, or 1e-10 on a linear model.
    """

    name = "ekf"
    order: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("order", self.order, most=2)

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        return taylor(scope, g, mean, cov, t, self.order)


@dataclass(frozen=True, kw_only=True)
class IEKF(EKF):
    """The EKF with its update linearised `iterations` times, each about the latest estimate.

    With Hᵢ the Jacobian of h at xᵢ, xᵢ₊₁ = m + Kᵢ (y − h(xᵢ) − Hᵢ (m − xᵢ)). That is Gauss–Newton's
    search for the posterior's mode (Bell and Cathey 1993).

    Parameters
    ----------
    order, inflation, step, tolerance
        As for `EKF`.
    """

    name = "iekf"
    iterations: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("iterations", self.iterations, most=_MOST_ITERATIONS)

    def _conditioned(
        self, scope: Scope, m: Traced, P: Traced, y: Traced, bayes: Bayes[Conditioned]
    ) -> tuple[Conditioned, Traced]:
        new, innovation = super()._conditioned(scope, m, P, y, bayes)
        R = self._noise_cov(scope, m, P)
        for _ in range(self.iterations - 1):
            h = taylor(scope, scope.equations.h, new.mean, P, scope.t, order=1)
            new = bayes(h, R, scope.residual(y, h.mean) - h.A @ (m - new.mean))
        return new, innovation


@dataclass(frozen=True, kw_only=True)
class CKF(SmoothingFilter):
    """The cubature filter (Arasaratnam and Haykin 2009), exact for cubics.

    Its 2d points are m ± √d Lⱼ for the columns Lⱼ of P's Cholesky factor, with equal weights.

    Parameters
    ----------
    inflation, step, tolerance
        As for `EKF`.
    """

    name = "ckf"

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        d, L = scope.dim, cholesky(scope, cov).L
        offsets = np.vstack([L.T, -L.T]) * math.sqrt(d)
        return over_points(scope, g, mean, cov, t, Points(offsets, vector([0.5 / d] * 2 * d)))


@dataclass(frozen=True, kw_only=True)
class UKF(SmoothingFilter):
    """The unscented filter (Wan and van der Merwe 2000). `kappa` defaults to max(3 − d, 1).

    With n = α² (d + κ), its 2d + 1 points are m, of weight 1 − d/n, and m ± √n Lⱼ for the columns
    Lⱼ of P's Cholesky factor, each of weight 1/2n. In a covariance the first gains 1 − α² + β.

    Parameters
    ----------
    inflation, step, tolerance
        As for `EKF`.
    """

    name = "ukf"
    alpha: float = 1.0
    beta: float = 0.0
    kappa: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("alpha", self.alpha, above=0)
        checks.number("beta", self.beta)
        checks.number("kappa", self.kappa or 0)

    def refusal(self, problem: Problem) -> str | None:
        if self.kappa is not None and self.kappa <= -problem.dim:
            return f"kappa must exceed {-problem.dim}"
        return super().refusal(problem)

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        d, L = scope.dim, cholesky(scope, cov).L
        # d + κ = 3 matches a Gaussian's fourth moment, and κ ≥ 1 keeps the first weight positive.
        kappa = max(3 - d, 1) if self.kappa is None else self.kappa
        n = self.alpha**2 * (d + kappa)
        points = Points(
            offsets=np.vstack([zeros(d), L.T, -L.T]) * math.sqrt(n),
            weights=vector([1 - d / n, *[0.5 / n] * 2 * d]),
            centre_weight=1 - self.alpha**2 + self.beta,
        )
        return over_points(scope, g, mean, cov, t, points)


@dataclass(frozen=True, kw_only=True)
class GaussHermite(SmoothingFilter):
    """Gauss–Hermite quadrature with `order` points per axis, exact to degree 2·order − 1.

    The points are m + L z, for P's Cholesky factor L and each node z of the product rule.

    Parameters
    ----------
    inflation, step, tolerance
        As for `EKF`.
    """

    name = "gauss-hermite"
    order: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("order", self.order, least=2, most=_MOST_ORDER)

    def refusal(self, problem: Problem) -> str | None:
        if self.order**problem.dim > _MOST_POINTS:
            return f"it would need {self.order**problem.dim} points; the limit is {_MOST_POINTS}"
        return super().refusal(problem)

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        d, (nodes, weights) = scope.dim, hermegauss(self.order)
        z, w = product_rule(vector([nodes] * d), vector([weights / weights.sum()] * d))
        return over_points(scope, g, mean, cov, t, Points(z @ cholesky(scope, cov).L.T, w))


@dataclass(frozen=True, kw_only=True)
class Functional(GaussHermite):
    """Averages over ∏ᵢ Wᵢ(xᵢ) · (1 + Σᵢ>ⱼ ρᵢⱼ zᵢ zⱼ), with `order` Gauss points on each axis.

    That is Kontorovich, Lovtchikova and Ramos 2017, eq. 14, where z is the standardised state and
    ρ its correlation. Each Wᵢ has the shape of the stationary marginal, or of the prior's if there
    is none.

    Parameters
    ----------
    inflation, step, tolerance
        As for `EKF`.
    """

    name = "functional"
    serves_maps = False

    def constants(self, problem: Problem) -> Array:
        """The nodes and then the weights of each Wᵢ, flattened from shape (d, 2, order)."""
        try:
            x, weights = problem.stationary.quadrature()
        except ValueError:
            x, weights = problem.prior.quadrature()
        return np.ravel([_gauss_rule(column, weights, self.order) for column in x.T])

    def average(
        self, scope: Scope, g: Expressions, mean: Traced, cov: Traced, t: Scalar
    ) -> Linearisation:
        nodes, weights = scope.constants.reshape(scope.dim, 2, self.order).swapaxes(0, 1)
        z, w = product_rule(nodes, weights)
        std = vector([scope.sqrt(scope.maximum(v, _LEAST_VARIANCE)) for v in np.diag(cov)])
        coupling = sum(
            z[:, i] * z[:, j] * scope.minimum(scope.maximum(cov[i, j] / (std[i] * std[j]), -1), 1)
            for i in range(scope.dim)
            for j in range(i)
        )
        return over_points(scope, g, mean, cov, t, Points(z * std, w * (1 + coupling)))


def _gauss_rule(x: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """The Gauss nodes and weights of the standardised law of the weighted values `x`.

    Its orthonormal polynomials obey bₖ₊₁ pₖ₊₁ = (z − aₖ) pₖ − bₖ pₖ₋₁ with aₖ = ⟨z pₖ²⟩. The nodes
    are the eigenvalues of the tridiagonal matrix of a and b, and the weights are the squared first
    components of its eigenvectors (Golub and Welsch 1969).
    """
    z = x - weights @ x
    if len(np.unique(x)) <= order:  # too few values to show a shape
        z, weights = hermegauss(order + 1)
        weights = weights / weights.sum()
    z = z / np.sqrt(weights @ z**2)
    a, b = np.zeros(order), np.zeros(order + 1)
    previous, current = np.zeros_like(z), np.ones_like(z)
    for k in range(order):
        a[k] = weights @ (z * current**2)
        following = (z - a[k]) * current - b[k] * previous
        b[k + 1] = np.sqrt(weights @ following**2)
        previous, current = current, following / b[k + 1]
    nodes, vectors = np.linalg.eigh(np.diag(a) + np.diag(b[1:-1], -1))
    return nodes, vectors[0] ** 2
