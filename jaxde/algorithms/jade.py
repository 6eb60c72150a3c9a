"""JADE (Zhang and Sanderson 2009)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree, static
from jaxde.operators.adaptation import draw_CR, draw_F, lehmer_mean
from jaxde.operators.archive import Archive
from jaxde.operators.crossover import binomial_crossover
from jaxde.operators.donors import pick_pbest
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import toward_pbest
from jaxde.operators.repair import repair_bounds


class JadeState(NamedTuple):
    means: Array  # of F and of CR
    F: Array  # by trial
    CR: Array  # by trial
    archive: Archive


@pytree
class Jade(Algorithm):
    p: Array
    c: Array
    archive: bool = static()

    def default_population(self, dim: int) -> int:
        """The paper has 30 up to D = 10, 100 at D = 30 and 400 at D = 100."""
        return max(30, 10 * dim // 3, 4 * dim if dim > 30 else 0)

    def start(self, state: State, draws: Draws) -> JadeState:
        zeros = jnp.zeros_like(state.fitness.value)
        archive = Archive.empty(len(zeros) * self.archive, state.x)
        return JadeState(jnp.full(2, 0.5, zeros.dtype), zeros, zeros, archive)

    def propose(self, state: State, draws: Draws) -> Proposal:
        memory, x = state.memory, state.x
        F = draw_F(jnp.full(len(x), memory.means[0]), draws)
        CR = draw_CR(jnp.full(len(x), memory.means[1]), draws)
        pbest = pick_pbest(state.fitness.order(), self.p, draws)
        step = toward_pbest(x, pbest, F, F, memory.archive.pick_pair(x, draws))
        mutant = repair_bounds(x + step, x, state.space, draws, method="midpoint")
        trial = binomial_crossover(x, mutant, CR, draws)
        return Proposal(trial, memory._replace(F=F, CR=CR), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        (means, F, CR, archive), won = state.memory, selection.improved
        weights = won.astype(F.dtype)
        successful = jnp.stack([lehmer_mean(F, weights), (weights * CR).sum() / weights.sum()])
        means = jnp.where(won.any(), (1 - self.c) * means + self.c * successful, means)
        if self.archive:
            archive = archive.add(selection.before.x, won, draws)
        return state.replace(memory=JadeState(means, F, CR, archive))

    def parameters(self, state: State) -> Array:
        """The means of F and CR."""
        return state.memory.means


def jade(
    *, p: Number = 0.05, c: Number = 0.1, archive: bool = True, population: int | None = None
) -> Jade:
    """JADE: steps toward one of the best members, with an F and a CR that follow the successes.

        v = x + F (x_pbest - x) + F (x_r1 - z_r2)

    x_pbest is one of the best p N members. z_r2 is a member or a beaten parent from the archive.
    F is Cauchy around μ_F and CR is normal around μ_CR. Over each generation's successes,

        μ_F = (1 - c) μ_F + c Σ F² / Σ F,  μ_CR = (1 - c) μ_CR + c mean(CR)

    J. Zhang and A. C. Sanderson, "JADE: adaptive differential evolution with optional external
    archive", IEEE Transactions on Evolutionary Computation 13, 2009.

    Args:
        p: the share of the population that can be pbest.
        c: the learning rate of the two means.
        archive: whether up to N beaten parents are kept.
        population: N, by default 30 up to D = 9, 10 D / 3 up to D = 30, and 4 D above.

    Example:
        >>> algorithm = jaxde.algorithms.jade()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return Jade(
        name="jade",
        population=population_option(population, 4),
        p=checks.number("p", p, 0, 1),
        c=checks.number("c", c, 0, 1),
        archive=checks.flag("archive", archive),
    )
