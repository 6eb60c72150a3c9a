"""Islands with random migration (Zaharie 2003, section 4), around any one-to-one DE."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import checks
from jaxde.algorithms.base import Algorithm, population_option
from jaxde.algorithms.state import ADAPT, PROPOSE, START, Proposal, Selection, State
from jaxde.numerics.hints import when
from jaxde.numerics.random import Draws, child_key
from jaxde.numerics.trees import pytree, static, take
from jaxde.operators.donors import rows

_ISLAND_KEYS = 1


def migration_order(size: int, probability: Any, draws: Draws) -> Array:
    """A permutation: in turn, each member swaps with a random one, with that probability."""
    index = jnp.arange(size, dtype=jnp.int32)
    partners = jnp.where(draws.uniform(size) < probability, draws.below(size, size), index)

    def swap(order: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        a, b = pair
        return jnp.where(index == a, order[b], jnp.where(index == b, order[a], order)), None

    return lax.scan(swap, index, (index, partners))[0]


@pytree
class Islands(Algorithm):
    """The population is the islands in a row. `memory` has one entry for each."""

    inner: Algorithm
    interval: Any
    probability: Any
    count: int = static()

    one_to_one: ClassVar[bool] = False

    @property
    def searches_plateaus(self) -> bool:  # type: ignore[override]
        return self.inner.searches_plateaus

    def default_population(self, dim: int) -> int:
        return self.count * self.inner.size(dim)

    def smallest_population(self, dim: int) -> int:
        return self.count * self.inner.smallest_population(dim)

    def _split(self, by_member: Any) -> Any:
        return jax.tree.map(lambda a: a.reshape(self.count, -1, *a.shape[1:]), by_member)

    def _parts(self, state: State) -> dict[str, Any]:
        names = ("x", "fitness", "trial", "live")
        keys = jax.vmap(lambda i: child_key(state.key, _ISLAND_KEYS, i))
        parts = self._split({name: getattr(state, name) for name in names})
        return parts | {
            "memory": state.memory,
            "key": keys(jnp.arange(self.count, dtype=jnp.int32)),
        }

    def _island(self, state: State, parts: dict[str, Any]) -> State:
        return state.replace(**parts, size=jnp.int32(len(parts["x"]))).ranked()

    def _each(self, hook: Any, state: State) -> Any:
        return jax.vmap(lambda parts: hook(self._island(state, parts)))(self._parts(state))

    def start(self, state: State, draws: Draws) -> Any:
        return self._each(lambda island: self.inner.start(island, island.draws(START)), state)

    def propose(self, state: State, draws: Draws) -> Proposal:
        made = self._each(lambda island: self.inner.propose(island, island.draws(PROPOSE)), state)
        trial, step = jax.tree.map(lambda a: a.reshape(state.x.shape), (made.trial, made.step))
        return Proposal(trial, made.memory, step)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        def learn(after: dict[str, Any], before: dict[str, Any], verdicts: Any) -> Any:
            island = self._island(state, after)
            own = Selection(self._island(selection.before, before), *verdicts)
            return self.inner.adapt(island, own, island.draws(ADAPT)).memory

        def migrate() -> Any:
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
    interval: Any = 100,
    probability: Any = 0.5,
    *,
    population: int | None = None,
) -> Islands:
    """`count` populations of `algorithm`, each with its own adaptation; `population` is the total.

    Every `interval` generations, each member swaps places with a random one with `probability`.
    """
    if not (isinstance(algorithm, Algorithm) and algorithm.one_to_one):
        raise ValueError(
            "islands need an algorithm object whose trials each challenge one member of a "
            f"population of fixed size, such as jaxde.algorithms.debr18(), not {algorithm!r}"
        )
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
