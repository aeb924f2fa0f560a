"""The search for the maximum of a smooth log-likelihood, and the check that it is one.

L-BFGS-B comes near the peak. Newton steps on finite differences finish, and their Hessian is the
observed information, whose inverse is the covariance (Efron and Hinkley 1978). Where they fail,
Nelder–Mead moves on. The cost is −loglik, in nats.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sdefilter._numerics.arrays import Array
from sdefilter.errors import option
from sdefilter.studies.fit.objective import Objective
from sdefilter.studies.fit.trials import Peak, Spent, Trials, most_involved, not_determined

# Newton steps, or restarts of Nelder–Mead, before giving up. Two or three are usual.
_ROUNDS = 6
# Log-likelihood that may be left to gain: 0.002 is 6 % of a standard error.
_ENOUGH = 2e-3
# A stage that gains less than this has stalled.
_STALLED = _ENOUGH / 10
# Curvature is measured over a step that costs this much log-likelihood, well above the roughness
# that a filter's adaptive steps leave.
_DROP = 0.01
# A second difference below this is rounding, so the likelihood is flat.
_FLAT = 1e-7
# At a peak, the measured fall over the predicted one lies between these. Along a ridge it does not.
_LEAST_FALL, _MOST_FALL = 0.6, 1.6
# The cost shown to the line search is capped at this many times the gain so far, plus this many
# nats, since it cannot step back from infinity.
_CAP_GAINS, _CAP_NATS = 10, 1e3

# The time limit follows the best point, but to no more than this many times its first value.
# Otherwise a likelihood that rises towards stiff equations would raise it without end.
_MOST_GROWTH = 4
# A search on trial is given up once its best point takes this share of the first limit.
_TRIAL_SHARE = 0.25

# The rest are lengths in u, where 0.01 changes a parameter by about 1 %.
# A point further than this from the best, a factor of 50, is not tried: it may be very stiff.
_LONGEST_LEAP = 4.0
# For L-BFGS-B's forward differences: long enough to rise above the filter's roughness.
_GRADIENT_STEP = 1e-5
# Nelder–Mead starts wide enough to leave a ripple, and ends where a Newton step can take over.
_SIMPLEX_EDGE, _LAST_SIMPLEX_EDGE = 0.3, 1e-2
# The step for the curvature starts at the first. Beyond the second no likelihood is quadratic.
_FIRST_PROBE, _LONGEST_PROBE = 1e-2, 0.5
# It is rescaled at most this often, each time by a factor within these limits.
_PROBE_TRIES, _PROBE_FACTORS = 6, (0.03, 10)
# Shares of Newton's step that are tried; the shorter is for when the whole overshoots.
_NEWTON_SHARES = (1.0, 0.3)


class _Outcome(NamedTuple):
    """How a search ended."""

    cov: Array
    """(n, n) covariance of u; NaN where it is not known."""
    failure: str = ""
    """Why the best point is not a maximum, or empty if it is one."""


class _Probe(NamedTuple):
    """A step s along one axis of u, and the costs at u + s and u − s."""

    step: Array
    up: float
    down: float


def search(objective: Objective, start: Array, trials: Trials, most: float) -> Peak:
    """Climb from `start` (n,), in u, in at `most` so many evaluations."""
    climb = _Search(objective, start, trials, most)
    cov, failure = climb.run()
    return Peak(objective, climb.best, -climb.least_cost, cov, failure)


class _Search:
    """Minimises the cost, and remembers the best point."""

    def __init__(self, objective: Objective, start: Array, trials: Trials, most: float) -> None:
        self._objective, self._parameters, self._trials = objective, objective.parameters, trials
        self._last = min(trials.used + most, trials.budget)
        self._lower, self._upper = self._parameters.box
        self.best, self.least_cost = start, np.inf
        self._first_limit, self._on_trial = objective.seconds, most < np.inf

    def _cost(self, u: Array) -> float:
        """−loglik, or infinity where the filter fails."""
        if self._trials.used >= self._last:
            raise Spent
        if np.abs(u - self.best).max() > _LONGEST_LEAP:
            return np.inf
        ((loglik, seconds),) = self._trials.evaluations(self._objective, [u])
        if (cost := -loglik) < self.least_cost:
            self.best, self.least_cost = np.clip(u, self._lower, self._upper), cost
            if self._on_trial and seconds > _TRIAL_SHARE * self._first_limit:
                raise Spent
            limited = self._objective.limited(seconds)
            if limited.seconds < _MOST_GROWTH * self._first_limit:
                self._objective = limited
        return cost

    def run(self) -> _Outcome:
        unknown = np.full((len(self.best),) * 2, np.nan)
        try:
            if not np.isfinite(self._cost(self.best)):
                return _Outcome(unknown, "the filter fails at the start")
            self._quasi_newton()
            for attempt in range(_ROUNDS):
                before = self.least_cost
                cov, failure = self._newton()
                if not failure:
                    return _Outcome(cov)
                if before - self.least_cost > _ENOUGH and np.isfinite(cov).any():
                    continue
                self._nelder_mead()
                if attempt and before - self.least_cost < _STALLED:
                    break
        except Spent:
            failure = self._trials.spent
        return _Outcome(unknown, failure)

    def _quasi_newton(self) -> None:
        """L-BFGS-B on a third of the budget, until it stalls: Newton's step finishes for less."""
        from scipy.optimize import Bounds, minimize

        first = previous = self.least_cost

        def capped_cost(u: Array) -> float:
            return min(self._cost(u) - first, _CAP_GAINS * (first - self.least_cost) + _CAP_NATS)

        def stop_if_stalled(_: Array) -> None:
            nonlocal previous
            if previous - self.least_cost < _STALLED:
                raise StopIteration
            previous = self.least_cost

        most = (self._trials.budget - self._trials.used) // 3
        # The tiny ftol leaves the stopping to the callback. A rough cost defeats any line search,
        # so maxls cuts that short.
        options = {"eps": _GRADIENT_STEP, "ftol": 1e-9, "maxls": 12, "maxfun": most}
        minimize(
            capped_cost,
            self.best,
            method="L-BFGS-B",
            bounds=Bounds(self._lower, self._upper),
            options=options,
            callback=stop_if_stalled,
        )

    def _nelder_mead(self) -> None:
        """From a simplex at the best point, whose edges point away from the nearer bounds."""
        from scipy.optimize import Bounds, minimize

        u, box = self.best, Bounds(self._lower, self._upper)
        edges = np.where(self._upper - u > u - self._lower, _SIMPLEX_EDGE, -_SIMPLEX_EDGE)
        simplex = np.vstack([u, u + np.diag(edges)])
        options = {"initial_simplex": simplex, "fatol": _STALLED, "xatol": _LAST_SIMPLEX_EDGE}
        minimize(self._cost, u, method="Nelder-Mead", bounds=box, options=options)

    def _newton(self) -> _Outcome:
        """One Newton step, −H⁻¹g, in the parameters that are off their bounds.

        With the cost c and the probes' steps sᵢ as units of length, by central differences:

            gᵢ  = [c(u + sᵢ) − c(u − sᵢ)] / 2
            Hᵢᵢ = c(u + sᵢ) + c(u − sᵢ) − 2c(u)
            Hᵢⱼ = [c(u + sᵢ + sⱼ) + c(u − sᵢ − sⱼ) − 2c(u) − Hᵢᵢ − Hⱼⱼ] / 2

        The step should gain gᵀH⁻¹g / 2. The search has converged when that is below `_ENOUGH`.
        """
        u, centre = self.best, self.least_cost
        cov, free = np.full((len(u),) * 2, np.nan), np.flatnonzero(~self._parameters.on_bound(u))
        if not free.size:
            return _Outcome(cov)
        names = [self._parameters.names[i] for i in free]
        probes = [self._probe(u, centre, int(i)) for i in free]
        steps, up, down = map(np.array, zip(*probes, strict=True))
        if not np.isfinite(up + down).all():
            name = names[np.argmin(np.isfinite(up + down))]
            advice = f"bound it, or try another {option('method')}"
            return _Outcome(cov, f"the filter fails next to the best value of {name}; {advice}")
        gradient, hessian = (up - down) / 2, np.diag(up + down - 2 * centre)
        if np.diag(hessian).min() < _FLAT:
            return _Outcome(cov, not_determined([names[np.argmin(np.diag(hessian))]]))
        for i, j in itertools.combinations(range(len(free)), 2):
            both = self._cost(u + steps[i] + steps[j]) + self._cost(u - steps[i] - steps[j])
            hessian[i, j] = hessian[j, i] = (both - 2 * centre - hessian[i, i] - hessian[j, j]) / 2
        curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian, posinf=1 / _FLAT))
        if not self._is_peak(u, centre, curvatures[0], directions[:, 0] @ steps):
            return _Outcome(cov, not_determined(most_involved(names, directions[:, 0])))
        move = -np.linalg.solve(hessian, gradient)
        for share in _NEWTON_SHARES:
            self._cost(np.clip(u + share * move @ steps, self._lower, self._upper))
        lengths = steps.sum(axis=1)
        cov[np.ix_(free, free)] = np.linalg.inv(hessian) * np.outer(lengths, lengths)
        if max(-gradient @ move / 2, centre - self.least_cost) > _ENOUGH:
            return _Outcome(
                cov,
                f"the likelihood is still rising along {most_involved(names, move)[0]}, or is "
                f"rough; try another start or {option('method')}",
            )
        return _Outcome(cov)

    def _is_peak(self, u: Array, centre: float, curvature: float, direction: Array) -> bool:
        """Whether the likelihood falls in the flattest `direction` as its `curvature` says."""
        if curvature <= 0:
            return False
        step = np.sqrt(2 * _DROP / curvature) * direction
        room = self._parameters.room(u).clip(max=_LONGEST_PROBE)
        share = min(1.0, (room[step != 0] / np.abs(step[step != 0])).min())
        drop = (self._cost(u + share * step) + self._cost(u - share * step)) / 2 - centre
        return bool(_LEAST_FALL < drop / (_DROP * share**2) < _MOST_FALL)

    def _probe(self, u: Array, centre: float, i: int) -> _Probe:
        """A step along axis i, of the right length to within a factor of two, to cost `_DROP`."""
        room, length = min(self._parameters.room(u)[i], _LONGEST_PROBE), _FIRST_PROBE
        for _ in range(_PROBE_TRIES):
            step = min(length, room) * np.eye(len(u))[i]
            up, down = self._cost(u + step), self._cost(u - step)
            drop = (up + down) / 2 - centre
            if _DROP / 4 < drop < 4 * _DROP or (drop < _DROP and length >= room):
                break
            factor = np.sqrt(_DROP / drop) if drop > 0 else np.inf
            length = step[i] * float(np.clip(factor, *_PROBE_FACTORS))
        return _Probe(step, up, down)
