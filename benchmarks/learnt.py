"""How a learnt chain's time and memory grow with the clean record. Times are the processor's."""

import time

import numpy as np

import attractors
import sdefilter as sf
from benchmarks.timing import heading, in_a_new_process, peak_megabytes, row

STEP, SAMPLES = 0.04, 1000  # at this step every sample of the clean record is a cell
LENGTHS, SNRS = (10**4, 10**5, 10**6), (-10, 10)


def measure(length: int) -> list[str]:
    """One row of the table."""
    x = sf.simulate(attractors.lorenz(), np.arange(length + SAMPLES) * STEP, rng=0).x[:, 0].copy()
    t, noise = np.arange(SAMPLES) * STEP, np.random.default_rng(1).standard_normal(SAMPLES)
    small = attractors.equivalent_chain(x[:600], STEP, delays=2, lag=4, neighbours=5, mixing=0.5)
    sf.estimate(sf.Model(small, sf.Sensor(variance=1.0)), t[:2], x[:2])  # loads the compiled code
    before, began = peak_megabytes(), time.process_time()
    chain = attractors.equivalent_chain(x[:length], STEP)
    cells = [f"{len(sf.stationary_law(chain).array):,}", f"{time.process_time() - began:.1f}"]
    for snr_db in SNRS:
        variance = x.var() * 10 ** (-snr_db / 10)
        model, y = sf.Model(chain, sf.Sensor(variance=variance)), x[length:] + variance**0.5 * noise
        began = time.process_time()
        sf.estimate(model, t, y, threads=1)
        cells.append(f"{(time.process_time() - began) / SAMPLES * 1e6:,.0f}")
    return [*cells, f"{peak_megabytes() - before:.0f}"]


def main() -> None:
    costs = (f"µs a sample at {snr_db} dB" for snr_db in SNRS)
    heading("Clean samples", "Cells", "Seconds to learn", *costs, "Added peak MB")
    for length in LENGTHS:
        row(f"{length:,}", *in_a_new_process(measure, length))
