"""NumPy's ``.npy`` and ``.npz`` files."""

from pathlib import Path

import numpy as np

from sdefilter.files.formats.arrays import Variable, fields_of, tabulate
from sdefilter.files.formats.table import Contents, Request, damage_named


def read_numpy(file: Path, request: Request) -> Contents:
    """The arrays of the file. Pickled objects are never loaded."""
    variables: list[Variable] = []
    unread = {}
    with damage_named("NumPy arrays"), file.open("rb") as source:
        stored = np.load(source)
        if isinstance(stored, np.ndarray):
            variables = fields_of(() if stored.dtype.names else ("",), stored)
        else:
            for name in stored:
                try:
                    variables += fields_of((name,), stored[name])
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    unread[name] = "it holds Python objects"
    return tabulate("NumPy", variables, request.time, unread)
