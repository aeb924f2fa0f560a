"""Compilation of the functions that only other compiled code calls, and of lean ones.

Numba would optimise each one and turn it into machine code, and then do both again within each of
its callers. Here only the outermost caller does, and its disk cache holds the result.

In a lean function LLVM is told to keep loops small. The outermost one also keeps its callees to
itself, so that they are not passed those fields of their arrays that they never read.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

from llvmlite import ir
from numba import types
from numba.extending import register_jitable

from sdefilter._compile.intrinsics import Definition, array_fields, dispatcher_of, intrinsic
from sdefilter._compile.private import do_without

Arrays = TypeVar("Arrays", bound=tuple)

_LINKED: dict[str, object] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def private_options(linked: bool, lean: bool) -> dict[str, object]:
    """The options of `numba.njit` for such functions, less those that this Numba cannot take."""
    # Left unsaid, the counting of references would be as in whichever caller was compiled first.
    options: dict[str, object] = {"_nrt": not lean} if _can_stop_counting() else {}
    if linked and _passes_a_trial():
        return options | _LINKED | {"pipeline_class": _pipeline(True, lean, lambda: True)}
    if lean and not linked:
        # The trial waits for a compilation, since it would slow a start from the disk cache.
        with contextlib.suppress(ImportError):
            return options | {"pipeline_class": _pipeline(False, True, _passes_a_trial)}
    return options


@functools.cache
def _can_stop_counting() -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions

        return bool(CPUTargetOptions._nrt)
    except Exception as error:
        do_without("uncounted arrays", error)
        return False


@functools.cache
def _passes_a_trial() -> bool:
    try:
        inner, outer = (
            {"pipeline_class": _pipeline(on, True, lambda: True)} for on in (True, False)
        )
        callee = dispatcher_of(lambda x: x + 1, _LINKED | inner)
        if dispatcher_of(lambda x: callee(x), outer)(1) != 2:
            raise ArithmeticError("a linked function gave a wrong result")
    except Exception as error:
        do_without("its short cut in compiling", error)
        return False
    return True


def _pipeline(linked: bool, lean: bool, works: Callable[[], bool]) -> type:
    """Numba's compiler, with a library of our own if that `works`."""
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler

    class Library(JITCodeLibrary):
        def add_ir_module(self, module: ir.Module) -> None:
            for function in module.functions:
                if lean and function.blocks:
                    function.attributes.add("optsize")
            super().add_ir_module(module)

        def _optimize_final_module(self) -> None:
            if linked:  # keep the functions for callers to link, and generate no code here
                # If callers no longer linked this, they would jump to a function that is not there.
                if not hasattr(self, "_shared_module"):
                    raise AttributeError("a library has no _shared_module")
                self._shared_module = self._final_module.clone()
                for function in self._shared_module.functions:
                    # An internal one may have lost arguments, and must not stand for its namesake.
                    if not function.is_declaration and function.linkage.name != "internal":
                        function.linkage = "linkonce_odr"
            for function in self._final_module.functions:
                if not function.is_declaration and (linked or function.linkage.name != "external"):
                    # The loader would give it to later callers of its namesake, internal or not.
                    function.linkage, function.name = "internal", f"{function.name}.own"
            super()._optimize_final_module()  # which drops each internal function that is unused

    class Pipeline(Compiler):
        def define_pipelines(self) -> object:
            if works():
                self.state.library = Library(self.state.targetctx.codegen(), "inner")
                if not linked:
                    self.state.library.enable_object_caching()
            return super().define_pipelines()

    return Pipeline


@intrinsic
def _uncounted(typing: object, arrays: types.Tuple) -> Definition:
    """The same tuple, with arrays that own no memory, so that no reference to them is counted."""

    def strip(context: object, builder: ir.IRBuilder, kind: object, value: ir.Value) -> ir.Value:
        if isinstance(kind, types.Array):
            array = array_fields(context, builder, kind, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for i, part in enumerate(getattr(kind, "types", ())):
            stripped = strip(context, builder, part, builder.extract_value(value, i))
            value = builder.insert_value(value, stripped, i)
        return value

    def emit(context: object, builder: ir.IRBuilder, _: object, values: list[ir.Value]) -> ir.Value:
        return strip(context, builder, arrays, values[0])

    return (arrays(arrays), emit) if _is_plain(arrays) else None


def _is_plain(kind: object) -> bool:
    """Whether it holds only numbers and arrays. Anything else would lose a reference."""
    if parts := getattr(kind, "types", ()):
        return all(map(_is_plain, parts))
    return isinstance(kind, types.Array | types.Number | types.Boolean)


@register_jitable
def _counted(arrays: tuple) -> tuple:
    return arrays


def _counts_in_meminfo() -> bool:
    """Whether an array's reference count is where `_uncounted` expects it."""
    try:
        from numba.core.datamodel import default_manager

        default_manager.lookup(types.float64[::1]).get_field_position("meminfo")
    except Exception as error:
        do_without("borrowed arrays", error)
        return False
    return True


class _Identity(Protocol):
    def __call__(self, arrays: Arrays, /) -> Arrays: ...


borrowed = cast(_Identity, _uncounted if _counts_in_meminfo() else _counted)
"""A tuple of arrays without reference counts, which would cost an atomic step in each call.

It may also hold numbers and further tuples. The caller's own caller must keep the arrays alive.
"""
