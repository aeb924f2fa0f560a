"""The coefficients of y = a1 u + a0 + noise, with u a logistic orbit, by three filters.

Redraws figures 3 to 10 of Sheludko and Shiryaev 2012, on the joint use of the Kalman and minimax
filters, and gives its table as a distribution over many records.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import discrete
from discrete import Polytope
from sdefilter import FilterWarning
from sdefilter.plots import COLOURS

STEPS, SIGMA, TRUTH = 100, 0.174, np.array([1.0, -1.0])
ORBIT = discrete.logistic(3.68).orbit(0.3, STEPS)
SIGNAL = TRUTH[0] * ORBIT + TRUTH[1]
MOMENTS = {"mean": [0, 0], "cov": 8 / 9, "R": SIGMA**2}
ROWS = range(9, STEPS, 10)


def filter_record(noise):
    bound, y = np.abs(noise).max(), SIGNAL + noise
    bounds = {"initial": Polytope.box([-2, -2], [2, 2]), "noise": Polytope.box(-bound, bound)}
    alone = discrete.expansion(ORBIT, y, "minimax", **bounds)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):  # losses are counted
        joint = discrete.expansion(ORBIT, y, "joint", **bounds, **MOMENTS)
    return alone, joint


def worst_error_and_area(polytope):
    return np.linalg.norm(polytope.vertices - TRUTH, axis=1).max(), polytope.volume


def spread(values):
    low, median, high = np.percentile(values, [10, 50, 90])
    return f"{median:.3f} ({low:.3f}–{high:.3f})"


def study(noises):
    table, lost, errors = [], [], []
    for noise in noises:
        pair = filter_record(noise)
        table.append([[worst_error_and_area(each.sets[k]) for each in pair] for k in ROWS])
        lost.append([not each.contains(TRUTH).all() for each in pair])
        errors.append(np.linalg.norm(pair[1].kalman.mean[-1] - TRUTH) / np.linalg.norm(TRUTH))
    table = np.reshape(table, (len(noises), len(ROWS), 4))
    print(f"Median (10th–90th percentile) over {len(noises)} records")
    titles = ("minimax worst error", "minimax area", "joint worst error", "joint area")
    print("  k", *(f"{title:>21}" for title in titles))
    for row, k in enumerate(ROWS):
        print(f"{k + 1:3}", *(f"{spread(column):>21}" for column in table[:, row].T))
    print("final area, minimax over joint:", spread(table[:, -1, 1] / table[:, -1, 3]))
    print("final Kalman error, %:", spread(100 * np.array(errors)))
    print("truth lost: minimax {:.1%}, joint {:.1%}".format(*np.mean(lost, axis=0)))


def draw(noise):
    figure = Figure(figsize=(10.5, 9), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.1)
    signal, means, covariances, areas, left, right = figure.subplots(3, 2).ravel()
    k, (alone, joint) = np.arange(1, STEPS + 1), filter_record(noise)
    kalman = discrete.expansion(ORBIT, SIGNAL + noise, "kalman", **MOMENTS)
    entries = {f"$P_{{{i + 1}{j + 1}}}$": kalman.cov[:, i, j] for i, j in [(0, 0), (0, 1), (1, 1)]}
    for ax, label, curves in [
        (signal, "signal y", {"measured": SIGNAL + noise, "without noise": SIGNAL}),
        (means, "Kalman estimate", {"$a_1$": kalman.mean[:, 0], "$a_0$": kalman.mean[:, 1]}),
        (covariances, "Kalman covariance", entries),
        (areas, "area of the set", {"minimax": alone.volume, "joint": joint.volume}),
    ]:
        if ax is means:
            ax.hlines(TRUTH, 1, STEPS, color="black", linestyle=":", label="truth")
        for colour, (name, values) in zip(COLOURS, curves.items(), strict=False):
            ax.plot(k, values, color=colour, label=name)
        ax.set(xlabel="step k", ylabel=label)
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False)
    areas.set_yscale("log")
    right.sharex(left)
    right.sharey(left)
    for ax, result, title in (left, alone, "Minimax"), (right, joint, "Joint"):
        discrete.plot_sets(result, kalman, steps=[29, 99], truth=TRUTH, ax=ax)
        ax.set(xlabel="$a_1$", ylabel="$a_0$", title=title)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 records in place of 200")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args()
    noises = np.random.default_rng(0).normal(0, SIGMA, (5 if args.quick else 200, STEPS))
    study(noises)
    args.out.mkdir(parents=True, exist_ok=True)
    draw(noises[0]).savefig(args.out / "chaotic_expansion.png", dpi=150)


if __name__ == "__main__":
    main()
