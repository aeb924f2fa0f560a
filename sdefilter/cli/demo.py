"""The demonstration: a double well at −15 dB, and the Lorenz attractor at −3 dB."""

from argparse import Namespace
from typing import TYPE_CHECKING

import numpy as np

import sdefilter as sf
from sdefilter._driver.estimation import CountingStream
from sdefilter.cli import console, description, outputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def demo(options: Namespace) -> None:
    """Recover a double well at -15 dB and the Lorenz attractor at -3 dB."""
    from matplotlib.figure import Figure

    outputs.require_writable(options, options.figure)
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    halves = figure.add_gridspec(2)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    console.say("compiling (slow the first time only), then a double well at -15 dB, dt = 0.01")
    top.suptitle("A double well at −15 dB: the exact filter follows the jumps, the EKF does not")
    _double_well(top.subplots())
    console.say("the Lorenz attractor, from x1 alone at -3 dB, dt = 0.01")
    bottom.suptitle("The Lorenz attractor, from x₁ alone at −3 dB")
    over_time, portrait = bottom.subplots(1, 2, width_ratios=[3, 1])
    _lorenz(over_time, portrait)
    outputs.save_figure(portrait, options.figure)


def _double_well(ax: "Axes") -> None:
    from sdefilter.plots import COLOURS

    model = sf.Model(description.systems()["double-well"](), sf.Sensor(snr_db=-15))
    run = sf.simulate(model, np.arange(10_000) * 0.01, rng=0)
    best = sf.estimate(model, run.t, run.y, "grid", keep_density=True)
    ekf = CountingStream(model, "ekf").update(run.t, run.y)
    for result in (best, ekf):
        _report(result, model, run)
    ax.plot(run.t, ekf.mean, color=COLOURS[2], lw=1.0, ls="--", label="ekf mean")
    best.plot(truth=run.x, ax=ax).set_ylim(-2, 2)


def _lorenz(over_time: "Axes", portrait: "Axes") -> None:
    """By particles, which compile in half the time that the 3-D grid takes."""
    from sdefilter.plots import COLOURS

    model = sf.Model(description.systems()["lorenz"](), sf.Sensor(snr_db=-3))
    run = sf.simulate(model, np.arange(2000) * 0.01, rng=0)
    result = sf.estimate(model, run.t, run.y, "particle", rng=0)
    _report(result, model, run)
    result.plot_signal(y=run.y, truth=run.x[:, 0], ax=over_time).set(ylabel="x₁", ylim=(-35, 35))
    portrait.plot(result.mean[:, 0], result.mean[:, 2], color=COLOURS[0], lw=0.5)
    portrait.set(xlabel="estimated x₁", ylabel="estimated x₃")


def _report(result: sf.Estimate, model: sf.Model, run: sf.Simulation) -> None:
    error = result.mean[:, 0] - run.x[:, 0]
    nmse = np.mean(error**2) / sf.stationary_law(model.sde).cov[0, 0]
    print(f"{result.method:8} NMSE {nmse:.3f}")
    if result.lost:
        print(f"         lost: the record contradicts it by t = {run.t[result.lost_at]:g}")
