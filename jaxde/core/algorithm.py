"""The base class of all algorithms."""

from collections.abc import Sized
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxde import checks
from jaxde.aliases import AnyArray, PyTree
from jaxde.core import generation
from jaxde.core.compatibility import Released
from jaxde.core.state import MOST_EVALS, UNLIMITED, Proposal, Selection, State
from jaxde.numerics.hints import materialize
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.random import key_words
from jaxde.numerics.trees import choose, pytree, static
from jaxde.operators.draws import Draws
from jaxde.space.fitness import Fitness
from jaxde.space.space import Space

MOST_COORDINATES = 2**26


@pytree
class Algorithm(Released):
    """A way to make trials, to select among them, and to learn from the selection.

    Pass one to `minimize`, `solve` or a study, or drive it yourself by `init`, `ask` and `tell`.

    To write your own, subclass this under `@pytree` and fill in `propose`. If it has a memory,
    fill in `start` and `adapt` too. The other hooks have defaults that suit a usual DE. Hooks are
    pure functions in plain `jax.numpy`, for one run; jaxde batches them and makes them portable.
    Your fields are numbers, which `minimize` can sweep, unless they are marked `static()`.

    Attributes:
        name: what results and reports call it.
        population: N, the number of members, or None for `default_population`.
        ties: whether a trial that equals its target replaces it.
        one_to_one: a class variable. Set it to False if the population changes its size or not
            every member gets a trial of its own. `islands` then refuses the algorithm.
        searches_plateaus: a class variable. If True, a first population with only one value is
            drawn again, where the run would otherwise end as `FLAT`.

    Example:
        >>> from jaxde.algorithms import Algorithm, Proposal, pytree
        >>> from jaxde.operators import binomial_crossover, pick_donors, repair_bounds
        >>> @pytree
        ... class Classic(Algorithm):
        ...     F: float = 0.8
        ...
        ...     def propose(self, state, draws):
        ...         x = state.x
        ...         r1, r2, r3 = pick_donors(3, len(x), draws)
        ...         u = binomial_crossover(x, x[r1] + self.F * (x[r2] - x[r3]), 0.9, draws)
        ...         return Proposal(repair_bounds(u, x, state.space, draws), state.memory)
        >>> bowl = lambda x: jnp.sum((x - 1) ** 2)
        >>> jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm=Classic()).x.round(2)
        array([1., 1.])
    """

    name: str = static("custom")
    population: int | None = static(None)
    ties: bool = static(False)

    one_to_one: ClassVar[bool] = True
    searches_plateaus: ClassVar[bool] = False

    # A generation

    def start(self, state: State, draws: Draws) -> PyTree:
        """The first `state.memory`: any pytree of arrays, whose shapes and dtypes never change.

        No point has been drawn yet, so take only shapes and the dtype from `state.x`. It is called
        again at each restart.
        """
        return None

    def propose(self, state: State, draws: Draws) -> Proposal:
        """A trial inside the box for each member, and the memory with what `adapt` will need.

        Recorders call it a second time, on the memory that it returned, and it must then give the
        same trials. So it may note things in the memory, such as each trial's F, but must not read
        those notes. Learn in `adapt`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define propose(self, state, draws)")

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """The next population, given the fitness of `state.trial`, and what became of each trial.

        By default each trial challenges its own target. While `state.fresh`, the trials are a
        whole new population, and must be accepted.
        """
        improved = materialize(state.live & fitness.beats(state.fitness))
        no_worse = state.live & ~state.fitness.beats(fitness)
        accepted = materialize(jnp.where(state.fresh | self.ties, no_worse, improved))
        after = state.replace(
            x=jnp.where(accepted[:, None], state.trial, state.x),
            fitness=choose(accepted, fitness, state.fitness),
        )
        return after, Selection(state, fitness, accepted, improved & ~state.fresh)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        """Learns from a selection: returns `state.replace(memory=...)`.

        `state` holds the new population, and `selection.before` the old one. `state.best` is
        brought up to date only afterwards. It is also called after a first population, and the
        memory that it returns then is dropped.
        """
        return state

    def converged(self, state: State) -> Array:
        """The stop rule, unless the user gives `ftol`. By default max f - min f < 1e-7."""
        return state.spread < 1e-7

    # The population

    def default_population(self, dim: int) -> int:
        """N, unless the user gives `population`. By default max(20, 2 D)."""
        return max(20, 2 * dim)

    def smallest_population(self, dim: int) -> int:
        """A smaller `population` is refused. By default 4: a target and three donors."""
        return 4

    # For methods in which not every member gets a trial in every generation

    def live(self, state: State) -> Array:
        """For each row of the next trials, whether it needs a value."""
        return state.members

    def trial_rows(self, dim: int) -> int:
        """How many of the first rows can be live, once the first population has been evaluated."""
        return self.size(dim)

    def most_generations(self, dim: int, max_evals: int) -> int:
        """How many generations can follow the first population. It sizes the records."""
        return (max_evals - self.size(dim)) // self.trial_rows(dim)

    def may_stop(self, state: State) -> Array | bool:
        """False part-way through a round that takes several generations."""
        return True

    # For recorders

    def choices(self, state: State) -> tuple[Array, int]:
        """For `uses` and `successes`: the setting behind each trial, and the number of settings."""
        return jnp.zeros(len(state.x), jnp.int32), 1

    def parameters(self, state: State) -> Array:
        """For the recorder `parameters`: an array of what the algorithm has adapted."""
        raise ValueError(f"{self.name} adapts no parameters to record")

    # For users, and not to be overridden

    def size(self, dim: int) -> int:
        """N, the number of members in `dim` dimensions."""
        least = self.smallest_population(dim)
        size = self.population or max(self.default_population(dim), least)
        most = MOST_COORDINATES // dim
        return checks.count(f"population of {self.name} at D = {dim}", size, least, most)

    def init(
        self,
        key: AnyArray,
        bounds: PyTree,
        max_evals: int | Array | None = None,
        x0: PyTree = None,
        *,
        dtype: DTypeLike | None = None,
    ) -> State:
        """The state before the first `ask`, for a loop of your own.

        Args:
            key: a threefry key, such as `jaxde.run_key(seed, i)`.
            bounds: as for `minimize`.
            max_evals: once it is used up, no row is live. By default there is no limit.
            x0: one point or several, for the first population.
            dtype: float32 or float64; JAX's current precision by default.

        Example:
            >>> algorithm = jaxde.algorithms.der()
            >>> state = algorithm.init(jaxde.run_key(0, 0), [(-5, 5)] * 2, max_evals=1000)
            >>> while state.live.any():
            ...     points, state = algorithm.ask(state)
            ...     state = algorithm.tell(state, jnp.sum((points - 1) ** 2, axis=1))
            >>> print(state.best_x.round(1))
            [1. 1.]
        """
        space = Space.of(bounds, resolve_dtype(dtype))
        points = space.starting_points(x0, bounds)
        budget = self.check_start(space.dim, UNLIMITED if max_evals is None else max_evals, points)
        words, constrained = key_words(key), np.zeros(())
        state = generation.begin(self, words, space, budget, points, len(points), constrained)
        return generation.unasked(state)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """The points to evaluate, one per row, and the state to give to `tell`.

        The first call returns the first population. Only the rows in `state.live` need a value.
        """
        state = generation.ask(self, state)
        return state.space.decode(state.space.snap(state.trial)), state

    def tell(self, state: State, values: ArrayLike, violation: ArrayLike | None = None) -> State:
        """The next state.

        Args:
            state: the one that `ask` returned.
            values: the objective's value for each row.
            violation: each row's total constraint violation, which is 0 where it is feasible.
        """
        if not checks.is_traced(state.trial) and np.isinf(np.asarray(state.trial)).all():
            raise ValueError("tell needs the state that ask returned: points, state = ask(state)")
        values = jnp.asarray(values, state.x.dtype)
        violation = jnp.zeros_like(values) if violation is None else jnp.asarray(violation)
        for what, array in (("values", values), ("violation", violation)):
            if array.shape != state.live.shape:
                raise ValueError(f"{what} must have shape {state.live.shape}, not {array.shape}")
        return generation.tell_if_live(self, state, Fitness(value=values, violation=violation))

    def check_start(self, dim: int, max_evals: Any, x0: Sized) -> Any:
        """The budget as an int32, once it and `x0` are known to suit the population."""
        size = self.size(dim)
        if len(x0) > size:
            raise ValueError(f"x0 has {len(x0)} points, more than the population of {size}")
        if checks.is_traced(max_evals):
            return jnp.maximum(max_evals, size).astype(jnp.int32)
        if max_evals is not UNLIMITED:
            what = f"max_evals, which must cover one population of {size},"
            max_evals = checks.count(what, max_evals, size, MOST_EVALS)
        return np.int32(max_evals)

    def __repr__(self) -> str:
        return f"<jaxde algorithm {self.name}>"


def population_option(population: int | None, least: int) -> int | None:
    return None if population is None else checks.count("population", population, least)
