"""Gaussian resampling, for some restarts of `coshade`: the rank-μ update of CMA-ES, alone.

One-to-one selection leaves each member in a local minimum of its own. Here all but the best are
replaced in every generation, so a large population averages over the ripples.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.algorithms.settling import HOPELESS, Settling
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.trees import choose, pytree
from jaxde.operators.donors import rows
from jaxde.operators.draws import Draws
from jaxde.operators.eigen import Axes
from jaxde.operators.repair import mirror
from jaxde.operators.statistics import rank_weights

_FASTEST_LEARNING = 0.7
_FIRST_DEVIATION = 0.2  # in widths of the box


class ResamplingState(NamedTuple):
    mean: Array
    variance: Array  # summed over the axes, in widths of the box
    axes: Axes
    settling: Settling
    settled: Array  # the stop rule's last verdict


@pytree
class Sampling(Algorithm):
    """Draws each generation from one distribution. Its memory has `settling` and `settled`."""

    one_to_one: ClassVar[bool] = False
    searches_plateaus: ClassVar[bool] = True

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """Each trial replaces its row, but the best member yields only to a better one."""
        improved = fitness.beats(state.fitness)
        is_other = jnp.arange(len(state.x), dtype=jnp.int32) != state.best
        accepted = improved | state.fresh | is_other
        x = jnp.where(accepted[:, None], state.trial, state.x)
        after = state.replace(x=x, fitness=choose(accepted, fitness, state.fitness))
        return after, Selection(state, fitness, accepted, improved & ~state.fresh)

    def converged(self, state: State) -> Array:
        """The samples have shrunk to a point, or stay on a plateau."""
        return state.memory.settled

    def stalled(self, state: State) -> Array:
        return state.memory.settling.is_stalled(state)


@pytree
class Resampling(Sampling):
    def start(self, state: State, draws: Draws) -> ResamplingState:
        low, high = state.space.low, state.space.high
        mean = low + (0.25 + 0.5 * draws.uniform(len(low))) * (high - low)
        variance = jnp.asarray(len(low) * _FIRST_DEVIATION**2, mean.dtype)
        return ResamplingState(
            mean, variance, Axes.start(state.x), Settling.start(state), jnp.array(False)
        )

    def propose(self, state: State, draws: Draws) -> Proposal:
        memory, space = state.memory, state.space
        normal = draws.normal(*state.x.shape)
        step = memory.axes.shape(normal * jnp.sqrt(memory.variance), space)
        return Proposal(mirror(memory.mean + step, space.low, space.high), memory, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        old, (size, dim), space = state.memory, state.x.shape, state.space
        sample = state.replace(x=selection.before.trial, fitness=selection.trial_fitness).ranked()
        weights = rank_weights(size, state.x.dtype)[: size // 2, None]
        steps = rows(sample.x, sample.fitness.order()[: size // 2]) - old.mean
        rate = min(_FASTEST_LEARNING, size / 2 / (dim + 2) ** 2)
        found = jnp.sum(weights * (steps / space.widths) ** 2)
        variance = (1 - rate) * old.variance + rate * found
        axes = old.axes.learn(jnp.sqrt(weights) * steps, space, rate * found / variance, dim)
        # The best member may be a lucky one far away, so the stop rule looks at the sample.
        outdone = HOPELESS * sample.spread < sample.best_fun - selection.before.best_fun
        settling = old.settling.after(sample)
        mean = old.mean + (weights * steps).sum(0)
        return state.replace(
            memory=ResamplingState(
                mean, variance, axes, settling, settling.is_over(sample) | outdone
            )
        )

    def parameters(self, state: State) -> Array:
        """NaN, since it has no F or CR for the record of `coshade`."""
        return jnp.full((1, 1), jnp.nan, state.x.dtype)
