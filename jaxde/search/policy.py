"""What follows an episode is decided by a policy. This is their interface; policies/ has them."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE, Outcome
from jaxde.core.state import State
from jaxde.descent.options import Polish
from jaxde.search.task import Task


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


@dataclasses.dataclass(frozen=True)
class Policy(abc.ABC):
    """Chooses a run's next stage: the same method again, another one, the polish, or none.

    Stage k is an episode of `methods(task)[k]`, and the stage after those is the polish. The hooks
    that get arrays are plain `jax.numpy`, for one run, and are made portable. A policy's fields
    are structure, so another value means another compilation.
    """

    goes_back: ClassVar[bool] = False  # whether it may choose a stage before the current one

    @abc.abstractmethod
    def methods(self, task: Task) -> Sequence[Algorithm]:
        """The algorithms that an episode can use. The last must have the largest records."""

    @abc.abstractmethod
    def repeats(self, task: Task) -> bool:
        """Whether a run may have several episodes."""

    @abc.abstractmethod
    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        """Whether to end an episode before its stop rule does. Asked only if it `repeats`."""

    @abc.abstractmethod
    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        """`outcome` with its next `stage` or DONE. It already counts the episode."""

    def after_polish(self, task: Task, outcome: Outcome) -> Outcome:
        """`outcome`, which already has the polished point, with its next `stage` or DONE."""
        return outcome.replace(stage=jnp.int32(DONE))

    def polish(self, requested: Polish | None) -> Polish | None:
        """The polish stage's options, given the user's. None: there is no such stage."""
        return requested

    def memory(self, task: Task) -> PyTree:
        """The shapes and dtypes of `Outcome.memory`, which starts as zeros."""
        return None
