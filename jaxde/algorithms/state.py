"""What a run carries from one generation to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.arithmetic import from_order_key, order_key
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree
from jaxde.operators.box import Space
from jaxde.operators.donors import rows
from jaxde.operators.selection import Fitness

EVALS_PER_DIM = 20_000
MOST_EVALS = 2**31 - 2**27  # counts are int32, with room for one more population
UNLIMITED = 2**31 - 1
FIRST, PROPOSE, ADAPT, START = range(4)  # the random streams of a generation


@pytree
class State:
    key: Array
    space: Space
    max_evals: Array
    given: Array  # how many rows of the first population are the user's
    generation: Array  # the number of `tell`s so far
    nfev: Array
    x: Array  # (members, D)
    fitness: Fitness
    size: Array  # the members from this index on have been removed
    best: Array  # the index of the best member
    worst_fun: Array  # NaN if a member is infeasible
    flat: Array  # no two members have ever differed in value
    fresh: Array  # the next `ask` draws a whole new population
    trial: Array  # the rows of the last `ask`
    live: Array  # which of them need a value
    memory: Any  # the algorithm's adaptation: success counts, parameter memories, archives

    @property
    def best_x(self) -> Any:
        x = jnp.take_along_axis(self.x, self.best[..., None, None], axis=-2)
        return self.space.decode(self.space.snap(x[..., 0, :]))

    @property
    def best_fun(self) -> Array:
        return jnp.take_along_axis(self.fitness.value, self.best[..., None], axis=-1)[..., 0]

    @property
    def best_fitness(self) -> Fitness:
        return rows(self.fitness, self.best)

    @property
    def spread(self) -> Array:
        """max f - min f. It is NaN while a member is NaN or infeasible."""
        return jnp.where(self.worst_fun == self.best_fun, 0, self.worst_fun - self.best_fun)

    @property
    def members(self) -> Array:
        return jnp.arange(len(self.x), dtype=jnp.int32) < self.size

    @property
    def spent(self) -> Array:
        """The share of the budget that has been used."""
        default = min(EVALS_PER_DIM * self.space.dim, MOST_EVALS)
        budget = jnp.where(self.max_evals == UNLIMITED, default, self.max_evals)
        return jnp.minimum(self.nfev.astype(self.x.dtype) / budget.astype(self.x.dtype), 1)

    def draws(self, stream: int) -> Draws:
        return Draws(self.key, self.generation, stream, self.x.dtype)

    def replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)

    def ranked(self) -> "State":
        """The state with `best` and `worst_fun` brought up to date."""
        values = jnp.where(self.fitness.feasible, self.fitness.value, np.nan)
        keys = order_key(values)
        worst = jnp.where(self.members, keys, jnp.iinfo(keys.dtype).min).max()
        return self.replace(best=self.fitness.best(), worst_fun=from_order_key(worst, values.dtype))

    def within_budget(self, live: Array) -> "State":
        """The state with these rows live, or none if the budget cannot pay for them all."""
        return self.replace(live=live & (live.sum(dtype=jnp.int32) <= self.max_evals - self.nfev))

    def __repr__(self) -> str:
        return f"State(generation={self.generation}, nfev={self.nfev}, best_fun={self.best_fun})"


class Proposal(NamedTuple):
    trial: Array
    memory: Any
    step: Array | None = None  # mutant minus base, for the analysis of moves


class Selection(NamedTuple):
    """What happened to one generation's trials."""

    before: State  # after `ask`: the parents, the trials and how they were made
    trial_fitness: Fitness
    accepted: Array  # the trial entered the population
    improved: Array  # and was strictly better than the member that it replaced

    @property
    def gain(self) -> Array:
        """How much each improvement gained: in violation if the parent had one, else in value."""
        parent, trial = self.before.fitness, self.trial_fitness
        gain = parent.value - trial.value
        if parent.violation is not None and trial.violation is not None:
            gain = jnp.where(parent.feasible, gain, parent.violation - trial.violation)
        return jnp.where(self.improved & jnp.isfinite(gain), gain, 0)
