"""A stage that evaluates nothing, in which a policy decides how a run goes on."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.inputs.objectives.objective import Measured
from jaxde.outcome import Outcome
from jaxde.run.task import Hints, Run, Stage, Task

_ROWS = 4  # the points in a policy's memory


@dataclasses.dataclass(frozen=True)
class Interlude(Stage):
    evaluates: ClassVar[bool] = False

    def hints(self, task: Task) -> Hints:
        return Hints(_ROWS, is_short=True)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        return Run(state=None, outcome=outcome, running=jnp.array(False))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        return run, run.outcome.x[None], run.running[None]

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        return Measured(run.outcome.fitness)

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        return run
