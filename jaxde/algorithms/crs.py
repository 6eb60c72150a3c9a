"""Controlled random search with eight competing heuristics: a reconstruction.

The list of Tvrdík's eight could not be found. These are the four of CRS4HC (Tvrdík, Křivý and
Mišík 2007) and four of their variations.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.settings import AdaptiveF
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.hints import stored, when
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import choose, pytree, static
from jaxde.operators import roulette
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct, rows, subset
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import mirror
from jaxde.operators.selection import Fitness

# Reflections: s, alpha, and whether the simplex holds the best member.
_REFLECTIONS = np.array([(0.5, 2, False), (1.5, 5, False), (0.5, 2, True), (1.5, 5, True)])
# Differential steps: F, with 0 for the adaptive one, and CR.
_DIFFERENTIAL = np.array([(0, 0.9), (0, 0.5), (0.5, 0.5), (0.9, 0.5)])
_HEURISTICS = len(_REFLECTIONS) + len(_DIFFERENTIAL)


class Weights(NamedTuple):
    weights: Array
    choice: Array


@pytree
class Crs(Algorithm):
    w0: Any
    delta: Any
    trials: int | None = static()

    one_to_one: ClassVar[bool] = False

    def default_population(self, dim: int) -> int:
        return 10 * dim

    def smallest_population(self, dim: int) -> int:
        return max(dim + 1, 4)

    def trial_rows(self, dim: int) -> int:
        return min(self.trials or max(1, self.size(dim) // 20), self.size(dim))

    def start(self, state: State, draws: Draws) -> Weights:
        choice = jnp.zeros(self.trial_rows(state.space.dim), jnp.int32)
        return Weights(jnp.full(_HEURISTICS, self.w0), choice)

    def propose(self, state: State, draws: Draws) -> Proposal:
        dim, count = state.space.dim, len(state.memory.choice)
        draws.prepare(count * (dim + 9) + (count * dim + 1) // 2)
        choice = roulette.spin_shares(state.memory.weights, draws.words(count))
        reflected = self._reflect(state, choice % len(_REFLECTIONS), draws)
        evolved = self._evolve(state, choice % len(_DIFFERENTIAL), draws)
        y = jnp.where((choice < len(_REFLECTIONS))[:, None], reflected, evolved)
        y = stored(mirror(stored(y), state.space.low, state.space.high))
        return Proposal(jnp.concatenate([y, state.x[count:]]), state.memory._replace(choice=choice))

    def _reflect(self, state: State, choice: Array, draws: Draws) -> Array:
        (size, dim), count = state.x.shape, len(choice)
        s, alpha, with_best = rows(_REFLECTIONS.astype(state.x.dtype), choice).T
        simplex = subset(draws.words(dim + 1, count), size)
        lacks_best = (with_best > 0) & (simplex != state.best).all(1)
        place = jnp.where(lacks_best, draws.below(dim + 1, count), -1)
        is_place = jnp.arange(dim + 1, dtype=jnp.int32) == place[:, None]
        simplex = stored(jnp.where(is_place, state.best, simplex))
        worst = rows(state.fitness, simplex).worst()
        highest = stored(rows(state.x, jnp.take_along_axis(simplex, worst[:, None], 1)[:, 0]))
        to_centroid = stored(sum(rows(state.x, member) - highest for member in simplex.T)) / dim
        Z = s + draws.uniform(count) * (alpha - 2 * s)
        return highest + stored(1 + Z)[:, None] * to_centroid

    def _evolve(self, state: State, choice: Array, draws: Draws) -> Array:
        size, dim = state.x.shape
        F, CR = rows(_DIFFERENTIAL.astype(state.x.dtype), choice).T
        *donors, partner = distinct(draws.words(4, len(choice)), size)
        F = stored(jnp.where(F == 0, AdaptiveF()(state, draws), F))
        mutant, _ = mutate(state.x, donors, F[:, None])
        mask = binomial_mask(CR, dim, draws, "if_empty")
        return jnp.where(mask, mutant, rows(state.x, stored(partner)))

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """In turn, each trial replaces the worst member if it is better."""
        size, count = len(state.x), len(state.memory.choice)
        index = jnp.arange(size, dtype=jnp.int32)

        def challenge(carry: Any, row: Array) -> tuple[Any, Any]:
            (members, source), new = carry, rows(fitness, row)
            worst = members.worst()
            old = rows(members, worst)
            replaced = (index == worst) & new.beats(old)
            return (choose(replaced, new, members), jnp.where(replaced, row, source)), (
                new.beats(old),
                old.value,
            )

        start = state.fitness, jnp.full(size, -1, jnp.int32)
        (members, source), (won, highest) = lax.scan(challenge, start, index[:count])
        members, source = when(state.fresh, lambda: (fitness, index), (members, source))
        x = jnp.where((source >= 0)[:, None], rows(state.trial, jnp.maximum(source, 0)), state.x)

        lowest = state.best_fun
        reward = (highest - jnp.maximum(fitness.value[:count], lowest)) / (highest - lowest)
        reward = jnp.where(won, jnp.where((reward >= 0) & (reward <= 1), reward, self.w0), 0)
        improved = jnp.pad(won & ~state.fresh, (0, size - count))
        after = state.replace(x=x, fitness=members, memory=self._rewarded(state.memory, reward))
        return after, Selection(state, fitness, improved | state.fresh, improved)

    def _rewarded(self, memory: Weights, reward: Array) -> Weights:
        own = memory.choice == jnp.arange(_HEURISTICS, dtype=jnp.int32)[:, None]
        weights = memory.weights + jnp.where(own, reward, 0).sum(1)
        degenerate = weights.min() < self.delta * weights.sum()
        return memory._replace(weights=jnp.where(degenerate, self.w0, weights))

    def live(self, state: State) -> Array:
        return jnp.arange(len(state.x), dtype=jnp.int32) < len(state.memory.choice)

    def choices(self, state: State) -> tuple[Array, int]:
        choice = state.memory.choice
        return jnp.pad(choice, (0, len(state.x) - len(choice))), _HEURISTICS

    def parameters(self, state: State) -> Array:
        """The probability of each heuristic."""
        return state.memory.weights / state.memory.weights.sum()


def crs8hc(
    *, w0: Any = 0.5, delta: Any = 0.025, trials: int | None = None, population: int | None = None
) -> Crs:
    """A reconstruction of CRS8HC: reflections and differential steps compete to beat the worst.

    A generation makes `trials` points from one population, by default a twentieth of its size.
    The published method makes one at a time. `delta` is 1 / (5 H), as in CRS4HC.
    """
    return Crs(
        name="crs8hc",
        population=population_option(population, 4),
        w0=checks.number("w0", w0, 1e-6, 1e6),
        delta=checks.number("delta", delta, 0, 1),
        trials=None if trials is None else checks.count("trials", trials, 1),
    )
