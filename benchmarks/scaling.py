"""How time and peak memory grow with threads, runs and samples."""

import time

import numpy as np

import attractors
import sdefilter as sf
from benchmarks.timing import heading, in_a_new_process, peak_megabytes, row, timed

WELL = sf.Model(attractors.double_well(), sf.Sensor(snr_db=-10))
RUNS, SAMPLES, BLOCK = 64, 4000, 10_000


def sweep(threads: int, runs: int, samples: int) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    t = np.arange(samples) * 0.01
    study = {"methods": ["grid", "ekf"], "snr_db": [0, -10, -20, -30], "runs": runs, "rng": 0}
    repeats = 3 if runs * samples == RUNS * SAMPLES else 1
    taken = timed(lambda: sf.sweep(WELL, t, threads=threads, **study), 1, repeats)
    return taken.nanoseconds / 1e9, peak_megabytes()


def stream(model: sf.Model, method: str) -> list[tuple[float, float]]:
    """Seconds of filtering and peak megabytes, after a million samples and after ten million."""
    filtering, rng = sf.Stream(model, method), np.random.default_rng(0)
    t, x, seconds, marks = np.arange(BLOCK + 1) * 0.01, None, 0.0, []
    for done in range(0, 10**7 + 1, BLOCK):
        run = sf.simulate(model, t, x0=x, rng=rng)
        x, began = run.x[-1], time.perf_counter()
        latest = filtering.update(done * 0.01 + t[1:], run.y[1:])
        seconds += (time.perf_counter() - began) * (done > 0)  # the first block warms up
        if not (np.linalg.eigvalsh(latest.cov) > 0).all():
            raise SystemExit(f"{method}: a covariance is not positive after {done} samples")
        if done in (10**6, 10**7):
            marks.append((seconds, peak_megabytes()))
    return marks


def main() -> None:
    heading("Sweep", "Seconds", "Over two threads", "Peak MB")
    cases = {
        "Two threads": (2, RUNS, SAMPLES),
        "One thread": (1, RUNS, SAMPLES),
        "Ten times the runs": (2, 10 * RUNS, SAMPLES),
        "Ten times the samples": (2, RUNS, 10 * SAMPLES),
    }
    base = None
    for name, case in cases.items():
        seconds, peak = in_a_new_process(sweep, *case)
        base = base or seconds
        row(name, f"{seconds:.2f}", f"{seconds / base:.2f}×", f"{peak:.0f}")
    print()
    heading("Stream", "Seconds for 10⁶", "For 10⁷", "Ratio", "Peak MB at 10⁶", "At 10⁷")
    lorenz = sf.Model(attractors.lorenz(), sf.Sensor(snr_db=10))
    for name, model, method in (("Lorenz", lorenz, "ukf"), ("Double well", WELL, "grid")):
        (short, early), (long, late) = in_a_new_process(stream, model, method)
        times = (f"{short:.2f}", f"{long:.1f}", f"{long / short:.1f}×")
        row(f"{name}, `{method}`", *times, f"{early:.0f}", f"{late:.0f}")
