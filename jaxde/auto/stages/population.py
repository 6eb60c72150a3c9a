"""An episode of one of the methods that have a population."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.cmaes import CmaEs
from jaxde.auto import attempts
from jaxde.auto.contenders import MOST_ZOOMED
from jaxde.descents import zoom
from jaxde.descents.brief import Brief
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import when
from jaxde.numerics.interpreter import rewritten
from jaxde.outcome import Outcome
from jaxde.run.episode import Episode, Opening
from jaxde.run.task import Hints, Run, Task


@dataclasses.dataclass(frozen=True)
class BriefedEpisode(Episode):
    @property
    def is_scout(self) -> bool:
        return self.index == 0

    def hints(self, task: Task) -> Hints:
        return super().hints(task)._replace(is_short=self.is_scout)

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
        return Opening(method, x0=brief.x[None], given=jnp.int32(~brief.is_anywhere), budget=budget)

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        """While the scout sees one value only, or none, every other new population is zoomed."""
        run, points, live = super().ask(task, run)
        if not self.is_scout or task.space.dim > MOST_ZOOMED:
            return run, points, live
        space, state = task.space, run.state
        zooms = state.fresh & (state.generation % 2 == 1)
        trial = when(zooms, lambda: rewritten(_zoomed)(space, state.trial), state.trial)
        return run.replace(state=state.replace(trial=trial)), space.snap(trial), live

    @staticmethod
    def target(task: Task, outcome: Outcome) -> Array:
        return attempts.target(task, outcome)


def _zoomed(space: Space, even: Array) -> Array:
    return zoom.spread(space, (even - space.low) / space.widths, jnp.array(True))
