"""A kernel without the objective. Python loops, and has the points evaluated at each step.

It serves every objective of one `Nature`, whether JAX's or Python's, and so is kept on disk.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.aliases import PyTree
from jaxde.engine import cache
from jaxde.engine.kernel import Block, Blueprint, Flat, Kernel, Limits, Report
from jaxde.inputs.objectives.linearised import Form, Linearised
from jaxde.inputs.objectives.objective import Measured
from jaxde.inputs.objectives.python_code import as_it_is_now
from jaxde.inputs.space.fitness import Fitness
from jaxde.outcome import Outcome
from jaxde.run.job import Job
from jaxde.run.task import Run, Task
from jaxde.store.identity.kernel import executable_name
from jaxde.store.packing import Packing


class Asked(NamedTuple):
    """By each lane, at one step."""

    points: Array
    flags: Array  # whether the run goes on, and then whether each point needs a value
    keys: Array | None  # of a noisy objective


Evaluate: TypeAlias = Callable[[Asked], Flat]
"""It gives the leaves of a `Measured`."""


class Question(NamedTuple):
    """What a stage asks of the objective, for one lane at each step."""

    rows: int
    dim: int
    dtype: str
    constrained: bool
    margins: int
    slopes: int  # how many gradients at the first point: of the value, and of each margin
    linearises: Form | None = None

    def answer(self) -> Measured:
        """Its shapes."""

        def like(*shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, self.dtype) if all(shape) else None

        fitness = Fitness(value=like(self.rows), violation=like(self.rows * self.constrained))
        side = self.dim + 1
        linear = Linearised(
            like(side, side), like(side), like(2), jax.ShapeDtypeStruct((), np.int32)
        )
        derivatives = like(self.slopes, self.dim), linear if self.linearises else None
        return Measured(fitness, like(self.rows, self.margins), *derivatives)


class SteppedKernel(Kernel):
    """`job` must be without its objective. A block calls `begin`, then `step`s, and then `end`."""

    def _trace(self, job: Job, layout: Outcome) -> None:
        devices, self._shared = self.spread.devices, Packing(job.shared)
        shapes = jax.tree.leaves((job.first_task(), layout))
        name = executable_name(self.stage, job, shapes, self.build, devices)
        self._name = name if cache.folder() else None
        if stored := cache.load(self._name, devices[0]):
            (run_layout, self.question, self.compile_seconds), self._compiled = stored
            self._name, self.run_layout = None, [jax.ShapeDtypeStruct(*s) for s in run_layout]
            return
        plan = Blueprint(self.stage, job, layout, self.build)
        self.run_layout = jax.tree.leaves(plan.run)
        with as_it_is_now(job.glanced):
            parts = self._parts(plan, job.first_task())
        is_ours = not job.description.opaque and job.task.polish is None
        self._compilations = [
            self.spread.compile(
                self.spread.over(part),
                (self._shared.likes, self.spread.shapes(own)),
                job.glanced,
                will_be_stored=self._name is not None,
                in_one_piece=is_ours and not self.build.optimised,
                **plan.traits,
            )
            for part, own in parts
        ]

    def _parts(self, plan: Blueprint, task: Task) -> list[tuple[Callable[..., PyTree], PyTree]]:
        """The functions of one lane, each with the shapes of its packed arguments."""
        stage, ask = self.stage, jax.jit(lambda task, run: self.stage.ask(task, run))

        def task_of(shared: Flat, own: Flat) -> Task:
            return plan.task(self._shared.unpack(shared), own)

        def whole(shared: Flat, block: Block) -> Report:
            task = task_of(shared, block.own)
            return plan.leave(task, plan.load(task, block))

        if not stage.evaluates:
            self.question = Question(0, 0, "bool", False, 0, 0)
            return [(whole, plan.block)]

        pending, points, _ = jax.eval_shape(ask, task, plan.run)
        slopes = stage.needs_slopes(task) * (1 + task.nature.margins)
        rows, dim = points.shape
        self.question = Question(
            rows, dim, points.dtype.name, task.constrained, stage.margins, slopes, stage.linearises
        )
        # A block may end before any step, so the run is also carried as it was before it asked.
        carried, answer = Packing((plan.own, plan.run, pending)), self.question.answer()

        def go_on(task: Task, own: Flat, run: Run) -> tuple[Flat, Asked]:
            pending, points, live = ask(task, run)
            flags = jnp.concatenate([run.running[None], live])
            asked = Asked(points, flags, stage.noise_keys(task, pending, live))
            return carried.pack((own, run, pending), jnp), asked

        def begin(shared: Flat, block: Block) -> tuple[Flat, Asked]:
            task = task_of(shared, block.own)
            return go_on(task, block.own, plan.load(task, block))

        def step(shared: Flat, lane: tuple[Flat, Flat]) -> tuple[Flat, Asked]:
            own, _, pending = carried.unpack(lane[0])
            task, seen = (
                task_of(shared, own),
                jax.tree.unflatten(jax.tree.structure(answer), lane[1]),
            )
            return go_on(task, own, stage.tell(task, pending, seen))

        def end(shared: Flat, carry: Flat) -> Report:
            own, run, _ = carried.unpack(carry)
            return plan.leave(task_of(shared, own), run)

        # The longest comes first, so that it compiles while the others are traced.
        return [
            (step, (carried.likes, jax.tree.leaves(answer))),
            (begin, plan.block),
            (end, carried.likes),
        ]

    def wait(self) -> None:
        super().wait()
        if name := self._name:
            likes, self._name = [(like.shape, like.dtype.name) for like in self.run_layout], None
            cache.store(name, (likes, self.question, self.compile_seconds), self._compiled)

    def place(self, shared: Flat) -> Flat:
        return super().place(self._shared.pack(shared))

    def __call__(self, shared: Flat, block: Block, limits: Limits, evaluate: Any = None) -> Report:
        steps, error = 0, None
        if not self.stage.evaluates:
            return self._compiled[0](shared, block)._replace(steps=steps)
        step, begin, end = self._compiled
        carry, asked = begin(shared, block)
        lanes, idled = int(np.count_nonzero(block.occupied)), 0
        try:
            while not steps or (steps < limits.steps and time.perf_counter() < limits.until):
                busy = int(np.count_nonzero(np.asarray(asked.flags)[:, 0]))
                if not busy or idled > limits.slack:
                    break
                carry, asked = step(shared, (carry, evaluate(asked)))
                steps, idled = steps + 1, idled + lanes - busy
        except BaseException as caught:  # the driver raises it, once the whole steps are entered
            error = caught
        return end(shared, carry)._replace(steps=steps, error=error)
