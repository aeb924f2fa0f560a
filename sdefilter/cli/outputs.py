"""Where a command's results go. Every file is written atomically."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from sdefilter.files.atomic import atomic_path
from sdefilter.files.tables import write_csv


def destinations(options: Namespace, label: str, *suffixes: str) -> tuple[Path, Path]:
    """The result's and the figure's paths, checked before any work."""
    output = options.output or Path(f"{options.file.stem}-{label}{suffixes[0]}")
    figure = options.figure or output.with_suffix(".png")
    if output.suffix not in suffixes:
        raise ValueError(f"the output must end in {' or '.join(suffixes)}; got {output}")
    require_writable(options, output, figure)
    return output, figure


def require_writable(options: Namespace, *paths: Path | None) -> None:
    """Refuse a missing folder, and a path that is an input or another output."""
    taken = {Path(getattr(options, key)).resolve() for key in ("file", "model") if key in options}
    for path in filter(None, paths):
        if path.resolve() in taken:
            raise ValueError(f"writing {path} would overwrite another file of this command")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        taken.add(path.resolve())


def save_columns(columns: list[tuple[str, Any]], path: Path) -> None:
    import pandas as pd

    frame = pd.DataFrame(dict(enumerate(values for _, values in columns)))
    write_csv(frame.set_axis([name for name, _ in columns], axis=1), path)
    print(f"wrote {path}")


def new_axes(rows: int = 1, height: float = 3.6) -> Any:
    """A column of axes on a figure that needs no screen."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height * rows), layout="constrained")
    return figure.subplots(rows, sharex=True, squeeze=False)[:, 0]


def save_figure(figure: Any, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=200, format=path.suffix[1:] or "png")
    print(f"wrote {path}")
