"""The peak of a log-likelihood that can only be estimated, with noise, by a random filter.

Near its peak u* the log-likelihood is ℓ* − (u − u*)ᵀ I (u − u*)/2, where I is the observed
information. That quadratic is fitted by least squares to estimates at points around the peak, and
further points are then placed where it says. Cubic terms take up the skew, which would otherwise
draw the fit towards the peak's gentler side. I⁻¹ is the covariance of the parameters. The
regression's own covariance gives that of u*, the Monte Carlo error, as in Ionides et al. 2017.
"""

import itertools
from typing import NamedTuple

import numpy as np

from sdefilter._numerics.arrays import Array
from sdefilter.model.priors import square_root
from sdefilter.studies.fit.objective import Objective
from sdefilter.studies.fit.trials import Peak, Spent, Trials, most_involved, not_determined

# A round has this many points for each coefficient of the quadratic, and some more at its centre.
_POINTS_PER_COEFFICIENT, _LEAST_POINTS, _REPEATS = 3, 24, 4
# The points lie where ℓ has fallen by these many nats, or by so many times its noise if that is
# more: far enough to show the curvature, and about where a 95 % region ends.
_LEAST_DROP, _DROP_PER_NOISE = 3.0, 2.2
# In units of that distance, the radii of new points. The inner ones tell a slope from a skew.
_RADII = (0.5, 0.55, 1.0, 1.15)
# In the same units, old points count in full up to the first, and not beyond the second.
_NEAR, _FAR = 1.3, 2.0
# A round moves the centre by at most the first, and the distance by a factor within the others.
_LONGEST_MOVE, _MOST_SHRINKING, _MOST_GROWTH = 1.2, 3.0, 1.6
# In u. A likelihood that has not fallen within a factor of e^2 has no peak to speak of.
_WIDEST = 2.0
# Further down a chaotic model's likelihood is no quadratic, and a filter may have lost the signal.
# So a point is also doubted by this share of how much further it has fallen, from the level that
# the second share of the points lie below.
_MISFIT, _TOP = 0.5, 0.85
# The cubic terms are expected to add about this share of the fall on one side.
_SKEW = 0.5
# The curvatures count only if none is over this many times that for which the points were placed.
_MOST_MISMATCH = 2.5
# The peak is located if its Monte Carlo error is under the first share of a standard error, and
# every curvature is known to the second share. The search aims at the third share of both.
_LOCATED, _CURVED, _AIM = 0.6, 0.45, 0.5
# Standard errors from the peak at which it is checked that the likelihood has indeed fallen.
_FAR_ERRORS = (3.0, 4.5, 6.5)
# In nats. A point that is less than the first below the peak is its rival. Noise may hide the
# second, and skew and noise together may add the third to d² at a true peak.
RIVAL_DROP, _LEAST_RIVAL_DROP, _RIVAL_SLACK = 3.0, 1.0, 6.0
# In nats. A smaller noise is taken as this, since no likelihood is quadratic to better.
_LEAST_NOISE = 0.1
# Half of a normal law lies within this many standard deviations.
_MEDIAN_DEVIATION = 0.6745


class _Quadratic(NamedTuple):
    """ℓ(z) = c + gᵀz − zᵀ H z / 2, and the covariance of its coefficients."""

    coefficients: Array
    cov: Array
    n: int

    @property
    def gradient(self) -> Array:
        return self.coefficients[1 : self.n + 1]

    @property
    def information(self) -> Array:
        H = np.zeros((self.n, self.n))
        H[np.triu_indices(self.n)] = -self.coefficients[self.n + 1 :]
        return H + H.T

    def curvature_errors(self, directions: Array) -> Array:
        """The standard error of vᵀ H v for each row v."""
        rows = 2 * _terms(directions)[:, self.n + 1 :]
        return np.sqrt(np.sum(rows @ self.cov[self.n + 1 :, self.n + 1 :] * rows, axis=1))

    def slope_cov(self, z: Array) -> Array:
        """(n, n) the covariance of the gradient at `z`."""
        rows = (_terms(z + np.eye(self.n)) - _terms(z - np.eye(self.n))) / 2  # exact for quadratics
        return rows @ self.cov @ rows.T


def _terms(z: Array) -> Array:
    """1, each zᵢ, and each zᵢzⱼ with i ≤ j, for the rows of `z`."""
    i, j = np.triu_indices(z.shape[1])
    return np.column_stack([np.ones(len(z)), z, z[:, i] * z[:, j]])


