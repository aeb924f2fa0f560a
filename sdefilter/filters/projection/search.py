"""The search for a frame and a box that fit a posterior known only at the nodes.

Throughout, `rule` holds the nodes of `box`, and the posterior there. A new frame is an affine map
from the new z to the present one.
"""

import math

from sdefilter._compile.jit import compiled
from sdefilter._compile.packs import (
    broadcast,
    lane_max,
    maximum,
    packed,
    where,
)
from sdefilter._compile.workspace import carve
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.linalg import cholesky, cholesky_solve
from sdefilter.filters.projection import affine, quadrature
from sdefilter.filters.projection.affine import Affine
from sdefilter.filters.projection.quadrature import CONTAINED, DEPTH, GAUSSIAN_HALF_WIDTH, Box, Rule

# A box is close if the posterior fills this share of each axis, so that few nodes are wasted.
_FILLED = 0.7
# A frame is close if z is this near to standard, so that its monomials are well conditioned: in its
# mean, in the ratio of its standard deviation to 1, and in the shear of its Cholesky factor.
_MOST_OFFSET, _MOST_STRETCH, _MOST_SHEAR = 2.0, 2.0, 0.4
# A peak this far down in log density has 5e-5 of the main one's height, and does not matter.
_NEGLIGIBLE_PEAK = 10.0
# A node stands for a cell of this half-width, in spacings: a half, and some to spare.
_CELL = 0.7
# As shares of the largest |log w|: a ridge that keeps a flat direction's curvature above rounding,
_RIDGE = 1e-13
# and the rounding that is allowed in a quadratic's fit, on top of an error of 0.1 % in the density.
_FIT_ROUNDING, _FIT_ERROR = 1e-9, 1e-3


@compiled(linked=True, lean=True)
def assess(rule: Rule, gaussian_z: Affine, memory: Array) -> tuple[bool, bool]:
    """Whether the box contains the posterior, and whether box and frame are also close to it.

    `gaussian_z` holds the posterior's mean and Cholesky factor in z.
    """
    dim, _, n = rule.powers.shape
    highest, contained, close = carve(memory, (dim, n))[0], True, True
    quadrature.profiles(rule, highest)
    for a in range(dim):
        contained &= max(highest[a, 0], highest[a, n - 1]) < -CONTAINED
        first, last = 0, n - 1
        while highest[a, first] < -DEPTH:
            first += 1
        while highest[a, last] < -DEPTH:
            last -= 1
        mean, std = gaussian_z[a, dim], gaussian_z[a, a]
        close &= last - first + 2 > _FILLED * n
        close &= abs(mean) < _MOST_OFFSET and 1 / _MOST_STRETCH < std < _MOST_STRETCH
        for b in range(a):
            close &= abs(gaussian_z[a, b]) < _MOST_SHEAR * std
    return contained, close


@compiled(linked=True, lean=True)
def hides_a_peak(log_w: Array) -> bool:
    """Whether a second peak that matters may lie between the nodes of a line.

    The parabola through a local maximum and its neighbours tops it by at most (rise + fall)/8.
    Twice that is allowed for.
    """
    for i in range(1, len(log_w) - 1):
        rise, fall = log_w[i] - log_w[i - 1], log_w[i] - log_w[i + 1]
        if rise > 0 and fall > 0 and -(rise + fall) / 4 < log_w[i] + _NEGLIGIBLE_PEAK < 0:
            return True
    return False


