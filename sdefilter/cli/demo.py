"""The demonstration: a double well at −15 dB."""

from argparse import Namespace

import numpy as np

import sdefilter as sf
from sdefilter._driver.estimation import CountingStream
from sdefilter.cli import console, description, outputs


def demo(options: Namespace) -> None:
    """Filter a double well at -15 dB with the grid solver and the EKF."""
    from sdefilter.plots import COLOURS

    outputs.require_writable(options, options.figure)
    console.say("compiling (slow the first time only), then a double well at -15 dB, dt = 0.01")
    model = sf.Model(description.systems()["double-well"](), sf.Sensor(snr_db=-15))
    run = sf.simulate(model, np.arange(10_000) * 0.01, rng=0)
    best = sf.estimate(model, run.t, run.y, "grid", keep_density=True)
    ekf = CountingStream(model, "ekf").update(run.t, run.y)
    for result in (best, ekf):
        nmse = np.mean((result.mean - run.x) ** 2) / sf.stationary_law(model.sde).cov[0, 0]
        print(f"{result.method:5} NMSE {nmse:.3f}")
        if result.lost:
            print(f"      lost: the record contradicts it by t = {run.t[result.lost_at]:g}")
    (ax,) = outputs.new_axes()
    ax.plot(run.t, ekf.mean, color=COLOURS[2], lw=1.0, ls="--", label="ekf mean")
    best.plot(truth=run.x, ax=ax).set_ylim(-2, 2)
    outputs.save_figure(ax, options.figure)