def _regress(z: Array, loglik: Array, nearness: Array, noise: float, drop: float) -> _Quadratic:
    """Weighted least squares: β = (XᵀWX + Λ)⁻¹XᵀWℓ, with the covariance s²(XᵀWX + Λ)⁻¹.

    X also has the terms zᵢ|z|², the only cubic ones that can pass for a slope. Λ is their prior.
    """
    n, loglik = z.shape[1], loglik - np.quantile(loglik, _TOP)
    weights = nearness / (1 + (_MISFIT * (-loglik - drop).clip(0) / noise) ** 2)
    X = np.hstack([_terms(z), z * (z**2).sum(axis=1, keepdims=True)])
    penalty = np.diag(np.repeat([0, (noise / (_SKEW * drop)) ** 2], [X.shape[1] - n, n]))
    inverse = np.linalg.pinv(X.T * weights @ X + penalty, hermitian=True)
    beta = inverse @ (X.T @ (weights * loglik))
    variance = weights @ (loglik - X @ beta) ** 2 / max(nearness.sum() - len(beta), 1.0)
    return _Quadratic(beta[:-n], max(variance, _LEAST_NOISE**2) * inverse[:-n, :-n], n)


def _design(count: int, n: int, rng: np.random.Generator) -> Array:
    """Points (about `count`, n) at the centre, and at both ends of randomly turned axes."""
    frames = [np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(-(-count // (2 * n)))]
    half = np.vstack(frames) * rng.choice(_RADII, (n * len(frames), 1))
    return np.vstack([np.zeros((_REPEATS, n)), half, -half])


def noisy_peak(
    objective: Objective, centre: Array, cov: Array, trials: Trials, rounds: int = 10
) -> Peak:
    """Climb from `centre` (n,), whose uncertainty is roughly `cov` (n, n). Both are in u."""
    from scipy.optimize import lsq_linear

    parameters, n, rng = objective.parameters, len(centre), trials.rng()
    box, unknown = parameters.box, np.full((n, n), np.nan)
    count = max(_POINTS_PER_COEFFICIENT * (n + 1) * (n + 2) // 2, _LEAST_POINTS)
    # The points are centre + axes·z, for z near the unit sphere.
    axes = _limited(square_root(2 * _LEAST_DROP * cov))
    points, logliks, scatter = np.zeros((0, n)), np.zeros(0), []
    peak = Peak(objective, centre, np.nan, unknown)
    for attempt in range(rounds):
        new = (centre + _design(count, n, rng) @ axes.T).clip(*box)
        try:
            found = trials.logliks(objective, new)
        except Spent:
            return peak._replace(cov=unknown, failure=trials.spent)
        points, logliks = np.vstack([points, new]), np.append(logliks, found)
        repeats = found[:_REPEATS][np.isfinite(found[:_REPEATS])]
        scatter += [abs(a - b) / np.sqrt(2) for a, b in itertools.combinations(repeats, 2)]
        if np.isfinite(found).mean() < 3 / 4 or not scatter:
            worst = (new[~np.isfinite(found)] - centre).sum(axis=0) / np.linalg.norm(axes, axis=1)
            name = parameters.names[np.argmax(np.abs(worst))]
            failure = f"the filter fails next to the best value of {name}; bound it"
            peak, axes = peak._replace(cov=unknown, failure=failure), axes / _MOST_GROWTH
            continue
        noise = max(float(np.median(scatter)) / _MEDIAN_DEVIATION, _LEAST_NOISE)
        drop = max(_LEAST_DROP, _DROP_PER_NOISE * noise)

        z = np.linalg.solve(axes, (points - centre).T).T
        weights = ((_FAR - np.linalg.norm(z, axis=1)) / (_FAR - _NEAR)).clip(0, 1)
        kept = np.isfinite(logliks) & (weights > 0)
        fitted = _regress(z[kept], logliks[kept], weights[kept], noise, drop)
        curvatures, directions = np.linalg.eigh(fitted.information)

        # The step is Newton's, with each curvature raised to where the axes would grow the most.
        held = curvatures.clip(2 * drop / _MOST_GROWTH**2)
        root = (directions * np.sqrt(held)).T
        target = directions.T @ fitted.gradient / np.sqrt(held)
        in_u = root @ np.linalg.inv(axes)
        step = lsq_linear(in_u, target, tuple(box - centre), method="bvls").x
        move = np.linalg.solve(axes, step)
        share = min(1.0, _LONGEST_MOVE / (np.linalg.norm(move) + 1e-300))
        centre = (centre + share * step).clip(*box)
        peak, doubt = _assessed(objective, fitted, centre, axes, share * move)
        if doubt < _AIM and attempt and curvatures[-1] < _MOST_MISMATCH * 2 * drop:
            break
        held = held.clip(max=2 * drop * _MOST_SHRINKING**2)
        axes = _limited(axes @ directions * np.sqrt(2 * drop / held))
    return peak


def _limited(axes: Array) -> Array:
    """The same ellipsoid, cut down to `_WIDEST` in every direction."""
    directions, lengths, _ = np.linalg.svd(axes)
    return directions * lengths.clip(max=_WIDEST)


def _assessed(
    objective: Objective, fitted: _Quadratic, u: Array, axes: Array, z: Array
) -> tuple[Peak, float]:
    """The peak at `u`, which is `z` to the quadratic, and a doubt that is under 1 if it is one."""
    parameters, cov, sampling = objective.parameters, *np.full((2, len(u), len(u)), np.nan)
    free = np.flatnonzero(~parameters.on_bound(u))
    if not free.size:
        return Peak(objective, u, np.nan, cov), 0.0
    # A unit step in each column of `basis` moves only the parameters that are off their bounds.
    basis, triangle = np.linalg.qr(np.linalg.inv(axes)[:, free])
    to_u, names = np.linalg.inv(triangle), [parameters.names[i] for i in free]
    curvatures, directions = np.linalg.eigh(basis.T @ fitted.information @ basis)
    relative = fitted.curvature_errors((basis @ directions).T) / curvatures.clip(1e-300)
    if relative.max() > _CURVED:
        flattest = to_u @ directions[:, np.argmax(relative)]
        return Peak(
            objective, u, np.nan, cov, not_determined(most_involved(names, flattest))
        ), np.inf
    inverse = to_u @ (directions / curvatures) @ directions.T
    cov[np.ix_(free, free)] = inverse @ to_u.T
    response = inverse @ basis.T  # of u to the gradient in z
    sampling[np.ix_(free, free)] = response @ fitted.slope_cov(z) @ response.T
    # What is left of Newton's step counts as an error too, and so does a peak among no points.
    left = response @ (fitted.gradient - fitted.information @ z)
    errors = np.sqrt((np.diag(sampling)[free] + left**2) / np.diag(cov)[free])
    doubt = max(errors.max() / _LOCATED, relative.max() / _CURVED, float(np.linalg.norm(z)))
    if doubt < 1:
        return Peak(objective, u, np.nan, cov, "", sampling), doubt
    failure = (
        f"the peak in {names[np.argmax(errors)]} is not located, as the likelihood is still rising "
        "or too noisy; try another start, or more particles"
    )
    return Peak(objective, u, np.nan, np.full_like(cov, np.nan), failure), doubt


def far_points(peak: Peak) -> Array:
    """(count, n) points along each parameter's ridge, beyond where its interval ends."""
    cov = np.nan_to_num(peak.cov)
    ridges = cov[np.diag(cov) > 0] / np.sqrt(np.diag(cov)[np.diag(cov) > 0, None])
    steps = np.vstack([sign * errors * ridges for errors in _FAR_ERRORS for sign in (-1, 1)])
    return (peak.u + steps).clip(*peak.objective.parameters.box)


def widened(peak: Peak, points: Array, drops: Array) -> Peak:
    """With a covariance that takes in any of the `points` whose likelihood is nearly as high.

    At very low SNR a chaotic model's likelihood is a rugged plateau, of which the curvature of one
    bump says little. A point at δ from the peak with the drop Δ should have d² = δᵀC⁻¹δ near 2Δ.
    If d² is far more, C ← C + (1/2Δ − 1/d²) δδᵀ makes it so.
    """
    cov, names = np.nan_to_num(peak.cov), peak.objective.parameters.names
    for delta, drop in zip(points - peak.u, drops, strict=True):
        wanted, found = 2 * max(drop, _LEAST_RIVAL_DROP), delta @ np.linalg.pinv(cov) @ delta
        if drop < RIVAL_DROP and found > wanted + _RIVAL_SLACK:
            cov = cov + (1 / wanted - 1 / found) * np.outer(delta, delta)
    with np.errstate(invalid="ignore"):
        growth = np.nan_to_num(np.diag(cov) / np.diag(peak.cov))
    if growth.max() <= 1:
        return peak
    name = names[np.argmax(growth)]
    remark = f"the likelihood is as high further along {name}, so the errors were widened"
    return peak._replace(cov=cov + 0 * peak.cov, remark=remark)
