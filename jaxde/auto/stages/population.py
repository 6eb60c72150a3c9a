"""An episode of one of the methods that have a population."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.cmaes import CmaEs
from jaxde.auto import attempts
from jaxde.descents.brief import Brief
from jaxde.outcome import Outcome
from jaxde.run.episode import Episode, Opening
from jaxde.run.task import Hints, Task


@dataclasses.dataclass(frozen=True)
class BriefedEpisode(Episode):
    def hints(self, task: Task) -> Hints:
        return super().hints(task)._replace(is_short=self.index == 0)  # the scout is

    def most_generations(self, task: Task) -> int:
        smallest = min(method.size(task.space.dim) for method in task.methods)
        return int(task.max_evals) // smallest - 1

    def opening(self, task: Task, outcome: Outcome) -> Opening:
        """Only CMA-ES can start at a point. The first episode has no brief yet."""
        usual = super().opening(task, outcome)
        brief: Brief = outcome.memory.brief
        budget = jnp.where(outcome.episodes, brief.allowance, usual.budget)
        if not isinstance(usual.method, CmaEs):
            return usual._replace(budget=budget)
        method = dataclasses.replace(usual.method, sigma=brief.deviation)
        return Opening(method, x0=brief.x[None], given=jnp.int32(brief.draws == 0), budget=budget)

    @staticmethod
    def target(task: Task, outcome: Outcome) -> Array:
        return attempts.target(task, outcome)
