"""The compiled code that advances many runs at once.

A *stage* is a part of a run that has array shapes of its own: an episode of one method, or the
polish. A run goes through one stage or several, and only its `Outcome` passes between them.

A *kernel* is one stage, compiled under a `vmap` of a fixed width. Each place in that `vmap` is a
*lane*, and holds one run at a time.

A *block* is one call of a kernel. It begins the stage in the lanes that have a new run, advances
all lanes by a number of steps, and reports which are still running. In a search, a step is one
generation. Between blocks, `lanes.py` refills the lanes whose runs have stopped.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered

from jaxde.aliases import AnyArray, PyTree
from jaxde.batch import traces
from jaxde.core.outcome import Outcome
from jaxde.identity.kernel import trace_name
from jaxde.jobs.job import Job, assemble
from jaxde.numerics.compiler import compile_for
from jaxde.numerics.hints import WORTH_A_BARRIER
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.trees import choose
from jaxde.objectives.objective import Measured
from jaxde.objectives.python_code import as_it_is_now
from jaxde.search.loop import advance, stride_on
from jaxde.search.task import Run, Stage, Task

Flat: TypeAlias = Sequence[AnyArray]
"""The leaves of a pytree, on the host or on a device."""


Evaluator: TypeAlias = Callable[[np.ndarray, np.ndarray, int], Measured]
"""Evaluates a host objective, given some points, the lane of each, and the number of margins."""

_SHORT_OBJECTIVE = 64  # operations
_FEW_LANES = 16
_LANES, _ALL = PartitionSpec("runs"), PartitionSpec()


class Build(NamedTuple):
    """How a stage is compiled."""

    width: int
    optimised: bool


class Block(NamedTuple):
    """The input of one call of a kernel. Every array has the lanes as its first axis."""

    own: list[Any]  # the per-run leaves of the task
    outcomes: Flat  # each run's `Outcome` before this stage
    runs: Flat  # each lane's `Run`, as the last block left it
    load: AnyArray  # whether the lane begins the stage now, and ignores `runs`
    occupied: AnyArray  # whether the lane holds a run


class Report(NamedTuple):
    """The output of one call of a kernel, by lane."""

    runs: Flat  # to pass to the next block
    outcomes: Flat  # as they would be if the stage ended now
    running: Array
    steps: Array | int  # how many steps the block took
    error: BaseException | None = None  # that has cut a block on the host short


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _traits(stage: Stage, task: Task, largest: int, width: int) -> dict[str, bool]:
    """The flags for `compile_for`. `largest` counts the elements of a lane's largest array."""
    polishes, is_large = stage.polishes(task), largest * width >= WORTH_A_BARRIER
    steps = [] if task.objective is None else list(equations(task.objective.value.jaxpr))
    return {
        "keep_barriers": is_large if stage.has_population else not polishes,
        "is_shallow": not polishes and (len(steps) <= _SHORT_OBJECTIVE or not stage.evaluates),
        "is_narrow": width < _FEW_LANES,
        "is_portable": task.objective is None or task.objective.portable,
    }


