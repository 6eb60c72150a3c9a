"""The stages that evaluate nothing, in which the rules decide what comes next.

The rules are then compiled once, and not at the end of each other stage.
"""

import dataclasses

from jaxde.auto import attempts, ending
from jaxde.auto.briefs import LAST_MEAN_DRAWS, MEAN_DRAWS
from jaxde.auto.contest import RESERVE_DIVISOR_UNDER_NOISE, Contest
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
        reserve = int(task.max_evals) // RESERVE_DIVISOR_UNDER_NOISE
        return reserve + Contest(task).contenders["scout"].least + MEAN_DRAWS + LAST_MEAN_DRAWS

    def finish(self, task: Task, run: Run) -> Outcome:
        renewed = rewritten(lambda task, o: ending.renewed(Contest(task), o), branches=True)
        return renewed(task, run.outcome.replace(record={})).replace(record=run.outcome.record)
