"""Self-adaptive DE (Brest et al. 2006), also known as jDE."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import FORCING, binomial_mask
from jaxde.operators.donors import distinct
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import REPAIRS, repair


class Genes(NamedTuple):
    own: Array  # (2, members): each member's F and CR
    tried: Array  # those of its trial


@pytree
class Sade(Algorithm):
    tau: Any
    keep: str = static()
    forced: str = static()
    repair: str = static()

    def default_population(self, dim: int) -> int:
        return 10 * dim

    def start(self, state: State, draws: Draws) -> Genes:
        own = jnp.stack([jnp.full(len(state.x), value, state.x.dtype) for value in (0.5, 0.9)])
        return Genes(own, own)

    def propose(self, state: State, draws: Draws) -> Proposal:
        size, dim = state.x.shape
        draws.prepare(8 * size + (size * dim + 1) // 2)
        new = jnp.stack([0.1 + 0.9 * draws.uniform(size), draws.uniform(size)])
        F, CR = tried = stored(jnp.where(draws.uniform(2, size) < self.tau, new, state.memory.own))
        donors = distinct(draws.words(3, size), size, [jnp.arange(size, dtype=jnp.int32)])
        mutant, step = mutate(state.x, donors, F[:, None])
        mask = binomial_mask(CR, dim, draws, self.forced)
        mutant = repair(self.repair, mutant, state.x, state.space, draws)
        return Proposal(jnp.where(mask, mutant, state.x), state.memory._replace(tried=tried), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        own, tried = state.memory
        kept = tried if self.keep == "always" else jnp.where(selection.accepted, tried, own)
        return state.replace(memory=Genes(kept, tried))

    def parameters(self, state: State) -> Array:
        """The members' mean F and CR."""
        return state.memory.own.mean(1)


def sade(
    *,
    tau: Any = 0.1,
    keep: str = "success",
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
) -> Sade:
    """rand/1/bin in which each member redraws its F and its CR, each with probability `tau`.

    It keeps the new values after a "success", or "always".
    """
    return Sade(
        name="sade",
        population=population_option(population, 4),
        ties=checks.flag("ties", ties),
        tau=checks.number("tau", tau, 0, 1),
        keep=checks.choice("value of keep", keep, ("success", "always")),
        forced=checks.choice("value of forced", forced, FORCING),
        repair=checks.choice("repair", repair, REPAIRS),
    )
