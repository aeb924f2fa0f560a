"""Costs that must not grow wrongly: with a model's size, a sweep's blocks, or the models tried."""

import multiprocessing
import pickle
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import sdefilter as sf
from benchmarks.timing import heading, in_a_new_process, peak_megabytes, row

SIZES, MODELS = (40, 80, 160), (100, 500, 1000, 2000)
SAMPLES, WORKERS = 10**6, 2


def first_result(dim: int, step: float | None) -> float:
    """CPU seconds to make Lorenz-96 with noise on every state, simulate it and start an EnKF."""
    began, t = time.process_time(), np.arange(200) * 0.05
    sde = sf.SDE(
        lambda x, t: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8, 0.1, dim=dim
    )
    model = sf.Model(sde, sf.Sensor(list(range(dim)), variance=1), sf.Gaussian(np.zeros(dim), 1))
    y = sf.simulate(model, t, step=step, rng=0).y
    sf.estimate(model, t[:2], y[:2], sf.EnKF(n=28, step=step), rng=0)
    return time.process_time() - began


def first_results(step: float | None) -> list[float]:
    first_result(20, step)  # loads the loops that all models share
    return [first_result(dim, step) for dim in SIZES]


def many_models() -> list[float]:
    """Peak megabytes after each count of `MODELS`, which differ in their equations."""
    t, peaks = np.arange(10) * 0.01, []
    for i in range(1, MODELS[-1] + 1):
        sde = sf.SDE.from_equations({"x": f"{1 + i / 1000}*x - x^3"}, 1.0)
        model = sf.Model(sde, sf.Sensor(variance=1), sf.Gaussian(0, 1))
        sf.estimate(model, t, sf.simulate(model, t, step=0.01, rng=i).y, "ekf")
        if i in MODELS:
            peaks.append(peak_megabytes())
    return peaks


class MeteredPool(ProcessPoolExecutor):
    sent = 0

    def submit(self, *task):
        self.sent += len(pickle.dumps(task))
        return super().submit(*task)


def megabytes_sent(runs: int) -> float:
    """To the workers, in a sweep with four runs to a block."""
    model = sf.Model(sf.SDE(lambda x, t: -x, 1.0), sf.Sensor(snr_db=0))
    with MeteredPool(WORKERS, multiprocessing.get_context("spawn")) as pool:
        t = np.arange(SAMPLES) * 0.01
        sf.sweep(model, t, methods=["ekf"], snr_db=[0], runs=runs, rng=0, executor=pool)
    return pool.sent / 1e6


def main() -> None:
    heading("Lorenz-96, CPU seconds", *(f"{dim} states" for dim in SIZES))
    for name, step in (("With `step=`", 0.05), ("With the two pilot runs", None)):
        row(name, *(f"{seconds:.2f}" for seconds in in_a_new_process(first_results, step)))
    print()
    heading("Models", *(f"{count:,}" for count in MODELS))
    row("Peak MB", *(f"{peak:.0f}" for peak in in_a_new_process(many_models)))
    print()
    heading("Sweep", "Blocks", "Workers", "MB in `t`", "MB sent")
    row(
        f"{SAMPLES:,} samples",
        "8",
        f"{WORKERS}",
        f"{8e-6 * SAMPLES:g}",
        f"{megabytes_sent(32):.0f}",
    )
