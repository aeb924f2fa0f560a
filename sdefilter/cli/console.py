"""Printing that cannot cost a result: it comes after the work, and suits any encoding."""

import io
import os
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from typing import TextIO

_SIGNS = {"−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*", "…": "...", "√": "sqrt"}


@contextmanager
def printed_afterwards(stream: TextIO | None) -> Iterator[None]:
    """Hold what the block prints, and write it to `stream` however the block ends."""
    held = io.StringIO()
    try:
        with redirect_stdout(held):
            yield
    finally:
        write(held.getvalue(), stream)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lines in which the cells of `rows` stand in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def say(message: object) -> None:
    """Write one line to standard error, at once."""
    write(f"sdefilter: {' '.join(str(message).split())}\n", sys.stderr)


def write(text: str, stream: TextIO | None) -> None:
    """Write `text`, spelling out what the stream's encoding lacks. Its reader may have gone."""
    if stream is None:
        return
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write("".join(_encodable(character, encoding) for character in text))
        stream.flush()
    except BrokenPipeError:
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python's last flush would fail too


def _encodable(character: str, encoding: str) -> str:
    """The character, or the nearest that `encoding` has: "theta" for θ, and "1" for ₁."""
    name = unicodedata.name(character, "")
    letter = name.rpartition(" ")[2].replace("LAMDA", "LAMBDA")
    greek = letter.title() if character.isupper() else letter.lower()
    for spelling in (
        character,
        _SIGNS.get(character, ""),
        greek if name.startswith("GREEK") and name.count(" ") == 3 and "LETTER" in name else "",
        unicodedata.normalize("NFKD", character)[0],
    ):
        with suppress(UnicodeError):
            if spelling.encode(encoding) and spelling:
                return spelling
    return character.encode("ascii", "backslashreplace").decode()
