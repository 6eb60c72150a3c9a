"""Measures of a population."""

import jax.numpy as jnp
from jax import Array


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
