"""An archive of beaten parents (Zhang and Sanderson 2009)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde.numerics.hints import materialize
from jaxde.operators.donors import distinct, rows
from jaxde.operators.draws import Draws


class Archive(NamedTuple):
    """Points that have left the population, kept as further ends of difference vectors.

    It is immutable: make it in `start`, keep it in `state.memory`, and replace it in `adapt`.

    Attributes:
        x: a row for each place in the archive.
        filled: how many of the first rows are in use.

    Example:
        >>> draws = jaxde.operators.Draws(jaxde.run_key(0, 0), 0, 0, "float32")
        >>> from jaxde.operators import Archive
        >>> x = jnp.arange(8.0).reshape(4, 2)
        >>> archive = Archive.empty(3, x).add(x, jnp.array([False, True, False, False]), draws)
        >>> archive.x[: archive.filled].tolist()
        [[2.0, 3.0]]
    """

    x: Array
    filled: Array

    @classmethod
    def empty(cls, room: int, like: Array) -> "Archive":
        """An archive with `room` places, for points like the rows of `like`."""
        return cls(jnp.zeros((max(room, 1), like.shape[1]), like.dtype), jnp.int32(0))

    def add(
        self,
        x: Array,
        beaten: Array,
        draws: Draws,
        *,
        capacity: Array | int | None = None,
        keep_new: bool = False,
    ) -> "Archive":
        """The archive with the rows of `x` for which `beaten` is true.

        Args:
            x: the parents, which are `selection.before.x`.
            beaten: a flag for each of them, such as `selection.improved`.
            draws: the hook's random numbers.
            capacity: a limit below the room, for an archive that shrinks.
            keep_new: what happens when it is full. If False, a uniform subset of the old and the
                new points stays, as in JADE. If True, each new point replaces a random one, as
                in L-SHADE.
        """
        capacity = len(self.x) if capacity is None else capacity
        index = jnp.arange(len(x), dtype=jnp.int32)
        place = self.filled + jnp.cumsum(beaten, dtype=jnp.int32) - 1
        random = draws.below(capacity if keep_new else place + 1, len(x))
        place = jnp.where(place < capacity, place, random)
        place = jnp.where(beaten & (place < capacity), place, len(self.x))
        source = jnp.full(len(self.x), -1, jnp.int32).at[place].max(index, mode="drop")
        entries = jnp.where((source >= 0)[:, None], rows(x, jnp.maximum(source, 0)), self.x)
        return Archive(entries, jnp.minimum(self.filled + beaten.sum(dtype=jnp.int32), capacity))

    def pick_pair(
        self, x: Array, draws: Draws, *, among: Array | None = None
    ) -> tuple[Array, Array]:
        """The ends of JADE's difference vector for each member: x_r1 and z_r2, as (N, D) arrays.

        x_r1 is another member. z_r2 is a third point, from the population or the archive.
        For a population that shrinks, pass `state.size` as `among`.
        """
        count = len(x) if among is None else among
        target = jnp.minimum(jnp.arange(len(x), dtype=jnp.int32), count - 1)
        (r1,) = distinct(draws.words(1, len(x)), count, [target])
        (r2,) = distinct(draws.words(1, len(x)), count + self.filled, [target, r1])
        r2 = jnp.where(r2 < count, r2, r2 - count + len(x))
        return rows(x, r1), rows(materialize(jnp.concatenate([x, self.x])), r2)
