"""Where a command's results go. Every file is written atomically."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from sdefilter.cli.description import CHAIN_SUFFIX
from sdefilter.files.atomic import STDOUT, atomic_path, is_stream, standard_stream
from sdefilter.files.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = Sequence[tuple[str, ArrayLike]]
"""Names and values. Two may share a name."""
_READ = ("file", "model", "inputs", "learn_from")  # the options that name a file to be read


def destinations(options: Namespace, label: str, *suffixes: str) -> tuple[Path, Path]:
    """The result's and the figure's paths, checked before any work. A pipe may have any name."""
    default = Path(f"{options.file.stem}-{label}{suffixes[0]}")
    output = options.output or default
    if output.suffix not in suffixes and not is_stream(output):
        raise ValueError(f"the output must end in {' or '.join(suffixes)}; got {output}")
    figure = options.figure or (output if output.suffix else default).with_suffix(".png")
    require_writable(options, output, figure, *model_paths(options))
    return output, figure


def model_paths(options: Namespace) -> list[Path]:
    """What ``--save-model`` will write: the model file, and beside it any learnt chain."""
    if not (path := getattr(options, "save_model", None)):
        return []
    if path.suffix != ".toml":
        raise ValueError(f"the model file must end in .toml; got {path}")
    return [path, path.with_suffix(CHAIN_SUFFIX)] if options.learn_from else [path]


def require_writable(options: Namespace, *paths: Path | None) -> None:
    """Refuse a place that cannot be written, and a path that is an input or another output."""
    taken = [Path(getattr(options, key)) for key in _READ if getattr(options, key, None)]
    for path in filter(None, paths):
        if is_stream(path) and not path.is_file():
            continue
        folder = Path(os.path.realpath(path)).parent
        if any(_same_file(path, other) for other in taken):
            raise ValueError(f"writing {path} would overwrite another file of this command")
        if not folder.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {folder}")
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not os.access(folder, os.W_OK) and not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: the folder {folder} is read-only")
        taken.append(path)


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return os.path.realpath(one) == os.path.realpath(other)


def takes_stdout(options: Namespace) -> bool:
    """Whether a result goes to standard output, so that messages must keep out of it."""
    paths = (getattr(options, key, None) for key in ("output", "states", "figure"))
    return any(path and standard_stream(path) == STDOUT for path in paths)


def save_columns(columns: Columns, path: Path) -> None:
    """Write a CSV file."""
    import pandas as pd

    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    write_csv(frame.set_axis([name for name, _ in columns], axis=1), path)
    print(f"wrote {path}")


def new_axes(rows: int = 1, height: float = 3.6, sharex: bool = True) -> list["Axes"]:
    """A column of axes, each `height` inches high, on a figure that needs no screen."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return list(figure.subplots(rows, sharex=sharex, squeeze=False)[:, 0])


def save_figure(ax: "Axes", path: Path) -> None:
    """Write the figure that holds `ax`."""
    with atomic_path(path) as temporary:
        ax.figure.figure.savefig(temporary, dpi=200, format=path.suffix[1:] or "png")
    print(f"wrote {path}")
