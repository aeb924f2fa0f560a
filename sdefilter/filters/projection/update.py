"""Bayes' rule, on a quadrature that is moved and refined until it fits the posterior."""

import math

from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._compile.packs import (
    broadcast,
    lane_sum,
    maximum,
    minimum,
    packed,
    sqrt,
    where,
)
from sdefilter._compile.workspace import carve
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.circular import from_mean
from sdefilter._numerics.linalg import cholesky
from sdefilter.filters.projection import affine, quadrature, search
from sdefilter.filters.projection.affine import Affine
from sdefilter.filters.projection.basis import Basis, polynomial
from sdefilter.filters.projection.family import ExponentialDensity, non_gaussianity
from sdefilter.filters.projection.matching import project_posterior
from sdefilter.filters.projection.quadrature import ROUGH, UNRESOLVED, Rule
from sdefilter.model.noise import Noise, add_log_likelihood

# A move can treble the box, so a posterior that this many have not found is not there.
_MOST_MOVES = 300
# After this many, any box that contains the posterior will do, so that the search cannot cycle.
_MOVES_FOR_A_CLOSE_FIT = 30
# The first moves only widen the box, since a Newton step could pass over a near second mode.
_MOVES_BEFORE_NEWTON = 2
# A search that has taken this many is creeping along a ridge. It then forces a Newton step now and
# again, with plain moves between to recover from a bad one.
_MOVES_BEFORE_FORCING, _FORCING_PERIOD = 15, 4
# If no node could have given the sample, each side of the box moves out by this much of z.
_WIDENING = 2.0
# At a distance r beyond its box, the log prior has fallen by at least SLOPE·r + CURVATURE·r².
# That keeps it integrable, yet is gentler than a standard normal, so a far sample still pulls.
_TAIL_SLOPE, _TAIL_CURVATURE = 3.0, 0.25
# Within this many standard deviations, a posterior just outside a narrow box earns no caution.
_FAR = 7.0
# Other laws of noise have kinks or poles, on which the quadrature converges more slowly. Their
# roughness counts this many times, which asks for 1.7 times the nodes.
_NON_GAUSSIAN_ROUGHNESS = 8.0
# A log density beyond this has a rounding error of 0.01 or more, which can pass for a peak.
_LARGEST_LOG_DENSITY = 1e14


@compiled(linked=True, lean=True)
def _log_prior(
    basis: Basis, density: ExponentialDensity, z: Array, out: Array, memory: Array
) -> None:
    """Write the log density at the columns of `z`, continued beyond its box but made to fall there.

    `z` (d, count) is overwritten.
    """
    if non_gaussianity(basis, density.theta) == 0:
        polynomial(basis, density.theta[: basis.counts[2]], z, out, memory)
        return
    polynomial(basis, density.theta, z, out, memory)
    rows, memory = carve(memory, (2, len(out)))
    points, log_p, fall, at_edge = packed(z), packed(out), packed(rows[0]), packed(rows[1])
    for i in range(len(log_p)):
        square = broadcast(0.0)
        for a in range(len(z)):
            nearest = minimum(maximum(points[a, i], density.box[0, a]), density.box[1, a])
            square += (points[a, i] - nearest) * (points[a, i] - nearest)
            points[a, i] = nearest
        fall[i] = _TAIL_SLOPE * sqrt(square) + _TAIL_CURVATURE * square
    polynomial(basis, density.theta, z, rows[1], memory)
    for i in range(len(log_p)):
        log_p[i] = minimum(log_p[i], at_edge[i] - fall[i])


@compiled(linked=True, lean=True)
def _innovate(noise: Noise, y: Array, h: Array, rule: Rule, innovation: Array) -> None:
    """Write y − ⟨h⟩ − ⟨noise⟩, with the mean over those nodes at which `h` (m, nᵈ) is finite."""
    w = packed(rule.w)
    for c in range(len(y)):
        if noise.periods[c]:
            innovation[c] = from_mean(y[c] - noise.mean[c], h[c], rule.w, noise.periods[c])
            continue
        values = packed(h[c])
        total = mass = broadcast(0.0)
        for i in range(len(w)):
            finite = abs(values[i]) < math.inf
            total += where(finite, w[i] * values[i], 0.0)
            mass += where(finite, w[i], 0.0)
        innovation[c] = y[c] - noise.mean[c] - lane_sum(total) / lane_sum(mass)


@compiled(linked=True, lean=True)
def _gaussian(basis: Basis, moments: Array, out: Affine, memory: Array) -> None:
    """Write the mean and Cholesky factor of z, given its `moments`."""
    dim = len(out)
    cov = carve(memory, (dim, dim))[0]
    for a in range(dim):
        out[a, dim] = moments[1 + a]
        for b in range(a + 1):
            cov[a, b] = moments[basis.product[1 + a, 1 + b]] - moments[1 + a] * moments[1 + b]
    cholesky(cov)
    affine.assign(out, cov)


