"""A stage that evaluates nothing, in which a policy decides what comes next.

A large policy is then compiled once, and not at the end of each other stage.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.core.outcome import Outcome
from jaxde.numerics.interpreter import rewritten
from jaxde.recorders import slots
from jaxde.search.task import Run, Task


@dataclasses.dataclass(frozen=True)
class Decision:
    def rows(self, task: Task) -> int:
        return 4

    def begin(self, task: Task, outcome: Outcome) -> Run:
        return Run(state=None, outcome=outcome, running=jnp.array(False))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        return run, run.outcome.x[None], run.running[None]

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> None:
        return None

    def tell(self, task: Task, run: Run, values: PyTree) -> Run:
        return run

    def routine(self) -> None:
        return None

    def finish(self, task: Task, run: Run) -> Outcome:
        outcome = rewritten(task.policy.decide, branches=True)(task, run.outcome.replace(record={}))
        return outcome.replace(record=slots.catch_up(task.recorders, run.outcome.record, outcome))


@dataclasses.dataclass(frozen=True)
class Renewal(Decision):
    """The first stage after a larger budget, if the policy goes on by itself."""

    def finish(self, task: Task, run: Run) -> Outcome:
        renewed = rewritten(task.policy.renewed, branches=True)
        return renewed(task, run.outcome.replace(record={})).replace(record=run.outcome.record)
