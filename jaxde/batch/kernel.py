"""A stage, compiled for a fixed number of lanes: load new runs, advance, report."""

import collections
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxde.core.outcome import Outcome
from jaxde.jobs.job import Job, assemble
from jaxde.numerics.compiler import compile_for
from jaxde.numerics.hints import WORTH_A_BARRIER
from jaxde.numerics.interpreter import equations
from jaxde.numerics.trees import choose
from jaxde.search.episode import Episode
from jaxde.search.loop import advance, stride_on
from jaxde.search.task import Run, Stage, Task

_KERNELS_KEPT = 64
_SHORT_OBJECTIVE = 64  # operations
_FEW_LANES = 16
_LANES, _ALL = PartitionSpec("runs"), PartitionSpec()


class Block(NamedTuple):
    """What a kernel needs for one stretch of generations. Lists are flat pytrees, by lane."""

    own: list[Any]  # the per-run leaves of the task
    outcomes: list[Any]  # as the stage finds them
    runs: list[Any]  # as the last block left them
    load: Any  # the lanes that begin the stage now
    occupied: Any


class Report(NamedTuple):
    runs: list[Any]
    outcomes: list[Any]  # final where a lane has stopped
    running: Any
    steps: Any


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _traits(stage: Stage, task: Task, largest: int, width: int) -> dict[str, bool]:
    """What decides the compiler's options."""
    searches = isinstance(stage, Episode)
    descends = not searches or bool(task.polish and task.polish.every)
    steps = [] if task.objective is None else list(equations(task.objective.value.jaxpr))
    return {
        "keep_barriers": searches and largest * width >= WORTH_A_BARRIER,
        "is_shallow": not descends and len(steps) <= _SHORT_OBJECTIVE,
        "is_narrow": width < _FEW_LANES,
    }


class Kernel:
    """It holds no data of a job, so jobs of one shape share it."""

    def __init__(
        self, stage: Stage, job: Job, layout: Outcome, width: int, devices: Sequence[Any]
    ) -> None:
        started = time.perf_counter()
        self.stage, self.width, self.devices = stage, width, devices
        self._task = functools.partial(assemble, job.structure, job.per_run)
        self._outcome: Any = jax.tree.structure(layout)
        run = jax.eval_shape(stage.begin, job.first_task(), layout)
        self.run_layout = jax.tree.leaves(run)
        sizes = [job.elements_per_point, *(leaf.size for leaf in self.run_layout)]
        self._traits = _traits(stage, job.task, max(sizes), width)
        self._run: Any = jax.tree.structure(run)
        self._mesh = Mesh(np.array(devices), ("runs",))
        outcomes, runs = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((width, *leaf.shape), leaf.dtype),
            (jax.tree.leaves(layout), self.run_layout),
        )
        flags = jax.ShapeDtypeStruct((width,), bool)
        own = _shapes(job.rows(np.zeros(width, int)))
        self._compile(_shapes(job.shared), Block(own, outcomes, runs, flags, flags))
        self.compile_seconds = time.perf_counter() - started

    def place(self, shared: list[Any]) -> list[Any]:
        return jax.device_put(shared, NamedSharding(self._mesh, _ALL))

    def blank(self) -> list[np.ndarray]:
        return [np.zeros((self.width, *leaf.shape), leaf.dtype) for leaf in self.run_layout]

    def __call__(self, shared: Any, block: Block, limit: int, slack: int, _: Any) -> Report:
        return self._block((shared, np.array([limit, slack], np.int32)), block)

    def _compile(self, shared: Any, block: Block) -> None:
        stride = stride_on(self.devices[0].platform)

        def lane(common: Any, block: Block) -> Report:
            task, (limit, slack) = self._task(common[0], block.own), common[1]
            run, steps = advance(self.stage, task, self._load(task, block), limit, slack, stride)
            return self._report(task, run, steps)

        self._block = self._over_lanes(lane, (shared, np.zeros(2, np.int32)), block)

    def _load(self, task: Task, block: Block) -> Run:
        new = self.stage.begin(task, self._outcome.unflatten(block.outcomes))
        run = choose(block.load, new, self._run.unflatten(block.runs))
        return run.replace(running=run.running & block.occupied)

    def _report(self, task: Task, run: Run, steps: Any) -> Report:
        outcome = self.stage.finish(task, run)
        return Report(jax.tree.leaves(run), jax.tree.leaves(outcome), run.running, steps)

    def _over_lanes(self, lane: Callable[[Any, Any], Any], common: Any, by_lane: Any) -> Any:
        """Compiles `lane` under `vmap`. Each device loops over its own lanes, on its own."""
        lanes = jax.vmap(lane, in_axes=(None, 0))
        if len(self.devices) > 1:
            specs: Any = {"in_specs": (_ALL, _LANES), "out_specs": _LANES}
            lanes = jax.shard_map(lanes, mesh=self._mesh, check_vma=False, **specs)
        whole, split = (NamedSharding(self._mesh, spec) for spec in (_ALL, _LANES))

        def lower() -> Any:
            def kernel(common: Any, by_lane: Any) -> Any:
                return lanes(common, by_lane)

            return jax.jit(kernel, in_shardings=(whole, split), out_shardings=split).lower(
                common, by_lane
            )

        return compile_for(self.devices[0].platform, lower, **self._traits)


