"""One generation of any algorithm: its hooks, and the bookkeeping around them.

The portable rewrite is applied here, so the hooks can be plain `jax.numpy`.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxde.algorithms.core.hooks import Hooks
from jaxde.algorithms.core.state import ADAPT, FIRST, PROPOSE, START, Proposal, Selection, State
from jaxde.aliases import PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import flush, flush_bits, one_nan, when
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.trees import cast_floats, choose
from jaxde.operators.repair import spread_over

H = TypeVar("H", bound=Hooks)


def for_one_run(algorithm: H, dtype: DTypeLike) -> H:
    """The algorithm with its numbers in the search's precision."""
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(algorithm)):
        raise ValueError(
            f"{algorithm.name} has one number per run: pass it to minimize, or vmap over it"
        )
    return cast_floats(algorithm, dtype)


@jax.jit
@rewritten
def begin(
    algorithm: Hooks,
    key: Array,
    space: Space,
    max_evals: Array,
    x0: Array,
    given: Array,
    constrained: Array | None,
) -> State:
    """A population of placeholders, which any point beats or ties. `given` rows are from `x0`."""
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
def ask(algorithm: Hooks, state: State) -> State:
    """The state with its next trials: a new population if it is `fresh`, else the proposal."""

    def first_population() -> Array:
        drawn = spread_over(state.space, state.draws(FIRST).fine_uniform(*state.x.shape))
        given = (state.generation == 0) & (jnp.arange(len(drawn), dtype=jnp.int32) < state.given)
        return jnp.where(given[:, None], state.x, drawn)

    proposal = for_one_run(algorithm, state.x.dtype).propose(state, state.draws(PROPOSE))
    _check_proposal(algorithm, proposal, state)
    return state.replace(
        trial=when(state.fresh, first_population, proposal.trial), memory=proposal.memory
    )


@jax.jit
@rewritten
def tell(algorithm: Hooks, before: State, fitness: Fitness) -> tuple[State, Selection]:
    """The state after the trials have got these values, and what became of each."""
    algorithm = for_one_run(algorithm, before.x.dtype)
    state, selection = algorithm.select(before, tidy(fitness))
    state = state.replace(nfev=before.nfev + before.live.sum(dtype=jnp.int32))
    state = algorithm.adapt(state, selection, state.draws(ADAPT))
    if not isinstance(state, State):
        raise TypeError(f"adapt of {algorithm.name} must return state.replace(memory=...)")
    if state.x.shape != before.x.shape:
        raise ValueError(
            f"{algorithm.name} changes the shape of state.x: to remove members, "
            "return state.shrunk(size) from adapt"
        )
    memory = conformed(state.memory, before.memory, f"adapt of {algorithm.name}")
    state = state.replace(memory=memory).ranked()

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
def tell_if_live(algorithm: Hooks, state: State, fitness: Fitness) -> State:
    fitness = cast_floats(fitness, state.x.dtype)
    return unasked(choose(state.live.any(), tell(algorithm, state, fitness)[0], state))


def unasked(state: State) -> State:
    """Marks a state as one that `ask` has not returned, so that `tell` can refuse it."""
    return state.replace(trial=jnp.full_like(state.trial, jnp.inf))


def tidy(fitness: Fitness) -> Fitness:
    """The fitness with one bit pattern for every NaN, and with inf for a violation of NaN."""
    violation = fitness.violation
    if violation is not None:
        violation = jnp.where(
            violation == 0, 0, jnp.where(violation == violation, violation, jnp.inf)
        )
    return Fitness(value=one_nan(flush(fitness.value)), violation=violation)


def _is_blind(state: State) -> Array:
    """No member has a finite value or a finite violation to guide the search."""
    values, violation = state.fitness.value, state.fitness.violation
    if violation is None:
        return ~(state.best_fun < jnp.inf)
    return ~jnp.where(violation <= 0, values < jnp.inf, violation < jnp.inf).any()


def _check_proposal(algorithm: Hooks, proposal: Proposal, state: State) -> None:
    hook = f"propose of {algorithm.name}"
    if not hasattr(proposal, "trial"):
        raise TypeError(f"{hook} must return Proposal(trial, memory)")
    if jnp.shape(proposal.trial) != state.x.shape:
        raise ValueError(
            f"{hook} must return a trial for each member, of shape {state.x.shape}, "
            f"not {jnp.shape(proposal.trial)}"
        )


def conformed(memory: PyTree, before: PyTree, hook: str) -> PyTree:
    """A hook's memory in the precisions that `start` chose, since a JAX loop allows no change."""
    found, expected = (str(jax.tree.structure(tree)) for tree in (memory, before))
    if found != expected:
        raise TypeError(
            f"{hook} must keep the structure of the memory that start returned: "
            f"{expected}, not {found}"
        )

    def conform(new: Array, old: Array) -> Array:
        was, now = jax.typeof(old), jax.typeof(new)
        is_alike = now.dtype.kind == was.dtype.kind and not was.weak_type
        return jnp.asarray(new, was.dtype) if is_alike and now.dtype != was.dtype else new

    return jax.tree.map(conform, memory, before)
