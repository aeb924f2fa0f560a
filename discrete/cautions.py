"""Warnings that a sweep can gather as notes, which `warnings` cannot do safely on threads."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from sdefilter.errors import warn

_notes: ContextVar[set[str] | None] = ContextVar("notes", default=None)


def caution(message: str, gist: str | None = None) -> None:
    """Warn, or within `gathered` note the `gist`: the message without its counts and indices."""
    if (notes := _notes.get()) is None:
        warn(message)
    else:
        notes.add(gist or message)


@contextmanager
def gathered() -> Iterator[set[str]]:
    """Collect this thread's cautions, and issue none."""
    notes: set[str] = set()
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)
