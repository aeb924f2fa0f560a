"""The backward recursion: the likelihood of later samples as a function of an earlier state.

With βₖ(x) = p(samples k + 1 … end | xₖ = x), the likelihood Lₖ(x) = p(yₖ | x) and the
Fokker–Planck operator A, whose transpose is Kolmogorov's backward operator,

    β_end = 1,    βₖ = exp(Δt Aᵀ) (Lₖ₊₁ βₖ₊₁),    p(xₖ | samples up to end) ∝ Wₖ βₖ,

where Wₖ is the filter's posterior. This is the two-filter smoother. Constant factors are dropped.
"""

import functools
from dataclasses import replace

import numpy as np

from sdefilter._compile.interruption import stop_if_asked
from sdefilter._numerics.arrays import Array
from sdefilter.filters.grid import banded
from sdefilter.filters.grid.backward_loop import Nodes, Plan, Smoothed, backward_steps
from sdefilter.filters.grid.carrier import places_on
from sdefilter.filters.grid.density import GridDensity, Point, integral
from sdefilter.filters.grid.dynamics import Dynamics, dense_transition, discretised
from sdefilter.filters.grid.history import History, Step, Stretch, last_density, length
from sdefilter.filters.grid.mesh import LOG_ZERO, UNDERFLOW, GridFailure, Mesh, log_of
from sdefilter.filters.grid.mesher import INSIDE_CELL, NEGLIGIBLE_SHARE, SAME_SPACING, sound_depth
from sdefilter.filters.grid.power_wall import quadrature_weights
from sdefilter.filters.grid.propagator import LADDER_COST, NO_PROPAGATOR, Propagator, matrix_cost
from sdefilter.filters.grid.solver import Solver
from sdefilter.filters.grid.transfer import interpolated, interpolation
from sdefilter.filters.signal import of_states

# Lβ is followed on meshes of its own, as a density is, if all of these hold.
_STIFFEST_BRIDGE = 1e4  # one mesh over both steps would be stiffer than this;
_SHARP_FALL = 25.0  # log L falls by this much within the later mesh, so Lβ has tails;
_NARROW_SHARE = 1 / 8  # and the later posterior covers less than this of the one mesh.

_TOO_FAR = "the later samples are too far from what the earlier ones predict"


def backward_recursion(
    solver: Solver,
    history: History,
    lag: int | None,
    *,
    with_state: bool = False,
    with_signal: bool = False,
    smoothed: History | None = None,
) -> Smoothed:
    """The moments of each state given the samples up to `lag` later, or all, in one sweep.

    `with_state` adds its covariance with the state at that end. `smoothed` is filled with a copy
    of `history` that has the smoothed densities.
    """
    first = sum(map(length, history))
    plan = Plan(first - 1 if lag is None else min(lag, first - 1), first - 1, 1 + with_state)
    signal = np.full((2, first, solver.problem.measured * with_signal), np.nan)
    out = Smoothed(*np.full((3, first), np.nan), *signal)
    beta = np.zeros((0, _size(last_density(history[-1]))))
    for i in reversed(range(len(history))):
        stop_if_asked()
        entry, earlier = history[i], last_density(history[i - 1]) if i else None
        first -= length(entry)
        if isinstance(entry, Stretch):
            masses = np.empty(len(entry.kept.masses) if smoothed is not None else 0)
            beta = _through_stretch(solver, entry, beta, first, plan, out, masses)
            entry = entry._replace(kept=entry.kept._replace(masses=masses))
            if isinstance(earlier, GridDensity) and earlier.mesh != entry.mesh:
                beta = _off_carrier(beta, entry.mesh, earlier.mesh)
        else:
            if first >= plan.lag:
                beta = np.vstack([beta, _at_an_end(solver, entry.density)[: plan.rows]])
            density = _write(solver, entry, beta[: plan.rows], out, first)
            beta = beta[plan.rows :] if first + plan.lag <= plan.last else beta
            if earlier is not None:
                beta = _step_back(solver, earlier, entry, beta, plan.rows)
            entry = entry._replace(density=density)
        if smoothed is not None:
            smoothed.append(entry)
    if smoothed is not None:
        smoothed.reverse()
    return out


