"""The usual policy: one episode, or with `restarts=True` ever larger ones, and then the polish."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.algorithms.settling import HOPELESS
from jaxde.operators.donors import by_choice
from jaxde.outcome import DONE, Outcome, Status
from jaxde.run.episode import Episode
from jaxde.run.task import Ending, Policy, Stage, Task, Verdict

_WORTH_GROWING = 50  # generations that the budget must allow a larger population


def lag(state: State, earlier: Outcome) -> Array:
    """How far the best value is above that of the earlier episodes; NaN if they have none."""
    has_rival = (earlier.episodes > 0) & earlier.fitness.feasible
    return jnp.where(has_rival, state.best_fun - earlier.fitness.value, jnp.nan)


@dataclasses.dataclass(frozen=True)
class Restarts(Policy):
    doublings: int = 4  # how often restarts double the population
    small_percent: int = 0  # of the budget, spent on restarts before the first doubling

    def methods(self, task: Task) -> Sequence[Algorithm]:
        factors = [2**k for k in range(1, 1 + self.doublings * task.restarts)]
        return [task.algorithm, *(task.algorithm.grown(task.space.dim, k) for k in factors)]

    def stages(self, task: Task) -> Sequence[Stage]:
        """Stages with the same method are equal, and so share a kernel."""
        flat = list(map(jax.tree.flatten, task.methods))
        forms = [(structure, list(map(id, leaves))) for leaves, structure in flat]
        return [Episode(forms.index(form)) for form in forms]

    def repeats(self, task: Task) -> bool:
        return task.restarts

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        hopeless = HOPELESS * state.spread < lag(state, earlier)
        return (hopeless | method.stalled(state)) & (task.ftol != 0) & state.best_fitness.feasible

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        return self.go_on(task.restarts, task, ending.verdict, outcome)

    def go_on(
        self, wanted: Array | bool, task: Task, verdict: Verdict, outcome: Outcome
    ) -> Outcome:
        """To another episode if one is `wanted` and can be had; else to the polish, or the end."""
        methods, budget = task.methods, task.max_evals - task.polish_evals - outcome.nfev
        stage, higher = outcome.stage, jnp.minimum(outcome.stage + 1, len(methods) - 1)
        sizes = [method.size(task.space.dim) for method in methods]
        size, larger = (by_choice(k, list(map(jnp.int32, sizes))) for k in (stage, higher))
        is_time = outcome.nfev >= task.max_evals // 100 * self.small_percent
        grows = is_time & (budget // _WORTH_GROWING >= larger)
        possible = task.space.free.any() & verdict.ends & ~verdict.reached & (budget >= size)
        improvable = (outcome.status == Status.CONVERGED) | (outcome.status == Status.BUDGET)
        last = jnp.where(improvable & (task.polish is not None), len(methods), DONE)
        following = jnp.where(wanted & possible, jnp.where(grows, higher, stage), last)
        return outcome.replace(stage=following.astype(jnp.int32))
