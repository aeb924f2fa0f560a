"""The signal under the projection filter's densities."""

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.weighted import output_moments
from sdefilter.filters.projection import quadrature
from sdefilter.filters.projection.basis import Basis
from sdefilter.filters.projection.family import ExponentialDensity
from sdefilter.filters.protocol import Signal
from sdefilter.model.noise import Noise


@compiled
def write_signal(
    basis: Basis,
    kept: ExponentialDensity,
    sensor: int,
    p: Array,
    noise: Noise,
    t: Array,
    signal: Signal,
) -> None:
    """Sum h over the quadrature nodes of each of the densities `kept`, which are (runs, T)."""
    for run in range(len(kept.theta)):
        for k in range(len(t)):
            n, box, frame = kept.status[run, k]["nodes"], kept.box[run, k], kept.frame[run, k]
            if n == 0:  # the run has failed
                break
            z = quadrature.nodes(box, n)
            log_w = quadrature.evaluate(basis, kept.theta[run, k], z, n)
            w = quadrature.normalise(log_w, box, n)[0]
            x, h = np.zeros(z.shape), np.empty((noise.rows, len(w)))
            for a in range(len(z)):
                for i in range(len(w)):
                    x[a, i] = frame[a, -1]
                for b in range(len(z)):
                    for i in range(len(w)):
                        x[a, i] += frame[a, b] * z[b, i]
            call(sensor, x, t[k], p, h)
            output_moments(h, w, noise.periods, signal.mean[run, k], signal.std[run, k])
