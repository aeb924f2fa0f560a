"""Noisy chaotic attractors, their statistics, equivalent SDEs, and chains learnt from records."""

from attractors.equivalent import equivalent_sde, published_density
from attractors.learnt.chain import EquivalentChain, equivalent_chain, load_chain
from attractors.lyapunov import lyapunov_spectrum
from attractors.measures import Statistics, escaped_at, statistics
from attractors.systems import chua, double_well, lorenz, rossler
from sdefilter._version import __version__ as __version__

__all__ = [
    "EquivalentChain",
    "Statistics",
    "chua",
    "double_well",
    "equivalent_chain",
    "equivalent_sde",
    "escaped_at",
    "load_chain",
    "lorenz",
    "lyapunov_spectrum",
    "published_density",
    "rossler",
    "statistics",
]