@compiled(linked=True, lean=True)
def update(
    basis: Basis,
    density: ExponentialDensity,
    sensor: int,
    p: Array,
    noise: Noise,
    noise_scale: float,
    t: float,
    y: Array,
    innovation: Array,
    memory: Array,
) -> float:
    """Replace the density W(x) by the projection of p(y | x) W(x) / p(y).

    This is the term Cov(φ, F) of Kontorovich and Lovtchikova 2009, eq. 7; see `matching`.
    The product is taken at the density's own nodes, and again after each move or refinement.

    `sensor` is the address of h, and `p` its parameters. Writes y − ⟨h⟩ − ⟨noise⟩ to `innovation`,
    shape (m,). Returns log p(y) = log ∫ p(y | x) W(x) dx, or NaN if no posterior was found.
    """
    dim, status = len(density.frame), density.status[0]
    n, most_nodes, log_prior_integral = status["nodes"], status["most_nodes"], 0.0
    box, memory = carve(memory, density.box.shape)
    moments, memory = carve(memory, (len(basis.powers),))
    maps, memory = carve(memory, (4, dim, dim + 1))
    # `to_prior` is from the moving quadrature's z to the prior's, and `frame` from that z to x.
    to_prior, frame, next_frame, gaussian_z = maps[0], maps[1], maps[2], maps[3]
    affine.assign(box, density.box)
    affine.zero(to_prior)
    for a in range(dim):
        to_prior[a, a] = 1.0
    moved = False
    for move in range(_MOST_MOVES):
        # Prior times likelihood, at the nodes.
        rule, spare = quadrature.place(basis, box, n, memory)
        log_joint, spare = carve(spare, rule.w.shape)
        h, rest = carve(spare, (noise.rows, len(log_joint)))
        points, rest = carve(rest, (dim, len(log_joint)))
        affine.compose(density.frame, to_prior, frame)
        quadrature.positions(basis, rule, frame, points, rest)
        call(sensor, points, t, p, h)
        if moved:
            quadrature.positions(basis, rule, to_prior, points, rest)
            _log_prior(basis, density, points, log_joint, rest)
        else:
            quadrature.evaluate(basis, density.theta, rule, log_joint)
        if move == 0:
            peak, log_rest = quadrature.normalise(rule, log_joint)
            log_prior_integral = peak + log_rest
            _innovate(noise, y, h, rule, innovation)
        add_log_likelihood(noise, noise_scale, y, h, log_joint)
        packs = packed(log_joint)
        for i in range(len(packs)):
            packs[i] = maximum(-math.inf, packs[i])  # where h is undefined, x is impossible
        peak, log_rest = quadrature.normalise(rule, log_joint)
        log_integral = peak + log_rest
        if not log_integral > -math.inf:  # bounded noise can fall between the nodes, or past them
            if n == most_nodes:
                break
            n, moved = min(2 * n, most_nodes), True
            for a in range(dim):
                box[0, a], box[1, a] = box[0, a] - _WIDENING, box[1, a] + _WIDENING
            continue

        # Move or refine the nodes, unless they fit this posterior.
        if dim == 1 and noise.gaussian and search.hides_a_peak(rule.log_w):
            if n < most_nodes:
                n = min(2 * n, most_nodes)
                continue
            status["unresolved"] = True
        quadrature.moments(basis, rule, rule.w, moments)
        _gaussian(basis, moments, gaussian_z, spare)
        contained, close = search.assess(rule, gaussian_z, spare)
        if not (contained and (close or move > _MOVES_FOR_A_CLOSE_FIT)):
            forced = move > _MOVES_BEFORE_FORCING and move % _FORCING_PERIOD == 0
            far = not contained and move >= _MOVES_BEFORE_NEWTON
            if not (far and search.newton_step(box, rule, forced, next_frame, spare)):
                search.recentre(box, rule, next_frame, spare)
            affine.compose(to_prior, next_frame, to_prior)
            moved = True
            continue
        if move > _MOVES_FOR_A_CLOSE_FIT and abs(log_integral) > _LARGEST_LOG_DENSITY:
            break
        roughness = quadrature.roughness(rule)
        counted = roughness if noise.gaussian else _NON_GAUSSIAN_ROUGHNESS * roughness
        if counted > ROUGH and n < most_nodes:
            n = quadrature.nodes_needed(n, counted, n, most_nodes)
            continue

        # Note any cautions, and project.
        status["unresolved"] |= roughness > UNRESOLVED
        if moved and non_gaussianity(basis, density.theta) > 0:
            affine.compose(to_prior, gaussian_z, next_frame)
            mean = next_frame[:, dim]
            for a in range(dim):
                inside = density.box[0, a] < mean[a] < density.box[1, a]
                status["extrapolated"] |= abs(mean[a]) > _FAR and not inside
        affine.assign(density.frame, frame)
        affine.assign(density.box, box)
        affine.compose(frame, gaussian_z, density.gaussian)
        project_posterior(basis, density, rule, moments, roughness, spare)
        for a in range(dim):  # the Jacobian determinant of the moves
            log_integral += math.log(to_prior[a, a])
        return log_integral - log_prior_integral
    return math.nan
