"""Who competes in one job: the recipe, worked out for its size and its kind of objective."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import cmaes
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.relay import Relay
from jaxde.algorithms.resampling import Resampling
from jaxde.auto.contenders import NO_VOTE, Evals, Method, Part, Share
from jaxde.auto.recipe import Recipe
from jaxde.auto.stages.scout import Scout
from jaxde.auto.stages.strategies import Confined, Mirrored
from jaxde.auto.standings import Standings
from jaxde.operators import eigen
from jaxde.outcome import DONE, Outcome
from jaxde.run.task import Task


class Contest:
    """All of this is known before a run begins, so Python may branch on it.

    Attributes:
        populations: the algorithm of each method that has a population.
        is_fit: whether its descents use residuals.
        methods: what each stage does, by its number.
        contenders: those of the recipe whose method the job has. Tallies are in this order.
    """

    def __init__(self, task: Task) -> None:
        policy: Any = task.policy
        relay: Any = task.algorithm
        self.task, self.dim, self.size = task, task.space.dim, relay.size(task.space.dim)
        self.is_fit = task.suits_marquardt
        self.recipe: Recipe = policy.recipe.for_fits if self.is_fit else policy.recipe
        nature = task.nature
        self.has_gradients = nature.has_jacobian if self.is_fit else task.has_gradients
        self.may_meet_noise = nature.is_noisy or nature.on_host  # Python code need not declare it
        self.populations = self._populations(relay)
        self.methods = [m for m in Method if m in self.populations or self._has_excursion(m)]
        self.contenders = [c for c in self.recipe.contenders if c.method in self.methods]

    def _populations(self, relay: Relay) -> dict[Method, Algorithm]:
        """Without restarts all have N members, so that records have the shapes of that."""
        recipe, dim, size, restarts = self.recipe, self.dim, self.size, self.task.restarts
        usual = {
            Method.SCOUT: Scout(name="scout", population=size, ties=True),
            Method.COSHADE: dataclasses.replace(relay.alone(), population=size),
            Method.CMAES: cmaes(population=min(cmaes().size(dim), size) if restarts else size),
        }
        if not restarts or dim > recipe.largest_grown:
            return usual
        largest = recipe.largest_factor * size
        for_lsrtde = max(recipe.lsrtde_size.of(dim), recipe.least_lsrtde)
        small, larger = usual[Method.CMAES], cmaes(population=recipe.larger_size.of(size))
        return usual | {
            Method.CMAES: Mirrored(**vars(small)),
            Method.LARGER_CMAES: Confined(**vars(larger)),
            Method.LSRTDE: lsrtde(population=recipe.largest_factor * min(size, for_lsrtde)),
            Method.LARGEST: Resampling(name="resampling", population=largest)
            if dim <= eigen.LARGEST_DIM
            else cmaes(population=largest),
        }

    def _has_excursion(self, method: Method) -> bool:
        if method is Method.COORDINATES:  # it needs gains that add up exactly
            is_plain = not (self.task.constrained or self.task.nature.is_noisy)
            return is_plain and self.dim <= self.recipe.largest_for_coordinates
        if method is Method.AVERAGING:
            return self.may_meet_noise
        if method is Method.SAMPLE:
            return any(contender.method is method for contender in self.recipe.contenders)
        return method in (Method.DESCENT, Method.DECISION)

    # Stages and contenders by name

    def stage(self, method: Method) -> np.int32:
        """Its number. A job without that stage gets DONE, which no run has ever come from."""
        return np.int32(self.methods.index(method) if method in self.methods else DONE)

    def row(self, part: Part) -> int:
        return [contender.part for contender in self.contenders].index(part)

    @property
    def hopping(self) -> int:
        """The row of the descents that start near the best point."""
        return int(np.argmax(self.uses(Method.DESCENT) & self.is_local))

    # Columns, with an entry for each contender

    def uses(self, *methods: Method) -> np.ndarray:
        return np.array([contender.method in methods for contender in self.contenders])

    def only(self, row: Array | int) -> Array:
        return np.arange(len(self.contenders), dtype=np.int32) == row

    @property
    def is_local(self) -> np.ndarray:
        return np.array([contender.is_local for contender in self.contenders])

    @property
    def for_easy_problems(self) -> np.ndarray:
        return np.array([contender.for_easy_problems for contender in self.contenders])

    @property
    def has_vote(self) -> np.ndarray:
        return np.array([contender.votes != NO_VOTE for contender in self.contenders])

    @property
    def votes(self) -> list[tuple[int, int, int]]:
        rules = (contender.votes for contender in self.contenders)
        return [(v.least.at(self.dim), v.per_dissent, v.most.at(self.dim)) for v in rules]

    @property
    def shares(self) -> list[float]:
        return [self._share(contender.share) for contender in self.contenders]

    @property
    def costs(self) -> list[int]:
        return [self._count(each.cost, each.method) for each in self.contenders]

    @property
    def least(self) -> list[int]:
        """The evaluations that must be left for it to start. A descent's steps count by worth."""
        generations = self.recipe.least_generations
        return [
            max(self._count(each.least, each.method), generations * self._members(each.method))
            for each in self.contenders
        ]

    def as_array(self, column: Sequence[object]) -> Array:
        return jnp.array(column, self.task.space.low.dtype)

    def _share(self, share: Share) -> float:
        applies = self.has_gradients, self.task.constrained, self.task.restarts, True
        return next(s for s, does in zip(share, applies, strict=True) if does and s is not None)

    def _members(self, method: Method) -> int:
        return self.populations[method].size(self.dim) if method in self.populations else 0

    def _count(self, evals: Evals, method: Method) -> int:
        dim = self.dim
        return (
            evals.steps.at(dim) * self.step_cost
            + evals.rounds * (dim + 1)
            + evals.learnings * dim * self.recipe.learning_per_variable.at(dim)
            + evals.generations.at(dim) * self._members(method)
            + evals.populations * self.size
            + evals.per_variable * dim
            + evals.points.at(dim)
        )

    @property
    def step_cost(self) -> int:
        """What one step of a descent is worth, in evaluations."""
        return 1 + self.gradient_cost if self.has_gradients else self.dim + self.recipe.line_trials

    @property
    def gradient_cost(self) -> int:
        """In values. A Jacobian has D columns, and their products take longer still."""
        recipe = self.recipe
        return max(self.dim**2 // recipe.products_per_value * self.is_fit, recipe.gradient_cost)

    # The budget

    def left(self, outcome: Outcome) -> Array:
        return self.task.max_evals - self.task.polish_evals - outcome.nfev

    def reserve(self, now: Standings) -> Array:
        """The evaluations at the end, which are kept to refine the best point."""
        usual, under_noise = self.recipe.reserve_divisor, self.recipe.reserve_divisor_under_noise
        return self.task.max_evals // jnp.where(now.is_noisy, under_noise, usual)

    # Integers

    @property
    def sweeps_integers(self) -> bool:
        """Whether descents try each integer of a new leader one step down and one step up."""
        return self.task.space.integer is not None

    # Values

    def rounding(self, value: Array) -> Array:
        """By how much two values of that size may differ, and still be the same."""
        relative = getattr(self.recipe.same_value, value.dtype.name)
        return jnp.where(jnp.isfinite(value), relative * abs(value), 0)

    def may_descend(self, now: Standings) -> Array:
        """Noise, unless it is faint, would mislead a descent."""
        return ~(now.noise > self.recipe.faint_noise * now.scale) & (not self.task.nature.is_noisy)
