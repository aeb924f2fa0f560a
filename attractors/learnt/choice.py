"""Choosing a chain's settings by the likelihood of samples that it has not seen.

A quarter of the record is held out, noise is added to it, and a chain learnt from the rest filters
it. Each quarter takes its turn until enough samples are scored. The search moves one setting at a
time along a ladder of values, for as long as the likelihood rises.

The embedding, leg and mixing decide how a weak signal is followed, so they are scored in strong
noise. The residual matters only to a sharp sensor, so it is scored in noise below its own size.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from attractors.learnt.analogues import Analogues, Settings, TooFewCells, find_analogues, tables
from attractors.learnt.record import CleanRecord
from sdefilter._numerics.arrays import Array
from sdefilter.filters.chain.learnt.method import LearntFilter
from sdefilter.filters.chain.learnt.source import StoredChain
from sdefilter.filters.protocol import Block, Output
from sdefilter.model import Model, Sensor
from sdefilter.simulation.problem import Problem

_FOLDS = 4
_SCORED = 4000  # samples; differences of a few nats then mean a few per cent of the error
# Settings are tried on the start of a long record, with about so many cells. Only the `spacing`
# depends much on the length, and is set for the whole.
_TRIAL_CELLS = 20_000
_CELLS_PER_FALL = 4  # about 35 in an oscillation
_MOST_ADDED_CELLS = 50_000  # a longer record has enough instants without any between its samples
_WEAK_SAMPLES_PER_FALL, _SHARP_SAMPLES_PER_FALL = 2, 8
_SHARP_NOISE = 0.3  # its standard deviation, over the analogues' typical spread
_LEAST_SHARP_NOISE = 1e-4
_TOLERANCE = 0.1  # of the trial filters; it is enough to rank them
_LEAST_GAIN = 1.0  # nats, for which a setting is changed
_MOST_ROUNDS = 2

Ladders = Mapping[str, Sequence[float]]


def choose(record: CleanRecord, fixed: Mapping[str, float]) -> Settings:
    """The best settings found, among those with the `fixed` values."""
    first, weak, sharp = _candidates(record)
    first = first._replace(**fixed)  # type: ignore[arg-type]
    weak = {name: ladder for name, ladder in weak.items() if name not in fixed}
    trials = _Trials(record, first.spacing)
    while trials.loglik(first, 1.0, _WEAK_SAMPLES_PER_FALL) == -math.inf and first.delays > 1:
        if "delays" in fixed:
            break
        first = first._replace(delays=first.delays // 2)  # gaps leave no room for more

    dim = len(record.centre)  # all channels together are at 0 dB
    best = _climb(lambda s: trials.loglik(s, math.sqrt(dim), _WEAK_SAMPLES_PER_FALL), first, weak)
    noise = max(_SHARP_NOISE * trials.typical_spread(best), _LEAST_SHARP_NOISE)
    return _climb(lambda s: trials.loglik(s, noise, _SHARP_SAMPLES_PER_FALL), best, sharp)


def _candidates(record: CleanRecord) -> tuple[Settings, Ladders, Ladders]:
    """Where the search starts, and its ladders in strong and in weak noise."""
    spacing = 2.0 ** round(math.log2(record.fall / _CELLS_PER_FALL))
    if spacing < 1:
        room = 2.0 ** -math.floor(math.log2(max(_MOST_ADDED_CELLS / len(record.z), 1)))
        spacing = max(spacing, room) if record.smooth else 1.0
    unit = max(spacing, 1.0)
    fall = unit * max(round(record.fall / unit), 1)
    halved = unit * math.ceil(fall / unit / 2)
    weak = {
        "mixing": (0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 0.9),
        "delays": (1, 2, 3, 4, 6, 8, 12, 16, 24),
        "leg": sorted({halved, fall, 2 * fall, 4 * fall}),
        "lag": sorted({halved, fall, 2 * fall, 4 * fall}),
        "neighbours": (5, 10, 20),
    }
    sharp = {
        "width": (0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4),
        "memory": tuple(fall * 4.0**power for power in range(-2, 6)),
    }
    first = Settings(spacing, 2 * fall, 6, fall, 10, 0.2, 1e-3, 0.5, 4 * fall)
    return first, weak, sharp


def _climb(loglik: Callable[[Settings], float], start: Settings, ladders: Ladders) -> Settings:
    """Move each setting up its ladder or else down, while that gains; and do so again."""
    best, loglik = start, functools.cache(loglik)
    for _ in range(_MOST_ROUNDS):
        for name, ladder in ladders.items():
            now = getattr(best, name)
            for rungs in ([v for v in ladder if v > now], [v for v in ladder[::-1] if v < now]):
                for value in rungs:
                    trial = best._replace(**{name: value})  # type: ignore[arg-type]
                    if not loglik(trial) > loglik(best) + _LEAST_GAIN:
                        break
                    best = trial
                if getattr(best, name) != now:
                    break
    return best


class _Trials:
    """The held-out likelihoods of one record. The noise is the same for all settings."""

    def __init__(self, record: CleanRecord, spacing: float) -> None:
        known = np.flatnonzero(record.known)[: math.ceil(_TRIAL_CELLS * spacing)]
        self._record, self._folds = record, np.array_split(known, _FOLDS)[::-1]
        self._found = functools.lru_cache(maxsize=4 * _FOLDS)(self._analogues)

    def _analogues(self, fold: int, settings: Settings) -> Analogues:
        known = np.zeros(self._folds[0][-1] + 1, bool)
        known[np.concatenate(self._folds[:fold] + self._folds[fold + 1 :])] = True
        return find_analogues(self._record, known, settings)

    def analogues(self, fold: int, settings: Settings) -> Analogues:
        """Those of the record without one `fold`."""
        return self._found(fold, settings._replace(mixing=0, restart=0, width=0, memory=0))

    def typical_spread(self, settings: Settings) -> float:
        return float(np.median(self.analogues(0, settings).spreads))

    def loglik(self, settings: Settings, noise: float, samples_per_fall: int) -> float:
        """That of held-out samples, with `noise` standard deviations added; −∞ if there is none."""
        stride = max(round(self._record.fall / samples_per_fall), 1)
        total, left = 0.0, _SCORED
        for fold, samples in enumerate(self._folds):
            t = samples[::stride][:left]
            try:
                found = self.analogues(fold, settings)
            except TooFewCells:
                return -math.inf
            z = self._record.z[t]
            y = z + noise * np.random.default_rng(fold).standard_normal(z.shape)
            chain = tables(found, settings)
            total += _loglik(StoredChain(chain), t.astype(float), y, noise**2)
            if not (left := left - len(t)):
                break
        return total


def _loglik(chain: StoredChain, t: Array, y: Array, variance: float) -> float:
    """Of samples `y` (T, d) of every channel."""
    problem = Problem(Model(chain, Sensor(list(chain.names), variance=variance)))
    block = Block(t, np.diff(t, prepend=t[0]), y[None], np.ones(len(t)))
    method, out = LearntFilter(tolerance=_TOLERANCE), Output.blank(block, chain.dim)
    method.advance(problem, method.start(problem, t[0], [np.random.default_rng(0)]), block, out)
    return float(out.loglik.sum())
