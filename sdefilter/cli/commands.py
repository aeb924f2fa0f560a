"""What each command does. The docstrings are their help."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import sdefilter as sf
from sdefilter import checks
from sdefilter._numerics.arrays import Array
from sdefilter.cli import inputs, outputs, reporting
from sdefilter.files import descriptions
from sdefilter.files.input_columns import input_columns
from sdefilter.files.tables import write_csv
from sdefilter.filters.registry import METHODS, filter_class
from sdefilter.results import samples_within

if TYPE_CHECKING:
    from sdefilter.studies.sweep.run import Cluster


def _sample_times(dt: float, samples: int) -> Array:
    steps = np.arange(checks.integer("samples", samples), dtype=float)
    return steps * checks.number("dt", dt, above=0)


def simulate(options: Namespace) -> int:
    """Write a simulated record."""
    outputs.require_writable(options, options.output, options.states)
    model, read = inputs.load_model(options)
    usual = 1.0 if model.sde.discrete_time else 0.01
    dt = usual if options.dt is None else options.dt
    run = sf.simulate(model, _sample_times(dt, options.samples), rng=options.seed)
    names = ["y"] if len(model.h) == 1 else [f"y{i + 1}" for i in range(len(model.h))]
    driving = [(name, signal.at(run.t)) for name, signal in read.items()]
    columns = [("t", run.t), *zip(names, run.y.T, strict=True), *driving]
    outputs.save_columns(columns, options.output)
    if options.states:
        states = zip(model.sde.names, run.x.T, strict=True)
        outputs.save_columns([("t", run.t), *states], options.states)
    return int(run.failed_at >= 0)


def filter_record(options: Namespace) -> int:
    """Filter a record; write the estimates and a figure."""
    return _estimate(options, "filtered", sf.estimate)


def smooth_record(options: Namespace) -> int:
    """Smooth a record; write the estimates and a figure."""
    return _estimate(options, "smoothed", functools.partial(sf.smooth, lag=options.lag))


def _estimate(options: Namespace, label: str, run: Callable[..., sf.Estimate]) -> int:
    """Filter or smooth by `run`, and write the result in the file's units."""
    output, figure = outputs.destinations(options, label, ".csv", ".nc")
    model, t, y, t0, series = inputs.load_record(options)
    samples_within(series.t, options.window)  # so that a wrong one is refused before the work
    result = run(model, t, y, inputs.method(options.method), t0=t0, rng=options.seed)
    print(result)
    # A component that is measured directly goes back to the file's units.
    direct = np.array([x in model.h for x in model.sde.x])
    scale = np.where(direct, options.scale, 1.0)
    result = dataclasses.replace(
        result,
        t=series.t,
        mean=result.mean * scale + options.offset * direct,
        cov=result.cov * np.outer(scale, scale),
        innovations=result.innovations * options.scale,
        signal=result.signal * options.scale + options.offset,
        signal_std=result.signal_std * options.scale,
    )
    reporting.write_estimate(result, series, output)
    verdict = None
    if result.lost_at >= 0:
        time = series.t[result.lost_at]
        verdict = f"do not trust this estimate: the record contradicts it by t = {time:g}"
        print(f"{verdict} in the file's time. Check --time-scale, --scale, --offset and the noise")
    names = dict(zip(model.sde.x, model.sde.names, strict=True))
    measured = {a: names[h] for a, h in enumerate(model.h) if h in names}
    reporting.draw_estimate(result, series, measured, options.window, verdict, figure)
    return int(result.failed_at >= 0 or result.lost_at >= 0)


def compare(options: Namespace) -> None:
    """Score methods against a reference posterior on a record."""
    output, figure = outputs.destinations(options, "compared", ".csv")
    model, t, y, t0, _ = inputs.load_record(options)
    methods, reference = inputs.methods(options.methods), inputs.method(options.reference)
    result = sf.compare(model, t, y, methods, reference=reference, t0=t0, rng=options.seed)
    write_csv(result.table.assign(reference_error=result.reference_error).reset_index(), output)
    print(f"{result}\nwrote {output}")
    outputs.save_figure(result.plot(outputs.new_axes(3, 2.4))[0], figure)


