"""SOMA, all to one (Zelinka 2004). One generation here is one step along every member's path."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.state import Proposal, Selection, State
from jaxde.numerics.hints import stored, when
from jaxde.numerics.random import Draws
from jaxde.numerics.trees import pytree
from jaxde.operators.crossover import coin_flips
from jaxde.operators.repair import repair


class Migration(NamedTuple):
    steps: Array  # taken so far; 0 between migrations
    leader: Array
    origin: Array  # the population holds the best point of each path, and this its start
    heading: Array  # the masked way to the leader


@pytree
class Soma(Algorithm):
    path: Any
    step: Any
    prt: Any

    one_to_one: ClassVar[bool] = False

    def default_population(self, dim: int) -> int:
        return 5 * dim

    def smallest_population(self, dim: int) -> int:
        return 2

    def most_generations(self, dim: int, max_evals: int) -> int:
        return (max_evals - self.size(dim)) // (self.size(dim) - 1)

    def start(self, state: State, draws: Draws) -> Migration:
        return Migration(jnp.int32(0), state.best, state.x, jnp.zeros_like(state.x))

    def propose(self, state: State, draws: Draws) -> Proposal:
        def set_out() -> Migration:
            mask = coin_flips(self.prt, state.x.shape, draws)
            heading = jnp.where(mask, state.x[state.best] - state.x, 0)
            return Migration(jnp.int32(0), state.best, state.x, heading)

        migration = when(state.memory.steps == 0, set_out, state.memory)
        length = (migration.steps + 1).astype(state.x.dtype) * self.step
        y, space = stored(migration.origin + length * migration.heading), state.space
        strays = ~((space.low <= y) & (y <= space.high)).all()
        return Proposal(when(strays, lambda: repair("redraw", y, y, space, draws), y), migration)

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
    *, path: Any = 3.0, step: Any = 0.11, prt: Any = 0.1, population: int | None = None
) -> Soma:
    """Each member walks `path` times the way to the best one, and stays at its best point.

    It moves along a coordinate with probability `prt`, drawn once per path.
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
