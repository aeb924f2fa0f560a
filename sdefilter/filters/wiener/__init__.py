"""The best linear filter: a spectrum, a linear system that has it, and its Kalman filter."""

from sdefilter.filters.wiener.method import Wiener

__all__ = ["Wiener"]
