"""The fixed-mesh step: a compiled loop over the samples for which the present mesh will do."""

import math
from typing import NamedTuple

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._compile.linking import borrowed
from sdefilter._compile.panels import PANEL
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.circular import from_mean
from sdefilter._numerics.reductions import dot, largest
from sdefilter._numerics.weighted import output_moments
from sdefilter.filters.grid.banded import Transition
from sdefilter.filters.grid.density import cell_moments, roughness
from sdefilter.filters.grid.dynamics import (
    MOST_UNDEFINED,
    ROUNDING_LEAK,
    Discretised,
    matrix_pays,
)
from sdefilter.filters.grid.kushner import predict, predict_by_matrix, update
from sdefilter.filters.grid.mesher import EDGE_CELLS
from sdefilter.filters.grid.state import GAIN_SMOOTHING, Results, Samples, Trend
from sdefilter.model.noise import Noise, log_likelihood

_LEAST_EVIDENCE = 1e-200  # below it, the posterior's own tails would underflow


class Measurement(NamedTuple):
    """The sensor as compiled code takes it."""

    h: int
    """The address of its kernel."""
    varies: bool
    """Whether h depends on time."""
    params: Array
    noise: Noise


class Limits(NamedTuple):
    """What a step must stay within to be accepted. `Mesher` explains the first six."""

    floor: float
    edge: float
    roughest: float
    wall_mass: float
    wall_error: float
    trusted_sds: float
    wall_cells: float
    """With this many cells to a standard deviation, `wall_mass` is waived."""
    smoothest: float
    """A smoother posterior would be cheaper on a coarser mesh."""
    longest_step: float
    """A longer one is cheaper by implicit steps."""


