"""Polynomials in one to three variables, and their expectations."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._compile.packs import (
    LANES,
    broadcast,
    lane_sum,
    packed,
)
from sdefilter._compile.workspace import carve
from sdefilter._numerics.arrays import Array, Integers

_BATCH = 8  # packs whose monomials are formed together, which all stay in the nearest cache


class Basis(NamedTuple):
    """Monomials by rising degree: 1, z₁ … z_d, z₁², z₁z₂ …, up to twice the filter's order."""

    powers: Integers
    """(monomials, d) exponents."""
    counts: Integers
    """(order + 1,) how many monomials have at most each degree."""
    product: Integers
    """(terms, terms) the index of the product of two monomials of the family."""
    quotient: Integers
    """(monomials, d) the index after division by each variable, or −1."""
    axes: Integers
    """(monomials,) a variable that divides each."""


@functools.cache
def make_basis(dim: int, order: int) -> Basis:
    """The tables for `dim` variables, of which the family uses the degrees up to `order`."""
    every = itertools.product(range(2 * order, -1, -1), repeat=dim)
    powers = np.array(sorted((p for p in every if sum(p) <= 2 * order), key=sum))
    index = {tuple(p): i for i, p in enumerate(powers)}
    counts = np.cumsum(np.bincount(powers.sum(axis=1)))[: order + 1]
    family = powers[: counts[-1]]
    product = [[index[tuple(p + q)] for q in family] for p in family]
    quotient = [[index.get(tuple(p - e), -1) for e in np.eye(dim, dtype=int)] for p in powers]
    return Basis(powers, counts, np.array(product), np.array(quotient), powers.argmax(axis=1))


@functools.cache
def to_hermite(dim: int, order: int) -> Array:
    """The matrix whose row j holds monomial j in products of Hermite polynomials He."""
    basis = make_basis(dim, order)
    line = np.zeros((order + 1, order + 1))
    for n in range(order + 1):
        line[n, : n + 1] = np.polynomial.hermite_e.poly2herme(np.eye(n + 1)[n])
    family = basis.powers[: basis.counts[-1]]
    return line[family[:, None], family[None]].prod(axis=2)


@compiled(linked=True, lean=True)
def polynomial(basis: Basis, theta: Array, z: Array, out: Array, memory: Array) -> None:
    """Write θ · monomials at the columns of `z` (d, count) to `out` (count,)."""
    points, totals = packed(z), packed(out)
    values = packed(carve(memory, (len(theta), _BATCH * LANES))[0])
    for first in range(0, len(totals), _BATCH):
        total = totals[first : first + _BATCH]
        for i in range(len(total)):
            values[0, i], total[i] = broadcast(1.0), broadcast(theta[0])
        for j in range(1, len(theta)):
            a, coefficient = basis.axes[j], theta[j]
            parent, factor = values[basis.quotient[j, a]], points[a][first:]
            for i in range(len(total)):
                values[j, i] = value = parent[i] * factor[i]
                total[i] += coefficient * value


@compiled(linked=True, lean=True)
def mixture_moments(
    basis: Basis, means: Array, covs: Array, w: Array, out: Array, memory: Array
) -> None:
    """Write to `out` the family's moments under Σᵢ wᵢ N(meansᵢ, covsᵢ).

    `means` is (d, count) and `covs` (d·d, count). For one Gaussian, integration by parts (Stein's
    identity) gives each moment from lower ones: ⟨zₐ g⟩ = meanₐ ⟨g⟩ + Σₖ covₐₖ ⟨∂g/∂zₖ⟩.
    """
    dim, mean, cov, weights = len(means), packed(means), packed(covs), packed(w)
    rows = packed(carve(memory, (2, len(out) * LANES))[0])
    values, sums = rows[0], rows[1]
    for j in range(len(out)):
        sums[j] = broadcast(0.0)
    for i in range(len(weights)):
        values[0] = weights[i]
        for j in range(1, len(out)):
            a = basis.axes[j]
            parent = basis.quotient[j, a]
            value = values[parent] * mean[a, i]
            for b in range(dim):
                if basis.powers[parent, b]:
                    below = values[basis.quotient[parent, b]]
                    value += basis.powers[parent, b] * cov[a * dim + b, i] * below
            values[j] = value
            sums[j] += value
    out[0] = 1.0
    for j in range(1, len(out)):
        out[j] = lane_sum(sums[j])
