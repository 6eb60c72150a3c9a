"""JADE (Zhang and Sanderson 2009)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators.adaptation import draw_CR, draw_F, lehmer_mean
from jaxde.operators.archive import Archive, toward_pbest
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import rows
from jaxde.operators.mutation import elite
from jaxde.operators.repair import repair


class Means(NamedTuple):
    means: Array  # of F and of CR
    F: Array  # by trial
    CR: Array
    archive: Archive


@pytree
class Jade(Algorithm):
    p: Any
    c: Any
    archive: bool = static()

    def default_population(self, dim: int) -> int:
        """Through the paper's 30 at D <= 10, 100 at D = 30 and 400 at D = 100."""
        return max(30, 10 * dim // 3, 4 * dim if dim > 30 else 0)

    def start(self, state: State, draws: Draws) -> Means:
        zeros = jnp.zeros_like(state.fitness.value)
        archive = Archive.empty(len(zeros) * self.archive, state.x)
        return Means(jnp.full(2, 0.5, zeros.dtype), zeros, zeros, archive)

    def propose(self, state: State, draws: Draws) -> Proposal:
        memory, (size, dim) = state.memory, state.x.shape
        draws.prepare(7 * size + (size * dim + 1) // 2)
        F = draw_F(jnp.full(size, memory.means[0]), draws)
        CR = draw_CR(jnp.full(size, memory.means[1]), draws)
        pbest = rows(state.fitness.order(), draws.below(elite(self.p, size), size))
        step = toward_pbest(state.x, state.size, memory.archive, pbest, F, F, draws)
        mutant = repair("midpoint", state.x + step, state.x, state.space, draws)
        trial = jnp.where(binomial_mask(CR, dim, draws), mutant, state.x)
        return Proposal(trial, memory._replace(F=F, CR=CR), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        (means, F, CR, archive), won = state.memory, selection.improved
        weights = won.astype(F.dtype)
        successful = jnp.stack([lehmer_mean(F, weights), (weights * CR).sum() / weights.sum()])
        means = jnp.where(won.any(), (1 - self.c) * means + self.c * successful, means)
        if self.archive:
            archive = archive.add(selection.before.x, won, state.size, draws, spare_new=False)
        return state.replace(memory=Means(means, F, CR, archive))

    def parameters(self, state: State) -> Array:
        """The means of F and CR."""
        return state.memory.means


def jade(
    *, p: Any = 0.05, c: Any = 0.1, archive: bool = True, population: int | None = None
) -> Jade:
    """target-to-pbest/1 toward the best share `p`; the means of F and CR learn at the rate `c`."""
    return Jade(
        name="jade",
        population=population_option(population, 4),
        p=checks.number("p", p, 0, 1),
        c=checks.number("c", c, 0, 1),
        archive=checks.flag("archive", archive),
    )
