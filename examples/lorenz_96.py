"""The Lorenz-96 benchmark that DAPPER records as ``Lorenz96.sakov2008``.

There are 40 states on a ring, with no process noise, and all are observed every 0.05 with variance
1. The score is the time average of the RMS error over components, after the first 20 time units.
DAPPER lists 0.18 for a serial square-root EnKF of 28 members, whose anomalies are inflated by 1.02
in each cycle and then rotated at random.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import sdefilter as sf

STATES, STEP, BURN_IN, PUBLISHED = 40, 0.05, 20.0, 0.18
# Ours is a factor on the covariance, and per unit time.
INFLATION = 1.02 ** (2 / STEP)


def lorenz_96(x: np.ndarray, t: float, forcing: float) -> np.ndarray:
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 records of 1,000 samples")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the table")
    args = parser.parse_args()
    runs, samples = (2, 1000) if args.quick else (16, 2000)

    sde = sf.SDE(lorenz_96, 0.0, dim=STATES, params={"forcing": 8.0})
    prior = sf.Gaussian(np.eye(STATES)[0], 0.001)
    model = sf.Model(sde, sf.Sensor(list(range(STATES)), variance=1.0), prior)
    t = np.arange(samples + 1) * STEP
    # As in DAPPER, one Runge–Kutta step to a sample serves the truth and the members alike.
    truth = sf.simulate(model, t, runs=runs, step=STEP, rng=0)
    method = sf.EnKF(n=28, inflation=INFLATION, step=STEP)
    result = sf.estimate(model, t[1:], truth.y[:, 1:], method, t0=0.0, rng=1)

    errors = np.sqrt(((result.mean - truth.x[:, 1:]) ** 2).mean(axis=2))
    scores = errors[:, t[1:] > BURN_IN].mean(axis=1)
    row = {
        "rmse": scores.mean(),
        "standard_error": scores.std(ddof=1) / np.sqrt(runs),
        "worst_record": scores.max(),
        "DAPPER": PUBLISHED,
    }
    table = pd.DataFrame({"EnKF, 28 members": row}).T
    print(f"{runs} records of {samples} samples\n{table.round(3)}")
    args.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out / "lorenz_96.csv", index_label="filter")


if __name__ == "__main__":
    main()
