"""The progress bar."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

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

    is_live = False  # whether `move` shows anything

    def __init__(self, show: Listener) -> None:
        self._show = show

    def __call__(self, done: int, total: int) -> None:
        self._show(done, total)

    def move(self, done: float, best: float, is_at_least: bool) -> None:
        """Like a call, but `done` is an estimate that counts parts of runs."""

    def compiling(self) -> contextlib.AbstractContextManager[None]:
        """Says that nothing can advance while the context is held."""
        return contextlib.nullcontext()

    def part(self, before: int, total: int) -> "Display":
        """For a job that is a part of this one, and comes after `before` of its `total`."""
        part = Display(lambda done, _: self(before + done, total))

        def move(done: float, best: float, is_at_least: bool) -> None:
            self.move(before + done, best, False)

        vars(part).update(compiling=self.compiling, move=move, is_live=self.is_live)
        return part


class _Bar(Display):
    """A timer makes it appear, since a compilation may keep the caller busy at that time."""

    is_live = True

    def __init__(self, unit: str, delay: float, deadline: float) -> None:
        self._unit, self._bar, self._deadline = unit, _bar(transient=bool(delay)), deadline
        self._task = self._bar.add_task(unit, total=None, count="", best="", left="")
        self._timer = threading.Timer(delay, self._bar.start)
        self._done, self._total = 0.0, 0
        self._is_at_least: bool | None = None
        self._first: tuple[float, float] | None = None  # a time, and how much was done by then

    def __call__(self, done: int, total: int) -> None:
        self._total = total
        self._first = self._first or (time.monotonic(), done)
        self._update(done, count=f"{done}/{total}")

    def move(self, done: float, best: float, is_at_least: bool) -> None:
        if self._is_at_least is None:  # the pace counts from here, without what was resumed
            self._first = time.monotonic(), done
        self._is_at_least = is_at_least
        self._update(done, best="" if np.isnan(best) else f", best {best:.6g}")

    def _update(self, done: float, **fields: Any) -> None:
        self._done = max(self._done, done)
        fields |= {"completed": self._done, "total": self._total or None, "left": self._left()}
        self._bar.update(self._task, **fields)

    def _left(self) -> str:
        now, seconds = time.monotonic(), np.inf
        if self._first and self._done > self._first[1]:
            seconds = (
                (now - self._first[0]) / (self._done - self._first[1]) * (self._total - self._done)
            )
        seconds = max(min(seconds, self._deadline - now), 0)
        if seconds > 1e9 or self._done >= self._total:
            return ""
        left = datetime.timedelta(seconds=round(seconds))
        return f"up to {left} left" if self._is_at_least else f"about {left} left"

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
    progress: bool | Listener | None, unit: str = "runs", deadline: float = np.inf
) -> contextlib.AbstractContextManager[Display]:
    """The display for `progress`, which is as for `minimize`.

    If it is None, a bar appears after two seconds, and only on a terminal or in a notebook.
    """
    if callable(progress):
        return contextlib.nullcontext(
            progress if isinstance(progress, Display) else Display(progress)
        )
    if progress or (progress is None and _is_watched()):
        return _Bar(unit, 0 if progress else _QUIET_SECONDS, deadline).shown()
    return contextlib.nullcontext(Display(lambda *_: None))


def _bar(transient: bool) -> "Progress":
    from rich import console, progress

    return progress.Progress(
        progress.BarColumn(20),
        progress.TextColumn("{task.fields[count]} {task.description}{task.fields[best]}"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
        console=console.Console(stderr=True),
        transient=transient,
        redirect_stdout=False,
    )
