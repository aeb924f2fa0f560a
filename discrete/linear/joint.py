"""The set filter, narrowed at each step by the Kalman filter's confidence region."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from discrete.linear.driving import drive
from discrete.linear.ellipsoid import Ellipsoid, confidence, confidence_level, whitening
from discrete.linear.gaussian import KalmanEstimate, KalmanRecursion
from discrete.linear.polytope import Polytope
from discrete.linear.sets import MAX_FACES, SetEstimate, SetRecursion, reported
from discrete.linear.system import LinearSystem, as_system
from sdefilter._numerics.arrays import Array, Booleans
from sdefilter.checks import flag
from sdefilter.errors import unknown

# Tangent planes are added until no vertex is this share of the radius outside the ellipsoid.
_OVERSHOOT = 2e-3
# Each round about quarters the overshoot, so these are ample; they bound the cost of a step.
_ROUNDS = 12


@dataclass(frozen=True, eq=False, repr=False)
class JointEstimate(SetEstimate):
    """Sets that hold the state with some probability, and not for certain.

    Attributes
    ----------
    kalman : KalmanEstimate
    level : float
        The ellipsoids' Mahalanobis radius.
    probability : float
        That of one ellipsoid under the Gaussian model. A set has been cut by all the earlier
        ones too, so it holds the state less often than this.
    """

    kalman: KalmanEstimate
    level: float
    probability: float

    @property
    def guaranteed(self) -> bool | Booleans:
        """Always false: a confidence region can exclude the state."""
        return self._per_run(False)

    def run(self, index: int) -> "JointEstimate":
        """The result for one record of a batch."""
        return replace(self, **vars(super().run(index)), kalman=self.kalman.run(index))


@dataclass
class _JointRecursion:
    """Both filters on one record, and the intersection that joins them."""

    bounded: SetRecursion
    gaussian: KalmanRecursion
    region: str
    level: float
    feedback: bool

    def __post_init__(self) -> None:
        self.blank = self.bounded.blank + self.gaussian.blank

    def advance(self, step: int, y: Array, G: Array) -> tuple[Polytope, bool, Array, Array]:
        """Step both filters and cut the set; return the outputs of each."""
        bounded, gaussian = self.bounded, self.gaussian
        bounded.advance(step, y, G)
        ellipsoid = Ellipsoid(*gaussian.advance(step, y, G), self.level)
        cut = _cut_by_box if self.region == "box" else _cut_by_ellipsoid
        narrowed = cut(bounded.set, ellipsoid, bounded.max_faces)
        if narrowed.is_empty:
            bounded.flag(step)
        else:
            bounded.set = narrowed
        if self.feedback and not bounded.set.contains(gaussian.mean):
            gaussian.mean = _most_probable_point(bounded.set, ellipsoid)
        return bounded.set, bounded.inconsistent, gaussian.mean, ellipsoid.cov


def joint_filter(
    system: LinearSystem,
    y: ArrayLike,
    *,
    initial: Polytope,
    noise: Polytope,
    mean: ArrayLike,
    cov: ArrayLike,
    R: ArrayLike,
    disturbance: Polytope | None = None,
    Q: ArrayLike = 0.0,
    region: Literal["ellipsoid", "box"] = "ellipsoid",
    level: float | None = None,
    probability: float | None = None,
    feedback: bool = False,
    max_faces: int | None = MAX_FACES,
    on_inconsistent: Literal["restart", "raise"] = "restart",
) -> JointEstimate:
    """Cut the sets of `set_filter` by the confidence regions of `kalman`. Not guaranteed.

    Xₖ ← Xₖ ∩ Sₖ, where Sₖ is the ellipsoid (Sheludko and Shiryaev 2012, eqs. 9 and 12) or its
    bounding box (Podivilova and Shiryaev 2012, §4).

    Takes the arguments of both, and those below. A region that misses the set altogether counts
    as an inconsistency, and is not applied.

    Parameters
    ----------
    region : {"ellipsoid", "box"}
        Cut by planes tangent to the ellipsoid, or by its bounding box.
    level, probability : float, optional
        The ellipsoid's Mahalanobis radius (3 by default), or else the mass that it holds.
    feedback : bool
        Move a Kalman mean that is outside the set to the set's most probable point.

    Returns
    -------
    JointEstimate
    """
    radius = confidence_level(level, probability, as_system(system).dim)
    if region not in ("ellipsoid", "box"):
        raise ValueError(unknown("region", region, ("ellipsoid", "box")))
    flag("feedback", feedback)

    def begin() -> _JointRecursion:
        bounded = SetRecursion(system, initial, disturbance, noise, max_faces, on_inconsistent)
        gaussian = KalmanRecursion(system, mean, cov, Q, R)
        return _JointRecursion(bounded, gaussian, region, radius, feedback)

    (sets, flags, means, covs), failed_at = drive(system, y, begin)
    advice = "the filter went on from the measurement. Raise level, or widen the bounds"
    return JointEstimate(
        sets,
        reported(flags, advice),
        KalmanEstimate(np.array(means), np.array(covs), failed_at),
        radius,
        confidence(radius, system.dim),
        failed_at=failed_at,
    )


def _cut_by_tangents(
    polytope: Polytope, ellipsoid: Ellipsoid, normals: Array, max_faces: int | None
) -> Polytope:
    """Cut by n · x ≤ n · center + level √(nᵀ cov n) for each row n of `normals`."""
    normals = normals / np.abs(normals).max(axis=1, keepdims=True)
    variances = np.maximum(((normals @ ellipsoid.cov) * normals).sum(axis=1), 0)
    offsets = normals @ ellipsoid.center + ellipsoid.level * np.sqrt(variances)
    return polytope.cut(normals, offsets, max_faces)


def _cut_by_box(polytope: Polytope, ellipsoid: Ellipsoid, max_faces: int | None) -> Polytope:
    axes = np.eye(polytope.dim)
    return _cut_by_tangents(polytope, ellipsoid, np.concatenate([axes, -axes]), max_faces)


def _cut_by_ellipsoid(polytope: Polytope, ellipsoid: Ellipsoid, max_faces: int | None) -> Polytope:
    """Cut off the vertices that lie outside, by the tangent planes that face them."""
    whiten = whitening(ellipsoid)
    polytope = _cut_by_tangents(polytope, ellipsoid, np.concatenate([whiten, -whiten]), max_faces)
    # That has dealt with the directions in which the ellipsoid is flat.
    whiten = whiten[((whiten @ ellipsoid.cov) * whiten).sum(axis=1) > 0.5]
    for _ in range(_ROUNDS):
        white = (polytope.vertices - ellipsoid.center) @ whiten.T
        outside = np.linalg.norm(white, axis=1) > ellipsoid.level * (1 + _OVERSHOOT)
        if not outside.any():
            break
        polytope = _cut_by_tangents(polytope, ellipsoid, white[outside] @ whiten, max_faces)
        if len(polytope.offsets) == max_faces:
            break
    return polytope


def _most_probable_point(polytope: Polytope, ellipsoid: Ellipsoid) -> Array:
    """The point of `polytope` with the least Mahalanobis distance from the ellipsoid's centre."""
    white = (polytope.vertices - ellipsoid.center) @ whitening(ellipsoid).T
    # Normalised, these non-negative weights give the hull's nearest point to the origin.
    matrix = np.vstack([white.T / (np.abs(white).max() or 1.0), np.ones(len(white))])
    weights = nnls(matrix, np.eye(len(matrix))[-1])[0]
    return weights @ polytope.vertices / weights.sum()
