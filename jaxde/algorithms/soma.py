"""SOMA, all to one (Zelinka 2004). One generation here is one step along every member's path."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import Number
from jaxde.numerics.hints import when
from jaxde.numerics.trees import pytree
from jaxde.operators.crossover import coin_flips
from jaxde.operators.draws import Draws
from jaxde.operators.repair import redraw_strays


class SomaState(NamedTuple):
    steps: Array  # taken so far; 0 between migrations
    leader: Array
    origin: Array  # where each path began; the population holds its best point so far
    heading: Array  # from there to the leader, in the coordinates that move


@pytree
class Soma(Algorithm):
    path: Array
    step: Array
    prt: Array

    one_to_one: ClassVar[bool] = False

    def default_population(self, dim: int) -> int:
        return 5 * dim

    def smallest_population(self, dim: int) -> int:
        return 2

    def most_generations(self, dim: int, max_evals: int) -> int:
        return (max_evals - self.size(dim)) // (self.size(dim) - 1)

    def start(self, state: State, draws: Draws) -> SomaState:
        return SomaState(jnp.int32(0), state.best, state.x, jnp.zeros_like(state.x))

    def propose(self, state: State, draws: Draws) -> Proposal:
        def set_out() -> SomaState:
            mask = coin_flips(self.prt, state.x.shape, draws)
            heading = jnp.where(mask, state.x[state.best] - state.x, 0)
            return SomaState(jnp.int32(0), state.best, state.x, heading)

        migration = when(state.memory.steps == 0, set_out, state.memory)
        length = (migration.steps + 1).astype(state.x.dtype) * self.step
        y = migration.origin + length * migration.heading
        return Proposal(redraw_strays(y, state.space, draws), migration)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        steps = state.memory.steps + 1
        arrived = (steps + 1).astype(state.x.dtype) * self.step > self.path * (1 + 1e-6)
        return state.replace(memory=state.memory._replace(steps=jnp.where(arrived, 0, steps)))

    def live(self, state: State) -> Array:
        leader = jnp.where(state.memory.steps == 0, state.best, state.memory.leader)
        return jnp.arange(len(state.x), dtype=jnp.int32) != leader

    def may_stop(self, state: State) -> Array:
        return state.memory.steps == 0


def soma(
    *, path: Number = 3.0, step: Number = 0.11, prt: Number = 0.1, population: int | None = None
) -> Soma:
    """SOMA, the self-organising migrating algorithm, in its all-to-one form.

    In each migration, every member x walks toward and past the best one, L, through the points

        y_k = x + k step m (L - x),  for k = 1, 2, ... while k step <= path

    and then stays at the best of them. The mask m is drawn once for each path. A generation here
    is one step along all paths.

    I. Zelinka, "SOMA: self-organizing migrating algorithm", in New Optimization Techniques in
    Engineering, Springer, 2004.

    Args:
        path: the length of a path, in distances to the leader.
        step: the length of a step, in the same unit.
        prt: the probability that a coordinate moves.
        population: N, by default 5 D.

    Example:
        >>> algorithm = jaxde.algorithms.soma(prt=0.5, population=20)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    path, step = checks.number("path", path, 1e-3, 10), checks.number("step", step, 1e-3, 10)
    if not checks.is_traced((path, step)) and np.any(step > path):
        raise ValueError(f"step must not exceed path, and {step} exceeds {path}")
    return Soma(
        name="soma",
        population=population_option(population, 2),
        ties=True,
        path=path,
        step=step,
        prt=checks.number("prt", prt, 0, 1),
    )
