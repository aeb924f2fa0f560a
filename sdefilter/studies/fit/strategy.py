"""Which search a fit takes, and when it trusts a Gaussian filter.

A deterministic filter's likelihood is maximised by `search`. Particles need `iterated_filtering`
to come near the peak, and `noisy_peak` to find its top and its width. The unscented filter is a
hundred times as fast, so "auto" tries it before each of those, and keeps its peak if particles
confirm it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdefilter._numerics.arrays import Array
from sdefilter.errors import collect_cautions, option
from sdefilter.filters.ensemble import Particle
from sdefilter.filters.registry import filter_class
from sdefilter.model.units import TIME_SCALE
from sdefilter.simulation.problem import Problem
from sdefilter.studies.fit.iterated import iterated_filtering
from sdefilter.studies.fit.objective import Objective
from sdefilter.studies.fit.search import search
from sdefilter.studies.fit.surface import RIVAL_DROP, far_points, noisy_peak, widened
from sdefilter.studies.fit.trials import Peak, Spent, Trials

# The default number of particles makes a pass this many particle-steps, a tenth of a second for
# Lorenz, within these limits.
_PARTICLE_STEPS, _FEWEST_PARTICLES, _MOST_PARTICLES = 1e7, 1000, 4000
# The widths of the kernel that are tried at the peak, a few times each. A wide one blurs the model
# and shifts the peak, but a narrow one may let the particles lose the signal. So the narrowest is
# taken whose second-worst run is within some nats of the best.
_JITTERS, _JITTER_TRIALS, _JITTER_SLACK = (0.1, 0.3, 1.0), 5, 4.0
# In iterated filtering the walk parts the copies, and a kernel as wide as usual would bias it.
_SWARM_JITTER = 0.03
# A second climb starts near its peak, and has these many rounds. It moves a parameter that was on
# a bound by about 3 %.
_FURTHER_ROUNDS, _BOUND_VARIANCE = 5, 1e-3
# The final log-likelihood and the check of a Gaussian filter take this many times the particles.
_PRECISE, _REPEATS = 4, 4
# Of several starts of a deterministic search, the best goes on after this many gradients each.
_TRIAL_GRADIENTS = 8
_FIRST_ERROR = 0.25  # a first guess at a standard error, as a share of how far off a start may be
# A Gaussian filter that has not converged in so many evaluations for each parameter is rough.
_GAUSSIAN_EVALUATIONS = 80
# It is checked this many standard errors from its peak. If that is one standard error off, the true
# likelihood is as many nats higher on one side than it says, which rejects it.
_PROBE = 4.0
# In nats. It may fall this far short everywhere, as its Gaussian prior alone costs about ten. One
# that loses the signal falls short by a hundred.
_MOST_SHORTFALL = 20.0


def find_peak(
    objective: Objective, starts: Array, widths: Array, trials: Trials, chosen: bool, auto: bool
) -> Peak:
    """The highest peak that is found from the `starts` (count, n), which may be `widths` off.

    `chosen` says that the filter's options are the user's own, and `auto` that no filter is.
    """
    if objective.method.deterministic:
        found = _smooth_peak(objective, starts, widths, trials)
        return _doubted(found) if found.failure and not auto else found
    count = _PARTICLE_STEPS / objective.y[..., 0].size
    particles = Particle(
        n=int(np.clip(count, _FEWEST_PARTICLES, _MOST_PARTICLES)), jitter=_JITTERS[1]
    )
    if isinstance(objective.method, Particle):
        particles = objective.method if chosen else particles
        objective = replace(objective, method=particles)
    u, swarming = starts[0], replace(particles, jitter=min(particles.jitter, _SWARM_JITTER))
    try:
        if auto and (peak := _gaussian_peak(objective, u, trials)):
            if _is_confirmed(peak, objective, trials):
                return peak
            starts = np.vstack([peak.u, starts[: max(len(starts) - 1, 1)]])
        best, *others = iterated_filtering(objective, swarming, starts, widths, trials)
        u, objective = best.mean, objective.settled(objective.parameters.values(best.mean))
        peak = _gaussian_peak(objective, u, trials) if auto else None
        if peak and _is_confirmed(peak, objective, trials):
            return peak
        peak = _random_peak(objective, u, best.cov, trials, () if chosen else _JITTERS)
        u = peak.u
        return _beside_rivals(peak, [own.mean for own in (best, *others)], trials)
    except Spent:
        return Peak(objective, u, math.nan, np.full((len(u),) * 2, np.nan), trials.spent)


def _smooth_peak(objective: Objective, starts: Array, widths: Array, trials: Trials) -> Peak:
    """That of a deterministic filter."""
    if objective.model.sde.learnt and TIME_SCALE in objective.parameters.names:
        return _stepped_peak(objective, starts, widths, trials)
    if len(starts) == 1:
        return _local_peak(objective, starts[0], trials)
    most = _TRIAL_GRADIENTS * (len(widths) + 1)
    best = max((search(objective, own, trials, most) for own in starts), key=lambda p: p.loglik)
    return best if trials.used == trials.budget else _local_peak(objective, best.u, trials)


def _doubted(peak: Peak) -> Peak:
    """A failed search, with the remark that its filter may be at fault if that is approximate."""
    name = peak.objective.method.name
    if name == "grid" or Problem(peak.objective.model).linear:
        return peak
    return peak._replace(
        remark=f"the fault may instead lie with {name}, whose likelihood is rough where it loses "
        f"the signal, so try {option('method', 'auto')}"
    )


def _stepped_peak(objective: Objective, starts: Array, widths: Array, trials: Trials) -> Peak:
    """A learnt chain's likelihood steps whenever the time scale takes a sample from leg to leg."""
    u = starts[0]
    try:
        u = starts[np.argmax(trials.logliks(objective, starts))]
    except Spent:
        return Peak(objective, u, math.nan, np.full((len(u),) * 2, np.nan), trials.spent)
    peak = noisy_peak(objective, u, np.diag(_FIRST_ERROR * widths) ** 2, trials)
    return peak._replace(loglik=objective.evaluate(objective.parameters.values(peak.u)).loglik)


