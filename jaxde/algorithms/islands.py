"""Islands with random migration (Zaharie 2003, section 4), around any one-to-one DE."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm, population_option
from jaxde.algorithms.core.state import ADAPT, PROPOSE, START, Proposal, Selection, State
from jaxde.aliases import Number, PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import when
from jaxde.numerics.random import ISLANDS, child_key
from jaxde.numerics.trees import pytree, static, take
from jaxde.operators.donors import rows
from jaxde.operators.draws import Draws


def migration_order(size: int, probability: Array, draws: Draws) -> Array:
    """A permutation: in turn, each member swaps with a random one, with that probability."""
    index = jnp.arange(size, dtype=jnp.int32)
    partners = jnp.where(draws.uniform(size) < probability, draws.below(size, size), index)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        a, b = pair
        return jnp.where(index == a, order[b], jnp.where(index == b, order[a], order)), None

    return lax.scan(swap, index, (index, partners))[0]


@pytree
class Islands(Algorithm):
    """The population holds the islands one after another. `memory` has a leading island axis."""

    inner: Algorithm
    interval: Array
    probability: Array
    count: int = static()

    one_to_one: ClassVar[bool] = False

    @property
    def searches_plateaus(self) -> bool:  # type: ignore[override]
        return self.inner.searches_plateaus

    def default_population(self, dim: int) -> int:
        return self.count * self.inner.size(dim)

    def smallest_population(self, dim: int) -> int:
        return self.count * self.inner.smallest_population(dim)

    def _split(self, by_member: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a.reshape(self.count, -1, *a.shape[1:]), by_member)

    def _parts(self, state: State) -> dict[str, PyTree]:
        """The fields of the state that differ by island, with a leading island axis."""
        names = ("x", "fitness", "trial", "live")
        keys = jax.vmap(lambda i: child_key(state.key, ISLANDS, i))
        parts = self._split({name: getattr(state, name) for name in names})
        return parts | {
            "memory": state.memory,
            "key": keys(jnp.arange(self.count, dtype=jnp.int32)),
        }

    def _island(self, state: State, parts: dict[str, PyTree]) -> State:
        return state.replace(**parts, size=jnp.int32(len(parts["x"]))).ranked()

    def _each(self, hook: Callable[[State], PyTree], state: State) -> PyTree:
        return jax.vmap(lambda parts: hook(self._island(state, parts)))(self._parts(state))

    def start(self, state: State, draws: Draws) -> PyTree:
        return self._each(lambda island: self.inner.start(island, island.draws(START)), state)

    def propose(self, state: State, draws: Draws) -> Proposal:
        made = self._each(lambda island: self.inner.propose(island, island.draws(PROPOSE)), state)
        trial, step = jax.tree.map(lambda a: a.reshape(state.x.shape), (made.trial, made.step))
        return Proposal(trial, made.memory, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        def learn(after: dict[str, PyTree], before: dict[str, PyTree], verdicts: PyTree) -> PyTree:
            island = self._island(state, after)
            own = Selection(self._island(selection.before, before), *verdicts)
            return self.inner.adapt(island, own, island.draws(ADAPT)).memory

        def migrate() -> tuple[Array, Fitness]:
            return rows(
                (state.x, state.fitness), migration_order(len(state.x), self.probability, draws)
            )

        parts = self._parts(state), self._parts(selection.before), self._split(selection[1:])
        due = ~state.fresh & (state.generation % self.interval == 0)
        x, fitness = when(due, migrate, (state.x, state.fitness))
        return state.replace(x=x, fitness=fitness, memory=jax.vmap(learn)(*parts))

    def converged(self, state: State) -> Array:
        return self.inner.converged(state.replace(memory=take(state.memory, 0)))

    def choices(self, state: State) -> tuple[Array, int]:
        count = self.inner.choices(self._island(state, take(self._parts(state), 0)))[1]
        return self._each(lambda island: self.inner.choices(island)[0], state).ravel(), count

    def parameters(self, state: State) -> Array:
        """Those of the inner algorithm, by island."""
        return self._each(self.inner.parameters, state)


def islands(
    algorithm: Algorithm,
    count: int,
    interval: Number = 100,
    probability: Number = 0.5,
    *,
    population: int | None = None,
) -> Islands:
    """Several populations of one algorithm, each with its own adaptation, and random migration.

    In a migration each member in turn, with the given probability, swaps places with a member
    drawn from all islands:

        x_i, x_j = x_j, x_i,  with j uniform

    D. Zaharie, "Control of population diversity and adaptation in differential evolution
    algorithms", MENDEL, 2003, section 4.

    Args:
        algorithm: one in which each member gets a trial of its own. That excludes `lshade`, `jso`,
            `lsrtde`, `cmaes`, `soma` and `crs8hc`. `relay` stands for `coshade` here.
        count: the number of islands.
        interval: the generations from one migration to the next.
        probability: that a member starts a swap.
        population: N on all islands together, by default `count` times the algorithm's.

    Example:
        >>> algorithm = jaxde.algorithms.islands(jaxde.algorithms.der(), 3, interval=10)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=algorithm).x.round(2)
        array([1., 1.])
    """
    if not (isinstance(algorithm, Algorithm) and algorithm.one_to_one):
        raise ValueError(
            "islands need an algorithm object whose trials each challenge one member of a "
            f"population of fixed size, such as jaxde.algorithms.debr18(), not {algorithm!r}"
        )
    algorithm = algorithm.alone()
    count = checks.count("the number of islands", count, 1)
    if (population := population_option(population, count)) and population % count:
        raise ValueError(f"a population of {population} does not divide into {count} islands")
    return Islands(
        name=f"{algorithm.name}_islands",
        population=population,
        ties=algorithm.ties,
        inner=algorithm,
        count=count,
        interval=checks.number("interval", interval, 1, 2**30, whole=True),
        probability=checks.number("probability", probability, 0, 1),
    )
