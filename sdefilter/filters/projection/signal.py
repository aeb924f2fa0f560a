"""The signal under the projection filter's densities."""

from sdefilter._compile.jit import compiled
from sdefilter._compile.kernel import call
from sdefilter._compile.workspace import carve
from sdefilter._numerics.arrays import Array
from sdefilter._numerics.output_moments import output_moments
from sdefilter.filters.projection import quadrature
from sdefilter.filters.projection.basis import Basis
from sdefilter.filters.projection.family import ExponentialDensity
from sdefilter.filters.protocol import Signal
from sdefilter.model.noise import Noise


@compiled(lean=True)
def write_signal(
    basis: Basis,
    kept: ExponentialDensity,
    sensor: int,
    p: Array,
    noise: Noise,
    t: Array,
    signal: Signal,
    memory: Array,
) -> None:
    """Sum h over the quadrature nodes of each of the densities `kept`, which are (runs, T)."""
    for run in range(len(kept.theta)):
        for k in range(len(t)):
            n, box, frame = kept.status[run, k]["nodes"], kept.box[run, k], kept.frame[run, k]
            if n == 0:  # the run has failed
                break
            rule, spare = quadrature.place(basis, box, n, memory)
            x, spare = carve(spare, (len(frame), len(rule.w)))
            h, spare = carve(spare, (noise.rows, len(rule.w)))
            quadrature.evaluate(basis, kept.theta[run, k], rule, rule.log_w)
            quadrature.normalise(rule, rule.log_w)
            quadrature.positions(basis, rule, frame, x, spare)
            call(sensor, x, t[k], p, h)
            output_moments(h, rule.w, noise.periods, signal.mean[run, k], signal.std[run, k])