def _random_peak(
    objective: Objective, u: Array, cov: Array, trials: Trials, jitters: Sequence[float]
) -> Peak:
    """By `noisy_peak`, and once more if a narrower kernel serves at the peak than did at `u`."""
    peak = noisy_peak(_tuned(objective, u, trials, jitters), u, cov, trials)
    used = getattr(peak.objective.method, "jitter", 0.0)
    if not peak.failure and jitters and used > jitters[0]:
        retuned = _tuned(objective, peak.u, trials, [own for own in jitters if own <= used])
        if getattr(retuned.method, "jitter", 0.0) < used:
            return _climbed_again(peak, retuned, peak.u, trials)
    return peak


def _climbed_again(peak: Peak, objective: Objective, u: Array, trials: Trials) -> Peak:
    """The peak that is found from `u` with the shape of `peak` for a guide, or else `peak`."""
    cov = np.nan_to_num(peak.cov) + np.diag(np.isnan(np.diag(peak.cov))) * _BOUND_VARIANCE
    again = noisy_peak(objective, u, cov, trials, _FURTHER_ROUNDS)
    return peak if again.failure else again


def _beside_rivals(peak: Peak, ends: list[Array], trials: Trials, final: bool = False) -> Peak:
    """With its height, and checked against points far along it and the `ends` of the swarms."""
    precise = _precise(peak.objective)
    loglik, error = _mean_loglik(trials.logliks(precise, [peak.u] * _REPEATS))
    peak = peak._replace(loglik=loglik, loglik_error=error)
    if peak.failure or np.isnan(peak.cov).all():
        return peak
    points = np.vstack([*ends, far_points(peak)])
    points = points[trials.logliks(peak.objective, points) > loglik - 2 * RIVAL_DROP]
    drops = loglik - trials.logliks(precise, points)
    if not final and drops.min(initial=0) < -RIVAL_DROP:
        higher = _climbed_again(peak, peak.objective, points[np.argmin(drops)], trials)
        return _beside_rivals(higher, [peak.u, *points], trials, final=True)
    return widened(peak, points, drops)


