"""LabVIEW's measurement files, ``.lvm``.

A file header is followed by segments. Each may have its own header, with a start X0 and a step
Delta_X for each channel, and a row of headings. There is one X_Value column for all channels, or
one for each; where the one is left blank, the header gives the times.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdefilter._numerics.arrays import Array
from sdefilter.errors import warn
from sdefilter.files import cells
from sdefilter.files.cells import Decimal
from sdefilter.files.formats.layout import COMMENT, split
from sdefilter.files.formats.table import Contents, Table

_HEADINGS = re.compile(rb'^[ "]*X_Value"? *?([\t,;|])', re.MULTILINE | re.IGNORECASE)
_END_OF_HEADER = "***end_of_header***"
_SNIFFED = 2**16  # bytes, in which the first segment must begin


@dataclass
class _Segment:
    """Rows of data, under the headings and the header's tags that hold for them."""

    tags: dict[str, list[str]]
    headings: list[str]
    lines: list[int] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


class _Piece(NamedTuple):
    """One channel in one segment."""

    t: Array
    cells: list[str]
    lines: list[int]
    stamp: str
    """The date and time of day at which it was recorded."""
    step: float


def is_labview(data: bytes) -> bool:
    head = data[:_SNIFFED]
    return _END_OF_HEADER.encode() in head.lower() and bool(_HEADINGS.search(head))


def read_labview(data: bytes) -> Contents:
    """A table for each set of channels that share their times, with the segments end to end."""
    (separator,) = _HEADINGS.findall(data[:_SNIFFED])[:1]
    segments = [s for s in _segments(data.decode(), separator.decode()) if s.rows]
    channels: dict[tuple[str, int], list[_Piece]] = {}
    for segment in segments:
        seen: Counter[str] = Counter()
        for name, piece in _pieces(segment):
            seen[name] += 1
            channels.setdefault((name, seen[name]), []).append(piece)
    frames: list[pd.DataFrame] = []
    unread = {}
    for (name, _), pieces in channels.items():
        if not any(any(piece.cells) for piece in pieces):
            unread[name] = "it holds no value"
            continue
        pieces = [piece for piece in pieces if piece.cells]
        t = _end_to_end(pieces)
        frame = next((f for f in frames if np.array_equal(f.iloc[:, 0], t)), None)
        if frame is None:
            lines = [line for piece in pieces for line in piece.lines]
            frames.append(frame := pd.DataFrame({"X_Value": t}, lines))
        column = _parsed([cell for piece in pieces for cell in piece.cells])
        frame.insert(frame.shape[1], name, column, allow_duplicates=True)
    comments = sum(
        any(row[len(s.headings) - 1 :]) for s in segments if _has_comments(s) for row in s.rows
    )
    skipped = ["the headers", *([f"{comments} comment(s)"] if comments else [])]
    kind = f"LabVIEW measurement, {len(segments)} segment(s)"
    return Contents(kind, [Table(frame, time=0) for frame in frames], skipped, unread)


def _segments(text: str, separator: str) -> list[_Segment]:
    segments: list[_Segment] = []
    tags: dict[str, list[str]] = {}
    opened, special = 0, False  # the line on which the unfinished header began
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        row = split(line, separator) if '"' in line else [c.strip() for c in line.split(separator)]
        key = row[0].lower()
        if key in ("***start_special***", "***end_special***"):
            special = "start" in key
        elif special or not any(row) or (key and re.match(COMMENT, line)):
            continue
        elif key == "x_value":
            while not row[-1]:
                row.pop()
            if segments and not segments[-1].rows:
                segments[-1].headings = row
            else:
                segments.append(_Segment(tags, row))
        elif key == _END_OF_HEADER:
            opened = 0
            if segments:
                segments.append(_Segment(tags, segments[-1].headings))
        elif segments and (not key or not key[0].isalpha() or cells.is_missing(key)):
            if opened and "channels" not in tags:
                break
            if not opened:
                segments[-1].lines.append(number)
                segments[-1].rows.append(row)
        else:
            if not opened:
                opened, tags = number, {}
            tags[key] = row
    if opened or special:
        where = f"line {opened}: {lines[opened - 1].strip()!r}" if opened else "a special block"
        raise ValueError(f"{where} is no row of numbers, nor the start of a header that ends")
    if (last := segments[-1]).lines[-1:] == [len(lines)] and len(last.rows[-1]) < _width(last):
        warn(f"line {len(lines)} is short and unfinished, so the file may have been cut off")
    return segments


def _has_comments(segment: _Segment) -> bool:
    return segment.headings[-1].lower() == "comment"


def _width(segment: _Segment) -> int:
    return len(segment.headings) - _has_comments(segment)


def _pieces(segment: _Segment) -> Iterator[tuple[str, _Piece]]:
    """Each channel of a segment, with the times that the segment itself gives it."""
    width, lines = _width(segment), segment.lines
    for line, row in zip(lines, segment.rows, strict=True):
        if any(row[width:]) and not _has_comments(segment):
            raise ValueError(f"line {line} has more than the {width} cell(s) of the table")

    def tag(key: str, column: int) -> str:
        """A channel's entry stands above it, or else the first channel's holds for all."""
        row = segment.tags.get(key, [])
        return next(filter(None, [*row[column : column + 1], *row[1:column][::-1]]), "")

    x: list[str] = []
    has_x = False
    for column, name in enumerate(segment.headings[:width]):
        own = [row[column] if column < len(row) else "" for row in segment.rows]
        if name.lower() == "x_value":
            x, has_x = own, any(own)
            continue
        start, step, samples = (_number(tag(key, column)) for key in ("x0", "delta_x", "samples"))
        count = len(own)
        # A channel that is shorter than the others ends in blanks.
        while count and not own[count - 1] and not x[count - 1] and (has_x or count > samples):
            count -= 1
        if has_x:
            times = pd.Series(_parsed(x[:count]), lines[:count], name="X_Value")
            t = cells.numbers(times, Decimal(".", stated=True))
        elif step > 0 or not count:
            t = np.nan_to_num(start) + step * np.arange(count)
        else:
            raise ValueError(
                f"line {lines[0]} has no X_Value, and no Delta_X is given for {name!r}"
            )
        stamp = f"{tag('date', column)} {tag('time', column)}".replace(",", ".")
        yield name, _Piece(t, own[:count], lines[:count], stamp, step)


def _number(text: str) -> float:
    return float(text.replace(",", ".") or "nan")


def _parsed(texts: list[str]) -> np.ndarray:
    """Floats, or the text if a cell is no number. LabVIEW never groups the thousands."""
    plain = [text.replace(",", ".") or "nan" for text in texts]
    try:
        return np.array(plain, dtype=float)
    except ValueError:
        return np.array(plain, dtype=object)


def _end_to_end(pieces: list[_Piece]) -> Array:
    """The times of a channel. A segment whose X starts again is placed by its time stamp."""
    stamps = pd.to_datetime([piece.stamp for piece in pieces], format="mixed", errors="coerce")
    parts, guessed = [pieces[0].t], []
    for piece, elapsed in zip(pieces[1:], (stamps[1:] - stamps[0]).total_seconds(), strict=True):
        end, shift = parts[-1][-1], 0.0
        if piece.t[0] <= end:
            shift = elapsed
            if not piece.t[0] + shift > end:
                shift = end + piece.step - piece.t[0]
                guessed.append(piece.lines[0])
        parts.append(piece.t + shift)
    if guessed:
        warn(
            f"line {guessed[0]}: the time starts again, and the segment's stamp does not place it "
            "after the one before, so it is taken to follow without a gap"
        )
    return np.concatenate(parts)
