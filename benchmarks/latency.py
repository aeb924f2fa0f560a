"""How long a user waits: for a first result, and for Ctrl-C to act."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings

import numpy as np

import attractors
import sdefilter as sf
from benchmarks.timing import heading, row, timed

FIRST_RESULT = """
import sdefilter as sf
model = sf.Model(sf.SDE(lambda x, t: x - x**3, 1.0), sf.Sensor(variance=1), sf.Gaussian(0, 1))
sf.estimate(model, range(100), [0.5] * 100, "ekf")
"""
PRESSED_AFTER = 0.5


def cold_demo() -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "sdefilter", "demo", "--figure", f"{folder}/demo.png"]
        began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began


def time_to_stop(verb, model: sf.Model, method: str, step: float) -> float:
    """From Ctrl-C to the end of a long run on two threads; 0 if it ended before."""
    t = np.arange(100_000) * step
    y = np.random.default_rng(0).normal(size=(64, len(t), 1))
    verb(model, t[:20] * 0.01 / step, y[:, :20][:17], method)  # compiles
    press = (threading.get_ident(), signal.SIGINT)
    timer, began = threading.Timer(PRESSED_AFTER, signal.pthread_kill, press), time.perf_counter()
    try:
        timer.start()
        verb(model, t, y, method, threads=2)
        timer.cancel()
    except KeyboardInterrupt:
        return time.perf_counter() - began - PRESSED_AFTER
    return 0.0


def main() -> None:
    heading("Wait", "Seconds")
    command = [sys.executable, "-W", "ignore", "-c", FIRST_RESULT]
    warm = timed(lambda: subprocess.run(command, check=True), 1)
    row("A new process and model, to an EKF result", f"{warm.nanoseconds / 1e9:.2f}")
    row("`sdefilter demo` on an empty cache", f"{cold_demo():.1f}")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore", sf.FilterWarning)  # the records are noise that fits no model
    waits = {
        f"{verb.__name__}, `{method}`, {model.sde.dim}-D, step {step:g}": time_to_stop(
            verb, model, method, step
        )
        for system in (attractors.double_well, attractors.lorenz)
        for model in [sf.Model(system(), sf.Sensor(snr_db=-10))]
        for verb in (sf.estimate, sf.smooth)
        for method in sf.applicable(sf.Problem(model), verb is sf.smooth)
        for step in (0.01, 10)
    }
    slowest = max(waits, key=waits.__getitem__)
    row(f"Ctrl-C, the slowest of {len(waits)} cases ({slowest})", f"{waits[slowest]:.2f}")
