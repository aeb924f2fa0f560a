"""The command ``models``: the built-in systems, with the scales that a record is matched to."""

from argparse import Namespace

import numpy as np
import sympy as sp

import sdefilter as sf
from sdefilter._numerics.arrays import Array
from sdefilter.cli import console, description

_RUNS = 16  # paths of 20,000 samples, which hold some hundreds of the slowest cycles
# The least prominence of a peak, in standard deviations. A single state cannot oscillate, so its
# cycle is a visit to the other well and back.
_LOOP, _WELL_TO_WELL = 0.1, 2.5
_TAIL = 0.005  # the range leaves out this share at each end


def list_models(options: Namespace) -> None:
    """List the built-in models: equations, parameters, and each state's amplitude and period."""
    import attractors

    for name, system in description.systems().items():
        sde = system()
        measured = attractors.statistics(sde, runs=_RUNS)
        rows = [("state", "mean", "amplitude", "range", "period")]
        for i, state in enumerate(sde.names):
            x, std = measured.samples[..., i], measured.std[i]
            low, high = np.quantile(x, [_TAIL, 1 - _TAIL])
            period = typical_period(
                x, measured.lags[1], std * (_LOOP if sde.dim > 1 else _WELL_TO_WELL)
            )
            mean, amplitude, *ends = (_rounded(v, std) for v in (measured.mean[i], std, low, high))
            rows.append((state, mean, amplitude, " to ".join(ends), f"{period:.2g}"))
        parameters = " ".join(f"{key}={value:g}" for key, value in sde.params.items())
        lines = [*_equations(sde), parameters, *console.aligned(rows).splitlines()]
        print(name, *lines, sep="\n  ", end="\n\n")
    print("From a short simulation. The amplitude is the standard deviation, the range holds 99 %")
    print("of the values, and the period is the mean time between peaks, or for the double well")
    print("that of a visit to the other well and back. The sensor measures the first state.")


def typical_period(x: Array, dt: float, prominence: float) -> float:
    """The mean time between those peaks of paths `x` (runs, T) that have that `prominence`."""
    from scipy.signal import find_peaks

    peaks = (find_peaks(path, prominence=prominence)[0] for path in x)
    return dt * float(np.concatenate([np.diff(where) for where in peaks]).mean())


def _rounded(value: float, std: float) -> str:
    """To the place of the second digit of `std`, since a short simulation gives no more."""
    places = max(1 - int(np.floor(np.log10(std))), 0)
    return f"{round(value, places) + 0.0:.{places}f}"


def _equations(sde: sf.SDE) -> list[str]:
    """dx = f dt + G dW, written as in a model file."""
    names = sde._shown(sde.params)

    def text(expression: sp.Expr) -> str:
        # A branch of NaN only marks a path that has escaped.
        guards = {p: p.args[0][0] for p in expression.atoms(sp.Piecewise) if p.has(sp.nan)}
        plain = str(expression.xreplace(guards).xreplace(names))
        return plain.replace("**", "^").replace("Abs", "abs")

    lines = []
    for i, state in enumerate(sde.names):
        noise = "".join(f" + {text(g)} dW" for g in sde.G.row(i) if g != 0)
        lines.append(f"d{state} = ({text(sde.f[i])}) dt{noise}")
    return lines
