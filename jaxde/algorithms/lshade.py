"""L-SHADE (Tanabe and Fukunaga 2014).

The population is kept sorted, so shrinking it only lowers `state.size`.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.hooks import Needs
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import Number
from jaxde.numerics.trees import pytree, static
from jaxde.operators.adaptation import draw_CR, draw_F, gain_weights, lehmer_mean
from jaxde.operators.archive import Archive
from jaxde.operators.crossover import binomial_crossover
from jaxde.operators.donors import elite, round_half_up, rows
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import toward_pbest
from jaxde.operators.repair import repair_bounds

SMALLEST = 4
TERMINAL = -1.0  # as a mean of CR: this slot gives CR = 0 from now on


class LShadeState(NamedTuple):
    means: Array  # (slots, 2): of F and of CR
    slot: Array  # the next one to write
    F: Array  # by trial
    CR: Array  # by trial
    archive: Archive


def generations_while_shrinking(size: int, max_evals: int) -> int:
    """A little more than the budget divided by the harmonic mean of the sizes."""
    per_evaluation = sum(1 / n for n in range(SMALLEST, size + 1)) / max(size - SMALLEST, 1)
    return math.ceil(max_evals * per_evaluation)


@pytree
class LShade(Algorithm):
    p: Array
    slots: int = static()
    archive: float = static()  # its capacity, in populations

    one_to_one: ClassVar[bool] = False
    first_means: ClassVar[tuple[float, float]] = (0.5, 0.5)

    def needs(self) -> Needs:
        return Needs(policy="plain restarts")  # the budget sets its population

    def default_population(self, dim: int) -> int:
        return 18 * dim

    def most_generations(self, dim: int, max_evals: int) -> int:
        return generations_while_shrinking(self.size(dim), max_evals)

    def start(self, state: State, draws: Draws) -> LShadeState:
        zeros = jnp.zeros_like(state.fitness.value)
        means = jnp.tile(jnp.array(self.first_means, zeros.dtype), (self.slots, 1))
        archive = Archive.empty(math.ceil(self.archive * len(zeros)), state.x)
        return LShadeState(means, jnp.int32(0), zeros, zeros, archive)

    def controls(self, state: State, draws: Draws) -> tuple[Array, Array, Array, Array]:
        """F, CR, the pull toward pbest, and pbest, for each member."""
        size = len(state.x)
        mean_F, mean_CR = rows(state.memory.means, draws.below(self.slots, size)).T
        F = draw_F(mean_F, draws)
        return F, draw_CR(mean_CR, draws), F, draws.below(elite(self.p, state.size), size)

    def propose(self, state: State, draws: Draws) -> Proposal:
        x = state.x
        F, CR, pull, pbest = self.controls(state, draws)
        pair = state.memory.archive.pick_pair(x, draws, among=state.size)
        step = toward_pbest(x, pbest, pull, F, pair)
        mutant = repair_bounds(x + step, x, state.space, draws, method="midpoint")
        trial = binomial_crossover(x, mutant, CR, draws)
        return Proposal(trial, state.memory._replace(F=F, CR=CR), step)

    def remember(self, old: Array, new: Array) -> Array:
        """What a slot holds after a generation whose successes had the means `new`."""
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
        archive = archive.add(selection.before.x, won, draws, capacity=capacity, keep_new=True)
        return state.shrunk(size).replace(memory=LShadeState(means, slot, F, CR, archive))

    def parameters(self, state: State) -> Array:
        """The remembered means of F and CR (last axis). A CR of -1 is terminal."""
        return state.memory.means


def checked_options(
    p: Number, slots: int, archive: float, population: int | None
) -> dict[str, Any]:
    return {
        "population": population_option(population, SMALLEST),
        "ties": True,
        "p": checks.number("p", p, 0, 1),
        "slots": checks.count("slots", slots, 1, 1000),
        "archive": float(checks.number("archive", archive, 0, 10)),
    }


def lshade(
    *, p: Number = 0.11, slots: int = 6, archive: float = 2.6, population: int | None = None
) -> LShade:
    """L-SHADE: JADE with a history of successful F and CR, and a population that shrinks.

        v = x + F (x_pbest - x) + F (x_r1 - z_r2)

    Each trial draws F and CR around the means in a random slot of the history. After a generation
    with successes, the next slot gets their Lehmer means, weighted by the gains w:

        M_F = Σ w F² / Σ w F,  M_CR = Σ w CR² / Σ w CR

    The worst members are removed so that N falls linearly to 4 over `max_evals`. The budget
    therefore shapes the search: give the one that you mean to spend.

    R. Tanabe and A. Fukunaga, "Improving the search performance of SHADE using linear population
    size reduction", IEEE Congress on Evolutionary Computation, 2014.

    Args:
        p: the share of the population that can be pbest.
        slots: H, the length of the history.
        archive: how many beaten parents are kept, in multiples of N.
        population: the first N, by default 18 D.

    Example:
        >>> algorithm = jaxde.algorithms.lshade()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return LShade(name="lshade", **checked_options(p, slots, archive, population))
