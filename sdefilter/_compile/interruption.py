"""Letting Ctrl-C, or another thread's failure, end work that is under way.

Python raises KeyboardInterrupt in whatever Python code runs next. Within a compiled call that may
be code whose exceptions nobody checks: Numba's, while it unboxes a Generator or boxes an array
(a segmentation fault), or a ctypes callback (the interrupt is lost). So every compiled call is
`shielded`: the exception is kept, the work is asked to stop, and it is raised on the way out.
"""

import _signal  # `signal` turns each handler into an enum, which costs more than a compiled call
import contextlib
import ctypes
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from types import FrameType
from typing import ParamSpec, TypeVar

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.extending import register_jitable

from sdefilter._compile.intrinsics import Definition, intrinsic

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The signals whose handlers commonly raise: time-outs, shut-downs and Ctrl-C.
_SIGNALS = [int(getattr(signal, n)) for n in ("SIGALRM", "SIGTERM", "SIGINT") if hasattr(signal, n)]


WORK_PER_POLL = 2**22
"""Products or values between two calls of `poll`: some milliseconds, beside which it is free."""


class _Thread(threading.local):
    stop: threading.Event | None = None
    shielded = False
    kept: BaseException | None = None


_thread = _Thread()


def _handle(handler: Callable[..., object], number: int, frame: FrameType | None) -> None:
    """Run a signal's own handler at once, but under the shield keep what it raises."""
    try:
        handler(number, frame)
    except BaseException as error:
        if not _thread.shielded:
            raise
        _thread.kept = error


class _CompilingStopped(BaseException):
    """Numba would take an ordinary Exception for a typing error, and remember it."""


def shielded(
    function: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Result:
    """Call `function`. What a signal's handler raises meanwhile is raised when it has ended."""
    if _thread.shielded:
        return function(*args, **kwargs)
    ours = []
    try:
        _thread.shielded = True
        try:
            if threading.current_thread() is threading.main_thread():  # no other runs handlers
                for number in _SIGNALS:
                    if callable(handler := _signal.getsignal(number)):
                        keeping = functools.partial(_handle, handler)
                        ours.append((number, handler, keeping))
                        _signal.signal(number, keeping)
            return function(*args, **kwargs)
        except _CompilingStopped:
            raise CancelledError from None
        finally:
            for number, handler, keeping in ours:
                if _signal.getsignal(number) is keeping:  # a handler may have set another
                    _signal.signal(number, handler)
    finally:
        _thread.shielded, error, _thread.kept = False, _thread.kept, None
        if error is not None:
            raise error from None


def unshielded(function: Callable[[], Result]) -> Result | None:
    """From a ctypes callback, run a user's code, which must stay open to Ctrl-C as it may hang.

    Gives None if the work is to stop. What `function` raises is kept for `shielded` to raise.
    """
    if asked_to_stop():
        return None
    before = _thread.shielded
    try:
        _thread.shielded = False
        return function()
    except BaseException as error:
        _thread.kept = error
        return None
    finally:
        _thread.shielded = before


@contextlib.contextmanager
def stopped_by(event: threading.Event) -> Iterator[None]:
    """Within this block, `stop_if_asked` raises in this thread once `event` is set."""
    before, _thread.stop = _thread.stop, event
    try:
        yield
    finally:
        _thread.stop = before


def asked_to_stop() -> bool:
    """Whether this thread's event is set, or an exception waits behind the shield."""
    return _thread.kept is not None or (_thread.stop is not None and _thread.stop.is_set())


def stop_if_asked() -> None:
    """Long loops call this. In the main thread, running Python at all lets Ctrl-C through."""
    if asked_to_stop():
        raise CancelledError


# Compiled code finds the callback by name, since an address could not be cached on disk.
_SYMBOL = "sdefilter_asked_to_stop"
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32)(asked_to_stop)
llvm.add_symbol(_SYMBOL, ctypes.cast(_CALLBACK, ctypes.c_void_p).value)


@intrinsic
def _asked_to_stop(typing: object) -> Definition:
    def emit(context: object, builder: ir.IRBuilder, *_: object) -> ir.Value:
        kind, module = ir.FunctionType(ir.IntType(32), []), builder.module
        return builder.call(module.globals.get(_SYMBOL) or ir.Function(module, kind, _SYMBOL), [])

    return types.int32(), emit


@register_jitable
def poll() -> None:
    """`stop_if_asked` for compiled loops. It takes the GIL: call it only every few milliseconds."""
    if _asked_to_stop():
        raise CancelledError


# Without these events, Ctrl-C waits for the end of a compilation.
with contextlib.suppress(Exception):
    from numba.core import event

    class _BetweenPasses(event.Listener):
        def on_start(self, _: object) -> None:
            if _thread.shielded and asked_to_stop():
                raise _CompilingStopped

        def on_end(self, _: object) -> None:
            """The next pass will check."""

    event.register("numba:run_pass", _BetweenPasses())
