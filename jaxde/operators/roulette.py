"""Competition by success counts (Tvrdík's eq. 6), in integers so that every device agrees."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.hints import materialize
from jaxde.numerics.random import scale
from jaxde.operators.draws import Draws

_GROUP, _MOST_GROUPS = 20, 4


def spin(weights: Array, words: Array) -> Array:
    """For each word, an index h with probability weights[h] / sum(weights)."""
    edges = list(itertools.accumulate(materialize(weights)))  # XLA's cumsum is slower
    ticket = scale(words, edges[-1])
    passed = [(ticket >= edge).astype(jnp.int32) for edge in edges[:-1]]
    return materialize(sum(passed, jnp.zeros_like(ticket)))


def pick_by_weight(weights: Array, count: int, draws: Draws) -> Array:
    """A roulette wheel: `count` indices h, each with probability weights[h] / sum(weights).

    Use it to let settings or strategies compete. Integer weights are taken exactly, and must sum
    to less than 2^31. The probabilities of float weights are resolved to 2^-24.

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> jaxde.operators.pick_by_weight(jnp.array([0, 5, 0]), 3, draws).tolist()
        [1, 1, 1]
    """
    if jnp.issubdtype(weights.dtype, jnp.floating):
        weights = (weights / weights.sum() * 2**24).astype(jnp.int32)
    return spin(weights, draws.words(count))


def tally(choice: Array, counted: Array, count: int) -> Array:
    """How often each of `count` choices occurs among those `counted`."""
    choice = materialize(jnp.where(counted, choice, -1))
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


def degenerate(weights: Array, delta: Array) -> Array:
    """Whether some probability has fallen below δ. Weights of zero take no part."""
    least = jnp.where(weights > 0, weights, np.iinfo(np.int32).max).min()
    return least.astype(delta.dtype) / weights.sum(dtype=jnp.int32).astype(delta.dtype) < delta
