"""The backward pass of Rauch, Tung and Striebel (1965), in the filter's standardised coordinates.

Write the state at sample k as xₖ = mₖ + Lₖ zₖ, where N(mₖ, Lₖ Lₖᵀ) is the filter's posterior. Given
the samples up to k, zₖ is standard normal. Given zₖ as well, the state before it is

    zₖ₋₁ | zₖ ~ N(aₖ + Bₖ zₖ, Cₖ),

and later samples add nothing to that. The textbook's gain is Lₖ₋₁ Bₖ Lₖ⁻¹, but here nothing is
inverted or subtracted, and no Bₖ has a norm above 1. So the pass holds under a vague prior, a
nearly exact sensor, and singular or no process noise.
"""

from typing import NamedTuple

import numpy as np

from sdefilter._compile.interruption import WORK_PER_POLL, poll
from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array

# A smaller gain is set to 0, since it would go on to decay through slow subnormal numbers.
_NEGLIGIBLE_GAIN = 1e-140


class Backward(NamedTuple):
    """For each of T samples, an earlier z given a later one: N(offset + gain z, cov)."""

    offset: Array
    """(T, d)"""
    gain: Array
    """(T, d, d)"""
    cov: Array
    """(T, d, d)"""

    def marginal_cov(self) -> Array:
        """That of the earlier z, (T, d, d), when the later one is standard normal."""
        return self.cov + self.gain @ self.gain.swapaxes(1, 2)


def smoothed(mean: Array, root: Array, joined: Backward) -> tuple[Array, Array]:
    """The mean and covariance of x = `mean` + `root` z, given the samples that `joined` spans."""
    cov = root @ joined.marginal_cov() @ root.swapaxes(1, 2)
    return mean + (root @ joined.offset[..., None])[..., 0], (cov + cov.swapaxes(1, 2)) / 2


@compiled
def join(steps: Backward, lag: int, count: int) -> Backward:
    """zₖ given z at k + `lag` or at the record's end, for the first `count` samples k.

    `steps` holds zₖ₋₁ given zₖ. From a = 0, B = I and C = 0 at the later sample, each step j back
    makes them aⱼ + Bⱼ a, Bⱼ B and Cⱼ + Bⱼ C Bⱼᵀ.
    """
    a_step, B_step, C_step = steps
    samples, d = a_step.shape
    offset, gain, cov = np.empty((count, d)), np.empty((count, d, d)), np.empty((count, d, d))
    a, B, C = np.empty(d), np.empty((d, d)), np.empty((d, d))
    new_a, new_B, BC = np.empty(d), np.empty((d, d)), np.empty((d, d))
    later = reached = -1
    products = 0
    for k in range(count - 1, -1, -1):
        # Samples that share their later one, as all do in a whole record, share the work.
        if later != min(k + lag, samples - 1):
            later = reached = min(k + lag, samples - 1)
            for r in range(d):
                a[r] = 0.0
                for c in range(d):
                    B[r, c], C[r, c] = 1.0 if r == c else 0.0, 0.0
        for j in range(reached, k, -1):
            for r in range(d):
                new_a[r] = a_step[j, r]
                for c in range(d):
                    new_a[r] += B_step[j, r, c] * a[c]
                    into_B = into_BC = 0.0
                    for i in range(d):
                        into_B += B_step[j, r, i] * B[i, c]
                        into_BC += B_step[j, r, i] * C[i, c]
                    new_B[r, c], BC[r, c] = into_B, into_BC
            for r in range(d):
                a[r] = new_a[r]
                for c in range(d):
                    B[r, c] = 0.0 if abs(new_B[r, c]) < _NEGLIGIBLE_GAIN else new_B[r, c]
                for c in range(r + 1):
                    entry = C_step[j, r, c]
                    for i in range(d):
                        entry += BC[r, i] * B_step[j, c, i]
                    C[r, c] = C[c, r] = entry
        products += (reached - k) * d**3
        reached = k
        for r in range(d):
            offset[k, r] = a[r]
            for c in range(d):
                gain[k, r, c], cov[k, r, c] = B[r, c], C[r, c]
        if products > WORK_PER_POLL:
            products = 0
            poll()
    return Backward(offset, gain, cov)
