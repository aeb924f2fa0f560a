"""Where a one-dimensional state is confined."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sdefilter import checks
from sdefilter._numerics.arrays import Array


@dataclass(frozen=True)
class Domain:
    """The ends of a confined state, in its own units."""

    lower: float
    upper: float
    periodic: ClassVar[bool] = False

    def __post_init__(self) -> None:
        lower = checks.number("lower", self.lower)
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", checks.number("upper", self.upper, above=lower))

    def _nearest(self, x: Array) -> Array:
        """The states `x` wrapped round a circle, or clipped to an interval."""
        if self.periodic:
            return self.lower + (x - self.lower) % (self.upper - self.lower)
        return x.clip(self.lower, self.upper)


@dataclass(frozen=True)
class Interval(Domain):
    """A state that is reflected at `lower` and `upper`."""


@dataclass(frozen=True)
class Circle(Domain):
    """A state for which `lower` and `upper` are the same point, such as a phase."""

    lower: float = -np.pi
    upper: float = np.pi
    periodic: ClassVar[bool] = True
