"""What every reader is asked, and what it returns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import NamedTuple

import pandas as pd

from sdefilter.errors import FilterWarning
from sdefilter.files.cells import Decimal
from sdefilter.files.sampling import Sampling, StatedStep

ArrayPath = tuple[str, ...]
"""The groups or structs that hold an array, and then its own name."""


class Request(NamedTuple):
    """The options of `read_series` that bear on how a file is parsed."""

    time: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: frozenset[str] = frozenset()
    """The user's own words for a missing value, in lower case."""


class Table(NamedTuple):
    """Columns that share their times."""

    frame: pd.DataFrame
    """Indexed by line number, or by an index named "row". A nameless column has a blank name."""
    decimal: Decimal = Decimal(".")
    time: int | None = None
    """The column that the format itself marks as the time."""
    origin: float | None = None
    """If that column has dates as seconds since the first: that one's, since 1970."""
    sampling: Sampling | None = None
    """The times, where the format states them outside the columns."""
    paths: Sequence[ArrayPath] = ()
    """Of each column, in a format that nests its arrays."""
    hollow_line: int | None = None
    """The first row of only separators or dashes, which may be a missing sample or mere layout."""


class Contents(NamedTuple):
    """All that a file holds."""

    format: str
    tables: list[Table]
    skipped: Sequence[str] = ()
    """Descriptions of what is plainly no data, such as titles and settings."""
    unread: Mapping[str, str] = MappingProxyType({})
    """By name, why something that may be data is in no table."""
    stated_step: StatedStep | None = None
    has_codes: bool = True
    """Whether the format is one in which people write codes for missing values."""


@contextmanager
def damage_named(kind: str) -> Iterator[None]:
    """Report whatever another library raises on a file's bytes as a fault of that file."""
    try:
        yield
    except (FilterWarning, ImportError, FileNotFoundError, PermissionError):
        raise
    except BlockingIOError:
        raise ValueError("it is locked by the program that is writing it") from None
    except Exception as error:  # zlib, struct, zipfile, XML and HDF5 each have their own
        cause = str(error) or type(error).__name__
        raise ValueError(f"it cannot be read as {kind}, and may be damaged: {cause}") from None
