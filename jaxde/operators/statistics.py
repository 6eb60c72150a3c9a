"""Moments and extent of a population, by coordinate, over the members that count."""

import jax.numpy as jnp
from jax import Array


def mean(x: Array, members: Array) -> Array:
    return jnp.where(members[:, None], x, 0).sum(0) / members.sum(dtype=jnp.int32).astype(x.dtype)


def variance(x: Array, members: Array) -> Array:
    shifted = x - x[0]  # so that equal members give exactly zero
    return mean((shifted - mean(shifted, members)) ** 2, members)
