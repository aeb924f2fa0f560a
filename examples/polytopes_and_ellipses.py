"""Guaranteed sets beside Kalman ellipses, for a damped oscillator.

Redraws figures 1 to 4 of Podivilova and Shiryaev 2012. The paper's errors cycle through the
vertices of their bounds in two orders that it does not give; the orders here show the same two
kinds of behaviour.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import discrete
from discrete import LinearSystem, Polytope
from sdefilter import FilterWarning

OSCILLATOR = LinearSystem(
    [[0.9976, 0.04639], [-0.09278, 0.8584]], np.eye(2), Gamma=[[0.1189e-3], [4.639e-3]]
)
START, ERROR, PUSH = np.array([7.5e-4, 0.03]), np.array([1.45e-4, 0.0228]), 1.5
BOUNDS = {"initial": Polytope.box(-START, START), "noise": Polytope.box(-ERROR, ERROR)}
MOMENTS = {"mean": [0, 0], "cov": [0.0016e-4, 1.1044e-4], "R": [0.0005e-4, 1.1378e-4]}
# The signs of w, v₁ and v₂ over one period.
REALISATIONS = {
    "Realisation 1": [(1, 1, 1), (-1, 1, -1), (1, -1, -1), (-1, -1, 1)],
    "Realisation 2": [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)],
}
LAWS = {"uniform": stats.uniform(-1, 2), "truncated Gaussian": stats.truncnorm(-3, 3, scale=1 / 3)}


def shape(polytope):
    spread = np.linalg.svd((polytope.vertices - polytope.center) / ERROR, compute_uv=False)
    return ("point", "segment", "polygon")[np.count_nonzero(spread > 1e-8)]


def realisation(name, steps, evolution, comparison):
    signs = np.resize(REALISATIONS[name], (steps, 3))
    state, x = np.zeros(2), np.empty((steps, 2))
    for k in range(steps):
        x[k] = state = OSCILLATOR.A @ state + OSCILLATOR.Gamma[:, 0] * PUSH * signs[k, 0]
    y = x + ERROR * signs[:, 1:]
    sets = discrete.set_filter(OSCILLATOR, y, **BOUNDS, disturbance=Polytope.box(-PUSH, PUSH))
    kalman = discrete.kalman(OSCILLATOR, y, **MOMENTS, Q=0.25)
    held = sum(e.contains(state) for e, state in zip(kalman.ellipsoids(), x, strict=True))
    print(f"{name}: {', '.join(shape(each) for each in sets.sets[:8])}, ...")
    print(f"  of {steps} states the sets hold {sets.contains(x).sum()}, 3-sigma ellipses {held}")
    for label, point in ("minimax", sets.center), ("Kalman", kalman.mean):
        print(f"  RMS error, {label}: {np.sqrt(((point - x) ** 2).sum(axis=1).mean()):.5f}")
    discrete.plot_sets(sets, steps=range(7), truth=x, ax=evolution).set_title(name)
    discrete.plot_sets(sets, kalman, steps=[2, 3, 4], truth=x, ax=comparison)
    comparison.set_title(f"{name}, with ellipses")


def joint_use(law, records):
    """A fixed state, random errors within their bounds, and cuts by the ellipse's box."""
    still, rng, steps = LinearSystem(np.eye(2), np.eye(2)), np.random.default_rng(0), 20
    ratios, lost = [], 0
    for _ in range(records):
        y = ERROR * LAWS[law].rvs((steps, 2), random_state=rng)
        alone = discrete.set_filter(still, y, **BOUNDS)
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # counted below
            joint = discrete.joint_filter(still, y, **BOUNDS, **MOMENTS, region="box")
        ratios.append(alone.volume[-1] / joint.volume[-1])
        lost += not joint.contains([0, 0]).all()
    low, median, high = np.percentile(ratios, [10, 50, 90])
    print(f"Joint use, {law} errors, {records} records of {steps} steps: state lost in {lost}")
    print(
        f"  final area shrinks {median:.2f} times (10th to 90th percentile {low:.2f} to {high:.2f})"
    )
    return {"sets alone": alone, "joint": joint}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="10 records in place of 200")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args()
    figure = Figure(figsize=(10.5, 9.5), layout="constrained")
    axes = figure.subplots(3, 2)
    for name, row in zip(REALISATIONS, axes[:2], strict=True):
        realisation(name, 40, *row)
    last = {law: joint_use(law, 10 if args.quick else 200) for law in LAWS}
    axes[2, 1].sharex(axes[2, 0])
    axes[2, 1].sharey(axes[2, 0])
    for ax, (title, result) in zip(axes[2], last["truncated Gaussian"].items(), strict=True):
        discrete.plot_sets(result, steps=[0, 2, 7, 19], truth=[0, 0], ax=ax)
        ax.set_title(f"Fixed state, {title}")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "polytopes_and_ellipses.png", dpi=150)


if __name__ == "__main__":
    main()
