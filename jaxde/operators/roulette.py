"""Competition by success counts (Tvrdík's eq. 6), in integers so that every device agrees."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.hints import stored
from jaxde.numerics.random import scale

_GROUP, _MOST_GROUPS = 20, 4


def spin(weights: Array, words: Array) -> Array:
    """For each word, an index h with probability weights[h] / sum(weights)."""
    count = len(weights)
    earlier = np.tri(count, dtype=bool)
    edges = stored(jnp.where(earlier, weights, 0).sum(1, dtype=jnp.int32))  # XLA's cumsum is slower
    ticket = scale(words, edges[-1])
    passed = [(ticket >= edges[h]).astype(jnp.int32) for h in range(count - 1)]
    return stored(sum(passed, jnp.zeros_like(ticket)))


def spin_shares(shares: Array, words: Array) -> Array:
    """`spin` for weights that are floats."""
    return spin((shares / shares.sum() * 2**24).astype(jnp.int32), words)


def tally(choice: Array, counted: Array, count: int) -> Array:
    """How often each of `count` choices occurs among those `counted`."""
    choice = stored(jnp.where(counted, choice, -1))
    return (choice == jnp.arange(count, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)


def tallies(choice: Array, counted: Array, count: int) -> list[Array]:
    """`tally` for consecutive groups of trials.

    The paper tests for a reset after every trial. One test for a large generation would come late
    and forget too much: at D = 30 that costs 5% more evaluations.
    """
    size = len(choice)
    group = max(_GROUP, -(-size // _MOST_GROUPS))
    return [
        tally(choice[i : i + group], counted[i : i + group], count) for i in range(0, size, group)
    ]


def degenerate(weights: Array, delta: Any) -> Array:
    """Whether some probability has fallen below δ. Weights of zero take no part."""
    least = jnp.where(weights > 0, weights, np.iinfo(np.int32).max).min()
    return least.astype(delta.dtype) / weights.sum(dtype=jnp.int32).astype(delta.dtype) < delta
