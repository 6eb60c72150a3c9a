"""The progress bar."""

import contextlib
import sys
import time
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


@contextlib.contextmanager
def listener(progress: bool | Listener | None, unit: str = "runs") -> Iterator[Listener]:
    """Yields a function to call with the number done and the total.

    `progress` is as for `minimize`. If it is None, a bar appears after two seconds, and only on a
    terminal or in a notebook.
    """
    if callable(progress):
        yield progress
        return
    due = time.monotonic() + (0 if progress else _QUIET_SECONDS)
    wanted = _is_watched() if progress is None else bool(progress)
    with contextlib.ExitStack() as stack:
        bars: list[Progress] = []

        def show(done: int, total: int) -> None:
            if wanted and not bars and time.monotonic() >= due:
                bars.append(stack.enter_context(_bar(transient=not progress)))
                bars[0].add_task(unit)
            for bar in bars:
                bar.update(bar.task_ids[0], completed=done, total=total)

        yield show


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
