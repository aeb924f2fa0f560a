"""The file and the figure of an estimate."""

from pathlib import Path
from typing import TYPE_CHECKING

import sdefilter as sf
from sdefilter.cli import outputs
from sdefilter.files.atomic import atomic_path
from sdefilter.results import Window

if TYPE_CHECKING:
    from sdefilter.files.series import Series


def write_estimate(result: sf.Estimate, series: "Series", path: Path) -> None:
    """Write netCDF or CSV, by the name's ending. `result` is in the units of `series`."""
    if path.suffix == ".nc":
        with atomic_path(path) as temporary:
            result.to_xarray().to_netcdf(temporary, engine="h5netcdf")
        print(f"wrote {path}")
        return
    columns = [("t", series.t), *zip(series.names, series.y.T, strict=True)]
    for name, mean, std in zip(result.names, result.mean.T, result.std.T, strict=True):
        columns += [(f"{name}_mean", mean), (f"{name}_std", std)]
    if result.lost_at >= 0 and result.misfit is not None:
        columns.append(("misfit", result.misfit))
    plain = len(series.names) == 1 and not {"signal", "signal_std"} & {name for name, _ in columns}
    for name, mean, std in zip(series.names, result.signal.T, result.signal_std.T, strict=True):
        heading = "signal" if plain else f"{name}_signal"
        columns += [(heading, mean), (f"{heading}_std", std)]
    outputs.save_columns(columns, path)


def draw_estimate(
    result: sf.Estimate,
    series: "Series",
    measured: dict[int, str],
    window: Window,
    warning: str | None,
    path: Path,
) -> None:
    """Draw each output's signal over its samples, and below them the other components.

    `measured` names the component that an output is, where it is one. That is not drawn twice.
    """
    hidden = [name for name in result.names if name not in measured.values()]
    panels = len(series.names) + len(hidden)
    axes = outputs.new_axes(panels, 3.6 if panels == 1 else 2.4)
    for a, column in enumerate(series.names):
        ax = result.plot_signal(a, y=series.y, window=window, ax=axes[a])
        label = ax.get_ylabel() if column.isdigit() else "signal in " + column.replace("$", r"\$")
        ax.set_ylabel(label + (f" ({measured[a]})" if a in measured else ""))
    for name, ax in zip(hidden, axes[len(series.names) :], strict=True):
        result.plot(name, window=window, ax=ax)
    for ax in axes:
        ax.label_outer()
    for ax in axes[1:]:
        ax.legend().remove()
    if warning:
        axes[0].figure.suptitle(warning.capitalize(), color="firebrick")
    outputs.save_figure(axes[0], path)
