"""The one way in which loops are compiled."""

import functools
from collections.abc import Callable
from typing import TypeVar, overload

import numba
from numba.extending import typeof_impl

from sdefilter._compile.cache import keep_on_disk
from sdefilter._compile.interruption import shielded
from sdefilter._compile.intrinsics import dispatcher_of
from sdefilter._compile.linking import private_options

Function = TypeVar("Function", bound=Callable[..., object])


@overload
def compiled(function: Function, /) -> Function: ...
@overload
def compiled(
    *, reorder: bool = False, inline: bool = False, linked: bool = False, lean: bool = False
) -> Callable[[Function], Function]: ...
def compiled(
    function: Callable[..., object] | None = None,
    /,
    *,
    reorder: bool = False,
    inline: bool = False,
    linked: bool = False,
    lean: bool = False,
) -> Callable[..., object]:
    """Compile without the GIL, with IEEE division, safe from Ctrl-C, and cached on disk.

    Parameters
    ----------
    reorder : bool
        Allow sums in any order, so that they vectorise. NaN keeps its meaning. This does not
        reach the functions that it calls, unless they are `inline`.
    inline : bool
        Copy the body into each caller.
    linked : bool
        Compiled code calls it, so it needs no machine code of its own and compiles sooner.
        A call from Python compiles it apart.
    lean : bool
        For many short loops, written with `packs`. They are not unrolled, and references to arrays
        are not counted. So it may make no array, and return one only in a tuple; see `workspace`.
    """
    if function is None:
        return functools.partial(compiled, reorder=reorder, inline=inline, linked=linked, lean=lean)
    options = {
        "nogil": True,
        "error_model": "numpy",
        # Left unsaid, it would be that of whichever caller was compiled first.
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "inline": "always" if inline else "never",
    }
    return _Compiled(function, options, linked, lean)


class _Compiled:
    """Numba's dispatcher to compiled callers, and a `shielded` call of it to Python."""

    def __init__(
        self, function: Callable[..., object], options: dict[str, object], linked: bool, lean: bool
    ) -> None:
        functools.update_wrapper(self, function)
        # Numba inlines whatever has these two.
        self.py_func, self.targetoptions = function, options
        self.linked, self.lean = linked, lean
        self._dispatchers: dict[bool, Callable[..., object]] = {}

    def dispatcher(self, linked: bool = False) -> Callable[..., object]:
        """Made on first use, which keeps imports quick. If two threads race, both get the first."""
        if linked not in self._dispatchers:
            options = self.targetoptions | private_options(linked, self.lean)
            made = dispatcher_of(self.py_func, options)
            if not linked:
                keep_on_disk(made, self)
            self._dispatchers.setdefault(linked, made)
        return self._dispatchers[linked]

    def __call__(self, *args: object, **kwargs: object) -> object:
        dispatcher = self._dispatchers.get(False) or shielded(self.dispatcher)
        return shielded(dispatcher, *args, **kwargs)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


@typeof_impl.register(_Compiled)
def _type_of_compiled(function: _Compiled, context: object) -> object:
    return numba.typeof(function.dispatcher(function.linked))
