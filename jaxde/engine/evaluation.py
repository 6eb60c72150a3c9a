"""What answers a stepped kernel: the objective compiled by itself, or Python code on the host."""

import collections
import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.engine import host_steps, memory
from jaxde.engine.kernel import Flat, is_short
from jaxde.engine.stepped import Asked, Evaluate, SteppedKernel
from jaxde.engine.supervisor import Supervisor
from jaxde.inputs.objectives.objective import Objective
from jaxde.numerics.compiler import Compilation, may_optimise
from jaxde.numerics.description import Description
from jaxde.numerics.recent import recall
from jaxde.numerics.trees import shapes_of
from jaxde.run.job import Job
from jaxde.store.ledger import Ledger

_COMPILATIONS_KEPT = 128

_compilations: collections.OrderedDict[tuple[object, ...], Compilation] = collections.OrderedDict()


class Compiled:
    """Evaluates a JAX objective. Stages that ask alike share a compilation."""

    seconds = 0.0  # in the user's Python code

    def __init__(self, job: Job, optimised: bool) -> None:
        self._optimised = optimised
        first: Any = job.first_task().objective
        objective: Any = job.task.objective
        self._first: Objective = first
        self._own = list(map(np.asarray, objective.own))
        self._shared, self._structure = jax.tree.flatten(dataclasses.replace(self._first, own=[]))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self._first))
        self._key = Description(self._structure), shapes, optimised and may_optimise()
        self._placed: Flat | None = None

    def prepare(self, kernel: SteppedKernel) -> Compilation:
        """Starts the compilation, unless there is one."""
        key = *self._key, kernel.question, kernel.width, tuple(kernel.spread.devices)
        return recall(_compilations, key, lambda: self._compile(kernel), _COMPILATIONS_KEPT)

    def needed_bytes(self, kernel: SteppedKernel) -> int:
        """It waits for the compilation."""
        return memory.needed_by(self.prepare(kernel).result())

    def _compile(self, kernel: SteppedKernel) -> Compilation:
        question, structure = kernel.question, self._structure

        def lane(shared: Flat, given: tuple[Flat, Array, Array | None]) -> Flat:
            own, points, keys = given
            objective: Objective = jax.tree.unflatten(structure, shared)
            objective = dataclasses.replace(objective, own=own).prepared()
            if question.linearises:
                return jax.tree.leaves(objective.linearised_at(points, keys, question.linearises))
            seen = objective.measured_at_each(points, keys, with_slopes=question.slopes > 0)
            return jax.tree.leaves(seen if question.margins else seen._replace(margins=None))

        points = jax.ShapeDtypeStruct((question.rows, question.dim), question.dtype)
        keys = jax.ShapeDtypeStruct((question.rows, 2), np.uint32) if self._first.is_noisy else None
        given = kernel.spread.shapes((self._first.own, points, keys))
        return kernel.spread.compile(
            kernel.spread.over(lane),
            (shapes_of(self._shared), given),
            keep_barriers=True,
            is_shallow=is_short(self._first),
            is_portable=True,
            optimised=self._optimised,
        )

    def of_lanes(self, kernel: SteppedKernel, runs: np.ndarray) -> Evaluate:
        compiled, spread = self.prepare(kernel).result(), kernel.spread
        if self._placed is None:
            self._placed = jax.device_put(self._shared, spread.whole)
        pairs = zip(self._own, self._first.own, strict=True)
        own = [leaf[runs].astype(like.dtype, copy=False) for leaf, like in pairs]
        shared, own = self._placed, jax.device_put(own, spread.split) if own else own
        return lambda asked: compiled(shared, (own, asked.points, asked.keys))


@dataclasses.dataclass
class OnTheHost:
    """Calls Python, only for the points that need a value."""

    job: Job
    ledger: Ledger
    supervisor: Supervisor
    seconds: float = 0.0  # in the user's Python code

    def prepare(self, kernel: SteppedKernel) -> None:
        return None

    def needed_bytes(self, kernel: SteppedKernel) -> int:
        return 0

    def of_lanes(self, kernel: SteppedKernel, runs: np.ndarray) -> Evaluate:
        host, supervisor, question = self.job.host, self.supervisor, kernel.question
        likes = jax.tree.leaves(question.answer())
        blanks = [
            np.full((kernel.width, *like.shape), np.nan if like.shape else 0, like.dtype)
            for like in likes
        ]
        deadline = time.time() + supervisor.deadline - time.monotonic()
        assert host is not None

        def evaluate(asked: Asked) -> Flat:
            tables, live = [blank.copy() for blank in blanks], np.asarray(asked.flags)[:, 1:]
            if len(lanes := live.nonzero()[0]):
                wanted = np.asarray(asked.points)[live], runs[lanes], question
                started = time.perf_counter()
                with supervisor.as_the_user_has_it():
                    found, terms = host_steps.evaluate(
                        host, *wanted, self.ledger.evaluated, deadline
                    )
                self.seconds += time.perf_counter() - started
                with np.errstate(over="ignore"):
                    for table, column in zip(tables, found, strict=False):
                        table[live] = column
                    for lane, linear in host_steps.linearised(terms, live, question):
                        for table, part in zip(tables[-len(linear) :], linear, strict=True):
                            table[lane] = part
            return tables

        return evaluate
