"""Choosing the members that a mutant is built from."""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde import checks
from jaxde.aliases import AnyArray, Number, PyTree
from jaxde.numerics.hints import materialize
from jaxde.numerics.random import scale
from jaxde.operators.draws import Draws


def pick_donors(
    count: int, size: int, draws: Draws, *, among: Array | None = None, with_target: bool = False
) -> Array:
    """The members r1, r2, ... of each target's mutant, as indices of shape (count, size).

    For each target they are uniformly random, and differ from each other and from the target.

    Args:
        count: how many each target needs.
        size: N, the number of rows, which is `len(state.x)`.
        draws: the hook's random numbers.
        among: for a population that shrinks, `state.size`. Only that many first rows are donors.
        with_target: whether the target may be among its own donors.

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> r1, r2, r3 = jaxde.operators.pick_donors(3, 4, draws)
        >>> sorted(int(r[2]) for r in (r1, r2, r3))  # those of member 2
        [0, 1, 3]
    """
    if checks.is_traced(size):
        raise TypeError("pick_donors needs len(state.x) as its size: pass state.size as among=")
    if count + (not with_target) > size:
        raise ValueError(
            f"{count} donors need a population of at least {count + (not with_target)}, not "
            f"{size}: say so in the algorithm's smallest_population"
        )
    target, members = jnp.arange(size, dtype=jnp.int32), size if among is None else among
    excluded = [] if with_target else [target if among is None else jnp.minimum(target, among - 1)]
    return jnp.stack(distinct(draws.words(count, size), members, excluded))


def pick_pbest(order: Array, p: Number, draws: Draws, *, among: Array | None = None) -> Array:
    """For each member, the index of a random one among the best max(2, round(p N)).

    Args:
        order: the members from best to worst, which is `state.fitness.order()`.
        p: a share from 0 to 1, or one for each member.
        draws: the hook's random numbers.
        among: for a population that shrinks, `state.size`, which then stands for N.
    """
    best = elite(p, len(order) if among is None else among)
    return materialize(rows(order, draws.below(best, len(order))))


def round_half_up(x: Number) -> Array:
    return jnp.floor(x + 0.5).astype(jnp.int32)


def elite(p: Number, size: Array | int) -> Array:
    """How many of the best members can be pbest."""
    return jnp.maximum(2, round_half_up(p * size))


def per_member(factors: Array) -> Array:
    """One factor for each row, as a column. It is computed once, and not for each coordinate."""
    return materialize(factors)[:, None]


def distinct(words: Array, size: Array | int, excluded: Sequence[Array] = ()) -> list[Array]:
    """One uniform index below `size` per row of `words`, unlike each other and `excluded`.

    Each draw is from the members that are left, and steps over those taken, which are kept sorted.
    """
    taken: list[Array] = []
    chosen = list(excluded)
    for word in words:
        for index in chosen[len(taken) :]:
            for j, earlier in enumerate(taken):
                taken[j], index = jnp.minimum(earlier, index), jnp.maximum(earlier, index)
            taken.append(index)
        index = scale(word, size - len(taken))
        for earlier in taken:
            index += index >= earlier
        chosen.append(materialize(index))
    return chosen[len(excluded) :]


def subset(words: Array, size: int) -> Array:
    """For each column of `words`, a uniform set of as many indices as it has rows (Floyd)."""
    count = len(words)
    place = jnp.arange(count, dtype=jnp.int32)

    def add(chosen: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        k, word = step
        top = size - count + k
        index = scale(word, top + 1)
        taken = functools.reduce(operator.or_, [row == index for row in chosen])  # `any` is slower
        return lax.dynamic_update_index_in_dim(
            chosen, materialize(jnp.where(taken, top, index)), k, 0
        ), None

    return lax.scan(add, jnp.full(words.shape, -1, jnp.int32), (place, words))[0].T


def rows(table: PyTree, index: AnyArray) -> PyTree:
    """`table[index]` for every leaf, without the checks that a negative index needs."""
    unsigned = index.astype(jnp.uint32)
    return jax.tree.map(lambda a: jnp.asarray(a).at[unsigned].get(mode="promise_in_bounds"), table)


def members_at(x: Array, index: Array) -> Array:
    """`rows`, for an index that is costly to compute: once, and not for each coordinate."""
    return rows(x, materialize(index))


def by_choice(choice: Array, options: Sequence[Array]) -> Array:
    """`options[choice]`, for a short list in which neighbours are often the same object."""
    value = options[0]
    for h in range(1, len(options)):
        if options[h] is not options[h - 1]:
            value = jnp.where(choice >= h, options[h], value)
    return value
