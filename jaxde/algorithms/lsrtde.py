"""L-SRTDE (Stanovov and Semenkin 2024).

`state.x` holds the best points so far, sorted. The memory holds the newest successes, in a ring.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.hooks import Needs
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.lshade import SMALLEST, generations_while_shrinking
from jaxde.inputs.space.fitness import Fitness, worst_like
from jaxde.numerics.trees import choose, pytree
from jaxde.operators.adaptation import gain_weights, lehmer_mean
from jaxde.operators.crossover import binomial_mask
from jaxde.operators.donors import distinct, per_member, round_half_up, rows
from jaxde.operators.draws import Draws
from jaxde.operators.repair import cross_and_repair

_SLOTS = 5


class LSrtdeState(NamedTuple):
    newest: Array
    fitness: Fitness  # of the newest
    cursor: Array  # the next place to write in that ring
    success_rate: Array
    means: Array  # of CR
    slot: Array  # the next one to write
    target: Array  # by trial: its index among the newest
    crossed: Array  # by trial: the share of its coordinates that came from the mutant


def _without(excluded: Array, fitness: Fitness) -> Fitness:
    """The fitness with these rows last in any order."""
    return choose(excluded, worst_like(fitness), fitness)


def _in_front(chosen: Array) -> Array:
    """The indices of the chosen rows and then of the others, each in their own order."""
    index = jnp.arange(len(chosen), dtype=jnp.int32)
    return jnp.sort(jnp.where(chosen, index, index + len(chosen))) % len(chosen)


@pytree
class LSrtde(Algorithm):
    one_to_one: ClassVar[bool] = False

    def needs(self) -> Needs:
        return Needs(policy="plain restarts")  # the budget sets its population

    def default_population(self, dim: int) -> int:
        return 20 * dim

    def most_generations(self, dim: int, max_evals: int) -> int:
        return generations_while_shrinking(self.size(dim), max_evals)

    def start(self, state: State, draws: Draws) -> LSrtdeState:
        zeros, none = jnp.zeros_like(state.fitness.value), jnp.int32(-1)
        means, targets = jnp.ones(_SLOTS, zeros.dtype), zeros.astype(jnp.int32)
        return LSrtdeState(
            state.x, state.fitness, none, zeros[0] + 0.5, means, none + 1, targets, zeros
        )

    def propose(self, state: State, draws: Draws) -> Proposal:
        memory, (size, dim), N = state.memory, state.x.shape, state.size.astype(state.x.dtype)
        # At first, both populations are the first one.
        first = state.x, state.fitness
        newest, fitness = choose(memory.cursor < 0, first, (memory.newest, memory.fitness))
        F = 0.4 + 0.25 * jnp.tanh(5 * memory.success_rate) + 0.02 * draws.normal(size)
        CR = rows(memory.means, draws.below(_SLOTS, size)) + 0.05 * draws.normal(size)

        target = draws.below(state.size, size)
        top = jnp.maximum(2, (0.7 * N * jnp.exp(-7 * memory.success_rate)).astype(jnp.int32))
        pbest = draws.below(top, size)
        rank = -N / 3 * jnp.log(1 - (1 - math.exp(-3)) * draws.uniform(size))
        r1 = rows(_without(~state.members, fitness).order(), rank.astype(jnp.int32))
        (r2,) = distinct(draws.words(1, size), state.size, [pbest])
        x = rows(newest, target)
        step = per_member(F) * (rows(state.x, pbest) - x + rows(newest, r1) - rows(state.x, r2))

        mask = binomial_mask(jnp.clip(CR, 0, 1), dim, draws)
        trial = cross_and_repair(mask, x + step, x, state.space, draws, "redraw")
        crossed = mask.sum(1, dtype=jnp.int32).astype(N.dtype) / dim
        notes = memory._replace(newest=newest, fitness=fitness, target=target, crossed=crossed)
        return Proposal(trial, notes, step)

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """A trial that is no worse than its target competes with all of the best so far."""
        target = rows(state.memory.fitness, state.memory.target)
        accepted = state.live & (state.fresh | ~target.beats(fitness))
        improved = state.live & ~state.fresh & fitness.beats(target)
        old = state.x, _without(state.fresh | ~state.members, state.fitness)
        new = state.trial, _without(~accepted, fitness)
        pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), new, old)
        x, best = rows(pool, pool[1].order()[: len(state.x)])
        return state.replace(x=x, fitness=best), Selection(state, fitness, accepted, improved)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        memory, won, first = state.memory, selection.accepted, len(state.x)
        wins, index = won.sum(dtype=jnp.int32), jnp.arange(first, dtype=jnp.int32)
        before = selection.before.replace(fitness=rows(memory.fitness, memory.target))
        weights = gain_weights(selection._replace(before=before).gain, won)
        mean = (lehmer_mean(memory.crossed, weights) + memory.means) / 2
        written = (wins > 0) & (jnp.arange(_SLOTS, dtype=jnp.int32) == memory.slot)
        means = jnp.where(written, mean, memory.means)

        cursor = jnp.maximum(memory.cursor, 0)
        turn = (index - cursor) % state.size
        x, fitness = rows(
            (selection.before.trial, selection.trial_fitness), rows(_in_front(won), turn)
        )
        x = jnp.where((turn < wins)[:, None], x, memory.newest)
        fitness = _without(~state.members, choose(turn < wins, fitness, memory.fitness))

        size = round_half_up(first + (SMALLEST - first) * state.spent)
        size = jnp.where(state.fresh, state.size, jnp.clip(size, SMALLEST, state.size))
        stays = jnp.zeros(first, bool).at[fitness.order()].set(index < size, unique_indices=True)
        newest, fitness = rows((x, fitness), _in_front(stays))
        memory = memory._replace(
            newest=newest,
            fitness=fitness,
            cursor=(cursor + wins) % state.size % size,
            success_rate=wins.astype(x.dtype) / state.size.astype(x.dtype),
            means=means,
            slot=(memory.slot + (wins > 0)) % _SLOTS,
        )
        return state.replace(size=size, memory=memory)

    def parameters(self, state: State) -> Array:
        """The last success rate, and the average of the remembered means of CR."""
        return jnp.stack([state.memory.success_rate, state.memory.means.mean()])[None]


def lsrtde(*, population: int | None = None) -> LSrtde:
    """L-SRTDE, the winner of CEC 2024: the last generation's success rate S sets F and the greed.

        v = x + F (x_pbest - x) + F (x_r1 - x_r2),  F ~ N(0.4 + 0.25 tanh(5 S), 0.02)

    It keeps two populations: the newest successes, and the best points so far. x is a random one of
    the newest, and x_r1 is one with a weight of exp(-3 rank / N). x_r2 is among the best, and
    x_pbest among their top 0.7 N exp(-7 S). CR is drawn around a history of the shares that were
    crossed. N falls linearly to 4 over `max_evals`, so give the budget that you mean to spend.

    V. Stanovov and E. Semenkin, "Success rate-based adaptive differential evolution L-SRTDE for CEC
    2024 competition", IEEE Congress on Evolutionary Computation, 2024.

    Args:
        population: the first N, by default 20 D.

    Example:
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=jaxde.algorithms.lsrtde()).x.round(2)
        array([1., 1.])
    """
    return LSrtde(name="lsrtde", population=population_option(population, SMALLEST), ties=True)