class Kernel:
    """A stage compiled for `width` lanes. It holds no job's data, so jobs of one shape share it."""

    def __init__(
        self, stage: Stage, job: Job, layout: Outcome, build: Build, devices: Sequence[jax.Device]
    ) -> None:
        started, width = time.perf_counter(), build.width
        self.stage, self.build, self.width, self.devices = stage, build, width, devices
        is_cached = traces.folder() is not None and len(devices) == 1 and job.host is None
        self._trace_name = trace_name(stage, job) if is_cached else None
        self._task = functools.partial(assemble, job.structure, job.per_run)
        self._outcome: Any = jax.tree.structure(layout)
        with as_it_is_now(job.glanced):
            run = jax.eval_shape(stage.begin, job.first_task(), layout)
        self.run_layout = jax.tree.leaves(run)
        sizes = [job.elements_per_point, *(leaf.size for leaf in self.run_layout)]
        self._traits = _traits(stage, job.task, max(sizes), width) | {"optimised": build.optimised}
        self._run: Any = jax.tree.structure(run)
        self._mesh = Mesh(np.array(devices), ("runs",))
        outcomes, runs = self._by_lane((jax.tree.leaves(layout), self.run_layout))
        flags: Any = jax.ShapeDtypeStruct((width,), bool)
        own = _shapes(job.rows(np.zeros(width, int)))
        with as_it_is_now(job.glanced):
            self._compile(_shapes(job.shared), Block(own, outcomes, runs, flags, flags))
        self.compile_seconds = time.perf_counter() - started

    def _by_lane(self, shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct((self.width, *s.shape), s.dtype), shapes)

    def place(self, shared: Flat) -> list[Array]:
        """Copies the leaves that all runs share to every device."""
        return jax.device_put(shared, NamedSharding(self._mesh, _ALL))

    def blank(self) -> list[np.ndarray]:
        """Zeros to serve as `Block.runs` in the first block."""
        return [np.zeros((self.width, *leaf.shape), leaf.dtype) for leaf in self.run_layout]

    def __call__(self, shared: Flat, block: Block, limit: int, slack: int, _: Evaluator) -> Report:
        """Runs one block.

        It ends after `limit` steps, when all lanes have stopped, or when the stopped lanes have
        idled for more than `slack` steps in all.
        """
        return self._block((shared, np.array([limit, slack], np.int32)), block)

    def _compile(self, shared: list[jax.ShapeDtypeStruct], block: Block) -> None:
        stride = stride_on(self.devices[0].platform)

        def lane(common: tuple[list[Array], Array], block: Block) -> Report:
            task, (limit, slack) = self._task(common[0], block.own), common[1]
            run, steps = advance(self.stage, task, self._load(task, block), limit, slack, stride)
            return self._report(task, run, steps)

        self._block = self._over_lanes(lane, (shared, np.zeros(2, np.int32)), block)

    def _load(self, task: Task, block: Block) -> Run:
        new = self.stage.begin(task, self._outcome.unflatten(block.outcomes))
        run = choose(block.load, new, self._run.unflatten(block.runs))
        return run.replace(running=run.running & block.occupied)

    def _report(self, task: Task, run: Run, steps: Array) -> Report:
        outcome = self.stage.finish(task, run)
        return Report(jax.tree.leaves(run), jax.tree.leaves(outcome), run.running, steps)

    def _over_lanes(
        self, lane: Callable[[PyTree, PyTree], PyTree], common: PyTree, by_lane: PyTree
    ) -> Compiled:
        """Compiles `lane` under `vmap`. Each device runs its own lanes, and waits for no other."""
        lanes = jax.vmap(lane, in_axes=(None, 0))
        if len(self.devices) > 1:
            specs: Any = {"in_specs": (_ALL, _LANES), "out_specs": _LANES}
            lanes = jax.shard_map(lanes, mesh=self._mesh, check_vma=False, **specs)
        whole, split = (NamedSharding(self._mesh, spec) for spec in (_ALL, _LANES))

        def lower() -> Lowered:
            def kernel(common: PyTree, by_lane: PyTree) -> PyTree:
                return (self._cached(lanes) if self._trace_name else lanes)(common, by_lane)

            return jax.jit(kernel, in_shardings=(whole, split), out_shardings=split).lower(
                common, by_lane
            )

        return compile_for(self.devices[0].platform, lower, **self._traits)

    def _cached(
        self, lanes: Callable[[PyTree, Block], Report]
    ) -> Callable[[PyTree, Block], Report]:
        def call(common: PyTree, block: Block) -> Report:
            leaves, arguments = jax.tree.flatten((common, block))
            report = jax.tree.structure(Report(block.runs, block.outcomes, jnp.int32(0), 0))

            def flat(*leaves: Array) -> list[Array]:
                return jax.tree.leaves(lanes(*jax.tree.unflatten(arguments, leaves)))

            platform = self.devices[0].platform
            stored = traces.through_cache(str(self._trace_name), flat, _shapes(leaves), platform)
            return jax.tree.unflatten(report, stored(*leaves))

        return call