@compiled(linked=True, lean=True)
def recentre(box: Box, rule: Rule, frame: Affine, memory: Array) -> None:
    """Put `frame` on the posterior's mean and covariance, and fit `box` to it there.

    The new box holds the cell of each node that matters. From a node on an edge it also extends
    outwards: by twice the old width if the peak is there, and by less the lower the node is.
    """
    dim, _, n = rule.powers.shape
    nodes, memory = quadrature.significant(rule, memory)
    new_z, memory = carve(memory, nodes.z.shape)
    to_new, memory = carve(memory, frame.shape)
    cell_cov, memory = carve(memory, (dim, dim))
    spacing, memory = carve(memory, (dim,))
    affine.zero(cell_cov)
    for a in range(dim):
        spacing[a] = (box[1, a] - box[0, a]) / (n - 1)
        cell_cov[a, a] = spacing[a] ** 2 / 12  # so that a peak on one node still has a width
    affine.fit_gaussian(nodes.z, nodes.w, cell_cov, frame)
    affine.invert(frame, to_new)
    affine.apply(to_new, nodes.z, new_z)
    z, log_w, centres = packed(nodes.z), packed(nodes.log_w), packed(new_z)
    for a in range(dim):
        below = above = broadcast(-math.inf)
        for i in range(len(log_w)):
            centre, half, height = centres[a, i], broadcast(0.0), 1 + log_w[i] * (1 / DEPTH)
            for b in range(a + 1):
                side = where(z[b, i] > rule.powers[b, 1, n - 2], 1.0, 0.0)
                side -= where(z[b, i] < rule.powers[b, 1, 1], 1.0, 0.0)
                extension = side * height * height * height * (n * to_new[a, b] * spacing[b])
                centre += extension
                half += abs(extension) + _CELL * abs(to_new[a, b]) * spacing[b]
            below, above = maximum(below, half - centre), maximum(above, half + centre)
        box[0, a], box[1, a] = -lane_max(below), lane_max(above)


@compiled(linked=True, lean=True)
def newton_step(box: Box, rule: Rule, forced: bool, frame: Affine, memory: Array) -> bool:
    """Put `frame` and `box` on the Laplace approximation of the posterior; False if there is none.

    With u the offset from the middle node in half-boxes, central differences give
    log w ≈ c + g · u − ½ uᵀ Λ u, where g is the gradient and the precision Λ is minus the Hessian.
    The new frame has mean Λ⁻¹g and covariance Λ⁻¹.

    `recentre` cannot follow a long thin ridge, as this can. But this could pass over a second
    mode, so it is done only if the quadratic fits every node, or if it is `forced`.
    """
    dim, _, n = rule.powers.shape
    log_w, half = rule.log_w, (n - 1) // 2
    middle, largest = half * (n**dim - 1) // (n - 1), 0.0
    for value in log_w:
        largest = max(largest, abs(value))
    # The axes of u are in reverse order, to make the factor of Λ⁻¹ lower triangular.
    gradient, memory = carve(memory, (dim,))
    precision, memory = carve(memory, (dim, dim))
    for a in range(dim):
        i = half * n**a
        ahead, behind = log_w[middle + i], log_w[middle - i]
        gradient[a] = (ahead - behind) / 2
        precision[a, a] = 2 * log_w[middle] - ahead - behind + _RIDGE * largest
        for b in range(a):
            j = half * n**b
            across = log_w[middle + i - j] + log_w[middle - i + j]
            precision[a, b] = (across - log_w[middle + i + j] - log_w[middle - i - j]) / 4
    for i in range(0 if forced else len(log_w)):
        residual = log_w[i] - log_w[middle]
        for a in range(dim):
            u = (i // n**a % n - half) / half
            residual -= u * (gradient[a] - precision[a, a] * u / 2)
            for b in range(a):
                residual += precision[a, b] * u * (i // n**b % n - half) / half
        if not abs(residual) < _FIT_ERROR + _FIT_ROUNDING * largest:
            return False
    if not (largest < math.inf and cholesky(precision)):
        return False
    chol_precision, peak = precision, gradient
    cholesky_solve(chol_precision, peak)
    whitening = carve(memory, frame.shape)[0]
    affine.zero(whitening)
    for a in range(dim):
        for b in range(a + 1):
            whitening[a, b] = chol_precision[dim - 1 - b, dim - 1 - a]
    affine.invert(whitening, frame)  # the Cholesky factor of Λ⁻¹
    for a in range(dim):
        half_box = half * (box[1, a] - box[0, a]) / (n - 1)
        for b in range(dim):
            frame[a, b] *= half_box
        frame[a, dim] = rule.powers[a, 1, half] + half_box * peak[dim - 1 - a]
        box[0, a], box[1, a] = -GAUSSIAN_HALF_WIDTH, GAUSSIAN_HALF_WIDTH
    return True
