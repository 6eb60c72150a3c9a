"""The compiled code that advances many runs at once.

A *kernel* is one stage, compiled under a `vmap` of a fixed width. Each place in that `vmap` is a
*lane*, and holds one run at a time. A *fused* kernel holds the objective and the loop over the
steps. A *stepped* one (`stepped.py`) holds neither.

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
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Lowered

from jaxde.aliases import AnyArray, PyTree
from jaxde.engine import cache, hardware, memory, traces
from jaxde.inputs.objectives.objective import Objective
from jaxde.inputs.objectives.python_code import as_it_is_now
from jaxde.numerics.compiler import Compilation, compile_for
from jaxde.numerics.hints import WORTH_A_BARRIER
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.trees import choose, shapes_of, with_empties_remade
from jaxde.outcome import Outcome
from jaxde.run.job import Job, assemble
from jaxde.run.loop import advance, stride_on
from jaxde.run.task import Run, Stage, Task
from jaxde.store.identity.kernel import trace_name
from jaxde.store.packing import Packing

Flat: TypeAlias = Sequence[AnyArray]
"""The leaves of a pytree, on the host or on a device."""

_SHORT_OBJECTIVE = 64  # operations
_FEW_LANES = 16
_LANES, _ALL = PartitionSpec("runs"), PartitionSpec()


class Build(NamedTuple):
    """How a stage is compiled."""

    width: int
    optimised: bool
    stepped: bool = False


class Block(NamedTuple):
    """The input of one call of a kernel. Every array has the lanes as its first axis."""

    own: list[Any]  # the per-run leaves of the task
    outcomes: Flat  # each run's `Outcome` before this stage, packed
    runs: Flat  # each lane's `Run`, as the last block left it, packed
    load: AnyArray  # whether the lane begins the stage now, and ignores `runs`
    occupied: AnyArray  # whether the lane holds a run


class Limits(NamedTuple):
    """A block ends at the first of these, or when all lanes have stopped."""

    steps: int
    slack: int  # the steps that stopped lanes may idle, in all
    until: float  # by `time.perf_counter`. Only a stepped kernel can look at the clock.


class Report(NamedTuple):
    """The output of one call of a kernel, by lane."""

    runs: Flat  # to pass to the next block
    outcomes: Flat  # as they would be if the stage ended now
    running: AnyArray
    steps: Array | int  # how many steps the block took
    error: BaseException | None = None  # that has cut a stepped block short


def is_short(objective: Objective | None) -> bool:
    """Whether it suits XLA's older code generators."""
    return objective is None or len(list(equations(objective.value.jaxpr))) <= _SHORT_OBJECTIVE


def _only_lane(lane: Callable[..., PyTree], common: PyTree, by_lane: PyTree) -> PyTree:
    """What `vmap` would give, in a third less time for tracing."""
    own = jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), by_lane)
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), lane(common, own))


