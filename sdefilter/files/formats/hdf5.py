"""HDF5 files, through h5py."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sdefilter.files.formats.arrays import Variable, fields_of, tabulate
from sdefilter.files.formats.packing import unpacked
from sdefilter.files.formats.table import ArrayPath, Contents, Request, damage_named
from sdefilter.files.sampling import Sampling, sampling_in

if TYPE_CHECKING:
    import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"


class _Dataset:
    """A dataset that is loaded only if it has the shape of a record."""

    def __init__(self, node: "h5py.Dataset") -> None:
        self.node, self.shape, self.dtype = node, node.shape, node.dtype

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return unpacked(np.asarray(self.node[()]), self.node.attrs, netcdf=False)


def read_hdf5(file: Path, request: Request) -> Contents:
    """Every dataset of the file, however deep in groups."""
    import h5py

    variables: list[Variable] = []
    unread = {}
    with damage_named("HDF5"), h5py.File(file, "r") as root:
        for path, node in _members(root, (), {root}):
            if node is None:
                unread["/".join(path)] = "it is a link to something that is not there"
            elif isinstance(node, h5py.Group):
                unread["/".join(path)] = "it is in pandas's own layout; save it with to_csv"
            elif node.shape is None:
                variables.append(Variable(path, np.empty(0)))
            elif node.dtype.names:
                variables += [v._replace(timing=_timing(node)) for v in fields_of(path, node[()])]
            else:
                variables.append(Variable(path, _Dataset(node), _timing(node)))
        return tabulate("HDF5", variables, request.time, unread, "/")


def _members(
    group: "h5py.Group", path: ArrayPath, above: set["h5py.Group"]
) -> Iterator[tuple[ArrayPath, "h5py.Dataset | h5py.Group | None"]]:
    """The datasets under `group`, broken links as None, and the groups that pandas wrote."""
    import h5py

    for name in group:
        node = group.get(name)
        if isinstance(node, h5py.Group) and "pandas_type" not in node.attrs:
            if node not in above:  # a link may lead back up
                yield from _members(node, (*path, name), above | {node})
        elif not isinstance(node, h5py.Datatype):
            yield (*path, name), node


def _timing(dataset: "h5py.Dataset") -> ArrayPath | Sampling | None:
    """The scale of its longest axis, or the spacing in its attributes or those of its groups."""
    if dataset.ndim and (scales := dataset.dims[int(np.argmax(dataset.shape))].values()):
        return tuple(scales[0].name.strip("/").split("/"))
    nodes = [dataset]
    while nodes[-1].name != "/":
        nodes.append(nodes[-1].parent)
    return sampling_in([node.attrs for node in nodes])
