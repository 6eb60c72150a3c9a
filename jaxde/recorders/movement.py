"""Montgomery's (2009) classes of moves, and his clusters."""

import jax.numpy as jnp
from jax import Array, lax

from jaxde.aliases import Number
from jaxde.numerics.arithmetic import from_order_key, integer_type, order_key

MOVE_CLASSES = ("real_small", "fake_small", "real_large", "fake_large")


def classify(move: Array, difference: Array, threshold: Number = 0.2) -> Array:
    """Montgomery's class of each move, as an index into `MOVE_CLASSES`.

    A move is small or large by its own length. It is real if the difference vector behind it is on
    the same side of `threshold`, and fake if not.

    Args:
        move: the distance from each target to its trial.
        difference: the length of each trial's scaled difference vector.
        threshold: the length above which either is large. The recorders measure all three in
            diagonals of the box.

    Example:
        >>> kinds = jaxde.analysis.classify(jnp.array([0.1, 0.5]), jnp.array([0.1, 0.1]))
        >>> [jaxde.analysis.MOVE_CLASSES[kind] for kind in kinds]
        ['real_small', 'fake_large']
    """
    large = move > threshold
    fake = large != (difference > threshold)
    return 2 * large.astype(jnp.int32) + fake


def count_clusters(x: Array, F: Number, members: Array | None = None) -> Array:
    """The number of clusters in a population, as an int32.

    Two members are linked if they coincide, or are closer than F times the median distance between
    members. A cluster is a set of members that chains of links connect.

    Args:
        x: the population, of shape (N, D).
        F: the reach of a link, as a multiple of the median distance.
        members: a mask of the rows of `x` that count. By default all do.

    Example:
        >>> int(jaxde.analysis.count_clusters(jnp.array([[0.0], [0.1], [5.0], [5.1]]), 0.8))
        2
    """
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
    """The median of the `counted` values, none of which may be negative.

    It is found bit by bit, because XLA's sort is far slower on a CPU.
    """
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
