"""Recover a chaotic laser's intensity from noise, with a chain learnt from the record's first half.

--help says where the record is published.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import attractors
import sdefilter as sf
from sdefilter.plots import COLOURS

SOURCE = """The record is set A of the Santa Fe time series competition, in full: 10,093 samples of
a far-infrared laser. It is santafe_laser.npy in the repository reservoirpy/reservoirpy."""
QUICK_SAMPLES, SHOWN = 1200, 300


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=SOURCE)
    parser.add_argument("path", type=Path, help="the .npy file")
    parser.add_argument("--quick", action="store_true", help=f"the first {QUICK_SAMPLES} samples")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args()
    try:
        record = np.load(args.path).ravel().astype(float)
    except (OSError, EOFError, ValueError) as error:
        parser.error(f"cannot read the record: {error}. --help says where it is published")
    clean, x = np.array_split(record[: QUICK_SAMPLES if args.quick else None], 2)
    t, draws = np.arange(len(x)), 1 if args.quick else 8
    chain = attractors.equivalent_chain(clean)
    print(chain)

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots(2, sharex=True)
    for ax, snr_db in zip(axes, (0, -10), strict=True):
        variance = x.var() * 10 ** (-snr_db / 10)
        y = x + np.random.default_rng(0).normal(0, np.sqrt(variance), (draws, len(x)))
        result = sf.estimate(sf.Model(chain, sf.Sensor(variance=variance)), t, y[..., None])
        mean, std = result.mean[..., 0], result.std[..., 0]
        nmse, held = np.mean((mean - x) ** 2) / x.var(), np.mean(np.abs(mean - x) < 2 * std)
        print(f"{snr_db} dB, {draws} draw(s): NMSE {nmse:.4f}; {held:.1%} within two deviations")

        part = slice(-SHOWN, None)
        mean, band = mean[0, part], 2 * std[0, part]
        ax.plot(t[part], y[0, part], ".", color="0.7", markersize=3, label="samples")
        ax.plot(t[part], x[part], color="black", linewidth=1, label="laser")
        ax.plot(t[part], mean, color=COLOURS[0], linewidth=1, label="filtered, ±2σ")
        ax.fill_between(t[part], mean - band, mean + band, color=COLOURS[0], alpha=0.2, lw=0)
        ax.set(ylim=(-80, 300), ylabel=f"intensity at {snr_db} dB".replace("-", "−"))
        ax.margins(x=0)
    axes[1].set_xlabel("sample of the second half")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False, markerscale=2)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "learnt_laser.png", dpi=130)


if __name__ == "__main__":
    main()
