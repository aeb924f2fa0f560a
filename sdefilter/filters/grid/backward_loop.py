"""The backward recursion over a stretch of compiled steps. backward.py has its equations.

A moving-mesh step is transposed factor by factor: βₖ = Pₖ exp(Δt Aᵀ) Pₖ₊₁ᵀ (Lₖ₊₁ βₖ₊₁), where Pₖ
interpolates from the carrier to the nodes of posterior k.
"""

import math
from typing import NamedTuple

import numpy as np

from sdefilter._compile.interruption import poll
from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._compile.linking import borrowed
from sdefilter._compile.panels import PANEL
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.output_moments import output_moments, plain_moments
from sdefilter._numerics.reductions import largest, sum_of
from sdefilter.filters.grid.acceptance import Measurement
from sdefilter.filters.grid.banded import SMALLEST_FACTOR, TAYLOR_RADIUS
from sdefilter.filters.grid.history import Kept
from sdefilter.filters.grid.kushner import update
from sdefilter.filters.grid.magnus import Equation, carry
from sdefilter.filters.grid.mesh import Mesh
from sdefilter.filters.grid.moving_mesh import STIFFNESS_PER_POLL
from sdefilter.filters.grid.propagator import LADDER, MATRIX, SERIES, Propagator, propagate
from sdefilter.filters.grid.refinement import Window, nodes_of, window_moments
from sdefilter.filters.grid.state import Samples
from sdefilter.filters.grid.transfer import interpolated, lumped
from sdefilter.model.noise import log_likelihood


class Smoothed(NamedTuple):
    """The smoothed moments of T samples' states: three arrays (T,), and two (T, m)."""

    mean: Array
    variance: Array
    covariance: Array
    """With the state at the end, if that is asked for."""
    signal: Array
    signal_std: Array
    """Both have no columns unless they are wanted."""


class Plan(NamedTuple):
    """Which β there are. Sample k is conditioned on those up to min(k + `lag`, `last`).

    Each such end has `rows` rows, which set out from it. The latest end comes first.
    """

    lag: int
    last: int
    rows: int
    """With 2, the second row starts as the state above its least value, where the first is 1."""


class Nodes(NamedTuple):
    """Of a stretch's mesh."""

    mesh: Mesh
    mapped: bool
    x: Array
    """(1, n) the states."""
    weights: Array
    """(n,) of the masses in an integral."""


@compiled
def backward_steps(
    beta: Array,
    first: int,
    plan: Plan,
    nodes: Nodes,
    equation: Equation | None,
    propagator: Propagator,
    sensor: Measurement,
    samples: Samples,
    kept: Kept,
    out: Smoothed,
    masses: Array,
) -> tuple[Array, bool]:
    """Go back through a stretch that begins with sample number `first`, and fill its rows of `out`.

    `beta` (rows, size) is on the nodes of its last posterior. `equation` is None for fixed-mesh
    steps, and `propagator` holds Aᵀ. The smoothed densities go to `masses`, laid out as in `kept`,
    unless it is empty. Returns β before the stretch, on its mesh, and whether all went well.
    """
    A, sensor, mesh, x = borrowed(propagator), borrowed(sensor), nodes.mesh, nodes.x
    n, count, work = mesh.size, len(samples.t), 0.0
    h, source, target = np.empty((sensor.noise.rows, n)), np.empty(n), np.empty(n + PANEL)[:n]
    for k in range(count - 1, -1, -1):
        window = Window(kept.divisions[k], kept.firsts[k], kept.sizes[k])
        size, t, dt, own = window.size, samples.t[k], samples.dt[k], first + k
        if equation is not None:
            P, x = nodes_of(equation, window)
            h = np.empty((len(h), size))
            if k < count - 1:
                on_carrier, beta = beta, np.empty((len(beta), size))
                for row in range(len(beta)):
                    _positive_part(interpolated(P, on_carrier[row]), 1.0, beta[row])
        if equation is not None or sensor.varies or k == count - 1:
            call(sensor.h, x, t, sensor.params, h)
        if own >= plan.lag:
            beta = _with_new_end(beta, x[0], plan.rows)

        # The smoothed law is W β, for the latest end.
        W, w = kept.masses[kept.offsets[k] :], np.empty(size)
        for i in range(size):
            w[i] = W[i] * beta[0, i] * (nodes.weights[i] if equation is None else 1.0)
        total = sum_of(w)
        if not total > 0:
            return beta, False
        mean, variance = plain_moments(x[0], w) if nodes.mapped else window_moments(mesh, window, w)
        out.mean[own], out.variance[own] = mean, max(variance, 0.0)
        if out.signal.shape[1]:
            output_moments(h, w, sensor.noise.periods, out.signal[own], out.signal_std[own])
        if plan.rows > 1:  # β[1]/β[0] is the mean of the later state, given this one
            for i in range(size):
                w[i] = W[i] * beta[1, i] * (nodes.weights[i] if equation is None else 1.0)
                w[i] *= x[0, i] - mean
            out.covariance[own] = sum_of(w) / total
        for i in range(size if len(masses) else 0):
            masses[kept.offsets[k] + i] = W[i] * beta[0, i] / total
        if own + plan.lag <= plan.last:
            beta = beta[plan.rows :]

        logs = np.empty(size)
        log_likelihood(sensor.noise, samples.noise_scale[k], samples.y[k], h, logs)
        for i in range(size):
            logs[i] = logs[i] if logs[i] == logs[i] else -math.inf
        way = MATRIX if dt == A.transition.dt else LADDER if len(A.ladder.dt) else SERIES
        earlier, scale = np.empty((len(beta), n)), 1.0
        for row in range(len(beta)):
            lo, hi, stiffness = 0, n, A.norm * dt if way == SERIES else TAYLOR_RADIUS
            if equation is None:
                update(beta[row], logs, source)
                propagate(A, way, dt, source, lo, hi, target)
            else:
                update(beta[row], logs, w)
                lumped(P, w, source)
                lo, hi = kept.starts[k], kept.stops[k]
                if way == SERIES:
                    for i in range(n):
                        target[i] = source[i] if lo <= i < hi else 0.0
                    stiffness = carry(equation, lo, target[lo:hi], t, -dt, math.inf)
                else:
                    propagate(A, way, dt, source, 0, n, target)
            scale = scale if row % plan.rows else 1 / largest(target)
            _positive_part(target, scale, earlier[row])
            work += stiffness * (hi - lo)
            if work > STIFFNESS_PER_POLL:
                work = 0.0
                poll()
        beta = earlier
    return beta, True


@compiled(linked=True)
def _positive_part(values: Array, scale: float, out: Array) -> None:
    for i in range(len(values)):
        out[i] = values[i] * scale if values[i] * scale > SMALLEST_FACTOR else 0.0


@compiled(linked=True)
def _with_new_end(beta: Array, x: Array, rows: int) -> Array:
    """`beta` with the `rows` of a further end, at which the states are `x`."""
    old, n = len(beta), len(x)
    more, least = np.empty((old + rows, n)), min(x[0], x[n - 1])
    for row in range(old + rows):
        for i in range(n):
            more[row, i] = beta[row, i] if row < old else 1.0 if row == old else x[i] - least
    return more
