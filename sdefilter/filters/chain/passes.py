"""The forward and the backward pass of a Markov chain whose states are stored paths.

Between samples the density obeys ∂W/∂t = ℒ*W, and at a sample Bayes' rule multiplies it by
p(y | x). Kushner's approximation replaces the diffusion by a finite Markov chain, whose filter is
then exact (Kushner and Dupuis 2001). Here time is cut into *legs*. Throughout a leg the state
follows one stored path xᵢ(s), with weight wᵢ, and at its end the state moves to a cell at random:

    within a leg    wᵢ ← wᵢ p(y | xᵢ(s)) / c    and the log-likelihood gains log c    `update`
    at its end      vⱼ = Σᵢ wᵢ Pᵢⱼ              shared by the paths of cell j          `predict`

Nothing here knows where the chain came from. If it has `residuals`, they give p(y | xᵢ(s)).
"""

import math
from typing import NamedTuple

import numpy as np

from sdefilter._compile.interruption import poll
from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._compile.linking import borrowed
from sdefilter._numerics.arrays import Array, Integers, Singles
from sdefilter._numerics.circular import resultant, wrapped
from sdefilter._numerics.reductions import dot, sum_of
from sdefilter._numerics.weights import mean_by_singles, normalise_singles, sum_of_squares, weigh
from sdefilter.filters.chain import residuals
from sdefilter.filters.chain.residuals import Residuals
from sdefilter.filters.chain.tables import (
    Chain,
    Indices,
    Measurement,
    gather,
    interpolate,
    mixture_moments,
    path_moments,
    to_state_units,
)
from sdefilter.model.noise import Noise, add_log_likelihood

_TOOTH = 2**32  # the spacing of the comb that thins light cells, in its own units
# The rest of a gap is skipped once it could move no more than this much of the mass.
_SETTLED = 1e-4
_RESTARTS_KEPT = 256  # cells; after thinning, so many are left from which to find a lost state
_LEGS_BETWEEN_POLLS = 8  # in a gap
_POLLED_ABOVE = 2**15  # paths, with which a leg of samples takes milliseconds
# Paths are taken through a leg's samples a tile at a time, so that they stay in the cache.
# With a power of two, a tile's rows would all compete for the same lines of it.
_TILE_PATHS, _TILE_SAMPLES = 1552, 128


class Weights(NamedTuple):
    """The posterior within one leg. With no paths, the run has failed."""

    paths: Indices
    """(m,): those that have weight, in rising order."""
    log_w: Array
    """(m,), up to a constant."""
    u: Residuals = Residuals(np.zeros((0, 0)), np.zeros((0, 0, 0)))


class Schedule(NamedTuple):
    """T samples, and where they fall in the chain's legs."""

    t: Array
    y: Array
    """(T, outputs)"""
    noise_scale: Array
    transitions: Integers
    """How many legs end between the sample before and this one."""
    phase: Array
    """The share of the current leg that has passed, from 0 to 1."""
    correlation: Array
    """Of the residual with that at the sample before, if both are in one leg."""


class Moments(NamedTuple):
    """What the forward pass writes for each sample, in the shapes of one run of `Output`."""

    mean: Array
    cov: Array
    loglik: Array
    innovations: Array
    cells: Array
    """How many cells have weight."""
    effective_size: Array
    """1 / Σᵢ wᵢ²: on how many paths the posterior rests."""


class _Tile(NamedTuple):
    """What some of the paths give for some samples, with the moments as those of z."""

    mean: Array
    cov: Array
    log_mass: Array
    """Of the paths' unnormalised weights: before the samples, and after each."""
    innovations: Array
    """For each output, and then for each angle the length of its resultant."""
    squares: Array
    """Σᵢ wᵢ² of the normalised weights."""


class _Work(NamedTuple):
    """A tile's m paths, along the last axis of each array."""

    means: Singles
    covariances: Singles
    """Or the `Chain.widths`."""
    z: Singles
    x: Array
    h: Array
    log_w: Array
    w: Singles


