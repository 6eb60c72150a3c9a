"""What follows an episode is decided by a policy. This is their interface; policies/ has them."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import AnyArray, PyTree
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE, Outcome
from jaxde.core.state import State
from jaxde.descent.options import Polish
from jaxde.operators.statistics import is_around
from jaxde.search.task import Stage, Task
from jaxde.space.fitness import Fitness
from jaxde.space.space import Space

SAME_PLACE = 1e-3  # in the units of `is_around`


class Verdict(NamedTuple):
    """Why an episode ends."""

    reached: Array  # the target
    converged: Array  # by the algorithm's stop rule, or by `ftol`
    given_up: Array  # by the policy

    @property
    def ends(self) -> Array:
        return self.reached | self.converged | self.given_up


class Ending(NamedTuple):
    """An episode that has ended, by its verdict or for lack of budget."""

    state: State
    verdict: Verdict
    earlier: Outcome  # of the episodes before it
    is_best: Array  # it has beaten them all


class Opening(NamedTuple):
    """How an episode begins."""

    method: Algorithm
    x0: AnyArray
    given: Array  # how many rows of `x0` count
    budget: Array


class Rival(NamedTuple):
    """The point that a search must beat or confirm."""

    x: Array
    value: Array  # NaN if there is none
    hope: Array  # a search that lags by this many times its pace cannot catch up
    ends_search: Array  # whether arriving there is enough

    def is_around(self, space: Space, x: Array) -> Array:
        return is_around(jnp.atleast_2d(x), self.x, SAME_PLACE, space).all()

    def outdoes(self, space: Space, x: Array, value: Array, pace: Array) -> Array:
        """Whether a search at these points, with this best value, has nothing more to show."""
        lag = value - self.value
        return (lag > 0) & (
            (self.hope * pace < lag) | (self.ends_search & self.is_around(space, x))
        )


class Brief(NamedTuple):
    """What a policy tells the next stage."""

    x: Array  # where to start
    value: Array  # as it was found there, or NaN
    draws: Array  # if positive, start instead at the best of this many random points
    allowance: Array  # the most evaluations
    deviation: Array  # of the first samples around `x`, in widths of the box
    most_noise: Array  # a descent stops if its start differs from `value` by more
    rival: Rival


class Found(NamedTuple):
    """Where a stage has ended."""

    x: Array
    fitness: Fitness
    tolerance: Array  # values this close count as the same
    is_settled: Array  # nothing is left to refine
    is_futile: Array  # the method does not suit the objective
    noise: Array

    @classmethod
    def plain(cls, x: Array, fitness: Fitness) -> "Found":
        zero, no = jnp.zeros_like(fitness.value), jnp.array(False)
        return cls(x, fitness, zero, no, no, zero)


@dataclasses.dataclass(frozen=True)
class Policy(abc.ABC):
    """Chooses a run's next stage: the same method again, another one, the polish, or none.

    Stage k is an episode of `methods(task)[k]`, and then come any `excursions` and the polish.
    The hooks that get arrays are plain `jax.numpy`, for one run, and are made portable. A policy's
    fields are structure, so another value means another compilation.
    """

    goes_back: ClassVar[bool] = False  # whether it may choose a stage before the current one
    renews: ClassVar[bool] = False  # whether `renewed` goes on, in place of the last episode
    gives_up_infeasible: ClassVar[bool] = False  # whether `gives_up` counts before a feasible point

    @abc.abstractmethod
    def methods(self, task: Task) -> Sequence[Algorithm]:
        """The algorithms that an episode can use. The first or the last has the largest records."""

    @abc.abstractmethod
    def repeats(self, task: Task) -> bool:
        """Whether a run may have several episodes."""

    @abc.abstractmethod
    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        """Whether to end an episode before its stop rule does. Asked only if it `repeats`."""

    @abc.abstractmethod
    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        """`outcome` with its next `stage` or DONE. It already counts the episode."""

    def opening(self, task: Task, index: int, outcome: Outcome) -> Opening:
        """By default an episode may use all that is left, and only the first one gets `x0`."""
        given = jnp.where(outcome.episodes == 0, len(task.x0), 0)
        budget = task.max_evals - task.polish_evals - outcome.nfev
        return Opening(task.methods[index], task.x0, given, budget)

    def most_generations(self, task: Task) -> int:
        """How many can follow the first population. It sizes the records."""
        return task.algorithm.most_generations(task.space.dim, int(task.max_evals))

    def target(self, task: Task, outcome: Outcome) -> Array:
        """The value at which a single evaluation ends the next stage."""
        return task.target

    def is_unconfirmed(self, task: Task, outcome: Outcome) -> Array | bool:
        """For finished runs: whether a status of `CONVERGED` is still no success."""
        return False

    def is_noisy_after(self, outcome: Outcome) -> Array | bool:
        """For finished runs: whether they have met noise."""
        return False

    def is_brief(self, stage: Stage) -> bool:
        """Whether all runs get through that stage soon, so that wide kernels suit it."""
        return False

    def excursions(self, task: Task) -> Sequence[Stage]:
        """The stages without a population. They need `brief` and `after_excursion`."""
        return ()

    def brief(self, outcome: Outcome) -> Brief:
        raise NotImplementedError

    def after_excursion(self, task: Task, stage: Stage, found: Found, outcome: Outcome) -> Outcome:
        """`outcome`, which already has any better point, with its next `stage` or DONE."""
        raise NotImplementedError

    def decide(self, task: Task, outcome: Outcome) -> Outcome:
        """The work of a `Decision`, if that is among the excursions."""
        raise NotImplementedError

    def most_unspent(self, task: Task) -> int:
        """A run that ends with more of its search's budget left was not short of it."""
        return max(method.size(task.space.dim) for method in task.methods)

    def renewed(self, task: Task, outcome: Outcome) -> Outcome:
        """A finished run's `outcome` with its next `stage` or DONE, once the budget has grown."""
        raise NotImplementedError

    def after_polish(self, task: Task, outcome: Outcome) -> Outcome:
        """`outcome`, which already has the polished point, with its next `stage` or DONE."""
        return outcome.replace(stage=jnp.int32(DONE))

    def polish(self, requested: Polish | None) -> Polish | None:
        """The polish stage's options, given the user's. None: there is no such stage."""
        return requested

    def memory(self, task: Task) -> PyTree:
        """The shapes and dtypes of `Outcome.memory`, which starts as zeros."""
        return None
