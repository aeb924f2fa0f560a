"""The log-likelihood around a fit's peak."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sdefilter._numerics.arrays import Array
from sdefilter.plots.style import COLOURS, plain

# Half the 95 % point of χ² with one degree of freedom: where a likelihood-ratio interval ends.
_INTERVAL_DROP = 1.92
_COLUMNS = 4
# The axis goes down to this many times the parabola's depth, since a lost filter is far below.
_DEPTHS_SHOWN = 3


class Section(NamedTuple):
    """The log-likelihood along one parameter."""

    name: str
    best: float
    values: Array
    loglik: Array
    parabola: Array
    """What the standard error predicts, less the peak's height; NaN if there is none."""


def plot_likelihood(
    sections: Sequence[Section], smooth: bool, axes: Sequence[Axes] | None
) -> list[Axes]:
    """One panel for each section. The points are joined if the likelihood is `smooth`."""
    if axes is None:
        axes = _new_axes(len(sections))
    if len(axes) != len(sections):
        raise ValueError(f"give one Axes for each of the {len(sections)} free parameter(s)")
    top = max(section.loglik.max() for section in sections)
    above = np.concatenate([section.loglik - section.parabola for section in sections])
    if not smooth and np.isfinite(above).any():  # the highest of noisy points is above the peak
        top = np.median(above[np.isfinite(above)])
    for ax, (name, best, values, loglik, parabola) in zip(axes, sections, strict=True):
        ax.plot(
            values,
            loglik - top,
            "o-" if smooth else "o",
            color=COLOURS[0],
            ms=3.5,
            lw=1,
            label="filter",
        )
        if np.isfinite(parabola).all():
            ax.plot(values, parabola, color=COLOURS[1], lw=1.2, label="from the standard error")
            ax.axhline(-_INTERVAL_DROP, color="0.5", lw=0.8, ls="--", label="95 % interval")
            if ax.get_ylim()[0] < (floor := _DEPTHS_SHOWN * parabola.min()):
                ax.set_ylim(floor, max(-floor / 10, (loglik - top).max() + 1))
        ax.axvline(best, color="0.5", lw=0.8)
        ax.set_xlabel(plain(name))
        ax.locator_params(axis="x", nbins=4)
    for ax in axes[::_COLUMNS]:
        ax.set_ylabel("log-likelihood from the peak")
    axes[0].legend(fontsize="small", framealpha=1, edgecolor="white", loc="lower center")
    return list(axes)


def _new_axes(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns, rows = min(count, _COLUMNS), math.ceil(count / _COLUMNS)
    figure = plt.figure(figsize=(1 + 3 * columns, 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
