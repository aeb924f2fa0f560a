"""Channels that each have their own times, on one axis."""

from collections.abc import Sequence

import numpy as np

from sdefilter._numerics.arrays import Array
from sdefilter.errors import option, warn
from sdefilter.files.channels import Channels

# Times closer than this share of the shortest usual step differ only by rounding.
_SAME_TIME = 1e-4


def merged(parts: Sequence[Channels]) -> tuple[Array, Array]:
    """All their times (T,) and values (T, m), with NaN where a channel has no sample."""
    if len(parts) == 1:
        return parts[0].times.t, parts[0].y
    origins = [part.times.origin for part in parts if part.times.origin is not None]
    if 0 < len(origins) < len(parts):
        raise ValueError(
            "some of its channels are timed by dates and some by numbers; choose among them with "
            + option("columns")
        )
    earliest = min(origins, default=0.0)
    times = [part.times.t + ((part.times.origin or 0.0) - earliest) for part in parts]
    steps = [np.median(np.diff(t)) for t in times if len(t) > 1]
    rounding = _SAME_TIME * min(steps, default=0.0)
    if all(t.shape == times[0].shape and np.abs(t - times[0]).max() <= rounding for t in times):
        return times[0], np.hstack([part.y for part in parts])
    every = np.sort(np.concatenate(times))
    t = every[np.diff(every, prepend=-np.inf) > rounding]
    blocks = []
    for own, part in zip(times, parts, strict=True):
        rows = np.searchsorted(t, own, side="right") - 1
        if (np.diff(rows) == 0).any():
            raise ValueError(
                f"its channels have different times, and {part.time_source} repeats one, so they "
                f"cannot be merged; choose among them with {option('columns')}"
            )
        blocks.append(block := np.full((len(t), part.y.shape[1]), np.nan))
        block[rows] = part.y
    warn(
        "the channels have different times, so each is missing at those of the others; "
        f"{option('columns')} reads one alone"
    )
    return t, np.hstack(blocks)
