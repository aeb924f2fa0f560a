"""From a command's options to a model and a record."""

import ast
import inspect
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import sympy as sp

import sdefilter as sf
from sdefilter import checks
from sdefilter._compile.symbolic import parameter_symbols
from sdefilter._numerics.arrays import Array
from sdefilter.errors import unknown
from sdefilter.files.descriptions import (
    NOISE_KEYS,
    Systems,
    Table,
    blaming,
    build_model,
    read_description,
)
from sdefilter.files.input_columns import input_columns
from sdefilter.filters.registry import METHODS, filter_class

if TYPE_CHECKING:
    from sdefilter.files.series import Series

MAPS = ("logistic", "tent", "chebyshev", "sine")


def systems() -> Systems:
    """The built-in SDEs by name."""
    import attractors

    names = ("double_well", "lorenz", "chua", "rossler")
    return {name.replace("_", "-"): getattr(attractors, name) for name in names}


def _description(options: Namespace) -> Table:
    """The tables of the model that ``--model`` names, with the other options' noise and inputs."""
    name = options.model.lower().replace("_", "-")
    if name in systems():
        tables: Table = {"system": name}
    elif Path(options.model).suffix or Path(options.model).exists():
        tables = read_description(Path(options.model))
    else:
        raise ValueError(unknown("model", options.model, systems()) + ", or a TOML file")
    level = {k: v for k in NOISE_KEYS if (v := getattr(options, k, None)) is not None}
    sensor = tables.get("sensor", {})
    level |= _enter_inputs(options, tables, noise_given=bool(level or options.law))
    if getattr(options, "law", None):
        kept = {k: v for k, v in sensor.items() if k not in ("h", *NOISE_KEYS)}
        tables["sensor"] = kept | {"law": options.law}
    elif level and "law" in sensor:
        raise ValueError(
            f"the sensor of {options.model} has a law, and so no noise level to set; "
            "change its parameters with --set"
        )
    elif level:
        tables["sensor"] = {k: v for k, v in sensor.items() if k not in NOISE_KEYS} | level
    elif not set(sensor) & {"law", *NOISE_KEYS}:
        raise ValueError("state the sensor's noise with --snr-db, --variance, --intensity or --law")
    return tables


def _enter_inputs(options: Namespace, tables: Table, noise_given: bool) -> Table:
    """Enter the parameters of ``--input`` in `tables`; returns the noise level, if it gives one."""
    if options.hold and not options.input:
        raise ValueError("--hold is for --input; in a model file each input has its own hold")
    sensor, level = tables.get("sensor", {}), {}
    for setting in options.input:
        name, _, column = setting.partition("=")
        if not column:
            raise ValueError(f"--input takes NAME=COLUMN; got {setting}")
        entry = {"column": column, "hold": options.hold or "step"}
        if name != "noise_variance":
            owner = sensor if name in sensor.get("params", ()) else tables
            owner["params"] = {**owner.get("params", {}), name: entry}
        elif noise_given:
            raise ValueError(f"--input {setting} states the noise, so leave out its other option")
        else:
            level = {"variance": entry}
    return level


def _built(tables: Table, options: Namespace) -> sf.Model:
    """The model of a description whose inputs have been filled in, with those of ``--set``."""
    try:
        values = {k: float(v) for k, v in (setting.split("=") for setting in options.set)}
    except ValueError:
        raise ValueError(f"--set takes NAME=NUMBER; got {' '.join(options.set)}") from None
    with blaming(options.model):
        model = build_model(tables, systems())
        read = sp.Tuple(*model.sde.f, *model.sde.G, *model._sensed).free_symbols
        pairs = zip(model.params, parameter_symbols(model.params), strict=True)
        used = {"noise_variance", *(name for name, symbol in pairs if symbol in read)}
        for name in {setting.partition("=")[0] for setting in options.input} - used:
            raise ValueError("in --input: " + unknown("parameter", name, used))
        return model.with_params(**values)


