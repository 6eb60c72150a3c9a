"""jSO (Brest, Maučec and Bošković 2017), as in its authors' code."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.state import State
from jaxde.algorithms.lshade import LShade, checked_options
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree
from jaxde.operators.adaptation import draw_CR, draw_F
from jaxde.operators.donors import distinct, elite, rows
from jaxde.operators.draws import Draws


@pytree
class Jso(LShade):
    first_means: ClassVar[tuple[float, float]] = (0.3, 0.8)

    def default_population(self, dim: int) -> int:
        return max(round(25 * math.sqrt(dim) * math.log(dim)), 10)

    def controls(self, state: State, draws: Draws) -> tuple[Array, Array, Array, Array]:
        size, t = len(state.x), state.spent
        slot = draws.below(self.slots, size)
        mean_F, mean_CR = jnp.where(slot == self.slots - 1, 0.9, rows(state.memory.means, slot).T)
        F, CR = draw_F(mean_F, draws), draw_CR(mean_CR, draws)
        F = jnp.where(t < 0.6, jnp.minimum(F, 0.7), F)
        CR = jnp.where(t < 0.25, jnp.maximum(CR, 0.7), jnp.where(t < 0.5, jnp.maximum(CR, 0.6), CR))
        pull = jnp.where(t < 0.2, 0.7 * F, jnp.where(t < 0.4, 0.8 * F, 1.2 * F))
        best, own = elite(self.p * (1 - t / 2), state.size), jnp.arange(size, dtype=jnp.int32)
        (other,) = distinct(draws.words(1, size), best, [own])
        return F, CR, pull, jnp.where((t < 0.5) & (own < best), other, draws.below(best, size))

    def remember(self, old: Array, new: Array) -> Array:
        return (old + new) / 2


def jso(
    *, p: Number = 0.25, slots: int = 5, archive: float = 1.0, population: int | None = None
) -> Jso:
    """jSO: L-SHADE with limits on F and CR, and a pull toward pbest, that change over the budget.

        v = x + F_w (x_pbest - x) + F (x_r1 - z_r2)

    With t the share of `max_evals` used, F_w is 0.7 F until t = 0.2, 0.8 F until 0.4, and then
    1.2 F. F is at most 0.7 until t = 0.6. CR is at least 0.7 until t = 0.25, and 0.6 until 0.5.
    A slot of the history moves half-way to the new means, and the last slot always gives 0.9.

    J. Brest, M. S. Maučec and B. Bošković, "Single objective real-parameter optimization:
    algorithm jSO", IEEE Congress on Evolutionary Computation, 2017. It follows their code.

    Args:
        p: the first share of the population that can be pbest. It falls to half of that.
        slots: H, the length of the history.
        archive: how many beaten parents are kept, in multiples of N.
        population: the first N, by default 25 √D ln D and at least 10.

    Example:
        >>> algorithm = jaxde.algorithms.jso()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return Jso(name="jso", **checked_options(p, slots, archive, population))
