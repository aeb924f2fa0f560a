"""The spectral radius of many sparse matrices that have their entries in the same places."""

import math
from collections.abc import Sequence

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array, Integers

# Up to this size all eigenvalues cost about as much as the power method.
_LARGEST_DENSE = 12
# A vector's length swings as it turns in the plane of a complex pair. Over this many products, a
# swing by a factor of 10 is an error of under 4 %.
_PRODUCTS = 64


class SparsePattern:
    """The places (i, j) at which a square matrix may differ from 0."""

    def __init__(self, places: Sequence[tuple[int, int]]) -> None:
        rows, columns = np.array(places, dtype=np.int64).reshape(-1, 2).T
        # An index whose row or column is empty adds only the eigenvalue 0.
        kept = np.intersect1d(rows, columns)
        self.size, self.inside = len(kept), np.isin(rows, kept) & np.isin(columns, kept)
        self.rows, self.columns = (np.searchsorted(kept, i[self.inside]) for i in (rows, columns))
        self.start = np.random.default_rng(0).normal(size=self.size)

    def spectral_radii(self, entries: Array) -> Array:
        """(n,) max |eigenvalue| of n matrices, from their finite `entries`, shape (places, n)."""
        entries = np.ascontiguousarray(entries[self.inside])
        if self.size > _LARGEST_DENSE:
            return _power_method(self.rows, self.columns, entries, self.start)
        matrices = np.zeros((entries.shape[1], self.size, self.size))
        matrices[:, self.rows, self.columns] = entries.T
        return np.abs(np.linalg.eigvals(matrices)).max(axis=1, initial=0.0)


@compiled
def _power_method(rows: Integers, columns: Integers, entries: Array, start: Array) -> Array:
    """ρ ≈ (‖A²ᵏ v‖ / ‖Aᵏ v‖)^(1/k) for each matrix A, where v is `start` and k is `_PRODUCTS`."""
    size, n = len(start), entries.shape[1]
    v, product = np.empty((size, n)), np.zeros((size, n))
    norm, radius = np.empty(n), np.ones(n)
    for a in range(size):
        for i in range(n):
            product[a, i], norm[i] = start[a], 1.0
    for step in range(2 * _PRODUCTS):
        for a in range(size):
            for i in range(n):
                v[a, i], product[a, i] = product[a, i] / norm[i] if norm[i] else 0.0, 0.0
        for place in range(len(rows)):
            target, entry, source = product[rows[place]], entries[place], v[columns[place]]
            for i in range(n):
                target[i] += entry[i] * source[i]
        for i in range(n):
            norm[i] = 0.0
        for a in range(size):
            for i in range(n):
                norm[i] += abs(product[a, i])
        for i in range(n if step >= _PRODUCTS else 0):
            radius[i] *= math.pow(norm[i], 1 / _PRODUCTS)
    return radius
