"""MATLAB's ``.mat`` files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from sdefilter.files.formats.arrays import Variable, tabulate
from sdefilter.files.formats.table import ArrayPath, Contents, Request, damage_named

if TYPE_CHECKING:
    import h5py

_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


class _Opaque(NamedTuple):
    """A value that only MATLAB can use, by its class."""

    kind: str


# A struct is a dict, and a cell array or an array of structs is a list.
_Value: TypeAlias = "np.ndarray | str | _Opaque | dict[str, _Value] | list[_Value]"


def read_matlab(file: Path, request: Request) -> Contents:
    """Every array of the file, however deep in structs and cells."""
    with file.open("rb") as source:
        is_hdf5 = source.read(10) == b"MATLAB 7.3"
    with damage_named("a MATLAB file"):
        workspace = _load_hdf5(file) if is_hdf5 else _load_classic(file)
    variables, unread, skipped = [], {}, []
    for path, value in _leaves((), workspace):
        name = ".".join(path)
        if isinstance(value, np.ndarray):
            is_time = path[-1] == "tout"  # as Simulink names it
            variables.append(Variable(path, value, path if is_time else None))
        elif isinstance(value, str):
            skipped.append(f"{name!r}, which is text")
        elif value.kind in ("function_handle", "inline"):
            skipped.append(f"{name!r}, which is a function")
        else:
            unread[name] = f"it is a MATLAB {value.kind}; save its numbers as plain arrays"
    contents = tabulate("MATLAB v7.3" if is_hdf5 else "MATLAB", variables, request.time, unread)
    return contents._replace(skipped=[*contents.skipped, *skipped])


def _leaves(
    path: ArrayPath, value: _Value
) -> Iterator[tuple[ArrayPath, np.ndarray | str | _Opaque]]:
    if isinstance(value, dict):
        for field, item in _with_signals_named(value).items():
            yield from _leaves((*path, field), item)
    elif not isinstance(value, list):
        yield path, value
    elif (stacked := _stacked(value)) is not None:
        yield from _leaves(path, stacked)
    else:
        for number, item in enumerate(value, 1):
            yield from _leaves((*path[:-1], f"{path[-1]}({number})"), item)


def _stacked(items: list[_Value]) -> "_Value | None":
    """A list of single values as an array, and a list of structs of them as a struct of arrays."""
    if len(items) == 1:
        return items[0]
    if all(isinstance(item, np.ndarray) and item.size == 1 for item in items) or all(
        isinstance(item, str) for item in items
    ):
        return np.array(items)
    structs = [item for item in items if isinstance(item, dict)]
    if len(structs) < len(items) or any(s.keys() != structs[0].keys() for s in structs):
        return None
    fields = {field: _stacked([s[field] for s in structs]) for field in structs[0]}
    whole = {field: value for field, value in fields.items() if value is not None}
    return whole if len(whole) == len(fields) else None


def _with_signals_named(struct: dict[str, _Value]) -> dict[str, _Value]:
    """Simulink's ``signals(i).values`` as fields beside ``time``, under their labels."""
    given = struct.get("signals")
    signals = given if isinstance(given, list) else [given]
    named = {field: value for field, value in struct.items() if field != "signals"}
    for number, signal in enumerate(signals, 1):
        if not isinstance(signal, dict) or "values" not in signal:
            return struct
        label = signal.get("label")
        if not isinstance(label, str) or not label or label in named:
            label = "values" if len(signals) == 1 else f"values({number})"
        named[label] = signal["values"]
    return named


def _load_classic(file: Path) -> dict[str, _Value]:
    from scipy.io import loadmat

    stored = loadmat(str(file), appendmat=False)
    return {name: _from_scipy(item) for name, item in stored.items() if not name.startswith("__")}


def _from_scipy(item: object) -> _Value:
    from scipy.io import matlab

    if isinstance(item, matlab.MatlabFunction):
        return _Opaque("function_handle")
    if isinstance(item, matlab.MatlabObject):
        return _Opaque(item.classname)
    if isinstance(item, matlab.MatlabOpaque):
        return _Opaque("object, such as a table, a timeseries or a datetime")
    if item is None:  # what a struct without fields holds
        return {}
    if isinstance(item, str):  # SciPy leaves its complaint in the place of a broken variable
        raise ValueError(item)
    if not isinstance(item, np.ndarray):
        return _Opaque("sparse matrix")
    if fields := item.dtype.names:
        return [{f: _from_scipy(struct[f]) for f in fields} for struct in item.ravel("F")]
    if item.dtype.kind == "O":
        return [_from_scipy(cell) for cell in item.ravel("F")]
    return "".join(item.ravel()) if item.dtype.kind == "U" and item.size <= 1 else item.squeeze()


def _load_hdf5(file: Path) -> dict[str, _Value]:
    import h5py

    with h5py.File(file, "r") as root:
        # "#refs#" and "#subsystem#" hold what the variables point to.
        return {name: _from_hdf5(node) for name, node in root.items() if not name.startswith("#")}


def _from_hdf5(node: "h5py.Group | h5py.Dataset") -> _Value:
    import h5py

    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if "MATLAB_sparse" in node.attrs:
        return _Opaque("sparse matrix")
    if kind not in {"", "struct", "cell", "char", "canonical empty", *_NUMERIC}:
        return _Opaque(kind)
    if node.attrs.get("MATLAB_empty"):  # the dataset then holds the shape
        return np.empty(0)
    if isinstance(node, h5py.Group):
        # HDF5 lists its members by name, and this attribute has MATLAB's own order.
        order = [letters.tobytes().decode() for letters in node.attrs.get("MATLAB_fields", ())]
        fields = {name: _from_hdf5(node[name]) for name in (order or node)}
        # In an array of structs each field is an array of references that has no class.
        lists = {
            name: items
            for name, items in fields.items()
            if isinstance(items, list) and "MATLAB_class" not in node[name].attrs
        }
        if fields and len(lists) == len(fields):
            return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
        return fields
    values = np.asarray(node[()])
    if h5py.check_ref_dtype(node.dtype):
        return [_from_hdf5(node.file[reference]) for reference in values.ravel()]
    if kind == "char":
        return "".join(map(chr, values.ravel()))
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T.squeeze()  # MATLAB stores by columns
