"""The watch on a filter that predicts only the mean and the variance of each sample.

The best linear filter of a nonlinear model is such a one. Its innovations are neither normal nor
independent, so `evidence` would find against it on a right model. All that holds is that the
normalised innovation squared has the mean 1. By the maximal ergodic inequality, the chance that its
average from the start ever reaches a is then at most 1/a. So the misfit is the log of that average.
"""

import numpy as np

from sdefilter._driver import evidence, runaway
from sdefilter._driver.watch import Finding
from sdefilter._numerics.arrays import Array, Booleans
from sdefilter.filters.protocol import Block, Output
from sdefilter.simulation.problem import Problem

_SYMPTOM = (
    "the innovations are over ten times as large as predicted. Likely causes: an outlier, a wrong "
    "prior, a wrong scale or offset, or too little stated noise"
)


class VarianceWatch:
    """It stands in for `Watch`, and reads ``extras["nis"]``."""

    def __init__(self, problem: Problem, t0: float, runs: int) -> None:
        self._t0, self._limits = t0, runaway.Limits(problem, t0, runs)
        self._sums, self._counts = np.zeros((2, runs, 1))
        self.alarmed: Booleans = np.zeros(runs, bool)

    def adopt(self, problem: Problem) -> None:
        self._limits.problem = problem

    def follow(self, block: Block, out: Output, misfit: Array) -> bool:
        runs, samples = misfit.shape
        nis = out.extras.get("nis", np.full(misfit.shape, np.nan))
        sums = self._sums + np.nancumsum(nis, axis=1)
        counts = self._counts + np.cumsum(~np.isnan(nis), axis=1)
        misfit[:] = np.log(np.maximum(sums / np.maximum(counts, 1), 1))
        alarms = np.c_[misfit >= evidence.ALARM, np.ones(runs, bool)].argmax(axis=1)
        lost_from = np.where(self.alarmed, -1, alarms)
        self._sums, self._counts, self.alarmed = sums[:, -1:], counts[:, -1:], lost_from < samples
        return self._limits.enforce(block, out, lost_from)

    def finding(self, run: int) -> Finding:
        return Finding(self._t0, _SYMPTOM)
