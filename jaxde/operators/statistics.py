"""Measures of a population."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxde.inputs.space.space import Space
from jaxde.numerics.hints import materialize
from jaxde.operators.donors import rows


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


def rank_weights(size: int, dtype: DTypeLike) -> Array:
    """From the best member to the worst: falling like a logarithm over the better half, then 0."""
    ranks = np.arange(1, size + 1).astype(dtype)
    weights = jnp.maximum(jnp.log(jnp.asarray((size // 2 + 0.5) / ranks)), 0)
    return materialize(weights / weights.sum())


def weighted_centre(x: Array, order: Array) -> Array:
    """The mean of the better half, under `rank_weights`."""
    weights = rank_weights(len(x), x.dtype)[:, None]
    return materialize(x[0] + (weights * (rows(x, order) - x[0])).sum(0))


def is_around(x: Array, point: Array, share: float, space: Space) -> Array:
    """For each variable, whether all members lie within `share` of a unit from `point`.

    The unit is the size of the point's coordinate, but at least 1 and at most the box's width.
    """
    point = materialize(point)
    reach = materialize(share * jnp.minimum(space.high - space.low, jnp.maximum(abs(point), 1)))
    return materialize(abs(space.snap(x) - point) <= reach).all(0)


def is_on_a_bound(x: Array, space: Space) -> Array:
    """For each variable, whether it lies within a billionth of its range from a bound."""
    return jnp.minimum(x - space.low, space.high - x) < 2.0**-30 * (space.high - space.low)
