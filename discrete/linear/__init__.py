"""Guaranteed, Kalman and joint filters for linear systems in discrete time."""

from discrete.linear.coefficients import expansion
from discrete.linear.drawing import plot_sets
from discrete.linear.ellipsoid import Ellipsoid
from discrete.linear.experiment import LinearExperiment
from discrete.linear.gaussian import KalmanEstimate, kalman
from discrete.linear.joint import JointEstimate, joint_filter
from discrete.linear.polytope import Polytope
from discrete.linear.sets import SetEstimate, set_filter
from discrete.linear.system import LinearSystem

__all__ = [
    "Ellipsoid",
    "JointEstimate",
    "KalmanEstimate",
    "LinearExperiment",
    "LinearSystem",
    "Polytope",
    "SetEstimate",
    "expansion",
    "joint_filter",
    "kalman",
    "plot_sets",
    "set_filter",
]
