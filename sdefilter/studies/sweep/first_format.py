"""Recognising the study of a checkpoint in format 1.

That format spelt out every field of each filter, and told too little of some models. Today's study
is written here as it would have been then, so the texts in this file must never change.
"""

import functools
import re
import types
from collections.abc import Callable, Mapping

import numpy as np

from sdefilter._compile.symbolic import Quotient, Remainder, UnsplitExp
from sdefilter.model import Gaussian, Model
from sdefilter.simulation.problem import Problem
from sdefilter.studies import identity
from sdefilter.studies.sweep.checkpoint import Study, changes

_MOMENTS: dict[str, object] = {"step": None, "tolerance": None}
_KALMAN = _MOMENTS | {"inflation": 1.0, "_transitions": False}
_TWO_INSTANTS = _KALMAN | {"correlation": None, "lag": None}
# Each filter's fields, in order, with their defaults.
_FIELDS: dict[str, Mapping[str, object]] = {
    "Grid": dict.fromkeys(("tolerance", "order", "nodes", "bounds", "max_nodes"))
    | {"estimate_error": False, "scheme": "auto", "cells": None},
    "Projection": {"order": 4, "nodes": None, "tolerance": None},
    "Cumulant": _MOMENTS,
    "Asymptotic": _MOMENTS | {"variance": "evolving"},
    "EKF": _KALMAN | {"order": 1},
    "IEKF": _KALMAN | {"order": 1, "iterations": 5},
    "StationaryEKF": _KALMAN,
    "UKF": _KALMAN | {"alpha": 1.0, "beta": 0.0, "kappa": None},
    "CKF": _KALMAN,
    "GaussHermite": _KALMAN | {"order": 3},
    "Functional": _KALMAN | {"order": 3},
    "GEKF": _TWO_INSTANTS,
    "Conditional": _TWO_INSTANTS | {"weights": "fitted"},
    "Multimoment": {"instants": 2, "lag": 10, "gaussian": None},
    "Particle": {"n": 10000, "resample_below": 0.5, "jitter": 0.1, "step": None},
    "EnKF": {"n": 100, "inflation": 1.0, "rotate": True, "step": None},
}
_MODEL_DIGEST = re.compile(r"(?<=\)) #[0-9a-f]{16}")
_EQUATIONS = re.compile(r"SDE\(.*?; params=")
_KEPT_WHOLE = (Quotient, Remainder, UnsplitExp)  # SymPy used to rewrite these
_DEEPEST, _MOST_VALUES = 8, 64


def differences(
    stored: Study, facts: Mapping[str, object], reproduces: Callable[[], bool]
) -> list[str]:
    """How the study that `stored` describes differs from `facts`; empty if it is the same.

    The text decides where it says everything. Otherwise the digests of the models' values decide,
    though they also move with our numerics. The last resort is to compute a stored run again.
    """
    writer = _Writer(stored.get("methods", ""))
    now = {key: writer.text(value) for key, value in facts.items()}
    # Equations that did not trace then, or that are now kept in another form, cannot be compared.
    respelt = any(e.has(*_KEPT_WHOLE) for m in writer.models for e in (*m.sde.f, *m.sde.G))
    illegible = respelt or any("Opaque(" in text for text in stored.values())

    def legible(study: Study) -> Study:
        texts = {key: _MODEL_DIGEST.sub("", text) for key, text in study.items()}
        if illegible:
            return {key: _EQUATIONS.sub("SDE(params=", text) for key, text in texts.items()}
        return texts

    if found := changes(legible(stored), legible(now)):
        return found
    if not writer.met_code:
        if not illegible and all(map(_text_says_all, writer.models)):
            return []
        if stored == now and all(map(_digest_says_all, writer.models)):
            return []
    if reproduces():
        return []
    return [
        "it does not record its noise law, prior or functions in full, and a stored run that was "
        "computed again gave other scores"
    ]


def _text_says_all(model: Model) -> bool:
    plain = isinstance(model.prior, Gaussian | None) and not callable(model.sensor.h)
    return plain and (model.sensor.noise is None or identity.is_named_law(model.sensor.noise))


def _digest_says_all(model: Model) -> bool:
    """It holds nothing of the noise law, and the functions at two instants only."""
    sde, law = model.sde, model.sensor.noise
    hidden = (*model.h, *(e for e in (*sde.f, *sde.G) if identity.callbacks(e)))
    return not any(e.has(sde.t) for e in hidden) and (law is None or identity.is_named_law(law))