def _local_peak(objective: Objective, start: Array, trials: Trials, most: float = math.inf) -> Peak:
    """By `search`, and once more from there if the default prior has to be simulated anew."""
    peak = search(objective, start, trials, most)
    if (
        objective.prior is None
        or trials.used == trials.budget
        or (peak.failure and most < math.inf)
    ):
        return peak
    return search(objective.settled(objective.parameters.values(peak.u)), peak.u, trials, most)


def _gaussian_peak(objective: Objective, start: Array, trials: Trials) -> Peak | None:
    """The unscented filter's, unless it finds none, or is far behind the particles at `start`."""
    gaussian, values = filter_class("ukf")(), objective.parameters.values(start)
    if gaussian.refusal(Problem(objective.model_at(values))):
        return None
    fast, loglik = replace(objective, method=gaussian).timed(values)
    if not trials.logliks(objective, [start] * 2).max() < loglik + _MOST_SHORTFALL:
        return None
    peak = _local_peak(fast, start, trials, _GAUSSIAN_EVALUATIONS * (len(start) + 1))
    return None if peak.failure else peak


def _is_confirmed(peak: Peak, particles: Objective, trials: Trials) -> bool:
    """Whether the particles' likelihood around a Gaussian filter's `peak` has the same shape.

    Particles that lose the signal only fall short, so it is their excess that counts.
    """
    exact = replace(particles, prior=peak.objective.prior)
    if trials.logliks(exact, [peak.u] * 2).max() > peak.loglik + _MOST_SHORTFALL:
        return False
    variances, directions = np.linalg.eigh(np.nan_to_num(peak.cov))
    steps = _PROBE * (directions * np.sqrt(variances.clip(0))).T
    probes = np.vstack([peak.u, peak.u + steps, peak.u - steps]).clip(*exact.parameters.box)
    exact = _precise(_tuned(exact, peak.u, trials, _JITTERS[1:2]))
    excess = trials.logliks(exact, probes) - trials.logliks(peak.objective, probes)
    usual = np.clip(np.median(excess), 0.0, _MOST_SHORTFALL)
    return bool(np.isfinite(excess).any() and excess.max() - usual <= _PROBE)


def _tuned(objective: Objective, u: Array, trials: Trials, jitters: Sequence[float]) -> Objective:
    """With one step for all points near `u`, and the narrowest of any `jitters` that serves."""
    method = objective.method
    if not isinstance(method, Particle):
        return objective
    problem = Problem(objective.model_at(objective.parameters.values(u)))
    with collect_cautions():
        step = problem.stepper(objective.t0).step
    if math.isfinite(step) and not problem.sde.discrete_time:
        method = replace(method, step=method.step or step)
    methods = [replace(method, jitter=jitter) for jitter in jitters] or [method]
    options = [replace(objective, method=own) for own in methods]
    if len(options) == 1:
        return options[0]
    scores = [trials.logliks(own, [u] * _JITTER_TRIALS) for own in options]
    low = np.sort(scores, axis=1)[:, 1]
    return options[int(np.argmax(low >= low.max() - _JITTER_SLACK))]


def _precise(objective: Objective) -> Objective:
    method = objective.method
    if isinstance(method, Particle):
        method = replace(method, n=_PRECISE * method.n)
    return replace(objective, method=method, seconds=_PRECISE * objective.seconds)


def _mean_loglik(logliks: Array) -> tuple[float, float]:
    """The log of the mean likelihood, which particles estimate without bias, and its error."""
    if not np.isfinite(logliks).any():
        return math.nan, math.nan
    ratios = np.exp(logliks - logliks.max())
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
    return float(logliks.max() + np.log(ratios.mean())), float(error)
