"""Choosing the members that a mutant is built from."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.hints import stored
from jaxde.numerics.random import scale


def distinct(words: Array, size: Any, excluded: Sequence[Array] = ()) -> list[Array]:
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
        chosen.append(index)
    return chosen[len(excluded) :]


def subset(words: Array, size: int) -> Array:
    """For each column of `words`, a uniform set of as many indices as it has rows (Floyd)."""
    count = len(words)
    place = jnp.arange(count, dtype=jnp.int32)

    def add(chosen: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        k, word = step
        top = size - count + k
        index = scale(word, top + 1)
        taken = functools.reduce(
            jnp.logical_or, [row == index for row in chosen]
        )  # `any` is slower
        return lax.dynamic_update_index_in_dim(
            chosen, stored(jnp.where(taken, top, index)), k, 0
        ), None

    return lax.scan(add, jnp.full(words.shape, -1, jnp.int32), (place, words))[0].T


def rows(table: Any, index: Any) -> Any:
    """`table[index]` for every leaf, without the checks that a negative index needs."""
    unsigned = index.astype(jnp.uint32)
    return jax.tree.map(lambda a: jnp.asarray(a).at[unsigned].get(mode="promise_in_bounds"), table)


def by_choice(choice: Array, options: Sequence[Any]) -> Any:
    """`options[choice]`, for a short list in which neighbours are often the same object."""
    value = options[0]
    for h in range(1, len(options)):
        if options[h] is not options[h - 1]:
            value = jnp.where(choice >= h, options[h], value)
    return value