def fit(options: Namespace) -> int:
    """Fit parameters to a record by maximum likelihood."""
    outputs.require_writable(options, options.output)
    model, t, y, t0, _ = inputs.load_record(options)
    method, bounds = inputs.method(options.method), inputs.bounds(options.bounds)
    result = sf.fit(model, t, y, options.free, method=method, bounds=bounds, t0=t0)
    print(result)
    if options.output:
        names = list(result.stderr)
        values, errors = ([part[name] for name in names] for part in (result.params, result.stderr))
        columns: outputs.Columns = [("parameter", names), ("value", values), ("stderr", errors)]
        outputs.save_columns(columns, options.output)
    return int(not result.converged)


def sweep(options: Namespace) -> None:
    """Run the sweep of NMSE against SNR that a study file describes."""
    from sdefilter.plots import plot_excess, plot_sweep

    output, figure = outputs.destinations(options, "sweep", ".nc", ".csv")
    model, t, study = _load_study(options.file)
    if reference := options.reference or study.get("reference"):
        study["reference"] = inputs.method(reference)
    with _cluster(options.scheduler) as executor:
        table = sf.sweep(model, t, executor=executor, checkpoint=options.checkpoint, **study)
    sf.save_sweep(table, output)
    print(f"NMSE\n{table.nmse.to_series().unstack('method').round(4).to_string()}")
    if "excess" in table:
        parts = table[["excess", "excess_low", "excess_high"]].to_dataframe(table.nmse.dims)
        cells = parts.apply(lambda row: "{:.2f} ({:.2f} to {:.2f})".format(*100 * row), axis=1)
        print(f"excess MSE over {table.reference} in %, with 95 % limits")
        print(cells.unstack("method").to_string())
    if "resumed" in table.attrs:
        print(f"resumed with {table.resumed}")
    print(f"{int(table.failed.sum())} failed run(s)")
    if table.lost.sum():
        counts = table.lost.to_series().unstack("method").to_string(na_rep="?", float_format="%g")
        print(f"lost runs, whose record contradicted the filter\n{counts}")
    print(f"wrote {output}")
    first = dict.fromkeys(set(table.nmse.dims) - {"method", "snr_db"}, 0)
    panels = [plot_sweep, plot_excess] if "excess" in table else [plot_sweep]
    axes = outputs.new_axes(len(panels), 4.5)
    for plot, ax in zip(panels, axes, strict=True):
        plot(table.isel(first), ax).label_outer()
    outputs.save_figure(axes[0], figure)


def _load_study(path: Path) -> tuple[sf.Model, Array, dict[str, Any]]:
    """A study file's model, its sample times and its other arguments of `sweep`."""
    tables = descriptions.read_description(path)
    with descriptions.blaming(path):
        study = descriptions.study_settings(tables)
        for entry in input_columns(tables):
            raise ValueError(f"a study has no record to read the column {entry.column!r} from")
        sensor = tables.setdefault("sensor", {})
        if not set(sensor) & set(descriptions.NOISE_KEYS):
            sensor["snr_db"] = 0.0  # the sweep sets the level
        if "truth" in study:
            study["truth"] = descriptions.build_sde(study["truth"], inputs.systems())
        study["methods"], study["rng"] = inputs.methods(study["methods"]), study.pop("seed", None)
        step = study["dt"][0] if isinstance(study["dt"], list) and study["dt"] else study.pop("dt")
        t = _sample_times(step, study.pop("samples"))
        return descriptions.build_model(tables, inputs.systems()), t, study


def _cluster(address: str | None) -> "AbstractContextManager[Cluster | None]":
    if address is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs Dask: install the extra 'cluster'") from None
    return Client(address)


def minimax(options: Namespace) -> int:
    """Bound the states of a chaotic map, given bounds on the noise."""
    import discrete

    output, figure = outputs.destinations(options, "bounds", ".csv")
    series, f = inputs.load_series(options, 1), getattr(discrete, options.map)(options.lam)
    result = discrete.minimax(f, series.y[:, 0], initial=options.initial, noise=options.noise)
    columns = [(key, getattr(result, key)) for key in ("lower", "upper", "point", "inconsistent")]
    outputs.save_columns([("t", series.t), *columns], output)
    outputs.save_figure(result.plot(ax=outputs.new_axes()[0]), figure)
    return int(result.inconsistent.any())


def list_methods(options: Namespace) -> None:
    """List the filtering methods."""
    for name in METHODS:
        summary = (filter_class(name).__doc__ or "").partition("\n")[0]
        print(f"{name:15}", summary.replace("`", ""))
