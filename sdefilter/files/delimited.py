"""The rows of a table in delimited text, parsed by pandas."""

import io
import itertools
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdefilter.errors import warn
from sdefilter.files import cells
from sdefilter.files.cells import MISSING, Decimal
from sdefilter.files.layout import COMMENT, Layout, find_layout, split

_COMMENT_LINE = re.compile(rb"\n" + COMMENT.encode())
_SPELLINGS = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)})
_MOST_SPARE_COLUMNS = 64


class Table(NamedTuple):
    frame: pd.DataFrame
    """Indexed by line number. A column without a name has a blank one."""
    decimal: Decimal = Decimal(".")


def read_table(data: bytes, decimal: str | None) -> Table:
    """The table in UTF-8 text. Cells that pandas cannot read as numbers stay text."""
    layout = find_layout(data, decimal)
    width = len(layout.names)
    frame = _parse(data, layout).iloc[:, layout.skipped :]
    if (beyond := frame.iloc[:, width:].notna().to_numpy().any(axis=1)).any():
        raise ValueError(
            f"line {frame.index[beyond.argmax()]} has more than the {width} cell(s) of the table; "
            "if commas mark decimals, save the file with semicolons"
        )
    frame = frame.iloc[:, :width].set_axis(layout.names, axis=1)
    if frame.iloc[:, -1].hasnans:
        frame = _without_blank_rows(frame, data)
        _check_short_rows(frame, data, layout)
    if layout.sampling:
        start, step = layout.sampling
        frame.isetitem(0, start + step * cells.numbers(frame.iloc[:, 0], layout.decimal))
    return Table(frame, layout.decimal)


def _parse(data: bytes, layout: Layout) -> pd.DataFrame:
    source, first = io.BytesIO(data), layout.first_line
    start = sum(map(len, itertools.islice(source, first - 1)))
    comments: list[int] = []
    if any(data.find(mark, start) >= 0 for mark in (b"#", b"%", b"/")):
        line, place = first, start
        for match in _COMMENT_LINE.finditer(data, start):
            line, place = line + data.count(b"\n", place, match.end()), match.end()
            comments.append(line)
        if comments:
            source, start = io.BytesIO(_COMMENT_LINE.sub(b"\n", data[start:])), 0

    def read(in_pieces: bool) -> pd.DataFrame:
        source.seek(start)
        return pd.read_csv(
            source,
            sep=r"\s+" if layout.separator == " " else layout.separator,
            decimal="," if layout.decimal.mark == "," != layout.separator else ".",
            header=None,
            names=range(columns),
            dtype=str if layout.decimal.mark == "," == layout.separator else None,
            na_values=_SPELLINGS,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=in_pieces,
        )

    columns = _most_cells(data, layout)
    try:
        try:
            with warnings.catch_warnings(action="error", category=pd.errors.DtypeWarning):
                frame = read(in_pieces=True)
        except pd.errors.DtypeWarning:  # a column is numbers in one piece and text in another
            frame = read(in_pieces=False)
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip()
        if row := re.search(r"inside string starting at row (\d+)", cause):
            raise ValueError(f"line {int(row[1]) + first}: a quote is never closed") from None
        raise ValueError(
            re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + first - 1), cause)
        ) from None
    frame.index += first
    return frame.drop(comments, errors="ignore") if comments else frame


def _most_cells(data: bytes, layout: Layout) -> int:
    """How many columns to parse, since pandas may drop the cells beyond them without a word."""
    least = layout.skipped + len(layout.names)
    if layout.separator == " ":
        return least + 1
    separator, spare = layout.separator.encode(), 0
    skeleton = data.translate(None, bytes(set(range(256)) - {*separator, *b"\n"}))
    skeleton = skeleton.split(b"\n", layout.first_line - 1)[-1]
    while spare < _MOST_SPARE_COLUMNS and separator * (least + spare) in skeleton:
        spare += 1
    return least + spare


def _without_blank_rows(frame: pd.DataFrame, data: bytes) -> pd.DataFrame:
    if frame.shape[1] > 1:
        filled = frame.notna().to_numpy().any(axis=1)
        return frame if filled.all() else frame[filled]
    # In a single column a blank line is a missing sample, unless nothing follows it.
    return frame.loc[: data.rstrip(b" \t\r\n,;|").count(b"\n") + 1]


def _check_short_rows(frame: pd.DataFrame, data: bytes, layout: Layout) -> None:
    """Cells absent from the end of a row count as blank, unless that could hide a fault."""
    width = layout.skipped + len(layout.names)
    if layout.separator == " " and width > 2:
        lines = data.split(b"\n")
        for number in frame.index[np.flatnonzero(frame.iloc[:, -1].isna())]:
            if 1 < (count := len(split(lines[number - 1].decode(), " "))) < width:
                raise ValueError(
                    f"line {number} has {count} of {width} cells, and spaces do not show which "
                    "are missing; write NaN for them"
                )
    last = data[data.rfind(b"\n") + 1 :].decode()
    if last.strip() and len(split(last, layout.separator)) < width and not re.match(COMMENT, last):
        warn(f"line {frame.index[-1]} is short and unfinished, so the file may have been cut off")