class HostKernel(Kernel):
    """The same steps, with Python evaluating the points between `ask` and `tell`."""

    def _compile(self, shared: Any, block: Block) -> None:
        def load(shared: Any, block: Block) -> Any:
            return jax.tree.leaves(self._load(self._task(shared, block.own), block))

        def ask(shared: Any, lane: Any) -> Any:
            return self.stage.ask(self._task(shared, lane[0]), self._run.unflatten(lane[1]))

        def tell(shared: Any, lane: Any) -> Report:
            task, (_, run, values) = self._task(shared, lane[0]), lane
            return self._report(task, self.stage.tell(task, run, values), jnp.int32(1))

        asked, points, _ = jax.eval_shape(jax.vmap(ask, (None, 0)), shared, (block.own, block.runs))
        column = jax.ShapeDtypeStruct(points.shape[:2], points.dtype)
        fitness = jax.tree.map(lambda _: column, asked.outcome.fitness)
        self._begin = self._over_lanes(load, shared, block)
        self._ask = self._over_lanes(ask, shared, (block.own, block.runs))
        self._tell = self._over_lanes(tell, shared, (block.own, asked, fitness))
        self._fitness = fitness

    def __call__(self, shared: Any, block: Block, limit: int, slack: int, evaluate: Any) -> Report:
        """`evaluate(points, lanes)` gives the fitness of the points that need one."""
        runs, steps, idled = self._begin(shared, block), 0, 0
        own, lanes = jax.device_put(block.own, runs[0].sharding), np.count_nonzero(block.occupied)
        while True:
            asked, points, live = self._ask(shared, (own, runs))
            live = np.asarray(live)
            values = jax.tree.map(lambda s: np.full(s.shape, np.nan, s.dtype), self._fitness)
            if live.any():
                found = evaluate(np.asarray(points)[live], np.nonzero(live)[0])
                for table, column in zip(*map(jax.tree.leaves, (values, found)), strict=True):
                    with np.errstate(over="ignore"):
                        table[live] = column
            report = self._tell(shared, (own, asked, values))
            busy = np.count_nonzero(report.running)
            runs, steps, idled = report.runs, steps + 1, idled + int(lanes - busy)
            if not busy or steps >= limit or idled > slack:
                return report._replace(steps=steps)


_kept: collections.OrderedDict[Any, Kernel] = collections.OrderedDict()


def _key(stage: Stage, job: Job, layout: Outcome, width: int, devices: Sequence[Any]) -> Any:
    leaves = jax.tree.leaves((job.first_task(), layout))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return stage, job.structure, job.per_run, shapes, width, tuple(devices)


def is_compiled(*description: Any) -> bool:
    return _key(*description) in _kept


def kernel_for(stage: Stage, job: Job, layout: Outcome, width: int, devices: Any) -> Kernel:
    key = _key(stage, job, layout, width, devices)
    kind = Kernel if job.host is None else HostKernel
    _kept[key] = kernel = _kept.pop(key, None) or kind(stage, job, layout, width, devices)
    while len(_kept) > _KERNELS_KEPT:
        _kept.popitem(last=False)
    return kernel
