"""Ctrl-C, SIGTERM and their like take effect only where that does no harm.

Python runs a signal's handler at any line of the main thread. An error from it can leave a run half
entered or JAX within a trace, and it can crash jaxlib's compiler. So within a scope, each handler
is wrapped in one that *notes* the signal, and the program's own is run at the next safe point:

- in `Held`, that is `act`, the user's code under `interruptible`, and the end of the scope;
- in `OutsideJax`, it is any line that JAX is not running.

Other threads get no signals, and there all of this does nothing.
"""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

T = TypeVar("T")

# A signal that is repeated after this long takes effect anywhere, as a way out of a hang. Most
# kernels have compiled by then, and an impatient second Ctrl-C comes sooner.
PATIENCE_SECONDS = 5.0
_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")  # by which jobs are told to end
_NUMBERS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_SIGACTION_BYTES = 512  # room for C's `struct sigaction`, which has 152 on Linux
_sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: 0

_scopes: dict[FrameType, "Held"] = {}  # by the frame that has entered each
_noted: dict["_Handler", float] = {}  # with the time of its first signal
_terminations: list["_Handler"] = []  # each has raised `Terminated`, and will end the process


class Terminated(SystemExit):
    """Unwinds a job after a SIGTERM for which the program has no handler."""


class _Handler:
    """Stands in for the program's handler of one signal."""

    def __init__(self, number: int) -> None:
        self.number, self.is_set = number, True
        self.theirs: Any = signal.getsignal(number)
        # Python cannot see or restore a handler that was set from C, as jax.distributed's is.
        self._native = ctypes.create_string_buffer(_SIGACTION_BYTES)
        _sigaction(number, None, self._native)

    def remove(self) -> None:
        self.is_set = False
        current: object = signal.getsignal(self.number)
        if current is self:  # a handler that was set meanwhile stays
            signal.signal(self.number, self.theirs)
            _sigaction(self.number, self._native, None)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if not self.is_set:  # the program has kept it, and set it again or passed a signal on
            if callable(self.theirs):
                return self.theirs(number, frame)
            signal.signal(number, self.theirs)
            return signal.raise_signal(number)
        if time.monotonic() - _noted.setdefault(self, time.monotonic()) > PATIENCE_SECONDS:
            return act(frame)
        return _act_if_safe(frame)

    def run(self, frame: FrameType | None) -> None:
        if not callable(self.theirs):
            _terminations.append(self)
            raise Terminated(128 + self.number)
        self.theirs(self.number, frame)


class Held:
    """A scope in which signals wait for `act`. Enter it by `with`, once in a function.

    With `saves`, a SIGTERM that would end the process at once first unwinds the scope.
    """

    def __init__(self, saves: bool = False) -> None:
        self._saves, self._frame = saves, sys._getframe(1)
        self._handlers: list[_Handler] = []

    def __enter__(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        _scopes[self._frame] = self
        for number in _NUMBERS:
            theirs = signal.getsignal(number)
            is_fatal = number == signal.SIGTERM and theirs == signal.SIG_DFL
            is_ours = isinstance(theirs, _Handler) and theirs.is_set
            if (callable(theirs) and not is_ours) or (is_fatal and self._saves):
                self._handlers.append(_Handler(number))
                signal.signal(number, self._handlers[-1])

    def __exit__(self, *_: object) -> None:
        try:
            for handler in reversed(self._handlers):  # Ctrl-C last, so that it cannot cut in
                handler.remove()
        finally:
            _scopes.pop(self._frame, None)
            del self._frame  # a cycle would keep the caller's arrays
            try:
                act()
            finally:
                if any(handler in _terminations for handler in self._handlers):
                    _terminations.clear()
                    # A container's first process survives this, and `Terminated` then ends it.
                    signal.raise_signal(signal.SIGTERM)


class OutsideJax(Held):
    """A scope for code with nothing to save. Signals wait only for JAX to return."""


def act(frame: FrameType | None = None) -> None:
    """A safe point: runs the program's handlers for the signals that were noted."""
    if _noted and threading.current_thread() is threading.main_thread():
        if sys.getprofile() is _on_call_or_return:
            sys.setprofile(None)
        handler = next(iter(_noted))
        _noted.pop(handler, None)
        try:
            handler.run(frame or sys._getframe(1))
        finally:
            act(frame)


def interruptible(fun: Callable[..., T], *args: object) -> T:
    """Calls the user's code, which may take long. A signal takes effect in it, outside JAX."""
    if _noted:
        act()
    before = len(_terminations)
    value = fun(*args)
    if len(_terminations) > before:  # a bare `except` has caught it, and made the value up
        raise Terminated(128 + signal.SIGTERM)
    return value


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_delicate(frame: FrameType) -> bool:
    return _package(frame) in ("jax", "jaxlib") or frame.f_code.co_name in ("__enter__", "__exit__")


def _act_if_safe(top: FrameType | None) -> None:
    """Judges by the stack, so that an evaluation has no flag to set and clear."""
    frame, must_wait = top, top is None or top.f_globals is globals()
    while top and frame and frame not in _scopes:
        if must_wait and sys.getprofile():  # each call of a trace comes here, so it must be quick
            return
        if frame.f_code is interruptible.__code__:
            must_wait |= _package(top) == "jaxde"  # it may hold a value that is not yet stored
            break
        must_wait |= _is_delicate(frame)
        frame = frame.f_back
    if frame and frame in _scopes and not isinstance(_scopes[frame], OutsideJax):
        return
    if not must_wait:
        act(top)
    elif sys.getprofile() is None:  # no `act` may come for long, so look out for a safe line
        sys.setprofile(_on_call_or_return)


def _on_call_or_return(frame: FrameType, event: str, _: object) -> None:
    if not _noted:
        sys.setprofile(None)
    elif event == "call":
        _act_if_safe(frame)
    elif event == "return" and _package(frame) == "jax" and frame.f_code.co_name != "__enter__":
        _act_if_safe(frame.f_back)


def _leave_all() -> None:
    """A forked worker is in no scope of its parent's: a pool ends it by SIGTERM."""
    for scope in _scopes.values():
        for handler in scope._handlers:
            handler.remove()
    for table in (_scopes, _noted, _terminations):
        table.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_all)
