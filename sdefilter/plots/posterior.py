"""An estimate over time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from sdefilter._numerics.arrays import Array, Integers
from sdefilter.plots.style import COLOURS, Style, axes_or_new, plain

_SIZE = (9.0, 4.0)  # inches
# The density is shaded at this many levels of the state, out to 3 standard deviations.
_LEVELS, _HALF_WIDTH = 240, 3
# Faint modes show with this gamma. The darkest shade is set by a high quantile, not by one spike.
_GAMMA, _DARK_QUANTILE, _HEADROOM = 0.6, 0.995, 1.5
_COLUMNS = 2000  # about the pixels across a figure; no finer detail in time is drawn
_MOST_DOTS = 20_000  # more samples would merge into a grey wall
# The axis may cut off this share of the band on each side, so that a vague prior does not set it.
_CLIPPED = 0.02


class Curve(NamedTuple):
    """What is drawn of one quantity in one run. The arrays are (T,)."""

    t: Array
    mean: Array
    std: Array
    truth: Array | None
    name: str
    method: str


def plot_state(
    curve: Curve, pdf: Callable[[Integers, Array], Array] | None, ax: Axes | None
) -> Axes:
    """See `Estimate.plot`. `pdf` takes the indices of samples and points, to (samples, points)."""
    t, mean, std = curve[:3]
    ax = axes_or_new(ax, _SIZE)
    shown = np.unique(np.r_[_column_starts(t), len(t) - 1])
    if not (pdf and np.isfinite(mean[shown]).any() and t[-1] > t[0]):
        _band(curve, ax)
        return _lines(curve, COLOURS[0], ax)
    lower, upper = np.nanmin(mean - _HALF_WIDTH * std), np.nanmax(mean + _HALF_WIDTH * std)
    x = np.linspace(lower, upper, _LEVELS)
    values = pdf(shown, x)
    darkest = _HEADROOM * np.quantile(values[np.isfinite(values)], _DARK_QUANTILE)
    shade = PowerNorm(_GAMMA, 0, darkest)
    mesh = ax.pcolormesh(t[shown], x, values.T, cmap="Blues", norm=shade, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="posterior density", pad=0.01)
    return _lines(curve, COLOURS[1], ax)


def plot_signal(curve: Curve, y: Array | None, ax: Axes | None) -> Axes:
    """See `Estimate.plot_signal`. Neither the samples `y` (T,) nor the widest band set the axis."""
    t, mean, std = curve[:3]
    ax = axes_or_new(ax, _SIZE)
    limits, known = ax.dataLim.frozen(), np.isfinite(mean + std)
    if y is not None:
        seen = np.flatnonzero(np.isfinite(y))
        seen = seen[:: 1 + len(seen) // _MOST_DOTS]
        dots: Style = {"color": "0.7", "ms": 2, "mew": 0, "zorder": 0.5, "rasterized": True}
        ax.plot(t[seen], y[seen], "o", label="samples", **dots)
    _band(curve, ax)
    if known.any():
        lower = np.quantile((mean - 2 * std)[known], _CLIPPED, method="higher")
        upper = np.quantile((mean + 2 * std)[known], 1 - _CLIPPED, method="lower")
        ax.dataLim.set(limits)
        ax.update_datalim([(t[0], lower), (t[-1], upper)])
    return _lines(curve, COLOURS[0], ax)


def _band(curve: Curve, ax: Axes) -> None:
    t, lower, upper = curve.t, curve.mean - 2 * curve.std, curve.mean + 2 * curve.std
    if len(t) > 2 * _COLUMNS:
        t, lower, upper = _envelope(t, lower, upper)
    ax.fill_between(t, lower, upper, color=COLOURS[0], alpha=0.25, lw=0, label="±2σ")


def _lines(curve: Curve, colour: str, ax: Axes) -> Axes:
    """The truth and the mean, and the labels."""
    if curve.truth is not None:
        ax.plot(*_thinned(curve.t, curve.truth), color="black", lw=0.7, label="truth")
    ax.plot(*_thinned(curve.t, curve.mean), color=colour, lw=1.2, label=f"{curve.method} mean")
    ax.set(xlabel="time", ylabel=plain(curve.name))
    ax.margins(x=0)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    return ax


def _column_starts(t: Array) -> Integers:
    """The first sample in each of `_COLUMNS` equal stretches of time; all, in a short record."""
    if len(t) <= _COLUMNS:
        return np.arange(len(t))
    return np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], _COLUMNS, endpoint=False)))


def _envelope(t: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The times at both ends of each column, with its least `lower` and its greatest `upper`."""
    starts = _column_starts(t)
    ends = np.column_stack([t[starts], t[np.r_[starts[1:], len(t)] - 1]]).ravel()
    least, greatest = np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
    return ends, least.repeat(2), greatest.repeat(2)


def _thinned(t: Array, values: Array) -> tuple[Array, Array]:
    """A line that looks the same: of a long record, the two extremes in each column, in order."""
    if len(t) <= 10 * _COLUMNS:
        return t, values
    kept, starts = [0, len(t) - 1], _column_starts(t)
    for start, column in zip(starts, np.split(values, starts[1:]), strict=True):
        kept += [start + column.argmin(), start + column.argmax()]
    shown = np.unique(kept)
    return t[shown], values[shown]
