"""Matching the names of columns."""

import re
import unicodedata
from collections.abc import Sequence

TIME_UNIT = r"[pnuµμm]?s|secs?|seconds?|min|h|days?|years?|yr"
# From the surest to the least sure. "T (K)" and "t_room" are not times.
_TIME_NAMES = (
    re.compile(r"(times?|timestamp|datetime|zeit)([\[(/].*)?"),
    re.compile(rf"(date|datum)([\[(/].*)?|(t|time)[\[(_/]({TIME_UNIT})[\])]?"),
    re.compile(r"(times?|timestamp|date|datetime|seconds?|year)([\[(_/].*)?|t|x-axis"),
    re.compile(r"timestamps"),
)


def loose(name: str) -> str:
    """A name without regard to letter case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def named_as_time(names: Sequence[str]) -> int | None:
    """The position of the name that most looks like a time's."""
    for pattern in _TIME_NAMES:
        if found := [i for i, name in enumerate(names) if pattern.fullmatch(loose(name))]:
            return next((i for i in found if names[i] != "T"), found[0])
    return None


def ends_with(path: Sequence[str], name: str) -> bool:
    """Whether `name` is the end of an array's `path`, written with points or with slashes."""
    ends = (path[start:] for start in range(len(path)))
    return any(loose(name).lstrip("/") == loose(mark.join(end)) for end in ends for mark in "./")
