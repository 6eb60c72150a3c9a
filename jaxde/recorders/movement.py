"""Montgomery's (2009) classes of moves, and his clusters."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import from_order_key, integer_type, order_key

MOVE_CLASSES = ("real_small", "fake_small", "real_large", "fake_large")


def classify(move: Array, difference: Array, threshold: Any = 0.2) -> Array:
    """The index into `MOVE_CLASSES`, from the lengths of a move and of its difference vector."""
    large = move > threshold
    fake = large != (difference > threshold)
    return 2 * large.astype(jnp.int32) + fake


def count_clusters(x: Array, F: Any, members: Array | None = None) -> Array:
    """The connected components of "closer than F times the median distance between members"."""
    index = jnp.arange(len(x), dtype=jnp.int32)
    members = jnp.ones(len(x), bool) if members is None else members
    distance = jnp.sqrt(jnp.sum((x[:, None] - x) ** 2, -1))
    pairs = members[:, None] & members
    reach = F * _median(distance, pairs & (index[:, None] < index))
    near = pairs & ((distance < reach) | (distance == 0))

    def spread_lowest_label(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = jnp.minimum(carry[0], jnp.where(near, carry[0], len(x)).min(1))
        return labels, (labels != carry[0]).any()

    labels, _ = lax.while_loop(lambda c: c[1], spread_lowest_label, (index, jnp.array(True)))
    return (members & (labels == index)).sum(dtype=jnp.int32)


def _median(values: Array, counted: Array) -> Array:
    """Of non-negative values, by bisecting their bits: XLA's CPU sort is far slower."""
    integer = jnp.iinfo(integer_type(values.dtype))
    keys = jnp.where(counted, order_key(values), integer.max).ravel()
    count = counted.sum(dtype=jnp.int32)

    def refine(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        found, bit = carry
        fits = (keys < found + bit).sum(dtype=jnp.int32) <= (count - 1) // 2
        return (jnp.where(fits, found + bit, found), bit >> 1), None

    start = jnp.zeros((), keys.dtype), jnp.asarray(1 << (integer.bits - 2), keys.dtype)
    (lower, _), _ = lax.scan(refine, start, length=integer.bits - 1)
    is_shared = (keys <= lower).sum(dtype=jnp.int32) > count // 2
    upper = jnp.where(is_shared, lower, jnp.where(keys > lower, keys, integer.max).min())
    return (from_order_key(lower, values.dtype) + from_order_key(upper, values.dtype)) / 2
