"""`init`, `ask` and `tell`, which every algorithm shares, and the hooks that each fills in."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.state import (
    ADAPT,
    FIRST,
    MOST_EVALS,
    PROPOSE,
    START,
    UNLIMITED,
    Proposal,
    Selection,
    State,
)
from jaxde.numerics.hints import fence, flush_bits, stored, when
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.random import Draws, key_words
from jaxde.numerics.trees import cast_floats, choose, pytree, static
from jaxde.operators.box import Space
from jaxde.operators.repair import spread_over
from jaxde.operators.selection import Fitness

MOST_COORDINATES = 2**26


@pytree
class Algorithm:
    """Sizes and names are static; every number is a scalar leaf, so `vmap` can sweep it.

    Hooks are written in plain `jax.numpy`. The portable rewrite is applied to them.
    """

    name: str = static("custom")
    population: int | None = static(None)
    ties: bool = static(False)  # whether a trial that equals its target replaces it

    doublings: ClassVar[int] = 4  # how often restarts double the population
    episodes: ClassVar[int] = 1  # how many must agree before its own stop rule ends a run
    small_percent: ClassVar[int] = 0  # of the budget, spent on restarts before it first doubles
    one_to_one: ClassVar[bool] = True  # a fixed population, each member with a trial of its own
    searches_plateaus: ClassVar[bool] = False  # whether a flat first population is redrawn

    # Hooks

    def default_population(self, dim: int) -> int:
        return max(20, 2 * dim)

    def smallest_population(self, dim: int) -> int:
        return 4

    def trial_rows(self, dim: int) -> int:
        """How many leading rows can be live after the first population."""
        return self.size(dim)

    def most_generations(self, dim: int, max_evals: int) -> int:
        """After the first population. It sizes the records."""
        return (max_evals - self.size(dim)) // self.trial_rows(dim)

    def start(self, state: State, draws: Draws) -> Any:
        """The first `state.memory`."""
        return None

    def propose(self, state: State, draws: Draws) -> Proposal:
        """One trial inside the box for each member."""
        raise NotImplementedError

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """Each trial challenges its own target."""
        improved = state.live & fitness.beats(state.fitness)
        no_worse = state.live & ~state.fitness.beats(fitness)
        accepted = stored(jnp.where(state.fresh | self.ties, no_worse, improved))
        after = state.replace(
            x=jnp.where(accepted[:, None], state.trial, state.x),
            fitness=choose(accepted, fitness, state.fitness),
        )
        return after, Selection(state, fitness, accepted, improved & ~state.fresh)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        """Learns from a selection. After a first population, its `memory` is dropped."""
        return state

    def live(self, state: State) -> Array:
        """The rows that the next `ask` will need values for."""
        return state.members

    def may_stop(self, state: State) -> Array | bool:
        """False part-way through a round that takes several generations."""
        return True

    def converged(self, state: State) -> Array:
        """The algorithm's own stop rule. This one is Tvrdík's."""
        return state.spread < 1e-7

    def stalled(self, state: State) -> Array | bool:
        """Whether a restart is worth more than going on. Only asked with `restarts=True`."""
        return False

    def choices(self, state: State) -> tuple[Array, int]:
        """After `ask`: the setting behind each trial, and how many settings there are."""
        return jnp.zeros(len(state.x), jnp.int32), 1

    def parameters(self, state: State) -> Array:
        """What the `parameters` recorder stores."""
        raise ValueError(f"{self.name} adapts no parameters to record")

    # Shared by all

    def size(self, dim: int) -> int:
        least = self.smallest_population(dim)
        size = self.population or max(self.default_population(dim), least)
        most = MOST_COORDINATES // dim
        return checks.count(f"population of {self.name} at D = {dim}", size, least, most)

    def grown(self, dim: int, factor: int) -> "Algorithm":
        return dataclasses.replace(self, population=self.size(dim) * factor)

    def init(
        self, key: Any, bounds: Any, max_evals: Any = None, x0: Any = None, *, dtype: Any = None
    ) -> State:
        """The state before the first `ask`. Once `max_evals` is used up, no row is live."""
        space = Space.of(bounds, resolve_dtype(dtype))
        points = space.starting_points(x0, bounds)
        budget = self.check_start(space.dim, UNLIMITED if max_evals is None else max_evals, points)
        state = begin(self, key_words(key), space, budget, points, len(points), np.zeros(()))
        return _unasked(state)

    def ask(self, state: State) -> tuple[Any, State]:
        """The points to evaluate, one per row. Only the rows in `state.live` need a value."""
        state = ask(self, state)
        return state.space.decode(state.space.snap(state.trial)), state

    def tell(self, state: State, values: Any, violation: Any = None) -> State:
        """The next state, given a value for each row, and its total constraint violation."""
        if not checks.is_traced(state.trial) and np.isinf(np.asarray(state.trial)).all():
            raise ValueError("tell needs the state that ask returned: points, state = ask(state)")
        values = jnp.asarray(values, state.x.dtype)
        violation = jnp.zeros_like(values) if violation is None else jnp.asarray(violation)
        for what, array in (("values", values), ("violation", violation)):
            if array.shape != state.live.shape:
                raise ValueError(f"{what} must have shape {state.live.shape}, not {array.shape}")
        return _tell_if_live(self, state, Fitness(value=values, violation=violation))

    def check_start(self, dim: int, max_evals: Any, x0: Any) -> Any:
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


def resolve_dtype(dtype: Any) -> np.dtype:
    """The precision of a search inside the user's own JAX code."""
    current = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype is None:
        return current
    if float_type(dtype).itemsize > current.itemsize:
        raise ValueError("dtype=float64 needs `with jax.enable_x64(True):` here; or use minimize")
    return float_type(dtype)