@compiled
def fixed_mesh_steps(
    mass: Array,
    trend: Trend,
    equation: Discretised,
    transition: Transition,
    sensor: Measurement,
    limits: Limits,
    samples: Samples,
    results: Results,
    kept: Array,
) -> tuple[int, Trend]:
    """Predict and update `mass` (n,) in place, until a sample needs another mesh or `transition`.

    Returns how many samples were taken, and the trend after them. Their posteriors go to the rows
    of `kept`, if it has any. The mean and variance are those of the mesh's coordinate.
    """
    noise = borrowed(sensor.noise)
    mesh, n, measured = equation.mesh, len(mass), samples.y.shape[1]
    predicted, posterior = np.empty(n + PANEL)[:n], np.empty(n)
    h, logs, weights = np.empty((noise.rows, n)), np.empty(n), equation.weights
    (start, stop), (wall_below, wall_above) = equation.smooth, equation.ordinary_walls
    lower, lo, hi = mesh.origin + mesh.first * mesh.spacing, 0, n
    partly_undefined = largest(equation.undefined) > 0
    for k in range(len(samples.t)):
        dt, y = samples.dt[k], samples.y[k]
        repeats = trend.repeats + 1 if dt == trend.dt else 0.0
        if matrix_pays(repeats, equation.norm, dt, n):
            if dt != transition.dt:
                return k, trend
            predict_by_matrix(mass, transition, lo, hi, predicted)
        elif dt > limits.longest_step:
            return k, trend
        else:
            predict(mass, equation.bands, equation.norm, dt, mesh.periodic, predicted)

        # Does the mesh hold the prediction?
        total, peak = dot(predicted, weights), largest(predicted)
        if not abs(total - 1) < ROUNDING_LEAK + limits.edge:
            return k, trend
        if partly_undefined and dot(predicted, equation.undefined) > MOST_UNDEFINED:
            return k, trend
        if not mesh.periodic:
            for i in range(EDGE_CELLS):
                below = 0.0 if mesh.lower_wall else predicted[i]
                above = 0.0 if mesh.upper_wall else predicted[n - 1 - i]
                if max(below, above) > limits.edge * peak:
                    return k, trend
        floor, lo, hi = limits.floor * peak, 0, n
        while predicted[lo] <= floor:
            lo += 1
        while predicted[hi - 1] <= floor:
            hi -= 1

        if k == 0 or sensor.varies:
            call(sensor.h, equation.x, samples.t[k], sensor.params, h)
        log_likelihood(noise, samples.noise_scale[k], y, h, logs)
        for i in range(n):
            posterior[i] = 0.0
        before, after = predicted[lo:hi], posterior[lo:hi]
        evidence, log_peak = update(before, logs[lo:hi], after)
        wall_error = 0.0
        if len(equation.gauges):  # a wall with a power, next to which the weights are not 1
            evidence = dot(posterior, weights)
            for row in range(len(equation.gauges)):
                wall_error += abs(dot(posterior, equation.gauges[row]))

        # Does it resolve the posterior, and did that come from a part of the tail that is held?
        if not evidence > _LEAST_EVIDENCE or wall_error > limits.wall_error * evidence:
            return k, trend
        rough = roughness(posterior[max(lo - 6, start) : min(hi + 6, stop)]) / evidence
        if not limits.smoothest <= rough <= limits.roughest:
            return k, trend
        old_mean, old_variance = cell_moments(predicted, lo, hi, mesh.periodic)
        mean, variance = cell_moments(posterior, lo, hi, mesh.periodic)
        at_walls = (posterior[0] * wall_below + posterior[n - 1] * wall_above) / evidence
        if at_walls > limits.wall_mass * math.sqrt(variance) and variance < limits.wall_cells**2:
            return k, trend
        highest, mode = largest(after), 0
        while after[mode] < highest:
            mode += 1
        moved = 0.0 if mesh.periodic else mean - old_mean
        sds, shift = surprise(trend.shift, moved, old_variance, variance, before[mode] / peak)
        if not sds <= limits.trusted_sds:
            return k, trend

        if len(equation.gauges):
            for i in range(n):
                predicted[i] *= weights[i]
        seen = False
        for a in range(measured):
            if noise.periods[a]:
                innovation = from_mean(y[a] - noise.mean[a], h[a, lo:hi], before, noise.periods[a])
            else:
                innovation = y[a] - dot(before, h[a, lo:hi]) - noise.mean[a]
            results.innovations[k, a] = innovation
            seen |= not math.isnan(y[a])
        results.mean[k] = lower + (mean + 0.5) * mesh.spacing
        results.variance[k] = variance * mesh.spacing * mesh.spacing
        results.loglik[k] = log_peak + math.log(evidence / total) if seen else 0.0
        scale = 1 / evidence
        for i in range(n):
            mass[i] = posterior[i] * scale
        if results.signal.shape[1]:
            if len(equation.gauges):
                for i in range(n):
                    posterior[i] *= weights[i]
            output_moments(h, posterior, noise.periods, results.signal[k], results.signal_std[k])
        if len(kept):
            for i in range(n):
                kept[k, i] = mass[i]
        gain = trend.gain + GAIN_SMOOTHING * (1 - variance / old_variance - trend.gain)
        trend = Trend(shift, gain, dt, repeats)
    return len(samples.t), trend


@compiled
def surprise(
    shift: float, moved: float, before: float, after: float, rarity: float
) -> tuple[float, float]:
    """How far into its own tail the data have drawn the density, in standard deviations.

    The mean has `moved` and the variance gone from `before` to `after`; the new mode had `rarity`
    times the old mode's density, which a Gaussian has √(−2 log rarity) out. Moves one way add up in
    `shift`, which fades as the variance shrinks. Returns the larger distance, and the new `shift`.
    """
    direct = math.sqrt(-2 * math.log(min(max(rarity, 1e-320), 1.0)))
    # A hop between two modes moves the mean far, but into no tail.
    step = min(abs(moved) / math.sqrt(before), direct + 0.5)
    shift = shift * min(after / before, 1.0) + math.copysign(step, moved)
    return max(direct, abs(shift)), shift
