"""The stages that evaluate nothing, in which the rules decide what comes next.

The rules are then compiled once, and not at the end of each other stage.
"""

import dataclasses

from jaxde.auto import attempts, ending
from jaxde.auto.contenders import Part
from jaxde.auto.contest import Contest
from jaxde.numerics.interpreter import rewritten
from jaxde.outcome import Outcome
from jaxde.recorders import slots
from jaxde.run.interlude import Interlude
from jaxde.run.task import Run, Task


@dataclasses.dataclass(frozen=True)
class Decision(Interlude):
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
