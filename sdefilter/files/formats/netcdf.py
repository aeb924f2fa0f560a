"""netCDF 3 and 4 files, through xarray."""

import re
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sdefilter.errors import warn
from sdefilter.files.formats.arrays import Variable, tabulate
from sdefilter.files.formats.packing import unpacked
from sdefilter.files.formats.table import ArrayPath, Contents, Request, damage_named
from sdefilter.files.names import named_as_time
from sdefilter.files.sampling import sampling_in

if TYPE_CHECKING:
    import xarray as xr

_SECONDS = {
    "weeks?": 604_800.0,
    "days?|d": 86_400.0,
    "hours?|hrs?|h": 3600.0,
    "minutes?|mins?": 60.0,
    "seconds?|secs?|s": 1.0,
    "milliseconds?|msecs?|ms": 1e-3,
    "microseconds?|usecs?|us": 1e-6,
    "nanoseconds?|ns": 1e-9,
}


class _Variable:
    """A variable that is loaded only if it has the shape of a record."""

    def __init__(self, stored: "xr.DataArray") -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return unpacked(np.array(self.stored.values), self.stored.attrs, netcdf=True)


def is_netcdf4(file: Path) -> bool:
    """Whether an HDF5 file was written as netCDF."""
    import h5py

    with damage_named("HDF5"), h5py.File(file, "r") as root:
        has_dimensions = any(node and "_Netcdf4Dimid" in node.attrs for node in root.values())
        return "_NCProperties" in root.attrs or has_dimensions


def read_netcdf(file: Path, request: Request) -> Contents:
    """The variables of every group. Times in the CF form become seconds since the first."""
    import xarray as xr

    with file.open("rb") as source:
        start = source.read(4)
    if start == b"CDF\x05":
        raise ValueError("netCDF's 64-bit data format is not read; convert it with nccopy -k nc4")
    classic = start.startswith(b"CDF")
    with damage_named("netCDF"), ExitStack() as stack:
        groups = {}
        for group in [()] if classic else _groups(file):
            how = {"mmap": False} if classic else {"group": "/".join(group), "phony_dims": "sort"}
            engine = "scipy" if classic else "h5netcdf"
            opened = xr.open_dataset(file, engine=engine, decode_cf=False, **how)
            groups[group] = stack.enter_context(opened)
        variables, skipped = _variables(groups)
        contents = tabulate(f"netCDF {3 if classic else 4}", variables, request.time, None, "/")
    return contents._replace(skipped=[*contents.skipped, *skipped])


def _groups(file: Path) -> list[ArrayPath]:
    import h5py

    with h5py.File(file, "r") as root:
        names: list[str] = []
        root.visit(names.append)
        return [(), *(tuple(n.split("/")) for n in names if isinstance(root[n], h5py.Group))]


def _variables(groups: dict[ArrayPath, "xr.Dataset"]) -> tuple[list[Variable], list[str]]:
    """Each variable with its time, and descriptions of those that only label other axes."""
    variables, skipped, axes = [], [], {}
    for group, dataset in groups.items():
        own = _time_axes(dataset)
        axes[group] = {dimension: (*group, name) for dimension, name in own.items()}
        known = {k: v for n in range(len(group) + 1) for k, v in axes[group[:n]].items()}
        bounds = {stored.attrs.get("bounds") for stored in dataset.variables.values()}
        for name in map(str, dataset.variables):
            stored, path = dataset[name], (*group, name)
            timed = [dimension for dimension in stored.dims if dimension in known]
            if name in own.values():
                t, origin = _in_seconds(stored)
                variables.append(Variable(path, t, path, origin))
            elif name in bounds or (name in dataset.dims and known):
                skipped.append(f"{name!r}, which labels an axis")
            elif timed:
                by_row = _Variable(stored.transpose(timed[0], ...))
                variables.append(Variable(path, by_row, known[timed[0]]))
            else:
                sampling = sampling_in([stored.attrs, dataset.attrs, groups[()].attrs])
                variables.append(Variable(path, _Variable(stored), sampling))
    return variables, skipped


def _time_axes(dataset: "xr.Dataset") -> dict[Hashable, str]:
    """By dimension, the variable that holds its times. A lone coordinate is taken for one."""

    def likeness(name: str) -> tuple[bool, bool, bool]:
        attributes = dataset[name].attrs
        declared = attributes.get("axis") == "T" or attributes.get("standard_name") == "time"
        # A "T" that is no coordinate is a temperature.
        named = named_as_time([name]) is not None and (name != "T" or name in dataset.dims)
        return declared, " since " in str(attributes.get("units")), named

    vectors = [str(name) for name, v in dataset.variables.items() if v.ndim == 1 and v.size > 1]
    times = [name for name in vectors if any(likeness(name))]
    coordinates = [name for name in vectors if name in dataset.dims]
    if not times and len(coordinates) == 1 == sum(size > 1 for size in dataset.sizes.values()):
        times = coordinates
    # The best comes last, and so stays.
    times.sort(key=lambda name: (name in dataset.dims, *likeness(name)))
    return {dataset[name].dims[0]: name for name in times}


def _in_seconds(stored: "xr.DataArray") -> tuple[np.ndarray, float | None]:
    """CF times, such as "hours since 1970-01-01", as seconds since the first, and that one's own.

    A span of days is as long in every calendar, so none needs to be known. Others stay as they are.
    """
    values = np.asarray(_Variable(stored))
    unit, since, date = str(stored.attrs.get("units", "")).strip().partition(" since ")
    if not since and not str(stored.attrs.get("dtype")).startswith("timedelta"):
        return values, None
    length = next((s for u, s in _SECONDS.items() if re.fullmatch(u, unit.lower())), None)
    if length is None:
        warn(f"{stored.name!r} counts {unit}, which have no fixed length; it is kept as it is")
        return values, None
    epoch = pd.to_datetime(date, errors="coerce", utc=True)
    origin = float(values[0]) * length + (0.0 if pd.isna(epoch) else epoch.timestamp())
    exact = values.astype(np.int64 if values.dtype.kind in "iu" else float)
    return (exact - exact[0]) * length, origin
