"""The base class of all algorithms."""

import dataclasses
from collections.abc import Sized
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxde import checks
from jaxde.algorithms.core import generation
from jaxde.algorithms.core.hooks import Hooks
from jaxde.algorithms.core.state import MOST_EVALS, UNLIMITED, State
from jaxde.aliases import AnyArray, PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.numerics.precision import resolve_dtype
from jaxde.numerics.random import key_words
from jaxde.numerics.trees import pytree, static


@pytree
class Algorithm(Hooks):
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
        violation = (
            jnp.zeros_like(values) if violation is None else jnp.maximum(jnp.asarray(violation), 0)
        )
        for what, array in (("values", values), ("violation", violation)):
            if array.shape != state.live.shape:
                raise ValueError(f"{what} must have shape {state.live.shape}, not {array.shape}")
        return generation.tell_if_live(self, state, Fitness(value=values, violation=violation))

    def holding(self, dim: int, points: int) -> Self:
        """With a population that has room for so many starting points, if it needs that."""
        grows = self.needs().room_for_x0 and points > self.size(dim)
        return dataclasses.replace(self, population=points) if grows else self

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
