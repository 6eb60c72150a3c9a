"""Controlled random search with eight competing heuristics: a reconstruction.

The list of Tvrdík's eight could not be found. These are the four of CRS4HC (Tvrdík, Křivý and
Mišík 2007) and four of their variations.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.settings import AdaptiveF
from jaxde.aliases import Number, PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import when
from jaxde.numerics.trees import choose, pytree, static
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct, members_at, per_member, rows
from jaxde.operators.draws import Draws
from jaxde.operators.mutation import mutate
from jaxde.operators.repair import mirror_first_rows
from jaxde.operators.roulette import pick_by_weight
from jaxde.operators.simplex import pick_simplex, reflect

# Reflections: s, alpha, and whether the simplex holds the best member.
_REFLECTIONS = np.array([(0.5, 2, False), (1.5, 5, False), (0.5, 2, True), (1.5, 5, True)])
# Differential steps: F, with 0 for the adaptive one, and CR.
_DIFFERENTIAL = np.array([(0, 0.9), (0, 0.5), (0.5, 0.5), (0.9, 0.5)])
_HEURISTICS = len(_REFLECTIONS) + len(_DIFFERENTIAL)


class CrsState(NamedTuple):
    weights: Array  # by heuristic
    choice: Array  # the heuristic behind each trial


@pytree
class Crs(Algorithm):
    w0: Array
    delta: Array
    trials: int | None = static()

    one_to_one: ClassVar[bool] = False

    def default_population(self, dim: int) -> int:
        return 10 * dim

    def smallest_population(self, dim: int) -> int:
        return max(dim + 1, 4)

    def trial_rows(self, dim: int) -> int:
        return min(self.trials or max(1, self.size(dim) // 20), self.size(dim))

    def start(self, state: State, draws: Draws) -> CrsState:
        choice = jnp.zeros(self.trial_rows(state.space.dim), jnp.int32)
        return CrsState(jnp.full(_HEURISTICS, self.w0), choice)

    def propose(self, state: State, draws: Draws) -> Proposal:
        count = len(state.memory.choice)
        choice = pick_by_weight(state.memory.weights, count, draws)
        reflected = self._reflect(state, choice % len(_REFLECTIONS), draws)
        evolved = self._evolve(state, choice % len(_DIFFERENTIAL), draws)
        y = jnp.where((choice < len(_REFLECTIONS))[:, None], reflected, evolved)
        trial = mirror_first_rows(y, state.x, state.space)
        return Proposal(trial, state.memory._replace(choice=choice))

    def _reflect(self, state: State, choice: Array, draws: Draws) -> Array:
        s, alpha, with_best = rows(_REFLECTIONS.astype(state.x.dtype), choice).T
        simplex = pick_simplex(len(state.x), state.space.dim, state.best, with_best > 0, draws)
        Z = s + draws.uniform(len(choice)) * (alpha - 2 * s)
        return reflect(state.x, state.fitness, simplex, Z)

    def _evolve(self, state: State, choice: Array, draws: Draws) -> Array:
        size, dim = state.x.shape
        F, CR = rows(_DIFFERENTIAL.astype(state.x.dtype), choice).T
        *donors, partner = distinct(draws.words(4, len(choice)), size)
        F = jnp.where(F == 0, AdaptiveF()(state, draws), F)
        mutant, _ = mutate(state.x, donors, per_member(F))
        mask = binomial_mask(CR, dim, draws, "if_empty")
        return jnp.where(mask, mutant, members_at(state.x, partner))

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """In turn, each trial replaces the worst member if it is better."""
        size, count = len(state.x), len(state.memory.choice)
        index = jnp.arange(size, dtype=jnp.int32)

        def challenge(carry: tuple[Fitness, Array], row: Array) -> tuple[PyTree, PyTree]:
            (members, source), new = carry, rows(fitness, row)
            worst = members.worst()
            old = rows(members, worst)
            replaced = (index == worst) & new.beats(old)
            members, source = choose(replaced, (new, row), (members, source))
            return (members, source), (new.beats(old), old.value)

        start = state.fitness, jnp.full(size, -1, jnp.int32)  # the trial that each member came from
        (members, source), (won, highest) = lax.scan(challenge, start, index[:count])
        members, source = when(state.fresh, lambda: (fitness, index), (members, source))
        x = jnp.where((source >= 0)[:, None], rows(state.trial, jnp.maximum(source, 0)), state.x)

        lowest = state.best_fun
        reward = (highest - jnp.maximum(fitness.value[:count], lowest)) / (highest - lowest)
        reward = jnp.where(won, jnp.where((reward >= 0) & (reward <= 1), reward, self.w0), 0)
        improved = jnp.pad(won & ~state.fresh, (0, size - count))
        after = state.replace(x=x, fitness=members, memory=self._rewarded(state.memory, reward))
        return after, Selection(state, fitness, improved | state.fresh, improved)

    def _rewarded(self, memory: CrsState, reward: Array) -> CrsState:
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
    *,
    w0: Number = 0.5,
    delta: Number = 0.025,
    trials: int | None = None,
    population: int | None = None,
) -> Crs:
    """A reconstruction of CRS8HC: controlled random search with eight competing heuristics.

    A trial y replaces the worst member if it is better. Four heuristics are steps of rand/1/bin.
    Four reflect the worst vertex x_H of a random simplex through the centroid g of the others:

        y = g + Z (g - x_H),  with Z uniform in (s, α - s)

    A heuristic is chosen in proportion to its weight. A success adds to that weight

        (f_max - max(f(y), f_min)) / (f_max - f_min)

    The published list of the eight could not be found. Four are those of CRS4HC (J. Tvrdík,
    I. Křivý and L. Mišík 2007, as in the R package crsnls), and four are variations of them.

    Args:
        w0: the weight that each heuristic starts with.
        delta: all weights return to w0 when a probability falls below this.
        trials: how many trials a generation makes, by default N / 20. The paper makes one.
        population: N, by default 10 D.

    Example:
        >>> algorithm = jaxde.algorithms.crs8hc()
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    return Crs(
        name="crs8hc",
        population=population_option(population, 4),
        w0=checks.number("w0", w0, 1e-6, 1e6),
        delta=checks.number("delta", delta, 0, 1),
        trials=None if trials is None else checks.count("trials", trials, 1),
    )
