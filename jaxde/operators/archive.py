"""target-to-pbest/1 with an archive of beaten parents (Zhang and Sanderson 2009)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.hints import stored
from jaxde.numerics.random import Draws
from jaxde.operators.donors import distinct, rows


class Archive(NamedTuple):
    x: Array
    filled: Array

    @classmethod
    def empty(cls, room: int, like: Array) -> "Archive":
        return cls(jnp.zeros((max(room, 1), like.shape[1]), like.dtype), jnp.int32(0))

    def add(
        self, x: Array, beaten: Array, capacity: Any, draws: Draws, spare_new: bool
    ) -> "Archive":
        """Appends while there is room; then each newcomer takes the place of a random entry.

        Without `spare_new` the newcomer may be the one to go, which leaves a uniform subset.
        """
        index = jnp.arange(len(x), dtype=jnp.int32)
        place = self.filled + jnp.cumsum(beaten, dtype=jnp.int32) - 1
        random = draws.below(capacity if spare_new else place + 1, len(x))
        place = jnp.where(place < capacity, place, random)
        place = jnp.where(beaten & (place < capacity), place, len(self.x))
        source = jnp.full(len(self.x), -1, jnp.int32).at[place].max(index, mode="drop")
        entries = jnp.where((source >= 0)[:, None], rows(x, jnp.maximum(source, 0)), self.x)
        return Archive(entries, jnp.minimum(self.filled + beaten.sum(dtype=jnp.int32), capacity))


def toward_pbest(
    x: Array, size: Array, archive: Archive, pbest: Array, pull: Array, F: Array, draws: Draws
) -> Array:
    """pull (x_pbest - x) + F (x_r1 - z_r2), with z from the population or the archive."""
    target = jnp.minimum(jnp.arange(len(x), dtype=jnp.int32), size - 1)
    (r1,) = distinct(draws.words(1, len(x)), size, [target])
    (r2,) = distinct(draws.words(1, len(x)), size + archive.filled, [target, r1])
    pbest, r1, r2 = stored(jnp.stack([pbest, r1, jnp.where(r2 < size, r2, r2 - size + len(x))]))
    z = stored(jnp.concatenate([x, archive.x]))
    return pull[:, None] * (rows(x, pbest) - x) + F[:, None] * (rows(x, r1) - rows(z, r2))
