"""A density of the exponential family as a posterior that can be evaluated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from sdefilter._numerics.arrays import Array
from sdefilter.filters.projection.basis import Basis
from sdefilter.filters.protocol import Posterior

_BATCH = 2**15  # points evaluated at once for a marginal, which bounds the memory


@dataclass
class PolynomialDensity(Posterior):
    """exp(θ · monomials(z)) on `box`, where x = centre + scale z; `nodes` per axis resolve it."""

    basis: Basis
    theta: Array
    centre: Array
    scale: Array
    box: Array
    nodes: int

    def pdf(self, x: Array, component: int) -> Array:
        if not self.scale[component].any():
            return np.where(x == self.centre[component], np.inf, 0.0)
        return self._marginal(x[None], [component])

    def pdf2(self, x: Array, y: Array, components: tuple[int, int]) -> Array:
        points = np.array(np.meshgrid(x, y, indexing="ij")).reshape(2, -1)
        return self._marginal(points, list(components)).reshape(len(x), len(y))

    def span(self, component: int) -> tuple[float, float]:
        ends = np.sort(self.box * self.scale[component], axis=0).sum(axis=1)
        return self.centre[component] + ends[0], self.centre[component] + ends[1]

    @cached_property
    def _log_total(self) -> float:
        z, cell = _quadrature(self.box, self.nodes)
        return float(logsumexp(self._polynomial(z)) + np.log(cell))

    def _polynomial(self, z: Array) -> Array:
        """θ · monomials at the columns of `z`, shape (d, count)."""
        monomials = np.ones((len(self.theta), z.shape[1]))
        for j, a in enumerate(self.basis.axes[1 : len(self.theta)], start=1):
            np.multiply(monomials[self.basis.quotient[j, a]], z[a], out=monomials[j])
        return self.theta @ monomials

    def _density(self, z: Array) -> Array:
        """The density of z at the columns of `z`, shape (d, count)."""
        inside = ((z >= self.box[0, :, None]) & (z <= self.box[1, :, None])).all(axis=0)
        values = np.zeros(z.shape[1])
        values[inside] = np.exp(self._polynomial(z[:, inside]) - self._log_total)
        return values

    def _marginal(self, points: Array, components: list[int]) -> Array:
        """Integrate over the directions in z that leave the given components unchanged."""
        kept, hidden = len(components), len(self.centre) - len(components)
        rotation, triangle = np.linalg.qr(self.scale[components].T, mode="complete")
        stretch = abs(np.prod(np.diag(triangle)))
        if stretch == 0:
            raise ValueError(f"components {components} are tied together, so have no joint density")
        offsets = points - self.centre[components, None]
        feet = rotation[:, :kept] @ np.linalg.solve(triangle[:kept].T, offsets)
        if not hidden:
            return self._density(feet) / stretch
        across, n = rotation[:, kept:], 3 * self.nodes // 2
        ends = np.sort(self.box[:, :, None] * across, axis=0).sum(axis=1)
        z, cell = _quadrature(ends, n)
        plane = across @ z
        batches = np.array_split(feet, 1 + feet.shape[1] * plane.shape[1] // _BATCH, axis=1)
        sums = [
            self._density((batch[:, :, None] + plane[:, None]).reshape(len(feet), -1))
            .reshape(-1, plane.shape[1])
            .sum(axis=1)
            for batch in batches
        ]
        return np.concatenate(sums) * cell / stretch


def _quadrature(box: Array, n: int) -> tuple[Array, float]:
    """The nodes (d, nᵈ) of a box, and the volume of a cell."""
    axes, spacings = np.linspace(box[0], box[1], n, retstep=True)
    return np.array(np.meshgrid(*axes.T)).reshape(box.shape[1], -1), float(np.prod(spacings))
