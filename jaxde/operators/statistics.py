"""Measures of a population."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.numerics.hints import stored


def variance(x: Array, members: Array | None = None) -> Array:
    """By coordinate, over the members that count."""

    def mean(terms: Array) -> Array:
        if members is None:
            return terms.mean(0)
        count = members.sum(dtype=jnp.int32).astype(x.dtype)
        return jnp.where(members[:, None], terms, 0).sum(0) / count

    shifted = x - x[0]  # so that equal members give exactly zero
    return mean((shifted - mean(shifted)) ** 2)


def lengths(vectors: Array, low: Array, high: Array) -> Array:
    """In diagonals of the box."""
    unit = jnp.max(high - low)  # keeps the squares of a huge box finite
    return jnp.sqrt(jnp.sum((vectors / unit) ** 2, -1) / jnp.sum(((high - low) / unit) ** 2))


def rank_weights(size: int, dtype: Any) -> Array:
    """From the best member to the worst: falling like a logarithm over the better half, then 0."""
    ranks = np.arange(1, size + 1).astype(dtype)
    weights = jnp.maximum(jnp.log(jnp.asarray((size // 2 + 0.5) / ranks)), 0)
    return stored(weights / weights.sum())
