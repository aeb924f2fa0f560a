"""The grid beside particle filters on the three attractors: error, cells, time and memory."""

import argparse
import time

import numpy as np

import attractors
import sdefilter as sf
from benchmarks.timing import peak_megabytes

STEPS = {"lorenz": 0.01, "chua": 0.02, "rossler": 0.05}


def report(name: str, snr_db: float, options: argparse.Namespace) -> None:
    """Print one line per method, all on the same records."""
    model = sf.Model(getattr(attractors, name)(), sf.Sensor(snr_db=snr_db))
    t = np.arange(options.samples) * STEPS[name]
    run = sf.simulate(model, t, runs=options.runs, rng=0)
    variance = sf.stationary_law(model.sde).cov[0, 0]
    methods = {"grid": sf.Grid()} | {f"{n} particles": sf.Particle(n=n) for n in options.particles}
    for label, method in methods.items():
        sf.estimate(model, t[:3], run.y[0, :3], method, rng=1)  # compiles
        started = time.process_time()
        result = sf.estimate(model, t, run.y, method, rng=1, threads=1)
        cost = (time.process_time() - started) / (options.runs * len(t))
        nmse = np.mean((result.mean - run.x)[:, len(t) // 8 :, 0] ** 2) / variance
        cells = f"{np.nanmax(result.extras['cells']):.0f}" if label == "grid" else ""
        print(
            f"{name:8}{snr_db:5g}  {label:17}{nmse:8.4f}{cells:>7}{1e3 * cost:11.3f}"
            f"{peak_megabytes():9.0f}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--snr", nargs="+", type=float, default=[-3, -10, -20], help="in dB")
    parser.add_argument("--particles", nargs="+", type=int, default=[20_000, 100_000])
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--runs", type=int, default=4)
    options = parser.parse_args()
    print("system     dB  method               NMSE  cells  ms/sample  peak MB")
    for name in options.systems:
        for snr_db in options.snr:
            report(name, snr_db, options)


if __name__ == "__main__":
    main()
