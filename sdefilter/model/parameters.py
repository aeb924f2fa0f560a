"""Named run-time parameters: numbers, and recorded signals."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from sdefilter import checks
from sdefilter.errors import unknown, worded
from sdefilter.model.input import Input

Parameter: TypeAlias = float | Input


def checked_parameters(params: Mapping[str, object] | None) -> dict[str, Parameter]:
    """A copy of `params` whose values are finite floats or Inputs."""
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dictionary of numbers; got {params!r}")
    for name in params or {}:
        if not isinstance(name, str) or name in ("t", "noise_variance"):
            raise ValueError(f"{name!r} cannot name a parameter; choose another name")
    return {name: _checked(name, value) for name, value in (params or {}).items()}


def _checked(name: str, value: object) -> Parameter:
    if isinstance(value, Input):
        return value
    try:
        return checks.number(f"parameter {name!r}", value)
    except TypeError as error:
        form = worded("Input(times, values)", '{ column = "NAME" }, or with --input')
        raise TypeError(f"{error}. A recorded signal is given as {form}") from None


def inputs_among(params: Mapping[str, object]) -> dict[str, Input]:
    """Those of `params` that are recorded signals."""
    return {name: value for name, value in params.items() if isinstance(value, Input)}


def require_known(names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a parameter name that is not among `known`."""
    choices = list(known)
    for name in names:
        if name not in choices:
            raise ValueError(unknown("parameter", name, choices))
