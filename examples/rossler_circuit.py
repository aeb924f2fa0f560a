"""Recover a physical Rössler circuit's three voltages from one of them, buried in noise.

--help says where the record is published.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import attractors
import sdefilter as sf
from sdefilter.plots import COLOURS

sys.path.insert(0, str(Path(__file__).parent))  # runpy does not put the script's folder there
import _circuit

t, voltages, out = _circuit.load(__doc__, quick_samples=1000)
noise_variance = 10 * voltages[:, 0].var()  # −10 dB
y = voltages[:, 0] + np.random.default_rng(0).normal(0, np.sqrt(noise_variance), len(t))

model = sf.Model(attractors.rossler(eps=0.03), sf.Sensor(variance=noise_variance))
results = {
    "wiener": sf.estimate(model, t, y, "wiener"),
    "ekf": sf.estimate(model, t, y, "ekf"),
    "filtered": sf.estimate(model, t, y, "grid"),
    "smoothed": sf.smooth(model, t, y, "grid"),
}
for method, result in results.items():
    nmse = np.mean((result.mean - voltages)[500:] ** 2, axis=0) / voltages.var(axis=0)
    print(f"{method}: NMSE of x {nmse[0]:.3f}, of y {nmse[1]:.3f}, of z {nmse[2]:.3f}")

figure, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
shown = slice(-1000, None)
axes[0].plot(t[shown], y[shown], ".", color="0.7", markersize=2, label="samples at −10 dB")
for i, ax in enumerate(axes):
    ax.plot(t[shown], voltages[shown, i], color="black", linewidth=1, label="circuit")
    for label, colour in zip(("filtered", "smoothed"), COLOURS, strict=False):
        mean, band = results[label].mean[shown, i], 2 * results[label].std[shown, i]
        ax.plot(t[shown], mean, color=colour, linewidth=1, label=f"{label}, ±2σ")
        ax.fill_between(t[shown], mean - band, mean + band, color=colour, alpha=0.2, linewidth=0)
    ax.margins(x=0)
    ax.set_ylabel(("x (4 × volts)", "y, not measured\n(4 × volts)")[i])
axes[1].set_xlabel("time (model units)")
figure.align_ylabels()
entries = axes[0].get_legend_handles_labels()
figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False, markerscale=3)
figure.savefig(out / "rossler_circuit.png", dpi=150)
