"""The processes behind `workers=`. If one cannot start, or dies, the search raises an error."""

import concurrent.futures
import contextlib
import functools
import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import TypeAlias

import numpy as np

from jaxde import checks
from jaxde.engine import hardware

MapLike: TypeAlias = Callable[..., Iterable[object]]
"""A function like `map`, which is called with the objective and an array of points."""

_CHUNKS_PER_WORKER = 4
_RULES = (
    "Workers are new processes, which import the main script again. So define the objective at the "
    'top level of a file, and put the call under `if __name__ == "__main__":`. Or pass workers=1'
)


class _Worker(SpawnProcess):
    """Each worker that used a GPU would claim most of its memory.

    The main script is imported before any initialiser runs, so only the environment is in time.
    """

    def start(self) -> None:
        own, os.environ["JAX_PLATFORMS"] = os.environ.get("JAX_PLATFORMS"), "cpu"
        try:
            super().start()
        finally:
            if own is None:
                del os.environ["JAX_PLATFORMS"]
            else:
                os.environ["JAX_PLATFORMS"] = own


class _OnTheCpu(SpawnContext):
    """It spawns, since a fork can hang with JAX's threads."""

    Process = _Worker


@contextlib.contextmanager
def mapper(workers: int | MapLike) -> Iterator[MapLike]:
    """Yields a function like `map` for SciPy's `workers`, and shuts down its processes after."""
    if callable(workers) or workers == 1:
        yield workers if callable(workers) else map
        return
    count = hardware.cores() if workers == -1 else checks.count("workers", workers, 1)
    if _is_starting_up():
        raise SystemExit(1)  # the script has no __main__ guard, which the parent will report
    pool = concurrent.futures.ProcessPoolExecutor(count, _OnTheCpu())
    try:
        yield functools.partial(_map, pool, count)
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def _is_starting_up() -> bool:
    """Whether this is a new process that is still importing the main script."""
    is_child = multiprocessing.current_process().name.startswith(_Worker.__name__)
    return is_child and multiprocessing.parent_process() is None


def _map(
    pool: concurrent.futures.Executor, count: int, fun: Callable[..., object], points: np.ndarray
) -> Iterator[object]:
    call = functools.partial(_call, pickle.dumps(fun))
    chunk = max(1, -(-len(points) // (_CHUNKS_PER_WORKER * count)))
    try:
        yield from pool.map(call, points, chunksize=chunk)
    except concurrent.futures.BrokenExecutor:
        raise RuntimeError(
            f"a worker could not start, or died while it ran the objective. {_RULES}"
        ) from None


@functools.lru_cache(1)
def _unpickled(pickled: bytes) -> Callable[..., object]:
    try:
        return pickle.loads(pickled)
    except (AttributeError, ImportError) as error:
        raise RuntimeError(f"a worker cannot find the objective ({error}). {_RULES}") from None


def _call(pickled: bytes, x: np.ndarray) -> object:
    """Runs in a worker. It unpickles here, since a failure in the pool would lose the message."""
    return _unpickled(pickled)(x)
