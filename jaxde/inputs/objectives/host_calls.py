"""Calling the user's Python functions through a `map`, and reading what they return."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, wait
from multiprocessing.pool import Pool, ThreadPool
from typing import Any, TypeAlias, cast

import numpy as np

from jaxde import signals
from jaxde.aliases import UserFunction
from jaxde.inputs.objectives import copies
from jaxde.inputs.objectives.constraints import Limits
from jaxde.inputs.objectives.host import RESIDUALS, Map, describe_return, unmasked

Arguments: TypeAlias = tuple[object, ...]

# Each task of a `Pool` pickles the arguments anew, and is kept or lost as a whole. So a usual
# generation gets one for each point, and a large batch four for each core, as in `Pool.map`.
_MOST_TASKS = max(64, 4 * (os.cpu_count() or 1))
_WAKING_SECONDS = 0.1  # Python misses a signal that comes just as a wait begins, until it ends


class Stopped(Exception):
    """Carries a `StopIteration` out of a `map`, which would take it for the end of the points."""


class NotCalled:
    """The class itself stands for a result that is missing. It keeps its identity in a pickle."""


@dataclasses.dataclass(frozen=True)
class Call:
    """Calls `fun`, and notes the point on any error. It is a class so that pools can pickle it."""

    fun: UserFunction
    deadline: float = np.inf  # by the wall clock, which a pool's processes share

    def __call__(self, arguments: Arguments) -> object:
        if time.time() > self.deadline:
            return NotCalled
        try:
            return copies.call(self.fun, arguments) if arguments[1:] else self.fun(*arguments)
        except Exception as error:
            with np.printoptions(floatmode="unique"):
                error.add_note(f"raised at x = {arguments[0]!r}")
            if isinstance(error, StopIteration):
                raise Stopped(error) from None
            raise


@dataclasses.dataclass(frozen=True)
class InTurn:
    """Calls several functions at one point before the next point, so that they can share work."""

    calls: Sequence[Call]
    gates: Sequence[Limits | None]  # a result outside these bars the calls that have none
    deadline: float

    def __call__(self, each: Sequence[Arguments | None]) -> list[object]:
        results: list[object] = [NotCalled] * len(each)
        is_late, is_barred = time.time() > self.deadline, False
        for k, (call, gate, arguments) in enumerate(zip(self.calls, self.gates, each, strict=True)):
            if arguments is not None and not is_late and (gate is not None or not is_barred):
                results[k] = call(arguments)
                if gate is not None:
                    is_barred |= not gate.admit(as_rows("a constraint", results[k : k + 1]))[0]
        return results


def map_into(
    results: list[Any], map: Map, function: Callable[[Any], object], items: list[Any]
) -> None:
    """If a call raises or a signal comes, `results` holds what was found, and may have gaps."""
    pool, method = getattr(map, "__self__", None), getattr(map, "__func__", None)
    try:
        # These pools' own `map` would drop values that they have.
        if method is Pool.map:
            _through_pool(results, cast(Pool, pool), function, items)
        elif method in (Executor.map, ProcessPoolExecutor.map):
            _through_executor(results, cast(Executor, pool), function, items)
        else:
            each = functools.partial(signals.interruptible, function)
            signals.interruptible(lambda: results.extend(map(each, items)))
    except Stopped as carrier:
        stop = carrier.args[0]
    else:
        if (count := len(results)) != len(items):
            results.clear()
            raise ValueError(f"map returned {count} results for {len(items)} calls")
        return
    raise stop  # outside the handler, so that its traceback does not show the carrier


def _through_pool(
    results: list[Any], pool: Pool, function: Callable[[Any], object], items: list[Any]
) -> None:
    size = -(-len(items) // _MOST_TASKS)
    found: list[Any] = [NotCalled] * len(items)
    parts = [slice(start, start + size) for start in range(0, len(items), size)]
    if isinstance(pool, ThreadPool):
        # A thread stores its value at once, since the pool's collector may lag behind Ctrl-C.
        function, items = functools.partial(_stored, function, items, found), [*range(len(items))]
    tasks = [pool.map_async(function, items[part], size) for part in parts]
    try:
        for task in tasks:  # all end before an error is raised, as in `Pool.map`
            while not task.ready():
                signals.interruptible(task.wait, _WAKING_SECONDS)
    finally:
        for task, part in zip(tasks, parts, strict=True):
            if task.ready() and task.successful():
                found[part] = task.get()
        results += found
    for task in tasks:
        task.get()


def _stored(function: Callable[[Any], Any], items: list[Any], found: list[Any], k: int) -> object:
    found[k] = function(items[k])
    return found[k]


def _through_executor(
    results: list[Any], pool: Executor, function: Callable[[Any], object], items: list[Any]
) -> None:
    tasks = [pool.submit(function, item) for item in items]
    try:
        for task in tasks:
            while not task.done():
                signals.interruptible(wait, [task], _WAKING_SECONDS)
            task.result()
    finally:
        for task in reversed(tasks):  # the last first, since the workers take the first
            task.cancel()
        for task in tasks:
            has_value = task.done() and not task.cancelled() and task.exception() is None
            results.append(task.result() if has_value else NotCalled)


def _real(what: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(unmasked(value))
    except ValueError:  # ragged
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must return real numbers, but returned {describe_return(value)}")
    return array.astype(float)


def require_one_number(values: np.ndarray) -> None:
    """Of the objective's table, which has a row for each point."""
    if (width := values.shape[1]) != 1:
        raise TypeError(
            f"the objective must return one number per point, but returned {width}{RESIDUALS}"
        )


def require_one_size(what: str, sizes: set[int]) -> None:
    if len(sizes) > 1:
        raise TypeError(
            f"{what} returned {min(sizes)} values at one point, {max(sizes)} at another"
        )


def as_rows(what: str, results: Sequence[object]) -> np.ndarray:
    """The results of one call per point, as a table with one row per point."""
    if all(isinstance(result, float) for result in results):
        return np.array(results)[:, None]
    rows = [_real(what, result).ravel() for result in results]
    require_one_size(what, {len(row) for row in rows})
    return np.array(rows)


def as_block(what: str, result: object, points: int) -> np.ndarray:
    """The result of one vectorized call, as a table with one row per point."""
    array = np.atleast_1d(_real(what, result))
    if len(array) != points:
        raise TypeError(
            f"{what} is vectorized, so must return one row for each of the {points} points, "
            f"but returned {describe_return(array)}"
        )
    return array.reshape(points, -1)
