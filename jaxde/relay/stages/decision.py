"""The stages that evaluate nothing, in which the rules decide what comes next.

The rules are then compiled once, and not at the end of each other stage.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.core.outcome import Outcome
from jaxde.numerics.interpreter import rewritten
from jaxde.objectives.objective import Measured
from jaxde.recorders import slots
from jaxde.relay import attempts, ending
from jaxde.relay.contest import Contest
from jaxde.relay.recipe import Part
from jaxde.search.task import Run, Stage, Task

_ROWS = 4  # the points in the standings


@dataclasses.dataclass(frozen=True)
class Decision(Stage):
    evaluates: ClassVar[bool] = False

    @property
    def is_short(self) -> bool:
        return True

    def rows(self, task: Task) -> int:
        return _ROWS

    def begin(self, task: Task, outcome: Outcome) -> Run:
        return Run(state=None, outcome=outcome, running=jnp.array(False))

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        return run, run.outcome.x[None], run.running[None]

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        return Measured(run.outcome.fitness)

    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        return run

    def finish(self, task: Task, run: Run) -> Outcome:
        decide = rewritten(lambda task, o: attempts.decide(Contest(task), o), branches=True)
        outcome = decide(task, run.outcome.replace(record={}))
        return outcome.replace(record=slots.catch_up(task.recorders, run.outcome.record, outcome))


@dataclasses.dataclass(frozen=True)
class Renewal(Decision):
    """The first stage after the budget was raised on a checkpoint."""

    def most_unspent(self, task: Task) -> int:
        contest = Contest(task)
        recipe, scout = contest.recipe, contest.least[contest.row(Part.SCOUT)]
        reserve = int(task.max_evals) // recipe.reserve_divisor_under_noise
        return reserve + scout + recipe.mean_draws + recipe.last_mean_draws

    def finish(self, task: Task, run: Run) -> Outcome:
        renewed = rewritten(lambda task, o: ending.renewed(Contest(task), o), branches=True)
        return renewed(task, run.outcome.replace(record={})).replace(record=run.outcome.record)
