"""jDE, the self-adaptive DE of Brest et al. (2006). Tvrdík's study calls it SADE."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree, static
from jaxde.operators.crossover import FORCING, binomial_mask
from jaxde.operators.donors import per_member, pick_donors
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import REPAIRS, cross_and_repair


class JdeState(NamedTuple):
    own: Array  # (2, N): each member's F and CR
    tried: Array  # those of its trial


@pytree
class Jde(Algorithm):
    tau: Array
    keep: str = static()
    forced: str = static()
    repair: str = static()

    def default_population(self, dim: int) -> int:
        return 10 * dim

    def start(self, state: State, draws: Draws) -> JdeState:
        own = jnp.stack([jnp.full(len(state.x), value, state.x.dtype) for value in (0.5, 0.9)])
        return JdeState(own, own)

    def propose(self, state: State, draws: Draws) -> Proposal:
        x, (size, dim) = state.x, state.x.shape
        new = jnp.stack([0.1 + 0.9 * draws.uniform(size), draws.uniform(size)])
        F, CR = tried = jnp.where(draws.uniform(2, size) < self.tau, new, state.memory.own)
        mutant, step = mutate(x, pick_donors(3, size, draws), per_member(F))
        mask = binomial_mask(CR, dim, draws, self.forced)
        trial = cross_and_repair(mask, mutant, x, state.space, draws, self.repair)
        return Proposal(trial, state.memory._replace(tried=tried), step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        own, tried = state.memory
        kept = tried if self.keep == "always" else jnp.where(selection.accepted, tried, own)
        return state.replace(memory=JdeState(kept, tried))

    def parameters(self, state: State) -> Array:
        """The members' mean F and CR."""
        return state.memory.own.mean(1)


def jde(
    *,
    tau: Number = 0.1,
    keep: str = "success",
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
) -> Jde:
    """jDE: rand/1/bin in which each member carries an F and a CR of its own.

    They start at 0.5 and 0.9. Before each trial, each is drawn anew with probability tau:

        F = 0.1 + 0.9 U,  CR = U,  with U uniform in (0, 1)

    J. Brest, S. Greiner, B. Bošković, M. Mernik and V. Žumer, "Self-adapting control parameters in
    differential evolution", IEEE Transactions on Evolutionary Computation 10, 2006.

    Args:
        tau: the probability of a new F, and that of a new CR.
        keep: when a member keeps the new values: after a "success", or "always".
        population: N, by default 10 D.
        repair, forced, ties: as in `competitive`.

    Example:
        >>> algorithm = jaxde.algorithms.jde()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return Jde(
        name="jde",
        population=population_option(population, 4),
        ties=checks.flag("ties", ties),
        tau=checks.number("tau", tau, 0, 1),
        keep=checks.choice("value of keep", keep, ("success", "always")),
        forced=checks.choice("value of forced", forced, FORCING),
        repair=checks.choice("repair", repair, REPAIRS),
    )


def sade(
    *,
    tau: Number = 0.1,
    keep: str = "success",
    population: int | None = None,
    repair: str = "mirror",
    forced: str = "always",
    ties: bool = False,
) -> Jde:
    """`jde` under the name that Tvrdík (2007) gives it. It is not the SaDE of Qin and Suganthan.

    The equations, the paper of Brest et al. (2006), the options and the bits are those of `jde`.

    Example:
        >>> algorithm = jaxde.algorithms.sade()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    same = jde(tau=tau, keep=keep, population=population, repair=repair, forced=forced, ties=ties)
    return dataclasses.replace(same, name="sade")
