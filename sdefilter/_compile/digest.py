"""A digest of all that decides a function's machine code.

It is taken from the objects in memory. The files may have changed since they were imported.
"""

import enum
import hashlib
from collections.abc import Callable, Iterable, Iterator
from types import CodeType, FunctionType, ModuleType

import numpy as np

from sdefilter.errors import PACKAGES


def digest(function: Callable[..., object], *more: object) -> str:
    """Of the bytecode, options and constants of `function` and of all that it calls, and `more`."""
    walk = _Walk({*PACKAGES, str(function.__module__).partition(".")[0]})
    return hashlib.sha256("\n".join(walk.facts((function, *more))).encode()).hexdigest()[:16]


class _Walk:
    """Describes objects in full if they come from `packages`, and otherwise by name."""

    def __init__(self, packages: set[str]) -> None:
        self.packages = packages
        self.seen: dict[object, int] = {}

    def facts(self, item: object, names: Iterable[str] = ()) -> Iterator[str]:
        """`names` are the attributes that may be read, if `item` is a module or a class."""
        if hasattr(item, "__wrapped__") and not isinstance(item, ModuleType):
            options = getattr(item, "targetoptions", None)  # compiled functions and intrinsics
            yield from self.facts((options, item.__wrapped__))
        elif isinstance(item, FunctionType):
            yield f"{item.__module__}.{item.__qualname__}"
            if self._is_ours(item.__module__):
                yield from self._once(item, self._function(item))
        elif isinstance(item, ModuleType | type):
            home = item.__module__ if isinstance(item, type) else item.__name__
            yield f"{home}.{item.__name__}"
            if self._is_ours(home):
                read = (*names, "_fields", "_field_defaults")
                yield from self._once((item, read), self._named(dict(vars(item)), read))
        elif isinstance(item, np.ndarray):
            yield f"{item.dtype}{item.shape}{hashlib.sha256(item.tobytes()).hexdigest()}"
        elif isinstance(item, tuple | list):
            yield f"{len(item)} of {getattr(item, '_fields', None)}"
            for part in item:
                yield from self.facts(part)
        elif isinstance(item, dict):
            yield from self.facts(list(item.items()))
        elif isinstance(item, set | frozenset):
            yield repr(sorted(map(repr, item)))
        elif isinstance(item, CodeType):
            yield repr((item.co_code, item.co_names, item.co_varnames, item.co_freevars))
            yield from self.facts(item.co_consts)
        else:  # an address would differ in each process
            plain = isinstance(item, str | bytes | enum.Enum)
            yield repr(item) if plain else repr(item).partition(" at 0x")[0]

    def _is_ours(self, module: str | None) -> bool:
        return str(module).partition(".")[0] in self.packages

    def _once(self, key: object, facts: Iterator[str]) -> Iterator[str]:
        if key in self.seen:
            yield f"as number {self.seen[key]}"
        else:
            self.seen[key] = len(self.seen)
            yield from facts

    def _function(self, function: FunctionType) -> Iterator[str]:
        code, names = function.__code__, tuple(names_read(function.__code__))
        yield from self.facts((code, function.__defaults__))
        for cell in function.__closure__ or ():
            yield from self.facts(cell.cell_contents, names)
        yield from self._named(function.__globals__, names)

    def _named(self, scope: dict[str, object], names: tuple[str, ...]) -> Iterator[str]:
        for name in dict.fromkeys(names):
            if name in scope:
                yield name
                yield from self.facts(scope[name], names)


def names_read(code: CodeType) -> Iterator[str]:
    """The globals and attributes that `code` and the functions within it read."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_read(constant)