def method(text: object) -> str | sf.Filter:
    """The name that `text` is, or the filter for a name with options, as in ``ekf(order=2)``."""
    name, bracket, rest = str(text).partition("(")
    if not bracket:
        return name
    if (name := name.strip()) not in METHODS:
        raise ValueError(unknown("method", name, METHODS))
    try:
        call = ast.parse(f"f({rest}", mode="eval").body
        if not isinstance(call, ast.Call) or call.args:
            raise ValueError
        settings = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
    except (SyntaxError, ValueError, RecursionError):
        raise ValueError(f"write a method's options as in ekf(order=2); got {text!r}") from None
    known = [key for key in inspect.signature(filter_class(name)).parameters if key[0] != "_"]
    for key in set(settings) - set(known):
        raise ValueError(f"in {text}: {unknown('option', key, known)}")
    return filter_class(name)(**settings)


def methods(texts: object) -> str | list[str | sf.Filter]:
    """`method` of each, or "all"."""
    chosen = [method(text) for text in (texts if isinstance(texts, list) else [texts])]
    return "all" if chosen == ["all"] else chosen


def bounds(settings: list[str]) -> dict[str, tuple[float | None, float | None]]:
    """(lower, upper) by name, from texts such as ``b=0:10``. An end left blank is open."""
    try:
        pairs = [(name, ends.split(":")) for name, ends in (text.split("=") for text in settings)]
        return {k: (float(a) if a else None, float(b) if b else None) for k, (a, b) in pairs}
    except ValueError:
        raise ValueError(f"--bounds takes NAME=LOW:HIGH; got {' '.join(settings)}") from None


def load_model(options: Namespace) -> tuple[sf.Model, dict[str, sf.Input]]:
    """The model to simulate, and the columns of ``--inputs`` that it reads, by their names."""
    tables, read = _description(options), {}
    with blaming(options.model):
        entries = input_columns(tables)
    if bool(entries) != bool(options.inputs):
        raise ValueError(
            f"the model reads the column {entries[0].column!r}; name its file with --inputs"
            if entries
            else "--inputs is for a model that reads a column; say which with --input NAME=COLUMN"
        )
    if entries:
        given = read_file(options.inputs, options, [entry.column for entry in entries], None)
        for entry, name, values in zip(entries, given.names, given.y.T, strict=True):
            with blaming(f"{options.inputs}, column {name!r}"):
                entry.fill(given.t, values)
                read[name] = sf.Input(given.t, values, entry.hold)
    return _built(tables, options), read


def read_file(
    path: Path, options: Namespace, columns: Sequence[str | int] | None, dt: float | None
) -> "Series":
    """A record, as the options say that it is to be read."""
    keys = ("time", "missing", "reverse", "decimal", "dayfirst", "encoding", "sheet")
    return sf.read_series(path, columns=columns, dt=dt, **{k: getattr(options, k) for k in keys})


def _read(options: Namespace, columns: Sequence[str | int] | None) -> "Series":
    return read_file(options.file, options, columns, options.dt)


def load_series(options: Namespace, measured: int, inputs: Sequence[str] = ()) -> "Series":
    """The file's record, which must have `measured` columns besides those named as `inputs`."""
    series = _read(options, options.columns)
    if inputs and options.columns is None:
        kept = [i for i, name in enumerate(series.names) if name not in inputs]
        series = replace(series, y=series.y[:, kept], names=[series.names[i] for i in kept])
    if len(series.names) != measured:
        raise ValueError(
            f"the sensor has {measured} output(s), but {options.file} gives {series.names}; "
            "choose with --columns"
        )
    return series


class Record(NamedTuple):
    """A model, a record in its units, and the `series` as the file has it."""

    model: sf.Model
    t: Array
    y: Array
    t0: float | None
    series: "Series"


def load_record(options: Namespace) -> Record:
    """The model, and the record brought to its units."""
    tables = _description(options)
    pace = checks.number("--time-scale", options.time_scale, above=0)
    scale = checks.number("--scale", options.scale, above=0)
    with blaming(options.model):
        entries = input_columns(tables)
    columns = []
    if entries:
        given = _read(options, [entry.column for entry in entries])
        columns = list(zip(entries, given.names, given.y.T, strict=True))
    for entry, name, values in columns:
        with blaming(f"{options.file}, column {name!r}"):
            entry.fill(given.t / pace, values, scale)
    model = _built(tables, options)
    series = load_series(options, len(model.h), [name for _, name, _ in columns])
    for entry, name, values in columns:
        with blaming(f"{options.file}, column {name!r}"):
            entry.require_values(series.t, values, series.y)
    y = (series.y - options.offset) / scale
    return Record(model, series.t / pace, y, options.t0 and options.t0 / pace, series)
