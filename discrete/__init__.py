"""Guaranteed, unscented, Kalman and joint filters for chaotic maps and linear systems."""

from discrete.guaranteed import IntervalEstimate, minimax, parameter_interval
from discrete.linear import (
    Ellipsoid,
    JointEstimate,
    KalmanEstimate,
    LinearExperiment,
    LinearSystem,
    Polytope,
    SetEstimate,
    expansion,
    joint_filter,
    kalman,
    plot_sets,
    set_filter,
)
from discrete.map_experiment import MapExperiment
from discrete.maps import Map, chebyshev, logistic, sine, tent
from discrete.unscented import UnscentedEstimate, ukf

__all__ = [
    "Ellipsoid",
    "IntervalEstimate",
    "JointEstimate",
    "KalmanEstimate",
    "LinearExperiment",
    "LinearSystem",
    "Map",
    "MapExperiment",
    "Polytope",
    "SetEstimate",
    "UnscentedEstimate",
    "chebyshev",
    "expansion",
    "joint_filter",
    "kalman",
    "logistic",
    "minimax",
    "parameter_interval",
    "plot_sets",
    "set_filter",
    "sine",
    "tent",
    "ukf",
]
