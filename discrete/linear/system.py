"""The linear model that the set, Kalman and joint filters share."""

import numpy as np
from numpy.typing import ArrayLike

from sdefilter._numerics.arrays import Array
from sdefilter.checks import as_floats, finite, refuse_infinite


class LinearSystem:
    """xₖ = A xₖ₋₁ + Γ wₖ, measured as yₖ = Gₖ xₖ + H vₖ (Podivilova and Shiryaev 2012, eq. 1).

    Parameters
    ----------
    A : array_like, shape (n, n)
        May be singular. A number stands for a 1 × 1 matrix, here and below.
    G : array_like, shape (m, n), or (N, m, n) for one matrix per sample
    Gamma : array_like, shape (n, p), optional
        The identity by default.
    H : array_like, shape (m, q), optional
        The identity by default.
    """

    def __init__(
        self, A: ArrayLike, G: ArrayLike, Gamma: ArrayLike | None = None, H: ArrayLike | None = None
    ) -> None:
        self.A, self.G = _matrix("A", A), _matrix("G", G)
        n = self.dim = len(self.A)
        if self.A.shape != (n, n):
            raise ValueError(f"A must be square, of shape (n, n); got {self.A.shape}")
        if self.G.ndim not in (2, 3) or self.G.shape[-1] != n:
            raise ValueError(f"G must have shape (m, {n}) or (N, m, {n}); got {self.G.shape}")
        self.measured = self.G.shape[-2]
        self.Gamma = _input_matrix("Gamma", Gamma, n)
        self.H = _input_matrix("H", H, self.measured)

    def __repr__(self) -> str:
        return f"<LinearSystem: {self.dim} state(s), {self.measured} measured>"


def _matrix(name: str, value: ArrayLike) -> Array:
    array = finite(name, value)
    if not array.size:
        raise ValueError(f"{name} must not be empty; got shape {array.shape}")
    return array if array.ndim else array.reshape(1, 1)


def _input_matrix(name: str, value: ArrayLike | None, rows: int) -> Array:
    matrix = _matrix(name, np.eye(rows) if value is None else value)
    if matrix.ndim != 2 or len(matrix) != rows:
        raise ValueError(f"{name} must have shape ({rows}, inputs); got {matrix.shape}")
    return matrix


def as_system(system: LinearSystem) -> LinearSystem:
    """Check that the argument `system` is a linear system."""
    if not isinstance(system, LinearSystem):
        raise TypeError(f"system must be a LinearSystem(A, G); got {system!r}")
    return system


def record(system: LinearSystem, y: ArrayLike) -> tuple[Array, Array, bool]:
    """Return `y` as (runs, N, m), G as (N, m, n), and whether `y` was given with a runs axis."""
    m, given = as_system(system).measured, as_floats("y", y)
    samples = given[:, None] if given.ndim == 1 else given
    if samples.ndim not in (2, 3) or samples.shape[-1] != m or not samples.size:
        flat = "(N,), " if m == 1 else ""
        mend = "; for many scalar records pass y[..., None]" if flat and given.ndim == 2 else ""
        raise ValueError(
            f"y must have shape {flat}(N, {m}) or (runs, N, {m}), and not be empty; "
            f"got {given.shape}{mend}"
        )
    refuse_infinite("y", given)
    steps = samples.shape[-2]
    if system.G.ndim == 3 and len(system.G) != steps:
        raise ValueError(
            f"y has {steps} samples but G has {len(system.G)} matrices; give one per sample"
        )
    sensors = np.broadcast_to(system.G, (steps, m, system.dim))
    return samples.reshape(-1, steps, m), sensors, given.ndim == 3
