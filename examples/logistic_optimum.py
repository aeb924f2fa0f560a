"""How far the minimax filter and the UKF are from the exact filter, on the logistic map.

The map has lambda = 3.7 and no process noise. It takes about two minutes of one core.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import discrete
import sdefilter as sf
from sdefilter.plots import series_style

STEPS, BURN_IN = 100, 10
LABELS = {"grid": "exact", "minimax": "minimax", "ukf": "UKF"}
STYLES = [{"color": "black", "marker": "*", "linewidth": 2}, series_style(0), series_style(1)]


def errors(noise, snr_db, runs):
    """The RMSE of each filter, as a table of methods by SNR."""
    experiment = discrete.MapExperiment(discrete.logistic(3.7), initial=(0.1, 0.4), noise=noise)
    with warnings.catch_warnings():
        # Gaussian noise breaks the minimax filter's bound of 3 sigma now and then.
        warnings.filterwarnings("ignore", "in the sweep, minimax", sf.FilterWarning)
        table = sf.sweep(
            experiment,
            range(STEPS),
            methods=list(LABELS),
            snr_db=snr_db,
            runs=runs,
            burn_in=BURN_IN,
            rng=0,
        )
    print(f"\n{noise} noise, {runs} runs, {int(table.failed.sum())} failed")
    return np.sqrt(table.nmse * experiment.variance).transpose("method", "snr_db").to_pandas()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="2 runs at two SNRs")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args()
    snr_db, runs = ([0, 20], 2) if args.quick else ([-10, -5, 0, 5, 10, 20, 30], 32)
    figure = Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for noise, (upper, lower) in zip(("gaussian", "uniform"), axes.T, strict=True):
        rmse = errors(noise, snr_db, runs)
        loss = 20 * np.log10(rmse / rmse.loc["grid"])
        print("RMSE", rmse.round(4), "loss against the exact filter in dB", loss.round(1), sep="\n")
        for (method, label), style in zip(LABELS.items(), STYLES, strict=True):
            upper.semilogy(rmse.loc[method], label=label, **style)
            lower.plot(loss.loc[method], **style)
        upper.set_title(f"Logistic map, λ = 3.7, {noise.replace('g', 'G')} noise")
        lower.set_xlabel("SNR (dB)")
    axes[0, 0].set_ylabel(f"RMSE of {runs} runs, steps {BURN_IN + 1} to {STEPS}")
    axes[1, 0].set_ylabel("MSE over the exact filter's (dB)")
    axes[0, 0].legend(frameon=False)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "logistic_optimum.png", dpi=150)


if __name__ == "__main__":
    main()
