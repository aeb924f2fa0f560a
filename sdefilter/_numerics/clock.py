"""The steps between samples, and the noise that a white-noise sensor has on each."""

from dataclasses import dataclass

import numpy as np

from sdefilter._compile.jit import compiled
from sdefilter._numerics.arrays import Array
from sdefilter.errors import option

# Two steps are the same if they differ by the rounding of t, four ulps, and by under this share.
_ROUNDING, _MOST_SHARE = 9e-16, 1e-3


@dataclass
class Clock:
    """The latest time seen and the latest positive step."""

    now: float
    step: float = np.nan

    def tick(self, t: Array, white_noise: bool) -> tuple[Array, Array]:
        """Move on through `t`; return each sample's step and the factor on its noise variance.

        A sample with no step of its own takes the step before it, or at the start the next one.
        """
        if t[0] < self.now:
            raise ValueError(
                f"t must not decrease, but it starts at {t[0]}, before {self.now} "
                "(t0 or the previous sample)"
            )
        dt, latest = np.empty_like(t), np.empty_like(t)
        _steps(t, self.now, self.step, dt, latest)
        scale = np.ones_like(t)
        if white_noise:
            if np.isnan(latest[-1]):
                raise ValueError(
                    "a sensor given by intensity needs a sampling step, but there is only the time "
                    f"{t[0]}; give an earlier {option('t0')}, more samples, or a variance"
                )
            scale /= np.where(np.isnan(latest), dt[np.argmax(dt > 0)], latest)
        self.now, self.step = float(t[-1]), float(latest[-1])
        return dt, scale


@compiled
def _steps(t: Array, now: float, step: float, dt: Array, latest: Array) -> None:
    """Write each sample's step into `dt`, and the latest positive one into `latest`."""
    for k in range(len(t)):
        gap = t[k] - now
        rounding = min(_ROUNDING * max(abs(t[k]), abs(now)), _MOST_SHARE * gap)
        if gap > 0 and not abs(gap - step) <= rounding:
            step = gap
        dt[k], latest[k], now = step if gap > 0 else 0.0, step, t[k]
