"""The filter's state: one density of the exponential family, and its Gaussian special case."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array
from sdefilter.filters.projection import affine
from sdefilter.filters.projection.affine import Affine
from sdefilter.filters.projection.basis import Basis
from sdefilter.filters.projection.quadrature import GAUSSIAN_HALF_WIDTH, Box

STATUS = np.dtype(
    [
        ("order", np.int64),  # the degree in use, which may be below the filter's
        ("nodes", np.int64),  # per axis of the box
        ("least_nodes", np.int64),
        ("most_nodes", np.int64),
        # The cautions about the latest sample.
        ("unresolved", np.bool_),  # the density was too sharp for the most nodes
        ("extrapolated", np.bool_),  # the posterior lay outside the predicted density's box
        ("undefined", np.bool_),  # the SDE was NaN over a noticeable part of the density
        ("strayed", np.bool_),  # the mean was beyond a barrier that the state cannot cross
    ],
    align=True,
)


class ExponentialDensity(NamedTuple):
    """The density exp(θ · monomials(z)) on a box in z, where x = frame(z). Changed in place."""

    theta: Array
    """(terms,) θ, in the order of `Basis`. θ₀ normalises."""
    frame: Affine
    """From z to x. It follows the density, so that z stays of order 1."""
    box: Box
    """In z. Outside it the density is 0, so that every θ is integrable."""
    gaussian: Affine
    """The mean of x and the Cholesky factor of its covariance."""
    status: NDArray[np.void]
    """(1,) a record of `STATUS`; in an array, so that compiled code can change it."""


@compiled(linked=True, lean=True)
def set_standard_normal(basis: Basis, theta: Array) -> None:
    """Write the θ of log N(z; 0, I) = −(d/2) log 2π − ½ Σ zₐ²."""
    dim = basis.powers.shape[1]
    for j in range(len(theta)):
        theta[j] = 0.0
    theta[0] = -0.5 * dim * math.log(2 * math.pi)
    for a in range(1, dim + 1):
        theta[basis.product[a, a]] = -0.5


@compiled(linked=True, lean=True)
def set_gaussian(basis: Basis, density: ExponentialDensity) -> None:
    """Replace `density` by the Gaussian with its mean and covariance."""
    set_standard_normal(basis, density.theta)
    affine.assign(density.frame, density.gaussian)
    for a in range(len(density.frame)):
        density.box[0, a], density.box[1, a] = -GAUSSIAN_HALF_WIDTH, GAUSSIAN_HALF_WIDTH
    status = density.status[0]
    status["nodes"], status["order"] = status["least_nodes"], 2


@compiled(linked=True, lean=True)
def non_gaussianity(basis: Basis, theta: Array) -> float:
    """Σ |θⱼ| over the monomials of degree above 2."""
    total = 0.0
    for j in range(basis.counts[2], len(theta)):
        total += abs(theta[j])
    return total
