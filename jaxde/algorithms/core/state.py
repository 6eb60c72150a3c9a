"""What a run carries from one generation to the next."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.aliases import PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.numerics.arithmetic import from_order_key, order_key
from jaxde.numerics.trees import pytree
from jaxde.operators.donors import rows
from jaxde.operators.draws import Draws

EVALS_PER_DIM = 20_000
MOST_EVALS = 2**31 - 2**27  # counts are int32, with room for one more population
UNLIMITED = 2**31 - 1
FIRST, PROPOSE, ADAPT, START = range(4)  # the random streams of a generation


@pytree
class State:
    """One run of an algorithm between two generations. It is immutable: use `replace`.

    Attributes:
        x: the population, of shape (N, D).
        fitness: the members' `Fitness`.
        best: the index of the best member.
        memory: the algorithm's own, such as success counts or an archive.
        space: the box, as a `Space`.
        generation: 0 for the first population. `propose` and `adapt` see 1 for the first trials.
        nfev: the evaluations of this population so far. A restart begins again at 0.
        max_evals: the evaluations that were left for it when it began.
        trial: the points of the last `ask`.
        live: which of their rows need a value.
        fresh: whether the next `ask` draws a whole new population.
        size: how many of the first rows are members. `shrunk` lowers it.
    """

    # Checkpoints store these in this order.
    key: Array
    space: Space
    max_evals: Array
    given: Array  # how many rows of the first population are the user's
    generation: Array
    nfev: Array
    x: Array
    fitness: Fitness
    size: Array
    best: Array
    worst_fun: Array  # NaN if a member is infeasible
    flat: Array  # no two members have ever differed in value
    fresh: Array
    trial: Array
    live: Array
    memory: PyTree

    @property
    def best_x(self) -> PyTree:
        """The best point, in the structure of the user's bounds."""
        x = jnp.take_along_axis(self.x, self.best[..., None, None], axis=-2)
        return self.space.decode(self.space.snap(x[..., 0, :]))

    @property
    def best_fun(self) -> Array:
        """The best member's value."""
        return jnp.take_along_axis(self.fitness.value, self.best[..., None], axis=-1)[..., 0]

    @property
    def best_fitness(self) -> Fitness:
        """The best member's value and violation."""
        return rows(self.fitness, self.best)

    @property
    def spread(self) -> Array:
        """max f - min f. It is NaN while a member is NaN or infeasible."""
        return jnp.where(self.worst_fun == self.best_fun, 0, self.worst_fun - self.best_fun)

    @property
    def members(self) -> Array:
        """For each row of `x`, whether it is still a member."""
        return jnp.arange(len(self.x), dtype=jnp.int32) < self.size

    @property
    def spent(self) -> Array:
        """The share of `max_evals` that has been used, from 0 to 1."""
        default = min(EVALS_PER_DIM * self.space.dim, MOST_EVALS)
        budget = jnp.where(self.max_evals == UNLIMITED, default, self.max_evals)
        return jnp.minimum(self.nfev.astype(self.x.dtype) / budget.astype(self.x.dtype), 1)

    def draws(self, stream: int) -> Draws:
        """The random numbers of one hook in this generation."""
        return Draws(self.key, self.generation, stream, self.x.dtype)

    def replace(self, **changes: PyTree) -> "State":
        """A copy with these attributes changed."""
        return dataclasses.replace(self, **changes)

    def shrunk(self, size: Array | int) -> "State":
        """The state with its rows sorted from best to worst, of which `size` are still members.

        Call it in `adapt`. The arrays keep their shapes: the other rows get no more trials, and
        stay at the end of `fitness.order()`. Pass `among=state.size` to the operators that pick
        members, and override `most_generations` if you record by generation.
        """
        x, fitness = rows((self.x, self.fitness), self.fitness.order())
        return self.replace(x=x, fitness=fitness, size=jnp.minimum(self.size, jnp.int32(size)))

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
    """What `propose` returns.

    Attributes:
        trial: a point inside the box for each member, of shape (N, D).
        memory: `state.memory`, with any notes for `adapt`.
        step: each mutant minus its base vector. Only the recorders `moves` and `improvement`
            need it.
    """

    trial: Array
    memory: PyTree
    step: Array | None = None


class Selection(NamedTuple):
    """What became of one generation's trials. `adapt` learns from it.

    Attributes:
        before: the state after `ask`, with the parents in `x` and the trials in `trial`.
        trial_fitness: the trials' `Fitness`.
        accepted: for each trial, whether it entered the population.
        improved: for each trial, whether it was strictly better than the member that it replaced.
    """

    before: State
    trial_fitness: Fitness
    accepted: Array
    improved: Array

    @property
    def gain(self) -> Array:
        """How much each trial improved on its parent, or 0.

        It is the fall in violation if the parent was infeasible, and else the fall in value.
        """
        parent, trial = self.before.fitness, self.trial_fitness
        gain = parent.value - trial.value
        if parent.violation is not None and trial.violation is not None:
            gain = jnp.where(parent.feasible, gain, parent.violation - trial.violation)
        return jnp.where(self.improved & jnp.isfinite(gain) & ~(gain < 0), gain, 0)
