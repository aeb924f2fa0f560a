"""Ctrl-C ends each kind of long work. Uninterrupted, most of these would take many minutes."""

import signal
import threading

import numpy as np
import pytest

import attractors
import sdefilter as sf

LORENZ = sf.Model(attractors.lorenz(), sf.Sensor(variance=1))
WELL = sf.Model(attractors.double_well(), sf.Sensor(variance=1))


def interrupted(work):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    timer = threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            work()
    finally:
        timer.cancel()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_stream_says_that_it_was_interrupted(threads):
    stream = sf.Stream(LORENZ, sf.EKF(step=1e-7), threads=threads)
    stream.update(0, np.zeros((32, 1)))
    t = np.arange(1, 2000) * 0.01
    interrupted(lambda: stream.update(t, np.zeros((32, len(t), 1))))
    with pytest.raises(RuntimeError, match="interrupted"):
        stream.forecast(30)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("verb", "model", "method", "samples", "step", "options"),
    [
        (sf.estimate, LORENZ, "particle", 2, 1e5, {}),
        (sf.estimate, LORENZ, "grid", 2, 1e4, {}),
        (sf.smooth, LORENZ, sf.EKF(step=1e-7), 2000, 0.01, {}),
        (sf.smooth, WELL, "ekf", 100_000, 0.01, {"lag": 90_000}),
        (sf.smooth, WELL, "grid", 20_000, 0.01, {"lag": 5000}),
        (sf.smooth, LORENZ, "particle", 100_000, 0.01, {}),
    ],
    ids=[
        "one gap",
        "lattice",
        "forward pass",
        "backward pass",
        "grid smoother",
        "particle smoother",
    ],
)
def test_work_in_one_piece(verb, model, method, samples, step, options, threads):
    t, y = np.arange(samples) * step, np.full((17, samples, 1), np.nan)
    verb(model, [0, 1e-6], y[:1, :2], method, **options)  # compiles
    interrupted(lambda: verb(model, t, y, method, threads=threads, **options))


def test_a_simulation_and_a_sweep():
    sf.sweep(LORENZ, [0, 0.01], methods="ekf", snr_db=0, runs=1)
    interrupted(lambda: sf.simulate(LORENZ, [0, 1e7], runs=64, threads=2))
    slow = {"methods": sf.EKF(step=1e-7), "snr_db": 0, "runs": 64, "threads": 2}
    interrupted(lambda: sf.sweep(LORENZ, np.arange(2000) * 0.01, **slow))