def float_type(dtype: Any) -> np.dtype:
    dtype = dtype.strip().lower() if isinstance(dtype, str) else dtype
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")


def population_option(population: Any, least: int) -> int | None:
    return None if population is None else checks.count("population", population, least)


def for_one_run(algorithm: Algorithm, dtype: Any) -> Algorithm:
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(algorithm)):
        raise ValueError(
            f"{algorithm.name} has one number per run: pass it to minimize, or vmap over it"
        )
    return cast_floats(algorithm, dtype)


@jax.jit
@rewritten
def begin(
    algorithm: Algorithm,
    key: Array,
    space: Space,
    max_evals: Array,
    x0: Array,
    given: Array,
    constrained: Array | None,
) -> State:
    """A population of placeholders, which any point beats or ties."""
    size, dtype = algorithm.size(space.dim), space.low.dtype
    x = jnp.concatenate([flush_bits(x0), jnp.broadcast_to(space.low, (size - len(x0), space.dim))])
    violation = None if constrained is None else jnp.full(size, jnp.inf, dtype)
    state = State(
        key=key,
        space=space,
        max_evals=max_evals,
        given=jnp.int32(given),
        generation=jnp.int32(0),
        nfev=jnp.int32(0),
        x=x,
        fitness=Fitness(value=jnp.full(size, jnp.nan, dtype), violation=violation),
        size=jnp.int32(size),
        best=jnp.int32(0),
        worst_fun=jnp.asarray(jnp.nan, dtype),
        flat=jnp.array(False),
        fresh=jnp.array(True),
        trial=x,
        live=jnp.ones(size, bool),
        memory=None,
    )
    return state.replace(memory=for_one_run(algorithm, dtype).start(state, state.draws(START)))


@jax.jit
@rewritten
def ask(algorithm: Algorithm, state: State) -> State:
    def first_population() -> Array:
        drawn = spread_over(state.space, state.draws(FIRST).fine_uniform(*state.x.shape))
        given = (state.generation == 0) & (jnp.arange(len(drawn), dtype=jnp.int32) < state.given)
        return jnp.where(given[:, None], state.x, drawn)

    proposal = for_one_run(algorithm, state.x.dtype).propose(state, state.draws(PROPOSE))
    return state.replace(
        trial=when(state.fresh, first_population, proposal.trial), memory=proposal.memory
    )


@jax.jit
@rewritten
def tell(algorithm: Algorithm, before: State, fitness: Fitness) -> tuple[State, Selection]:
    algorithm = for_one_run(algorithm, before.x.dtype)
    state, selection = algorithm.select(before, tidy(fitness))
    state = state.replace(nfev=before.nfev + before.live.sum(dtype=jnp.int32))
    state = algorithm.adapt(state, selection, state.draws(ADAPT)).ranked()

    unchanged = before.flat & (state.best_fun == before.best_fun)
    flat = (state.spread == 0) & (unchanged | _is_blind(before))
    can_move = state.space.free.any()
    state = state.replace(
        generation=before.generation + 1,
        memory=choose(before.fresh, before.memory, state.memory),
        flat=flat & can_move,
        fresh=_is_blind(state) | (flat & can_move & algorithm.searches_plateaus),
    )
    live = jnp.where(state.fresh, state.members, algorithm.live(state))
    return state.within_budget(live), selection


@jax.jit
def _tell_if_live(algorithm: Algorithm, state: State, fitness: Fitness) -> State:
    fitness = cast_floats(fitness, state.x.dtype)
    return _unasked(choose(state.live.any(), tell(algorithm, state, fitness)[0], state))


def _unasked(state: State) -> State:
    return state.replace(trial=jnp.full_like(state.trial, jnp.inf))


def tidy(fitness: Fitness) -> Fitness:
    """One NaN for all, and a violation in [0, inf]."""
    violation = fitness.violation
    if violation is not None:
        violation = jnp.where(violation > 0, violation, jnp.where(violation <= 0, 0, jnp.inf))
    return Fitness(value=fence(fitness.value), violation=violation)


def _is_blind(state: State) -> Array:
    """No member has a finite value or a finite violation to guide the search."""
    values, violation = state.fitness.value, state.fitness.violation
    if violation is None:
        return ~(state.best_fun < jnp.inf)
    return ~jnp.where(violation == 0, values < jnp.inf, violation < jnp.inf).any()
