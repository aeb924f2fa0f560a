"""Which reader a file calls for, by its first bytes and else by its name."""

import zipfile
from pathlib import Path

from sdefilter.errors import option
from sdefilter.files.decoding import NotText, read_utf8
from sdefilter.files.formats import delimited, labview, matlab, netcdf, numpy_files, wav, workbook
from sdefilter.files.formats.hdf5 import SIGNATURE, read_hdf5
from sdefilter.files.formats.table import Contents, Request, damage_named

_READERS = {
    "HDF5": read_hdf5,
    "MATLAB": matlab.read_matlab,
    "netCDF": netcdf.read_netcdf,
    "NumPy": numpy_files.read_numpy,
    "WAV": wav.read_wav,
    "xlsx": workbook.read_workbook,
}
_SUFFIXES = {".h5": "HDF5", ".hdf5": "HDF5", ".nc": "netCDF", ".wav": "WAV", ".xlsx": "xlsx"}
_SUFFIXES |= {".npy": "NumPy", ".npz": "NumPy"}
# HDF5 may begin after a block of the user's, of 512 bytes or twice that, and so on.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)


def read_contents(file: Path, request: Request) -> Contents:
    """The tables of a file in any of the formats."""
    kind = _binary_format(file) if file.is_file() else None  # a pipe can be read only once
    if request.sheet is not None and kind != "xlsx":
        raise ValueError(f"{option('sheet')} is for .xlsx files")
    if kind is None:
        return _read_text(file, request)
    if request.encoding or (request.decimal and kind != "xlsx"):
        raise ValueError(f"{option('encoding')} and {option('decimal')} are for text files")
    return _READERS[kind](file, request)


def _binary_format(file: Path) -> str | None:
    with file.open("rb") as source:
        head = source.read(_HDF5_OFFSETS[-1] + len(SIGNATURE))
    if not head:
        raise ValueError("it is empty, and so holds no table")
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return "MATLAB"
    if any(head.startswith(SIGNATURE, offset) for offset in _HDF5_OFFSETS):
        return "netCDF" if netcdf.is_netcdf4(file) else "HDF5"
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return "netCDF"
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head[8:12] == b"WAVE":
        return "WAV"
    if head.startswith(b"\x93NUMPY"):
        return "NumPy"
    if head.startswith(b"PK\x03\x04"):
        with damage_named("a zip archive"), zipfile.ZipFile(file) as archive:
            members = archive.namelist()
        if any(name.endswith("workbook.xml") for name in members):
            return "xlsx"
        if all(name.endswith(".npy") for name in members):
            return "NumPy"
    # MATLAB's oldest format has no signature, and what it saves with -ascii is text.
    return "MATLAB" if file.suffix.lower() == ".mat" and b"\0" in head else None


def _read_text(file: Path, request: Request) -> Contents:
    try:
        data, unchanged = read_utf8(file, request.encoding)
    except NotText as error:
        if named := _SUFFIXES.get(file.suffix.lower()):
            raise ValueError(f"{error}; despite its name it is no {named} file") from None
        raise ValueError(f"{error}; the formats read are text, {', '.join(_READERS)}") from None
    if labview.is_labview(data):
        return labview.read_labview(data)
    return delimited.read_delimited(data, request, file if unchanged else None)