@compiled
def enter(chain: Chain, v: Array, light: float) -> Weights:
    """Start a leg: share the weight vⱼ of each cell among its paths.

    Cells below c = `light` · Σv² are thinned without bias. A comb of spacing c runs along their
    weights, and those under a tooth get the weight c (Fearnhead and Clifford 2003). Neighbours in
    the chain are neighbours in space, so the mass moves little.
    """
    total, branches = sum_of(v), chain.branches
    least = light * dot(v, v) / total
    if chain.restart:
        least = min(least, total * chain.restart / _RESTARTS_KEPT)
    least = max(least, 1e-300)
    # In integers and with no branch, since most of a fine mesh is passed over.
    kept, count, passed, inverse = np.empty(len(v) + 1, np.int32), 0, _TOOTH // 2, 1 / least
    for cell in range(len(v)):
        tooth = passed // _TOOTH
        passed += np.int64(min(v[cell] * inverse, 1.0) * _TOOTH)  # type: ignore[assignment]
        kept[np.uint32(count)] = cell
        count += passed // _TOOTH - tooth
    paths, log_w = np.empty(branches * count, np.int32), np.empty(branches * count)
    for i in range(count):
        log_share = math.log(max(v[kept[i]], least) / (total * branches))
        for branch in range(branches):
            paths[i * branches + branch] = kept[i] * branches + branch
            log_w[i * branches + branch] = log_share
    return Weights(paths, log_w, residuals.at_start(0, 0))


@compiled
def masses(log_w: Array) -> Array:
    """w = exp(log w), normalised."""
    w = np.zeros(len(log_w))
    weigh(log_w, 0.0, w, w)
    return w


@compiled
def predict(chain: Chain, weights: Weights) -> Array:
    """The weights (n,) of the cells at the end of a leg: vⱼ = Σᵢ wᵢ Pᵢⱼ.

    Pᵢⱼ is r/n for the probability r of a restart, plus 1 − r times the share in the tables.
    """
    v, w = np.full(len(chain.initial), chain.restart / len(chain.initial)), masses(weights.log_w)
    paths, targets, shares = weights.paths, chain.targets, chain.shares
    for i in range(len(w)):
        path, weight = np.uint32(paths[i]), (1 - chain.restart) * w[i]  # unsigned: no test of sign
        for entry in range(targets.shape[1]):
            v[np.uint32(targets[path, entry])] += weight * shares[path, entry]
    return v


@compiled
def has_settled(before: Array, after: Array, legs_left: int) -> bool:
    """Whether `legs_left` more legs without samples would leave the cells' weights as they are.

    A transition never lengthens a change in the sum of absolute values, which bounds the rest.
    """
    change, scale = 0.0, before.sum() / after.sum()  # mass that escapes is left out
    for cell in range(len(after)):
        change += abs(scale * after[cell] - before[cell])
    return change * legs_left < _SETTLED * before.sum()


@compiled
def _cross_gap(chain: Chain, v: Array, legs: int) -> Array:
    """`predict` for some legs that hold no sample, where paths need no weights of their own."""
    targets, shares, branches = chain.targets, chain.shares, chain.branches
    for done in range(1, legs + 1):
        before, scale = v, (1 - chain.restart) / (branches * v.sum())
        v = np.full(len(v), chain.restart / len(v))
        for cell in range(len(v)):
            if before[cell] > 1e-200:  # or products would be slow subnormals
                for path in range(cell * branches, (cell + 1) * branches):
                    for entry in range(targets.shape[1]):
                        v[targets[path, entry]] += scale * before[cell] * shares[path, entry]
        if has_settled(before, v, legs - done):
            break
        if done % _LEGS_BETWEEN_POLLS == 0:
            poll()
    return v


@compiled
def update(
    noise: Noise, scale: float, y: Array, h: Array, log_w: Array, w: Singles, innovation: Array
) -> float:
    """Bayes' rule, in place: log wᵢ ← log wᵢ + log p(y | hᵢ), for sensor values `h` (rows, m).

    `w` holds the same weights, normalised. Writes the `innovation`, and returns the log of the sum
    of the new weights.
    """
    _innovate(noise, y, h, log_w, w, innovation)
    add_log_likelihood(noise, scale, y, h, log_w)
    return normalise_singles(log_w, w)


@compiled(linked=True)
def _innovate(
    noise: Noise, y: Array, h: Array, log_w: Array, w: Singles, innovation: Array
) -> None:
    """Write y − Σᵢ wᵢ hᵢ − (the noise's mean).

    An angle's mean is taken on its circle, and the length of that resultant is written `len(y)`
    places further on.
    """
    for a in range(len(y)):
        expected = mean_by_singles(w, h[a])
        if not math.isfinite(expected):
            expected = _without_undefined(h[a], log_w, w)
        if noise.periods[a]:
            expected, innovation[len(y) + a] = resultant(h[a], w, noise.periods[a])
        innovation[a] = wrapped(y[a] - noise.mean[a] - expected, noise.periods[a])


