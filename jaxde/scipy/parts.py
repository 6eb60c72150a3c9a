"""The parts of the drop-in's search that hold no objective, and so are kept on disk."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde.aliases import PyTree
from jaxde.engine import cache
from jaxde.numerics.compiler import cpu_options
from jaxde.numerics.recent import recall
from jaxde.run.episode import Episode
from jaxde.run.job import Job
from jaxde.run.task import Task
from jaxde.store.identity.kernel import executable_name

STAGE = Episode(0)
_METHODS = "begin", "ask", "tell", "finish", "revived"
_JITTED = {name: jax.jit(getattr(STAGE, name)) for name in _METHODS}
_KEPT_IN_MEMORY = 128

_loaded: collections.OrderedDict[str, Callable[..., Any]] = collections.OrderedDict()


class Parts:
    """Calls the methods of `STAGE` for one task, which must be without its objective."""

    def __init__(self, task: Task, device: jax.Device) -> None:
        self._task, self._device = task, device
        job = Job(task, None, np.zeros(2, np.uint32), 0, 1)
        arrays = jax.tree.leaves(task)
        self._name = cache.folder() and executable_name(STAGE, job, arrays, "drop-in", [device])

    def __call__(self, method: str, *args: PyTree) -> PyTree:
        if self._name is None:
            return _JITTED[method](self._task, *args)
        name = f"{self._name}-{method}"
        compiled = recall(_loaded, name, lambda: self._load(name, method, args), _KEPT_IN_MEMORY)
        return compiled(self._task, *args)

    def _load(self, name: str, method: str, args: tuple[PyTree, ...]) -> Callable[..., Any]:
        """From the disk, or else it is compiled and stored there."""
        if stored := cache.load(name, self._device):
            return stored[1][0]
        lowered = jax.jit(cache.unseen(getattr(STAGE, method))).lower(self._task, *args)
        compiled = lowered.compile(cpu_options(is_shallow=True, optimised=True))
        cache.store(name, None, [compiled])
        return compiled