class Spread:
    """Compiles functions of one lane for `width` of them, which the devices share out."""

    def __init__(self, build: Build, devices: Sequence[jax.Device]) -> None:
        self.width, self.devices = build.width, devices
        # An objective that is not portable could round differently without the `vmap`.
        self._is_single = build.width == 1 and build.stepped
        self._mesh = Mesh(np.array(devices), ("runs",))
        self.whole, self.split = (NamedSharding(self._mesh, spec) for spec in (_ALL, _LANES))

    def shapes(self, of_one: PyTree) -> PyTree:
        return jax.tree.map(lambda s: jax.ShapeDtypeStruct((self.width, *s.shape), s.dtype), of_one)

    def over(self, lane: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
        """Its first argument is common to all. Each device runs its own, and waits for no other."""
        lanes = jax.vmap(lane, in_axes=(None, 0))
        if self._is_single:
            return functools.partial(_only_lane, lane)
        if len(self.devices) == 1:
            return lanes
        specs: Any = {"in_specs": (_ALL, _LANES), "out_specs": _LANES}

        def on_one_device(*arguments: PyTree) -> PyTree:
            return lanes(*with_empties_remade(arguments))

        return jax.shard_map(on_one_device, mesh=self._mesh, check_vma=False, **specs)

    def compile(
        self,
        lanes: Callable[[PyTree, PyTree], PyTree],
        shapes: tuple[PyTree, PyTree],
        glanced: str | None = None,
        will_be_stored: bool = False,
        **traits: bool,
    ) -> Compilation:
        def lower(fun: Callable[..., PyTree]) -> Lowered:
            def kernel(common: PyTree, by_lane: PyTree) -> PyTree:
                return fun(common, by_lane)

            named = cache.unseen(kernel) if will_be_stored else kernel
            shardings: Any = {"in_shardings": (self.whole, self.split), "out_shardings": self.split}
            with as_it_is_now(glanced):
                return jax.jit(named, **shardings).lower(*shapes)

        narrow = self.width < _FEW_LANES
        return compile_for(self.devices[0].platform, lanes, lower, is_narrow=narrow, **traits)


class Blueprint:
    """What both kinds of kernel are made of: the shapes, and the two ends of a block."""

    def __init__(self, stage: Stage, job: Job, layout: Outcome, build: Build) -> None:
        self._stage, self.task = stage, functools.partial(assemble, job.structure, job.per_run)
        with as_it_is_now(job.glanced):
            self.run = jax.eval_shape(stage.begin, job.first_task(), layout)
        self.shared, self.own = shapes_of(job.shared), shapes_of(job.rows(np.zeros((), int)))
        self._outcome, self._run = Packing(layout), Packing(self.run)
        flag: Any = jax.ShapeDtypeStruct((), bool)
        self.block = Block(self.own, self._outcome.likes, self._run.likes, flag, flag)
        largest = max(job.elements_per_point, *(leaf.size for leaf in jax.tree.leaves(self.run)))
        objective, polishes = job.task.objective, stage.hints(job.task).polishes
        is_large = largest * build.width >= WORTH_A_BARRIER
        self.traits = {
            "keep_barriers": is_large if stage.has_population else not polishes,
            "is_shallow": not polishes and (is_short(objective) or not stage.evaluates),
            "is_portable": objective is None or objective.portable,
            "optimised": build.optimised,
        }

    def load(self, task: Task, block: Block) -> Run:
        new = self._stage.begin(task, self._outcome.unpack(block.outcomes))
        old = self._run.unpack(block.runs)
        # Within a stage, only the record of an outcome changes.
        old = old.replace(outcome=new.outcome.replace(record=old.outcome.record))
        run = choose(block.load, new, old)
        return run.replace(running=run.running & block.occupied)

    def leave(self, task: Task, run: Run, steps: Any = None) -> Report:
        outcome = self._outcome.pack(self._stage.conclusion(task, run), jnp)
        return Report(self._run.pack(run, jnp), outcome, run.running, steps)


class Kernel:
    """A fused kernel. It holds no job's data, so jobs of one shape share it.

    Making one only starts its compilation. Call `wait` before its first block.
    """

    def __init__(
        self, stage: Stage, job: Job, layout: Outcome, build: Build, devices: Sequence[jax.Device]
    ) -> None:
        self.stage, self.build, self.width = stage, build, build.width
        self.spread, started = Spread(build, devices), time.perf_counter()
        self._compilations: list[Compilation] = []
        self.compile_seconds = 0.0
        self._trace(job, layout)
        self.compile_seconds += time.perf_counter() - started

    def _trace(self, job: Job, layout: Outcome) -> None:
        stage, devices = self.stage, self.spread.devices
        plan, stride = Blueprint(stage, job, layout, self.build), stride_on(devices[0].platform)
        self.run_layout = jax.tree.leaves(plan.run)

        def lane(common: tuple[list[Array], Array], block: Block) -> Report:
            task, (limit, slack) = plan.task(common[0], block.own), common[1]
            return plan.leave(
                task, *advance(stage, task, plan.load(task, block), limit, slack, stride)
            )

        shapes = (plan.shared, np.zeros(2, np.int32)), self.spread.shapes(plan.block)
        lanes = self.spread.over(lane)
        if traces.folder() and len(devices) == 1 and (name := trace_name(stage, job)):
            lanes = _from_stored_trace(name, lanes, hardware.lowering_platform(devices[0]))
        self._compilations = [self.spread.compile(lanes, shapes, job.glanced, **plan.traits)]

    @property
    def is_compiling(self) -> bool:
        return bool(self._compilations)

    def wait(self) -> None:
        compilations = self._compilations
        if compiled := [each.result() for each in compilations]:
            self._compiled = compiled
            self.compile_seconds += sum(each.seconds for each in compilations)
            self._compilations = []

    @functools.cached_property
    def needed_bytes(self) -> int:
        """On each device, during a block. Ask once it is compiled."""
        return max(map(memory.needed_by, self._compiled))

    def place(self, shared: Flat) -> Flat:
        """Copies the leaves that all runs share to every device."""
        return jax.device_put(shared, self.spread.whole)

    @functools.cached_property
    def packing(self) -> Packing:
        """Of `Block.runs`."""
        return Packing(self.run_layout)

    @functools.cached_property
    def blank(self) -> list[np.ndarray]:
        """Zeros to serve as those in the first block."""
        return self.packing.zeros(self.width)

    def __call__(self, shared: Flat, block: Block, limits: Limits, evaluate: Any = None) -> Report:
        """Runs one block."""
        return self._compiled[0]((shared, np.array(limits[:2], np.int32)), block)


def _from_stored_trace(
    name: str, lanes: Callable[[PyTree, Block], Report], platform: str
) -> Callable[[PyTree, Block], Report]:
    def call(common: PyTree, block: Block) -> Report:
        leaves, arguments = jax.tree.flatten((common, block))
        report = jax.tree.structure(Report(block.runs, block.outcomes, jnp.int32(0), 0))

        def flat(*leaves: Array) -> list[Array]:
            return jax.tree.leaves(lanes(*jax.tree.unflatten(arguments, leaves)))

        stored = traces.through_cache(name, flat, shapes_of(leaves), platform)
        return jax.tree.unflatten(report, stored(*leaves))

    return call
