"""What the stages of one fit share: a budget of passes over the record, threads and a seed."""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sdefilter._compile import workers
from sdefilter._compile.time_limit import OutOfTime
from sdefilter._numerics.arrays import Array
from sdefilter.errors import option
from sdefilter.studies.fit.objective import Evaluation, Objective


class Peak(NamedTuple):
    """Where a search ended, in the coordinates u of `Parameters`."""

    objective: Objective
    u: Array
    loglik: float
    cov: Array
    """(n, n) the inverse of the observed information; NaN where it is not known."""
    failure: str = ""
    """Why this is not a maximum, or empty if it is one."""
    sampling_cov: Array | float = 0.0
    """(n, n) of `u` about the true maximum, from the filter's random numbers."""
    loglik_error: float = 0.0
    remark: str = ""


class Spent(Exception):
    """The budget is used up."""


@dataclass
class Trials:
    """Runs and counts the passes. Their results do not depend on the number of threads."""

    budget: int
    threads: int
    root: np.random.SeedSequence
    progress: Callable[[int], object]
    used: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def spent(self) -> str:
        """The failure of a search that `Spent` ended."""
        return f"it used all {self.budget} evaluations; raise {option('max_evaluations')}"

    def reserve(self, passes: int) -> None:
        """Count `passes` as used, or raise `Spent`."""
        if self.used + passes > self.budget:
            raise Spent
        self.used += passes

    def done(self) -> None:
        """Show that one more pass has ended."""
        with self._lock:
            self.progress(1)

    def rng(self) -> np.random.Generator:
        """A new generator."""
        return np.random.Generator(np.random.SFC64(*self.root.spawn(1)))

    def evaluations(
        self, objective: Objective, points: Sequence[Array] | Array
    ) -> list[Evaluation]:
        """At each of the `points` u, with independent random numbers; −∞ where it fails."""
        self.reserve(len(points))
        seeds, results = self.root.spawn(len(points)), [Evaluation(-math.inf, 0.0)] * len(points)
        inner = self.threads if len(points) == 1 else 1

        def evaluate(i: int) -> None:
            # A ValueError is, for instance, for want of a stationary law at these values.
            with suppress(ValueError, OutOfTime):
                found = objective.evaluate(objective.parameters.values(points[i]), seeds[i], inner)
                if math.isfinite(found.loglik):
                    results[i] = found
            self.done()

        workers.share(evaluate, range(len(points)), self.threads)
        return results

    def logliks(self, objective: Objective, points: Sequence[Array] | Array) -> Array:
        """Those of the `evaluations`."""
        return np.array([own.loglik for own in self.evaluations(objective, points)])


def most_involved(names: Sequence[str], direction: Array) -> list[str]:
    """The `names` that have a fair share of a `direction`, the largest first."""
    sizes = np.abs(direction)
    return [names[i] for i in np.argsort(-sizes) if sizes[i] >= sizes.max() / 4]


def not_determined(names: Sequence[str]) -> str:
    """The failure for a likelihood that is flat in a direction among these parameters."""
    if len(names) == 1:
        return f"the likelihood has no peak in {names[0]}; fix or bound it"
    return f"the record does not tell {' and '.join(names)} apart; fix one, such as {names[0]}"
