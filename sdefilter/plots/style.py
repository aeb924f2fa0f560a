"""What every figure shares: colours that colour-blind readers can tell apart, and axes."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

# The Okabe–Ito palette without its yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX"
_DASHES = ("-", "--", ":")
DISTINCT = len(COLOURS) - 1  # the colours that are left beside the reference's black
# It lies under the others, so that one which is as good as the reference still shows.
_REFERENCE = {"color": "black", "marker": "*", "linestyle": "-", "linewidth": 2, "zorder": 1.9}


Style = dict[str, Any]
"""Keywords for `Axes.plot`."""


def series_style(index: int) -> Style:
    """Colour, marker and dash of the `index`-th curve in a figure."""
    lap, place = divmod(index, len(COLOURS))
    return {
        "color": COLOURS[place],
        "marker": _MARKERS[(place + 2 * lap) % len(_MARKERS)],
        "linestyle": _DASHES[lap % len(_DASHES)],
    }


def method_styles(labels: Sequence[str], reference: str | None) -> list[Style]:
    """A style for each method. The reference is always a black line, and no other is black."""
    styles: list[Style] = []
    for index in range(len(labels) - (reference in labels)):
        lap, place = divmod(index, DISTINCT)
        styles.append(series_style(lap * len(COLOURS) + place))
    if reference is not None and reference in labels:
        styles.insert(labels.index(reference), dict(_REFERENCE))
    return styles


def restyled(style: Style, **changes: object) -> Style:
    """`style` with some of its keywords replaced."""
    return style | changes


def legend_beside(ax: Axes, first: str | None = None) -> None:
    """Put the legend to the right of the axes, where it hides no curve, with `first` on top."""
    entries = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda e: e[1] != first)
    if entries:
        place: Style = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        ax.legend(*zip(*entries, strict=True), **place, fontsize="small", frameon=False)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """Return `ax`, or the axes of a new figure of `size` inches."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(text: object) -> str:
    """Keep Matplotlib from reading a label as mathematics, or hiding it for its underscore."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
