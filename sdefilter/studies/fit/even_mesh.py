"""Samples at any times on an even mesh, so that their periodogram is one FFT."""

from typing import NamedTuple

import numpy as np

from sdefilter._numerics.arrays import Array, Integers

# The mesh may have this many times more points than there are samples, as after a long pause.
_MOST_POINTS_PER_SAMPLE = 8


class EvenMesh(NamedTuple):
    step: float
    places: Integers
    """(T,) the point nearest to each sample."""

    @classmethod
    def of(cls, t: Array) -> "EvenMesh":
        """At the median step of the times `t` (T,), of which some must differ."""
        gaps = np.diff(t)
        step = max(np.median(gaps[gaps > 0]), np.ptp(t) / (_MOST_POINTS_PER_SAMPLE * len(t)))
        return cls(float(step), np.rint((t - t[0]) / step).astype(np.int64))

    def sums(self, values: Array) -> Array:
        """(points, m) those of the `values` (T, m) that fall on each point."""
        return np.array([np.bincount(self.places, column) for column in values.T], float).T
