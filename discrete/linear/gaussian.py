"""The Kalman filter for a `LinearSystem`, in square-root form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import pinv, qr

from discrete.linear.driving import Breakdown, check_size, drive, run_index
from discrete.linear.ellipsoid import Ellipsoid, confidence_level
from discrete.linear.system import LinearSystem
from sdefilter import _notebook
from sdefilter._numerics.arrays import Array, Integers
from sdefilter.checks import covariance, finite
from sdefilter.model.priors import square_root

# An innovation below this share of the terms that form it is rounding error.
_RESOLVED = 1e-14


@dataclass(frozen=True, eq=False)
class KalmanEstimate:
    """The result of `kalman`. For a batch, everything has a leading axis of runs.

    Attributes
    ----------
    mean : ndarray, shape (N, n)
    cov : ndarray, shape (N, n, n)
    failed_at : int
        The index from which the run is NaN, or −1.
    """

    mean: Array
    cov: Array
    failed_at: int | Integers = -1

    @property
    def std(self) -> Array:
        """Each component's standard deviation, shape (N, n)."""
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    def run(self, index: int) -> "KalmanEstimate":
        """The result for one record of a batch."""
        i = run_index(index, self.failed_at)
        return KalmanEstimate(self.mean[i], self.cov[i], int(np.take(self.failed_at, i)))

    def ellipsoids(
        self, level: float | None = None, *, probability: float | None = None
    ) -> tuple[Any, ...]:
        """One `Ellipsoid` per sample, of `level` (by default 3) sigmas or holding `probability`."""
        radius = confidence_level(level, probability, self.mean.shape[-1])
        if self.mean.ndim == 3:
            return tuple(self.run(i).ellipsoids(radius) for i in range(len(self.mean)))
        return tuple(Ellipsoid(*each, radius) for each in zip(self.mean, self.cov, strict=True))

    def _repr_html_(self) -> str:
        title = f"KalmanEstimate of shape {self.mean.shape}; {np.sum(self.failed_at >= 0)} failed"
        return _notebook.summary(title, _notebook.components(mean=self.mean, std=self.std))


class KalmanRecursion:
    """The mean m, and a square root L of the covariance, from one sample to the next."""

    def __init__(
        self, system: LinearSystem, mean: ArrayLike, cov: ArrayLike, Q: ArrayLike, R: ArrayLike
    ) -> None:
        self.A = system.A
        self.mean = np.atleast_1d(finite("mean", mean))
        if self.mean.shape != (system.dim,):
            raise ValueError(f"mean must have shape ({system.dim},); got {np.shape(mean)}")
        self.root = square_root(covariance("cov", cov, system.dim))
        self.input_root = system.Gamma @ square_root(covariance("Q", Q, system.Gamma.shape[1]))
        self.noise_root = system.H @ square_root(covariance("R", R, system.H.shape[1]))
        self.blank: tuple[Array, ...] = (self.mean * np.nan, self.root * np.nan)

    def advance(self, step: int, y: Array, G: Array) -> tuple[Array, Array]:
        """Predict, take in the sample `y`, and return the mean and covariance."""
        mean, root = predict(self.mean, self.root, self.A, self.input_root)
        seen = ~np.isnan(y)
        if seen.any():
            mean, root = update(mean, root, G[seen], self.noise_root[seen], y[seen])
        # With Lᵀ = Θ U for an orthogonal Θ, Uᵀ is a square factor of the same covariance.
        self.mean, self.root = mean, qr(root.T, mode="r")[0][: len(mean)].T
        return mean, self.root @ self.root.T


def predict(m: Array, L: Array, A: Array, input_root: Array) -> tuple[Array, Array]:
    """m⁻ = A m and L⁻ = [A L, Γ Q^½], shape (n, n + p), so that P⁻ = A P Aᵀ + Γ Q Γᵀ."""
    with np.errstate(over="ignore", invalid="ignore"):
        predicted = A @ m, np.hstack([A @ L, input_root])
    check_size("estimate", *predicted)
    return predicted


def update(m: Array, L: Array, G: Array, noise_root: Array, y: Array) -> tuple[Array, Array]:
    """Condition N(m, L Lᵀ) on y = G x + N w, for N = `noise_root` and a standard normal w.

    E = [G L, N] is a square root of the innovation's covariance. Kalman's gain is K = [L, 0] E⁺,
    where the pseudo-inverse lets a sensor be exact. Then m⁺ = m + K (y − G m), and
    L⁺ = [L, 0] − K E = [(I − K G) L, −K N] is the root of Joseph's form (Bucy and Joseph 1968).
    """
    E = np.hstack([G @ L, noise_root])
    L = np.hstack([L, np.zeros((len(L), noise_root.shape[1]))])
    # Rank is judged against each row's rounding error, whatever the sensors' units.
    scale = np.abs(G) @ np.abs(L).max(axis=1) + np.abs(noise_root).max(axis=1)
    scale[scale == 0] = 1.0
    scaled = E / scale[:, None]
    if (noise_root.any(axis=1) & (np.abs(scaled).max(axis=1) < _RESOLVED)).any():
        raise Breakdown(
            "the variance of what is not measured is so large that rounding hides the "
            "measurement; measure the unstable modes of A, or lower cov"
        )
    K = L @ pinv(scaled, atol=_RESOLVED, rtol=0) / scale
    return m + K @ (y - G @ m), L - K @ E


def kalman(
    system: LinearSystem,
    y: ArrayLike,
    *,
    mean: ArrayLike,
    cov: ArrayLike,
    R: ArrayLike,
    Q: ArrayLike = 0.0,
) -> KalmanEstimate:
    """The Kalman filter, whose result gives confidence ellipsoids.

    Parameters
    ----------
    system : LinearSystem
    y : array_like, shape (N, m) or (runs, N, m), or (N,) if m is 1
        ``y[0]`` measures the state one step after the initial one. NaN means not measured.
    mean : array_like, shape (n,)
        The mean of x₀.
    cov, R, Q : array_like
        The covariances of x₀, v and w: each a number, a diagonal or a matrix, possibly singular.

    Returns
    -------
    KalmanEstimate
    """
    (means, covs), failed_at = drive(system, y, lambda: KalmanRecursion(system, mean, cov, Q, R))
    return KalmanEstimate(np.array(means), np.array(covs), failed_at)
