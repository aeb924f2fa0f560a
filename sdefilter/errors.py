"""The package's warning, and the wording of errors about unknown names."""

import difflib
import inspect
import warnings
from collections.abc import Iterable

PACKAGES = ("sdefilter", "attractors", "discrete")


class FilterWarning(UserWarning):
    """A run failed, or a result may be less accurate or slower than it should be."""


def warn(message: str) -> None:
    """Issue a `FilterWarning` that points at the user's own line of code."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FilterWarning, stacklevel=level)


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `kind`, with the nearest match and the choices."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    suggestion = f"; did you mean {by_lower_case[near[0]]!r}?" if near else "."
    return f"unknown {kind} {name!r}{suggestion} Choose from: {', '.join(choices) or '(none)'}"