def _through_stretch(
    solver: Solver,
    stretch: Stretch,
    beta: Array,
    first: int,
    plan: Plan,
    out: Smoothed,
    masses: Array,
) -> Array:
    """Run `backward_steps`; returns β before the stretch, on its mesh."""
    dynamics, loops, (samples, mesh, moving, kept) = solver.dynamics, solver.loops, stretch
    x, equation = dynamics.state(mesh.nodes)[None], None
    nodes = Nodes(mesh, solver.coordinate is not None, x, quadrature_weights(mesh))
    if moving:
        equation = dynamics.equation(mesh, solver.mesher.tolerance, loops.breakpoints(samples))
        if mesh.periodic:  # the last posterior was widened to the whole circle
            beta = beta[:, kept.firsts[-1] :][:, : kept.sizes[-1]]
    rows = max(len(beta), plan.rows * min(plan.lag, plan.last - plan.lag), 1)
    A = _backward_propagator(dynamics, mesh, samples.dt, rows)
    beta, held = backward_steps(
        beta.copy(), first, plan, nodes, equation, A, loops.sensor, samples, kept, out, masses
    )
    if not held:
        raise GridFailure(_TOO_FAR)
    return beta


def _backward_propagator(dynamics: Dynamics, mesh: Mesh, dt: Array, rows: int) -> Propagator:
    """Aᵀ, with the matrices that pay for taking so many `rows` over the steps `dt` (T,)."""
    if not dynamics.autonomous:
        return NO_PROPAGATOR
    steps, counts = np.unique(dt, return_counts=True)
    work = (
        rows * counts * np.maximum(discretised(dynamics, mesh).norm * steps, banded.TAYLOR_RADIUS)
    )
    most, cost = work.argmax(), matrix_cost(mesh)
    own = work[most] >= max(cost, work.sum() / 2)
    with_ladder = work.sum() - own * work[most] >= LADDER_COST * cost
    return dynamics.propagator(
        mesh, float(steps[most]) if own else None, with_ladder, backward=True
    )


def _off_carrier(beta: Array, carrier: Mesh, mesh: Mesh) -> Array:
    """Each row of `beta` at the nodes of `mesh`; 0 beyond the `carrier`."""
    inside, places = places_on(carrier, mesh)
    P = interpolation(places, carrier.size, carrier.periodic, len(places))
    moved = np.zeros((len(beta), mesh.size))
    for own, row in zip(moved, beta, strict=True):
        own[inside] = interpolated(P, row).clip(0)
    return moved


def _write(solver: Solver, step: Step, beta: Array, out: Smoothed, k: int) -> GridDensity | Point:
    """Write row k of `out` from the rows of one end; returns W β, normalised."""
    density = filtered = step.density
    out.covariance[k] = 0.0
    if isinstance(filtered, GridDensity):
        total = integral(filtered.mass * beta[0], filtered.mesh)
        if not total > 0:
            raise GridFailure(_TOO_FAR)
        density = GridDensity(filtered.mesh, filtered.mass * beta[0] / total)
    law = solver.law(density)
    out.mean[k], out.variance[k] = law.moments()
    if isinstance(filtered, GridDensity) and len(beta) > 1:
        x, w = solver.law(filtered).quadrature()
        out.covariance[k] = (w * beta[1]) @ (x[0] - out.mean[k]) / total
    if out.signal.size:
        out.signal[k], out.signal_std[k] = of_states(
            solver.problem, step.sample.t, *law.quadrature()
        )
    return density


def _size(density: GridDensity | Point) -> int:
    return 1 if isinstance(density, Point) else density.mesh.size


def _at_an_end(solver: Solver, density: GridDensity | Point) -> Array:
    """The two rows of β: 1, and the state at each node above the least."""
    x = solver.law(density).quadrature()[0][0]
    return np.array([np.ones(len(x)), x - x.min()])


