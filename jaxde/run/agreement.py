"""The policy of `coshade`, which repeats its one method until several episodes agree.

It counts whole episodes. `relay` weighs the votes of different methods instead.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.algorithms.settling import HOPELESS, SAME_PLACE
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import when
from jaxde.operators.statistics import is_around, is_on_a_bound
from jaxde.outcome import Outcome
from jaxde.run.restarts import Restarts, lag
from jaxde.run.task import Ending, Review, Task

_PER_DISSENT, _MOST_AGREEING = 2, 20  # each episode that ends elsewhere calls for more that agree

# Far more than `HOPELESS`: a population that crawls along a valley lags, and may yet agree.
_HOPELESS_WHEN_CONFIRMING = 3e3


def _is_at_the_best_point(state: State, earlier: Outcome) -> Array:
    has_rival = (earlier.episodes > 0) & earlier.fitness.feasible
    return has_rival & is_around(state.x, earlier.x, SAME_PLACE, state.space).all()


@dataclasses.dataclass(frozen=True)
class Agreement(Restarts):
    """With `restarts=True` it is `Restarts`. With `ftol` alone it makes one episode."""

    episodes: int = 3  # how many must agree, if none ends elsewhere

    def repeats(self, task: Task) -> bool:
        return True

    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        if task.restarts:
            return super().gives_up(task, method, state, earlier)
        behind = lag(state, earlier)
        hopeless = _HOPELESS_WHEN_CONFIRMING * state.spread < behind
        is_there = functools.partial(_is_at_the_best_point, state, earlier)
        has_arrived = when(behind > 0, is_there, jnp.array(False))
        return (hopeless | has_arrived) & state.best_fitness.feasible

    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        state, earlier = ending.state, ending.earlier
        rounding = 1e3 * float(jnp.finfo(state.x.dtype).eps) * abs(state.best_fun)
        same_value = abs(lag(state, earlier)) <= HOPELESS * state.spread + rounding
        # An episode that was cut short has a wide spread, which would cover any value.
        same_value &= ending.verdict.converged if task.restarts else ending.verdict.ends
        same_place = _is_at_the_best_point(state, earlier)
        otherwise = jnp.where(ending.is_best, 1, earlier.agreeing)
        agreeing = jnp.where(same_place | same_value, earlier.agreeing + 1, otherwise)
        outcome = outcome.replace(agreeing=agreeing)
        if task.restarts:
            return super().after_episode(task, ending, outcome)
        wanted = jnp.isnan(task.ftol) & (agreeing < self._needed(task.space, outcome, same_place))
        return self.go_on(wanted, task, ending.verdict, outcome)

    def review(self, task: Task, outcome: Outcome) -> Review:
        """The budget has ended before any two episodes agreed. `ftol` asks for no agreement."""
        is_alone = (outcome.agreeing == 1) & task.space.free.any(-1)
        return Review(is_unconfirmed=is_alone & (task.ftol != task.ftol))

    def _needed(self, space: Space, outcome: Outcome, same_place: Array) -> Array:
        # A plateau, or a slope that ends at a wall, draws most episodes whatever lies elsewhere.
        on_a_bound = is_on_a_bound(outcome.x, space).any()
        needed = self.episodes * (1 + (on_a_bound | ~same_place))
        needed += _PER_DISSENT * (outcome.episodes - outcome.agreeing)
        return jnp.minimum(needed, _MOST_AGREEING)
