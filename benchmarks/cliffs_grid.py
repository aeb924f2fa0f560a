"""The 1-D grid on the problems beside its benchmark, as multiples of that benchmark's cost."""

from functools import partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import attractors
import sdefilter as sf
from benchmarks.timing import heading, least_cpu_seconds, row, timed

STEP, SAMPLES, ROUNDS = 0.01, 10_000, 3
SWEEP_SNRS, SWEEP_RUNS = range(40, -40, -10), 64
SWEEP_METHODS = ["grid", "projection", "cumulant", "ekf"]
WELL = attractors.double_well()


def at_snr(snr_db):
    return sf.Model(WELL, sf.Sensor(snr_db=snr_db))


def driven(drive="sin(t)", variance=1.0, **params):
    sde = sf.SDE.from_equations({"x": f"3.5*x - 3*x^3 + {drive}"}, 1, params)
    return sf.Model(sde, sf.Sensor(variance=variance), sf.Gaussian(0, 1))


def cases():
    """Each is a model, its times, and `estimate` or `smooth`. The first is the unit."""
    rng, t, knots = np.random.default_rng(0), np.arange(SAMPLES) * STEP, np.arange(10**6) * STEP
    irregular, few = np.cumsum(rng.exponential(STEP, SAMPLES)), slice(SAMPLES // 5)
    histogram = stats.rv_histogram(np.histogram(rng.normal(size=10_000), 40), density=False)
    confined = sf.SDE(lambda x, t: np.sin(t) - x, 1.0, domain=sf.Interval(-1, 1))
    filtered = {
        **{
            f"{snr_db:+} dB" if snr_db else "0 dB": (at_snr(snr_db), t)
            for snr_db in (0, 20, 30, 40, 50, 60)
        },
        "Driven by sin t": (driven(), t),
        "Driven by an input": (driven("u", u=sf.Input(knots, np.sin(knots), "linear")), t),
        "Irregular times": (at_snr(0), irregular),
        "Student's noise": (sf.Model(WELL, sf.Sensor(noise=stats.t(5))), t),
        "A histogram's noise": (sf.Model(WELL, sf.Sensor(noise=histogram())), t[few]),
        "Irregular times, ten times as far apart": (at_snr(0), 10 * irregular),
        "Driven, at +40 dB": (driven(variance=1e-4), t[few]),
        "Driven, with ten times the step": (driven(), 10 * t[few]),
        "Driven, between two walls": (
            sf.Model(confined, sf.Sensor(variance=0.3), sf.Gaussian(0, 0.1)),
            t[:200],
        ),
        "Irregular times, at +40 dB": (at_snr(40), irregular[:1000]),
    }
    smoothed = {"Smoother": (at_snr(0), t), "Smoother, at +40 dB": (at_snr(40), t)}
    return {
        name: (*case, solve)
        for group, solve in ((filtered, sf.estimate), (smoothed, sf.smooth))
        for name, case in group.items()
    }


def main():
    work = cases()
    calls = [
        partial(solve, model, t, sf.simulate(model, t, rng=0).y, "grid", threads=1)
        for model, t, solve in work.values()
    ]
    samples = [len(t) for _, t, _ in work.values()]
    with threadpool_limits(1, "blas"):  # the first round compiles, and builds the matrices
        costs = np.divide(least_cpu_seconds(calls, ROUNDS), samples)
    heading("Work", "Samples", "µs a sample", "Over 0 dB")
    for name, count, seconds in zip(work, samples, costs, strict=True):
        ratio = float(f"{seconds / costs[0]:.2g}")
        row(name, f"{count:,}", f"{seconds * 1e6:,.1f}", f"{ratio:,g}×")

    study = {"methods": SWEEP_METHODS, "snr_db": SWEEP_SNRS, "runs": SWEEP_RUNS, "rng": 0}
    taken = timed(lambda: sf.sweep(at_snr(0), work["0 dB"][1], **study), 1, repeats=1)
    print(f"\nThe sweep from +40 to -30 dB takes {taken.nanoseconds / 1e9:.0f} s on all cores")