@compiled
def _without_undefined(h: Array, log_w: Array, w: Singles) -> float:
    """Rule out the paths on which one output of the sensor is not finite; its mean on the rest."""
    for i in range(len(h)):
        if not math.isfinite(h[i]):
            h[i], w[i], log_w[i] = 0.0, 0.0, -math.inf
    return mean_by_singles(w, h) if w.any() else 0.0


@compiled
def forward(
    chain: Chain, measurement: Measurement, weights: Weights, samples: Schedule, out: Moments
) -> Weights:
    """Filter through `samples` and return the last weights. A failed run writes no further."""
    first = 0
    while first < len(samples.t) and len(weights.paths):
        if samples.transitions[first]:
            v = _cross_gap(chain, predict(chain, weights), samples.transitions[first] - 1)
            weights = enter(chain, v, chain.light)
            if len(weights.paths) > _POLLED_ABOVE:
                poll()
        stop = first + 1
        while stop < min(len(samples.t), first + _TILE_SAMPLES) and samples.transitions[stop] == 0:
            stop += 1
        if len(weights.paths):
            weights = _within_leg(chain, measurement, weights, samples, first, stop, out)
        first = stop
    return weights


@compiled
def _within_leg(
    chain: Chain,
    measurement: Measurement,
    weights: Weights,
    samples: Schedule,
    first: int,
    stop: int,
    out: Moments,
) -> Weights:
    """Take in samples `first` to `stop` − 1, which all fall in the current leg.

    Each tile of paths is filtered as if it were the whole posterior, which is then their mixture.
    """
    paths, log_w = weights.paths, weights.log_w.copy()
    count, tiles = stop - first, -(-len(paths) // _TILE_PATHS)
    dim, outputs = len(chain.centre), samples.y.shape[1]
    means, covs = np.zeros((tiles, count, dim)), np.zeros((tiles, count, dim, dim))
    log_mass, squares = np.full((tiles, count + 1), -np.inf), np.zeros((tiles, count))
    innovations, periods = np.zeros((tiles, count, 2 * outputs)), measurement.noise.periods
    u = residuals.at_start(chain.widths.shape[2], len(paths))
    for tile in range(tiles):
        own = slice(tile * _TILE_PATHS, min((tile + 1) * _TILE_PATHS, len(paths)))
        part = _Tile(means[tile], covs[tile], log_mass[tile], innovations[tile], squares[tile])
        own_u = residuals.at_start(len(u.mean), own.stop - own.start)
        residuals.copy_paths(weights.u, own.start, own_u, 0, own.stop - own.start)
        own_weights = Weights(paths[own], log_w[own], own_u)
        _filter_tile(chain, measurement, own_weights, samples, first, part)
        residuals.copy_paths(own_u, 0, u, own.start, own.stop - own.start)
    mass, nothing = np.empty(tiles), np.zeros(tiles)
    before = weigh(log_mass[:, 0].copy(), 0.0, nothing, mass)
    for k in range(first, stop):
        for a in range(outputs):
            by_tile = innovations[:, k - first, a].copy()
            out.innovations[k, a] = dot(mass, by_tile)
            if periods[a] and not math.isnan(samples.y[k, a]):
                lengths = mass * innovations[:, k - first, outputs + a]
                out.innovations[k, a] = resultant(by_tile, lengths, periods[a])[0]
        after = weigh(log_mass[:, k - first + 1].copy(), 0.0, nothing, mass)
        if not math.isfinite(after):
            return Weights(paths[:0], log_w[:0], weights.u)
        out.loglik[k], before, out.cells[k] = after - before, after, len(paths) // chain.branches
        out.effective_size[k] = 1 / dot(mass * mass, squares[:, k - first].copy())
        mixture_moments(chain, mass, means, covs, k - first, out.mean[k], out.cov[k])
    return Weights(paths, log_w, u)


@compiled
def _filter_tile(
    chain: Chain, measurement: Measurement, tile: Weights, samples: Schedule, first: int, out: _Tile
) -> None:
    """Take a `tile` through the samples that `out` has room for, from `first` on."""
    paths, log_w, u = tile
    dim, m, count = len(chain.centre), len(paths), len(out.mean)
    w, phase = np.empty(m, np.float32), samples.phase[first : first + count]
    log_mass = normalise_singles(log_w, w)
    if not math.isfinite(log_mass):
        return
    out.log_mass[0] = log_mass
    cells = np.empty(m, np.int32)
    for i in range(m):
        cells[i] = np.uint32(paths[i]) // np.uint32(chain.branches)
    means = gather(chain.means, paths, phase[0], phase[-1])
    covariances = gather(
        chain.widths if len(u.mean) else chain.covariances, cells, phase[0], phase[-1]
    )
    z, x = np.empty((dim, m), np.float32), np.zeros((dim, m))
    work = _Work(means, covariances, z, x, np.empty((measurement.noise.rows, m)), log_w, w)
    if len(u.mean):
        _take_samples_with_residuals(chain, measurement, work, u, samples, first, out)
    else:
        _take_samples(chain, measurement, work, samples, first, out)


@compiled(linked=True)
def _take_samples(
    chain: Chain, measurement: Measurement, work: _Work, samples: Schedule, first: int, out: _Tile
) -> None:
    """For each sample, place the paths, apply Bayes' rule, and take the moments."""
    chain, measurement, work, samples, out = borrowed((chain, measurement, work, samples, out))
    means, covariances, z, x, h, log_w, w = work
    for k in range(len(out.mean)):
        phase = samples.phase[first + k]
        interpolate(means, phase, z)
        to_state_units(chain.centre, chain.scale, measurement.reads, z, x)
        call(measurement.h, x, samples.t[first + k], measurement.p, h)
        y, scale = samples.y[first + k], samples.noise_scale[first + k]
        log_mass = update(measurement.noise, scale, y, h, log_w, w, out.innovations[k])
        if not math.isfinite(log_mass):  # the sample is impossible on every path of this tile
            log_w[:] = -math.inf
            return
        out.log_mass[k + 1], out.squares[k] = log_mass, sum_of_squares(w)
        path_moments(z, covariances, phase, w, out.mean[k], out.cov[k])


@compiled(linked=True)
def _take_samples_with_residuals(
    chain: Chain,
    measurement: Measurement,
    work: _Work,
    u: Residuals,
    samples: Schedule,
    first: int,
    out: _Tile,
) -> None:
    """`_take_samples`, where each path has a law `u` for the state's departure from it."""
    means, widths, z, x, h, log_w, w = work
    (dim, m), origin = z.shape, np.zeros(len(z))
    on_path, width, sigma = np.empty_like(z), np.empty_like(z), np.zeros((dim, m))
    covariances = np.empty((1, dim * (dim + 1) // 2, m), np.float32)
    for k in range(len(out.mean)):
        t, y, phase = samples.t[first + k], samples.y[first + k], samples.phase[first + k]
        interpolate(means, phase, on_path)
        interpolate(widths, phase, width)
        residuals.predict(u, samples.correlation[first + k])
        residuals.displace(on_path, width, u, z, covariances[0])
        to_state_units(chain.centre, chain.scale, measurement.reads, z, x)
        call(measurement.h, x, t, measurement.p, h)
        _innovate(measurement.noise, y, h, log_w, w, out.innovations[k])
        measured = False
        for value in y:
            measured |= not math.isnan(value)
        if measured:
            to_state_units(origin, chain.scale, measurement.reads, width, sigma)
            scale = samples.noise_scale[first + k]
            log_p = residuals.update(measurement, t, y, scale, x, sigma, h, u)
            for i in range(m if measurement.reweighs else 0):
                log_w[i] += log_p[i]
            residuals.displace(on_path, width, u, z, covariances[0])
        log_mass = normalise_singles(log_w, w)
        if not math.isfinite(log_mass):
            log_w[:] = -math.inf
            return
        out.log_mass[k + 1], out.squares[k] = log_mass, sum_of_squares(w)
        path_moments(z, covariances, 0.0, w, out.mean[k], out.cov[k])


@compiled
def backward(chain: Chain, paths: Indices, w: Array, v: Array, later: Indices, g: Array) -> Array:
    """The smoothed weights γ on a leg's `paths`, from those `g` on the `later` paths of the next.

    γᵢ = wᵢ Σⱼ Pᵢⱼ gⱼ / vⱼ, with w the filtered weights at the leg's end, v their `predict`ion, and
    gⱼ summed over the paths of cell j: the Bayesian smoothing equation (Särkkä 2013).
    It holds throughout the leg, since the state keeps to one path.
    """
    ratio, targets, shares = np.zeros(len(v)), chain.targets, chain.shares
    for first in range(0, len(later), chain.branches):
        cell = later[first] // chain.branches
        for i in range(first, first + chain.branches):
            ratio[cell] += g[i] / v[cell]
    gamma, by_restart = np.zeros(len(paths)), chain.restart * sum_of(ratio) / len(v)
    for i in range(len(paths)):
        for entry in range(targets.shape[1]):
            gamma[i] += shares[paths[i], entry] * ratio[targets[paths[i], entry]]
        gamma[i] = w[i] * ((1 - chain.restart) * gamma[i] + by_restart)
    return gamma
