"""The progress bar."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from rich.progress import Progress

Listener = Callable[[int, int], None]

_QUIET_SECONDS = 2


def check(progress: object) -> None:
    if not (progress is None or isinstance(progress, bool | np.bool_) or callable(progress)):
        raise ValueError(f"progress must be None, True, False or a function, not {progress!r}")


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class Display:
    """Call it with the number done and the total. This one passes them on to a function."""

    def __init__(self, show: Listener) -> None:
        self._show = show

    def __call__(self, done: int, total: int) -> None:
        self._show(done, total)

    def compiling(self) -> contextlib.AbstractContextManager[None]:
        """Says that nothing can advance while the context is held."""
        return contextlib.nullcontext()

    def part(self, before: int, total: int) -> "Display":
        """For a job that is a part of this one, and comes after `before` of its `total`."""
        part = Display(lambda done, _: self(before + done, total))
        vars(part)["compiling"] = self.compiling
        return part


class _Bar(Display):
    """A timer makes it appear, since a compilation may keep the caller busy at that time."""

    def __init__(self, unit: str, delay: float) -> None:
        self._unit, self._bar = unit, _bar(transient=bool(delay))
        self._task = self._bar.add_task(unit, total=None)
        self._timer = threading.Timer(delay, self._bar.start)

    def __call__(self, done: int, total: int) -> None:
        self._bar.update(self._task, completed=done, total=total)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        self._bar.update(self._task, description="compiling", refresh=True)
        try:
            yield
        finally:
            self._bar.update(self._task, description=self._unit)

    @contextlib.contextmanager
    def shown(self) -> Iterator[Display]:
        self._timer.start()
        if not self._timer.interval:
            self._timer.join()
        try:
            yield self
        finally:
            self._timer.cancel()
            self._timer.join()
            if self._bar.live.is_started:
                self._bar.stop()


def listener(
    progress: bool | Listener | None, unit: str = "runs"
) -> contextlib.AbstractContextManager[Display]:
    """The display for `progress`, which is as for `minimize`.

    If it is None, a bar appears after two seconds, and only on a terminal or in a notebook.
    """
    if callable(progress):
        return contextlib.nullcontext(
            progress if isinstance(progress, Display) else Display(progress)
        )
    if progress or (progress is None and _is_watched()):
        return _Bar(unit, 0 if progress else _QUIET_SECONDS).shown()
    return contextlib.nullcontext(Display(lambda *_: None))


def _bar(transient: bool) -> "Progress":
    from rich import console, progress

    return progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.description}"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    )
