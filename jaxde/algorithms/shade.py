"""L-SHADE (Tanabe and Fukunaga 2014) and jSO (Brest, Maučec and Bošković 2017).

The population is kept sorted, so shrinking it only lowers `state.size`.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree, static
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.archive import Archive, toward_pbest
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct, rows
from jaxde.operators.mutation import elite, round_half_up
from jaxde.operators.repair import repair

SMALLEST = 4
TERMINAL = -1.0


class History(NamedTuple):
    means: Array  # (slots, 2): of F and of CR
    slot: Array  # the next one to write
    F: Array  # by trial
    CR: Array
    archive: Archive


@pytree
class LShade(Algorithm):
    p: Any
    slots: int = static()
    archive: float = static()  # its capacity, in populations

    doublings: ClassVar[int] = 0
    one_to_one: ClassVar[bool] = False
    first_means: ClassVar[tuple[float, float]] = (0.5, 0.5)

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def most_generations(self, dim: int, max_evals: int) -> int:
        """The budget over the harmonic mean of the sizes, which are rounded and may restart."""
        size = self.size(dim)
        per_evaluation = sum(1 / n for n in range(SMALLEST, size + 1)) / max(size - SMALLEST, 1)
        return math.ceil(max_evals * per_evaluation)

    def start(self, state: State, draws: Draws) -> History:
        zeros = jnp.zeros_like(state.fitness.value)
        means = jnp.tile(jnp.array(self.first_means, zeros.dtype), (self.slots, 1))
        archive = Archive.empty(math.ceil(self.archive * len(zeros)), state.x)
        return History(means, jnp.int32(0), zeros, zeros, archive)

    def controls(self, state: State, draws: Draws) -> tuple[Array, Array, Array, Array]:
        """F, CR, the pull toward pbest, and pbest, for each member."""
        size = len(state.x)
        mean_F, mean_CR = rows(state.memory.means, draws.below(self.slots, size)).T
        F = draw_F(mean_F, draws)
        return F, draw_CR(mean_CR, draws), F, draws.below(elite(self.p, state.size), size)

    def propose(self, state: State, draws: Draws) -> Proposal:
        size, dim = state.x.shape
        draws.prepare(9 * size + (size * dim + 1) // 2)
        F, CR, pull, pbest = self.controls(state, draws)
        step = toward_pbest(state.x, state.size, state.memory.archive, pbest, pull, F, draws)
        mutant = repair("midpoint", state.x + step, state.x, state.space, draws)
        trial = jnp.where(binomial_mask(CR, dim, draws), mutant, state.x)
        return Proposal(trial, state.memory._replace(F=F, CR=CR), step)

    def remember(self, old: Array, new: Array) -> Array:
        return jnp.where(old == TERMINAL, TERMINAL, new)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        (means, slot, F, CR, archive), won = state.memory, selection.improved
        new = lehmer_mean(jnp.stack([F, CR]), gain_weights(selection.gain, won))
        new = self.remember(means, jnp.where(jnp.isnan(new), TERMINAL, new))
        written = won.any() & (jnp.arange(self.slots, dtype=jnp.int32) == slot)
        means, slot = jnp.where(written[:, None], new, means), (slot + won.any()) % self.slots

        first = len(state.x)
        size = round_half_up(first + (SMALLEST - first) * state.spent)
        size = jnp.where(state.fresh, state.size, jnp.clip(size, SMALLEST, state.size))
        capacity = round_half_up(self.archive * size.astype(F.dtype))
        capacity = jnp.minimum(capacity, len(archive.x))
        archive = archive.add(selection.before.x, won, capacity, draws, spare_new=True)
        x, fitness = rows((state.x, state.fitness), state.fitness.order())
        history = History(means, slot, F, CR, archive)
        return state.replace(x=x, fitness=fitness, size=size, memory=history)

    def parameters(self, state: State) -> Array:
        """The remembered means of F and CR (last axis). A CR of -1 is terminal."""
        return state.memory.means


@pytree
class Jso(LShade):
    """As in its authors' code."""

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


def _fields(p: Any, slots: int, archive: float, population: int | None) -> dict[str, Any]:
    return {
        "population": population_option(population, SMALLEST),
        "ties": True,
        "p": checks.number("p", p, 0, 1),
        "slots": checks.count("slots", slots, 1, 1000),
        "archive": float(checks.number("archive", archive, 0, 10)),
    }


def lshade(
    *, p: Any = 0.11, slots: int = 6, archive: float = 2.6, population: int | None = None
) -> LShade:
    """A history of successful F and CR, and a population that shrinks to 4 over the budget."""
    return LShade(name="lshade", **_fields(p, slots, archive, population))


def jso(
    *, p: Any = 0.25, slots: int = 5, archive: float = 1.0, population: int | None = None
) -> Jso:
    """L-SHADE with limits on F and CR, and a pull toward pbest, that change over the budget."""
    return Jso(name="jso", **_fields(p, slots, archive, population))
