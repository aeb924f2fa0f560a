"""Named arrays as tables: those that have the same times stand side by side."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from sdefilter.files.formats.table import ArrayPath, Contents, Table
from sdefilter.files.names import ends_with, named_as_time
from sdefilter.files.sampling import Sampling, step_among

_MOST_COLUMNS = 64  # of an array that is wider than it is long
Timing = ArrayPath | Sampling | None
"""The array that holds a variable's times, or their spacing."""
_Column = tuple[str, ArrayPath, np.ndarray]


class Stored(Protocol):
    """An array that may still be on disk."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __array__(self) -> np.ndarray: ...


class Variable(NamedTuple):
    path: ArrayPath
    values: Stored
    timing: Timing = None
    """As its format states it."""
    origin: float | None = None
    """As in `Table`, if this is an array of times."""


def tabulate(
    format: str,
    variables: Sequence[Variable],
    time: str | None,
    unread: Mapping[str, str] | None = None,
    separator: str = ".",
) -> Contents:
    """Sort `variables` into tables. `time` is the name that the user gave for the time.

    An array goes by its own name, or by its whole path where several have that name.
    """
    unread, settings, skipped = dict(unread or {}), {}, []
    uses = Counter(variable.path[-1] for variable in variables)
    marked = {v.timing for v in variables if not isinstance(v.timing, Sampling)}
    clocks = _clocks(variables, marked, time)
    single = all(math.prod(v.values.shape) <= 1 for v in variables)  # a record of one sample
    groups: dict[tuple[Timing, int], list[_Column]] = {}
    for variable in variables:
        path, values = variable.path, variable.values
        name = path[-1] if uses[path[-1]] == 1 else separator.join(path)
        size = math.prod(values.shape)
        if not size or (size == 1 and not (single and len(values.shape) == 1)):
            skipped.append(f"{name!r}, which is {'one value' if size else 'empty'}")
            if size and values.dtype.kind in "iuf":
                settings[path[-1]] = np.asarray(values)
        elif values.dtype.kind not in "biufmM" and path not in clocks:
            unread[name] = f"it does not hold real numbers, but dtype {values.dtype}"
        elif (matrix := _samples_by_row(variable, set(clocks.values()))) is None:
            unread[name] = f"it has shape {values.shape}, not (T,) or (T, m)"
        else:
            timing = _timing(variable, len(matrix), clocks, time)
            groups.setdefault((timing, len(matrix)), []).extend(_columns(name, path, matrix))
    tables = []
    for (timing, length), columns in groups.items():
        names, paths, arrays = zip(*columns, strict=True)
        rows = pd.RangeIndex(1, length + 1, name="row")
        frame = pd.DataFrame(dict(enumerate(arrays)), rows, copy=False).set_axis(names, axis=1)
        own = paths.index(timing) if timing in marked and timing in paths else None
        sampling = timing if isinstance(timing, Sampling) else None
        origin = next((v.origin for v in variables if v.path == timing), None)
        tables.append(Table(frame, time=own, origin=origin, sampling=sampling, paths=paths))
    return Contents(format, tables, skipped, unread, step_among(settings))


def fields_of(path: ArrayPath, array: np.ndarray) -> list[Variable]:
    """A variable for each field of an array of records, or the array itself if it has none."""
    names = array.dtype.names or ()
    return [Variable((*path, name), array[name]) for name in names] or [Variable(path, array)]


def _clocks(
    variables: Sequence[Variable], marked: set[ArrayPath | None], time: str | None
) -> dict[ArrayPath, int]:
    """The length of each vector that is marked, asked for or named as a time."""
    clocks, doubtful = {}, {}
    for variable in variables:
        path, shape = variable.path, variable.values.shape
        if not shape or max(shape) != math.prod(shape):
            continue
        named = path[-1] != "T" and named_as_time(path[-1:]) is not None
        if named or path in marked or (time is not None and ends_with(path, time)):
            clocks[path] = max(shape)
        elif path[-1] == "T" and not variable.timing:
            doubtful[path] = max(shape)
    # A "T" is a temperature if anything else can time it.
    return clocks | {path: size for path, size in doubtful.items() if size not in clocks.values()}


def _samples_by_row(variable: Variable, lengths: set[int]) -> np.ndarray | None:
    """The array as (T, m), turned if the `lengths` of the file's times or its shape call for it."""
    shape = variable.values.shape
    if len(shape) > 2:
        shape = tuple(n for n in shape if n > 1)
    if len(shape) > 2:
        return None
    rows, columns = (*shape, 1)[:2]
    lying = columns in lengths and rows not in lengths
    wide = columns > max(rows, _MOST_COLUMNS)
    if wide and not lying and rows > _MOST_COLUMNS:
        return None
    matrix = np.asarray(variable.values).reshape(rows, columns)
    if wide and not lying and rows not in lengths:
        # Simulink's To File block, for one, writes the time as the first row.
        lying = rows == 1 or bool(variable.timing or (matrix[0, 1:] > matrix[0, :-1]).all())
    elif isinstance(variable.timing, Sampling) and rows == 1:
        lying = True
    return matrix.T if lying else None if wide else matrix


def _timing(
    variable: Variable, length: int, clocks: Mapping[ArrayPath, int], time: str | None
) -> Timing:
    """The array of times of this `length` that is nearest in the file's tree, or the spacing."""
    fitting = [path for path, size in clocks.items() if size == length]
    if asked := [path for path in fitting if time is not None and ends_with(path, time)]:
        fitting = asked
    elif variable.timing in fitting:
        return variable.timing
    for depth in reversed(range(len(variable.path))):
        beside = [path for path in fitting if path[:-1] == variable.path[:depth]]
        if beside:
            return beside[named_as_time([path[-1] for path in beside]) or 0]
    if isinstance(variable.timing, Sampling) and not asked:
        return variable.timing
    return fitting[0] if len(fitting) == 1 else None


def _columns(name: str, path: ArrayPath, matrix: np.ndarray) -> Iterator[_Column]:
    """The name, path and values of each column. Those of a matrix are numbered from 0."""
    kind = matrix.dtype.kind
    values = matrix.astype(float if kind in "biuf" else str) if kind not in "mM" else matrix
    for i, column in enumerate(values.T):
        number = "" if name and values.shape[1] == 1 else str(i)
        yield name + number, (*path[:-1], path[-1] + number), column
