"""What happens between blocks: the bar, signals, the checkpoint, the callback and the clock."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxde import checks, signals
from jaxde.engine.progress import Display
from jaxde.results.result import Result
from jaxde.run.job import Job
from jaxde.store.ledger import Ledger

Callback: TypeAlias = Callable[[Result], object]

# Making results for the callback may take this share of a job's time, and so many seconds more.
_SHARE, _FREE_SECONDS = 0.005, 0.003
_BAR_SECONDS = 0.2


def check_callback(callback: object) -> None:
    if callback is None:
        return
    if not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}")
    if jax.process_count() > 1:
        raise ValueError(
            "a callback cannot see or stop the runs of other hosts: use max_seconds, or give a "
            "checkpoint and watch it with jaxde.load"
        )


def deadline_after(max_seconds: object) -> float:
    """By `time.monotonic`."""
    seconds = np.inf if max_seconds is None else checks.one_number("max_seconds", max_seconds, 0)
    return time.monotonic() + seconds


class UsersSettings:
    """Notes JAX's precision and device now. Calling it gives a context with them, for user code."""

    def __init__(self) -> None:
        self._x64, self._device = jax.enable_x64.value, jax.default_device.value

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            yield


class Supervisor:
    def __init__(
        self,
        job: Job,
        ledger: Ledger,
        so_far: Callable[[], Result],
        show: Display,
        save: Callable[[float], None],
        callback: Callback | None,
        deadline: float,
        as_the_user_has_it: UsersSettings,
    ) -> None:
        self.show, self.deadline, self.stop = show, deadline, threading.Event()
        self.wants_each_step = callback is not None and job.host is not None
        self._job, self._ledger, self._so_far = job, ledger, so_far
        self._save, self._callback = save, callback
        self._started, self._spent, self._seen, self._bar_due = time.monotonic(), 0.0, -1, 0.0
        self.as_the_user_has_it, self._compile_seconds = as_the_user_has_it, 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """The bar says so, and the time brings no save nearer, since no work could be lost."""
        started = time.monotonic()
        with self.show.compiling():
            yield
        self._compile_seconds += time.monotonic() - started

    @property
    def has_stopped(self) -> bool:
        if time.monotonic() >= self.deadline:
            self.stop.set()
        return self.stop.is_set()

    def tick(self, has_evaluated: bool = True) -> None:
        """After a block, in the caller's thread."""
        self.show(self._ledger.finished, len(self._ledger.share))
        if self.show.is_live and time.monotonic() >= self._bar_due:
            self._move_bar()
        signals.act()
        self._save(time.monotonic() - self._started - self._compile_seconds)
        is_affordable = self._spent < _FREE_SECONDS + _SHARE * (time.monotonic() - self._started)
        if not self.has_stopped and has_evaluated and (is_affordable or self.wants_each_step):
            self._call_back()

    def close(self) -> None:
        """The callback sees the end of a job that was not stopped."""
        if self.show.is_live:
            self._move_bar()
        ledger = self._ledger
        self.show(int(ledger.own(ledger.have_ended()).sum()), len(ledger.share))
        if not self.stop.is_set():
            self._call_back()

    def _call_back(self) -> None:
        if self._callback is None or self._seen == self._ledger.blocks:
            return
        started, self._seen = time.monotonic(), self._ledger.blocks
        with self.as_the_user_has_it():
            result = self._so_far()
            self._spent += time.monotonic() - started
            try:
                answer: Any = signals.interruptible(self._callback, result)
            except StopIteration:  # as SciPy's callbacks say it
                answer = True
        if getattr(answer, "size", 1) != 1 and hasattr(answer, "any"):
            raise ValueError(
                "the callback must return one truth value for the whole job, not an array: "
                "use its .any() or .all()"
            )
        if answer:
            self.stop.set()

    def _move_bar(self) -> None:
        """A run counts by its evaluations: against those of the finished runs, or the budget."""
        ledger, started = self._ledger, time.monotonic()
        fitness = ledger.outcomes.fitness
        with ledger.lock:
            ended, nfev = ledger.own(ledger.have_ended()), ledger.latest(ledger.outcomes.nfev)
            values, is_sound = ledger.latest(fitness.value), nfev > 0
            if fitness.violation is not None:
                is_sound &= ledger.latest(fitness.violation) == 0
        nfev, budget = ledger.own(nfev), int(self._job.task.max_evals)
        usual = np.full(len(nfev), nfev[ended].mean() if ended.any() else budget)
        shares = np.where(ended, 1, nfev / np.clip(1.1 * nfev, usual, budget))
        best = float(np.fmin.reduce(values[is_sound], initial=np.nan))
        self.show.move(float(shares.sum()), best, not ended.any())
        self._bar_due = time.monotonic() + max(_BAR_SECONDS, (time.monotonic() - started) / _SHARE)


@contextlib.contextmanager
def attaching(so_far: Callable[[], Result | None], *kinds: type[BaseException]) -> Iterator[None]:
    """Gives an error of these kinds the result so far, as `result` unless it has its own."""
    try:
        yield
    except kinds as error:
        is_taken = not isinstance(getattr(error, "result", None), Result | None)
        name, result = "jaxde_result" if is_taken else "result", so_far()
        if result is not None or not hasattr(error, name):
            vars(error)[name] = result
        raise
