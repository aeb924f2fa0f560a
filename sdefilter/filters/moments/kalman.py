"""Kalman's update: Bayes' rule for a Gaussian state and a linear measurement.

Every Gaussian filter ends in `update`. For a nonlinear sensor, H is its statistical linearisation,
and R includes what that leaves unexplained.

Read the code as NumPy. A `Traced` array holds symbols, whose arithmetic the `scope` records once
and compiles. So there is no branch on a value: `scope.if_measured(sample, a, b)` is a, or b where
the sample is NaN.
"""

import math
from typing import NamedTuple

import numpy as np

from sdefilter._compile.program import vector
from sdefilter._numerics.circular import FOURIER_BELOW, FOURIER_TERMS
from sdefilter._numerics.traced_linalg import Scalar, Traced, cholesky
from sdefilter.filters.moments.scope import Scope


class Correction(NamedTuple):
    """What a sample makes of the predicted Gaussian."""

    mean: Traced
    """(d,) m⁺"""
    cov: Traced
    """(d, d) P⁺"""
    loglik: Scalar
    """The log predictive density of the measured components."""


def update(
    scope: Scope, m: Traced, L: Traced, HL: Traced, R: Traced, v: Traced, y: Traced
) -> Correction:
    """Condition x ~ N(m, P) on y = H x + noise (Kalman 1960), in Joseph's form.

        S  = H P Hᵀ + R
        K  = P Hᵀ S⁻¹
        m⁺ = m + K v
        P⁺ = (I − K H) P (I − K H)ᵀ + K R Kᵀ        (Bucy and Joseph 1968)
        log p(y) = −½ vᵀ S⁻¹ v − ½ log det 2πS

    P enters through its factor, so P⁺ is a sum of squares and stays semidefinite.

    Parameters
    ----------
    m : (d,)
        The predicted mean.
    L : (d, d)
        A factor of the predicted covariance, P = L Lᵀ.
    HL : (n, d)
        The product H L.
    R : (n, n)
        The noise's covariance.
    v : (n,)
        The innovation: y less its predicted mean.
    y : (n,)
        The sample, read only to leave out the components that are NaN.
    """
    HL, R, v = without_missing(scope, HL, R, v, y)
    S = HL @ HL.T + R
    chol_S = cholesky(scope, S)
    K = L @ chol_S.solve_transposed(chol_S.solve(HL)).T  # L (C⁻ᵀ C⁻¹ H L)ᵀ, where S = C Cᵀ
    I_KH_L = L - K @ HL  # (I − K H) L
    P = I_KH_L @ I_KH_L.T + K @ R @ K.T
    return Correction(m + K @ v, P, log_density(scope, chol_S.L, chol_S.solve(v), y))


def without_missing(
    scope: Scope, HL: Traced, R: Traced, v: Traced, y: Traced
) -> tuple[Traced, Traced, Traced]:
    """H L, R and v, with each unmeasured component made independent noise that was read as 0."""
    HL, R, v = HL.copy(), R.copy(), v.copy()
    for a, sample in enumerate(y):
        HL[a] = [scope.if_measured(sample, entry, 0.0) for entry in HL[a]]
        v[a] = scope.if_measured(sample, v[a], 0.0)
        variance = scope.if_measured(sample, R[a, a], 1.0)
        R[a] = R[:, a] = [scope.if_measured(sample, entry, 0.0) for entry in R[a]]
        R[a, a] = variance
    return HL, R, v


def log_density(scope: Scope, chol_S: Traced, white: Traced, y: Traced) -> Scalar:
    """log N(v; 0, S) over the measured components, from S's lower factor C and `white` = C⁻¹ v.

    For an angle it is the density of the wrapped normal law.
    """
    logs = vector([scope.series_log(c * math.sqrt(2 * math.pi)) for c in np.diag(chol_S)])
    measured = vector([scope.if_measured(sample, 1.0, 0.0) for sample in y])
    for a, period in enumerate(scope.equations.periods):
        if period:
            logs[a] -= log_wrapping(scope, white[a], period / abs(chol_S[a, a]))
    return -white.dot(white) / 2 - logs.dot(measured)


def log_wrapping(scope: Scope, z: Scalar, period: Scalar) -> Scalar:
    """What wrapping adds to the log of a standard normal density at `z`.

    That is `log_wrapped_bell` + z²/2, with both of its series worked out and one chosen.
    """
    near = scope.wrapped(z, period)
    images: Scalar = 1.0
    fourier: Scalar = 1.0
    for k in (-2, -1, 1, 2):
        images += scope.apply("exp", -k * period * (near + k * period / 2))
    for n in range(1, FOURIER_TERMS + 1):
        omega = 2 * math.pi * n / period
        fourier += scope.apply("exp", -omega * omega / 2) * scope.apply("cos", omega * z) * 2
    by_images = scope.log(images) + (z - near) * (z + near) / 2
    by_fourier = scope.log(fourier * math.sqrt(2 * math.pi) / period) + z * z / 2
    return scope.where(period, "<", FOURIER_BELOW, by_fourier, by_images)