def _step_back(
    solver: Solver, earlier: GridDensity | Point, later: Step, beta: Array, rows: int
) -> Array:
    """exp(Δt Aᵀ)(L β) for each row of `beta`, from a remeshing step's mesh to the `earlier` one."""
    if isinstance(earlier, Point) or isinstance(later.density, Point) or not len(beta):
        return np.ones((len(beta), _size(earlier)))
    source, target, sample = later.density.mesh, earlier.mesh, later.sample
    mesher = replace(solver.mesher, tail_sds=later.tail_sds)
    dynamics, t, dt = solver.dynamics, sample.t, sample.dt

    def carry(mesh: Mesh, values: Array) -> Array:
        norm = discretised(dynamics, mesh).norm if dynamics.autonomous and not mesher.deep else 0.0
        if len(values) > 1 and len(values) * norm * dt >= matrix_cost(mesh):
            return values @ dense_transition(dynamics, mesh, dt, True).T
        return np.array([dynamics.carry(mesher, mesh, v, t, -dt) if dt else v for v in values])

    log_L = solver.log_likelihood(sample, source.nodes)
    tolerance = mesher.tolerance / NEGLIGIBLE_SHARE
    distinct, which, offsets = _distinct(beta, later.density.mass, tolerance)
    logs, ends = log_of(distinct), (*source.ends, *target.ends, *(later.passed or ()))
    spacing = min(source.spacing, target.spacing)
    inset = spacing * INSIDE_CELL
    bridge = mesher.cover(min(ends) + inset, max(ends) - inset, spacing * SAME_SPACING)
    if (
        not bridge.has_power_wall
        and banded.norm(dynamics.operator(bridge, t)) * dt > _STIFFEST_BRIDGE
        and max(log_L[0], log_L[-1]) < log_L.max() - _SHARP_FALL
        and np.ptp(later.density.span(0)) < _NARROW_SHARE * np.ptp(bridge.ends)
    ):

        def with_sample(row: Array, x: Array) -> Array:
            return source.interpolate(row, x) + solver.log_likelihood(sample, x)

        pulled = []
        for row in logs:
            narrow, log_total = mesher.fit(functools.partial(with_sample, row), source)
            wide = dynamics.predict(mesher, narrow, t, -dt)
            shape = wide.density.extrapolated(target.nodes, sound_depth(mesher.tail_sds))
            pulled.append(shape + log_total + wide.log_kept)
        return _scaled(np.array(pulled).clip(LOG_ZERO)[which] + offsets, rows)
    logs = _moved(logs, source, bridge) + solver.log_likelihood(sample, bridge.nodes)
    carried = _moved(log_of(carry(bridge, _scaled(logs, 1))), bridge, target)
    return _scaled((carried + logs.max(axis=1, keepdims=True))[which] + offsets, rows)


def _distinct(beta: Array, mass: Array, tolerance: float) -> tuple[Array, list[int], Array]:
    """The rows that differ by more than a factor, and each row's match and log factor.

    Precise samples soon hide what came after them, and then one solve serves many rows.
    """
    totals = (beta @ mass)[:, None]
    with np.errstate(all="ignore"):
        densities = beta * mass / totals
    firsts: list[int] = []
    which = []
    for i, density in enumerate(densities):
        near = np.flatnonzero(np.abs(densities[firsts] - density).sum(axis=1) < tolerance)
        which.append(int(near[0]) if len(near) else len(firsts))
        firsts += [] if len(near) else [i]
    return beta[firsts], which, log_of(totals) - log_of(totals[firsts][which])


def _scaled(logs: Array, rows: int) -> Array:
    """exp(logs), with each group of `rows` rows scaled so that its first peaks at 1."""
    grouped = logs.reshape(-1, rows, logs.shape[1])
    values = np.exp(grouped - grouped[:, :1].max(axis=2, keepdims=True)).reshape(logs.shape)
    return np.where(values > UNDERFLOW, values, 0.0)


def _moved(logs: Array, source: Mesh, target: Mesh) -> Array:
    """Each row of `logs` on another mesh, continued as a constant beyond its own."""
    if source == target:
        return logs
    x = target.nodes.clip(*source.ends)
    return np.array([source.interpolate(row, x) for row in logs])
