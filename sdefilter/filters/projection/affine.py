"""Triangular changes of variable, which also stand for a Gaussian's mean and covariance.

Points come as (d, count) arrays, where the count is a whole number of packs.
"""

from typing import TypeAlias

from sdefilter._compile.jit import compiled
from sdefilter._compile.packs import (
    broadcast,
    lane_sum,
    packed,
)
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.linalg import cholesky

Affine: TypeAlias = Array
"""The map z ↦ c + L z, with L lower triangular, as the (d, d + 1) matrix [L c].

It takes a standard normal to N(c, L Lᵀ), and so stands for that Gaussian too.
"""

# A standard deviation below this share of the mean is rounding, so the density is a point.
POINT_WIDTH = 1e-13


@compiled(linked=True, lean=True)
def apply(affine: Affine, z: Array, out: Array) -> None:
    """Write c + L z for each column of `z` to `out`."""
    dim, given, x = len(affine), packed(z), packed(out)
    for a in range(dim):
        for i in range(x.shape[1]):
            total = broadcast(0.0)
            for b in range(a + 1):
                total += affine[a, b] * given[b, i]
            x[a, i] = total + affine[a, dim]


@compiled(linked=True, lean=True)
def compose(second: Affine, first: Affine, out: Affine) -> None:
    """Write the map z ↦ second(first(z)) to `out`, which may be `second` itself."""
    dim = len(second)
    for a in range(dim):
        shift = 0.0
        for k in range(a + 1):
            shift += second[a, k] * first[k, dim]
        out[a, dim] = shift + second[a, dim]
        for b in range(dim):
            total = 0.0
            for k in range(b, a + 1):
                total += second[a, k] * first[k, b]
            out[a, b] = total


@compiled(linked=True, lean=True)
def invert(affine: Affine, out: Affine) -> None:
    """Write the inverse map to `out`. It sends each direction without extent to 0."""
    dim = len(affine)
    for a in range(dim):
        for b in range(dim + 1):
            entry = -affine[a, dim] if b == dim else 1.0 if b == a else 0.0
            for k in range(a):
                entry -= affine[a, k] * out[k, b]
            out[a, b] = entry / affine[a, a] if affine[a, a] != 0 else 0.0


@compiled(linked=True, lean=True)
def assign(target: Array, source: Array) -> None:
    """Copy a small matrix. Numba compiles this far sooner than ``target[:] = source``."""
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[a, b] = source[a, b]


@compiled(linked=True, lean=True)
def weighted_sum(w: Array, values: Array) -> float:
    """Σ wᵢ valuesᵢ."""
    weights, packs, total = packed(w), packed(values), broadcast(0.0)
    for i in range(len(weights)):
        total += weights[i] * packs[i]
    return lane_sum(total)


@compiled(linked=True, lean=True)
def fit_gaussian(points: Array, w: Array, cov: Array, out: Affine) -> None:
    """Write the Gaussian with mean c = Σ wᵢ xᵢ and covariance `cov` + Σ wᵢ (xᵢ − c)(xᵢ − c)ᵀ.

    `w` sums to 1. Only the lower triangle of `cov` (d, d) is read, and it is overwritten.
    """
    dim, x, weights = len(cov), packed(points), packed(w)
    for a in range(dim):
        origin, total = points[a, len(w) // 2], broadcast(0.0)
        for i in range(len(weights)):
            total += weights[i] * (x[a, i] - origin)
        out[a, dim] = mean = origin + lane_sum(total)
        for b in range(a + 1):
            other, total = out[b, dim], broadcast(0.0)
            for i in range(len(weights)):
                total += weights[i] * (x[a, i] - mean) * (x[b, i] - other)
            cov[a, b] += lane_sum(total)
        if cov[a, a] < (POINT_WIDTH * mean) ** 2:
            for b in range(a + 1):
                cov[a, b] = 0.0
    cholesky(cov)
    assign(out, cov)


@compiled(linked=True, lean=True)
def zero(matrix: Array) -> None:
    """Fill a small matrix with 0."""
    for a in range(matrix.shape[0]):
        for b in range(matrix.shape[1]):
            matrix[a, b] = 0.0
