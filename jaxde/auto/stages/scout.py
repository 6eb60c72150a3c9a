"""A plain DE for short episodes of `relay`. It learns nothing, and so compiles and runs quickly."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import Proposal, State
from jaxde.numerics.trees import pytree
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import per_member, pick_donors, rows
from jaxde.operators.draws import Draws
from jaxde.operators.repair import cross_and_repair

_CR = (0.1, 0.9, 0.9)  # the members take turns at these
_F = 0.4, 0.9  # each trial draws its own from this range


@pytree
class Scout(Algorithm):
    """v = x_r1 + F (x_r2 - x_r3), where r1 is the best of the three."""

    searches_plateaus: ClassVar[bool] = True

    def propose(self, state: State, draws: Draws) -> Proposal:
        x, (size, dim) = state.x, state.x.shape
        r1, r2, r3 = pick_donors(3, size, draws)
        for other in range(2):
            rival = (r2, r3)[other]
            is_better = rows(state.fitness, rival).beats(rows(state.fitness, r1))
            r1, worse = jnp.where(is_better, rival, r1), jnp.where(is_better, r1, rival)
            r2, r3 = (r2, worse) if other else (worse, r3)
        F = _F[0] + (_F[1] - _F[0]) * draws.uniform(size)
        step = per_member(F) * (rows(x, r2) - rows(x, r3))
        mask = binomial_mask(rows(jnp.array(_CR, x.dtype), self.choices(state)[0]), dim, draws)
        trial = cross_and_repair(mask, rows(x, r1) + step, x, state.space, draws, "midpoint")
        return Proposal(trial, None, step)

    def converged(self, state: State) -> Array:
        """It has no rule of its own, but stops once its members have reached one value."""
        return state.spread == 0

    def choices(self, state: State) -> tuple[Array, int]:
        return (jnp.arange(len(state.x), dtype=jnp.int32) + state.generation) % len(_CR), len(_CR)

    def parameters(self, state: State) -> Array:
        """The mean F and the CR of each turn."""
        return jnp.array([(sum(_F) / 2, CR) for CR in _CR], state.x.dtype)
