"""Integration by sdeint. It is licensed under the GPL v3, so it is imported here only, on use."""

import functools
import itertools

import numpy as np

from sdefilter._compile.kernel import Kernel
from sdefilter._compile.lookup import typical_numbers
from sdefilter._compile.symbolic import may_jump_in_time, sparse_jacobian
from sdefilter._numerics.arrays import Array, Integers
from sdefilter.model.sde import SDE
from sdefilter.simulation.rough_noise import is_rough

# The columns are compared at a time and at states, scattered by this share of their size, where
# no term is likely to vanish by accident.
_TRIAL_TIME, _TRIAL_STATES, _SCATTER = 0.37, 16, 0.1
_ROUNDING = 1e-12  # as a share of the largest of the sums that are compared


def needs_sdeint(sde: SDE, points: Array) -> bool:
    """Whether the splitting loses an order on this noise. On rough noise it does not."""
    return not (is_rough(sde.G, sde.x) or has_commutative_noise(sde, points))


def has_commutative_noise(sde: SDE, points: Array) -> bool:
    """Whether Σⱼ Gⱼₗ ∂Gᵢₖ/∂xⱼ is symmetric in k and l, judged near the given (n, d) states."""
    if sde.additive or sde.G.cols == 1 or sde.dim == 1:
        return True
    sde, rng = sde.with_params(**typical_numbers(sde.params)), np.random.default_rng(0)
    x = points[rng.integers(len(points), size=_TRIAL_STATES)]
    x = x + _SCATTER * (np.abs(x) + (x == 0)) * rng.uniform(size=x.shape)
    G = sde.diffusion(x, _TRIAL_TIME)
    partials = sparse_jacobian(sde.G, sde.x)
    values = sde.compile(entry for _, entry in partials)(x.T, _TRIAL_TIME, sde.p)
    along: dict[tuple[int, int], Array] = {}  # by i and k, each over the states and l
    for ((entry, j), _), value in zip(partials, values, strict=True):
        place = divmod(entry, sde.G.cols)
        along[place] = along.get(place, 0.0) + np.nan_to_num(value[:, None] * G[:, j])
    rounding = _ROUNDING * max((np.abs(own).max() for own in along.values()), default=0.0)
    for (i, k), own in along.items():
        swapped = np.zeros_like(own)
        for other in range(sde.G.cols):
            if (i, other) in along:
                swapped[:, other] = along[i, other][:, k]
        if not np.allclose(own, swapped, rtol=1e-6, atol=rounding):
            return False
    return True


def sdeint_path(
    sde: SDE, t: Array, dt: Array, counts: Integers, rng: np.random.Generator, x0: Array
) -> Array:
    """The states (T, d) at the times `t` from `x0` on, by SRI2 (Rößler 2010), of strong order 1.

    Time k comes `dt[k]` after the one before, in ``counts[k]`` steps.
    """
    import sdeint

    if sde.domain is not None:
        raise ValueError("sdeint cannot confine a state to a domain; use integrator='splitting'")
    drift, diffusion, p = sde.compile(sde.f), sde.compile(sde.G), sde.p
    path, k = np.tile(x0, (len(t), 1)), 1
    # sdeint needs equal steps, so each stretch of equally spaced times is one call. It does not say
    # which step a stage belongs to, so a call must also end wherever the model may jump.
    apart = np.arange(len(t)) * any(map(may_jump_in_time, (*sde.f, *sde.G)))
    stretches = itertools.groupby(zip(dt[1:], counts[1:], apart[1:], strict=True))
    for (gap, count, _), stretch in stretches:
        samples = len(list(stretch))

        def at(kernel: Kernel, x: Array, s: float, t0: float = t[k - 1], gap: float = gap) -> Array:
            return kernel(x[:, None], t0 + s, p, gap / 2 - s)[:, 0]

        if count == 0:
            path[k : k + samples] = path[k - 1]
        else:
            with np.errstate(all="ignore"):
                path[k : k + samples] = sdeint.itoSRI2(
                    functools.partial(at, drift),
                    lambda x, s: at(diffusion, x, s).reshape(sde.G.shape),
                    path[k - 1],
                    np.linspace(0, samples * gap, samples * count + 1),
                    generator=rng,
                )[count::count]
        k += samples
    return path