class _Writer:
    """Writes descriptions in format 1, and remembers what they may not tell in full."""

    def __init__(self, stored_methods: str) -> None:
        self._stored_methods = stored_methods
        self.models: list[Model] = []
        self.met_code = False

    def text(self, value: object, depth: int = 0) -> str:
        """The description of `value`, which lies `depth` containers down."""
        inner = functools.partial(self.text, depth=depth + 1)
        if isinstance(value, np.ndarray | np.generic):
            if value.size <= _MOST_VALUES or value.dtype == object:
                return inner(value.tolist())
            ends = f"from {value.flat[0]} to {value.flat[-1]}"
            return f"{value.size} values {ends} #{identity.digest(value.tobytes())}"
        if isinstance(value, Model):
            self.models.append(value)
            return f"{_model_text(value)} #{_model_digest(value)}"
        if isinstance(value, str):
            return value if depth == 0 else repr(value)
        if depth > _DEEPEST:
            return type(value).__qualname__
        if isinstance(value, Mapping):
            pairs = (self._entry(key, item, depth + 1) for key, item in value.items())
            return "{" + ", ".join(pairs) + "}"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(inner, value)) + "]"
        if isinstance(value, set | frozenset):
            return inner(sorted(map(inner, value)))
        if isinstance(value, types.CodeType):
            names = inner([value.co_consts, value.co_names])
            return identity.digest(value.co_code + names.encode())
        if isinstance(value, types.FunctionType):
            self.met_code = True
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            read = [value.__globals__.get(name) for name in value.__code__.co_names]
            numbers = [item for item in read if isinstance(item, int | float | np.ndarray)]
            parts = inner([value.__code__, value.__defaults__, held, numbers])
            return f"{value.__qualname__} #{identity.digest(parts.encode())}"
        if isinstance(value, functools.partial):
            return inner([value.func, value.args, value.keywords])
        if not isinstance(value, type) and (
            hasattr(value, "__dataclass_fields__") or " at 0x" in repr(value)
        ):
            self.met_code |= callable(value)
            return type(value).__qualname__ + inner(_fields(value))
        return repr(value)

    def _entry(self, label: object, item: object, depth: int) -> str:
        """One entry of a dictionary. The method "auto" was written as the filter that it chose."""
        if isinstance(item, str) and item == "auto" and depth == 1:
            for name in ("EKF", "Grid", "Particle"):
                entry = f"{label}: {name}{self.text(_FIELDS[name], depth + 1)}"
                if entry in self._stored_methods:
                    return entry
        return f"{label}: {self.text(item, depth)}"


def _fields(value: object) -> Mapping[str, object]:
    """An object's fields. A filter of ours, or one derived from it, has those that it had then."""
    held = getattr(value, "__dict__", {})
    for kind in type(value).__mro__:
        if identity.is_ours(kind) and kind.__name__ in _FIELDS:
            inherited = getattr(kind, "__dataclass_fields__", {})
            defaults = {name: field.default for name, field in inherited.items()}
            chosen = {k: v for k, v in held.items() if k not in defaults or v != defaults[k]}
            return {**_FIELDS[kind.__name__], **chosen}
    return held


def _model_text(model: Model) -> str:
    sde, sensor, prior = model.sde, model.sensor, model.prior
    if (law := sensor.noise) is not None:
        level = f"noise={law.dist.name}{law.args}{law.kwds or ''}"
    else:
        levels = {name: getattr(sensor, name) for name in ("variance", "intensity", "snr_db")}
        level = "".join(f"{k}={v.tolist()}" for k, v in levels.items() if v is not None)
    moments = prior and f"(mean={prior.mean.tolist()}, cov={prior.cov.tolist()})"
    return (
        f"Model(SDE({sde._equations()}; params={dict(sde.params)}, domain={sde.domain}), "
        f"Sensor({getattr(sensor.h, '__name__', sensor.h)!r}, {level}, "
        f"params={dict(sensor.params)}), prior={prior and f'{type(prior).__name__}{moments}'})"
    )


def _model_digest(model: Model) -> str:
    """Of 16 draws from the prior, and the model's functions there at two instants."""
    problem = Problem(model)
    x = problem.prior.sample(16, np.random.default_rng(0)).T
    kernels = (problem.drift, problem.covariance_rate, problem.sensor)
    values = np.vstack([x, *(kernel(x, t, problem.p) for kernel in kernels for t in (0.0, 0.7))])
    return identity.digest(" ".join(f"{value:.8e}" for value in values.flat).encode())
