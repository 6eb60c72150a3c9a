"""The order of points: feasible first, then by value, with NaN last (Deb 2000)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import order_key
from jaxde.numerics.hints import stored
from jaxde.numerics.trees import pytree

_MOST_COUNTED = 512


@pytree
class Fitness:
    value: Any
    violation: Any = None  # None: the problem has no constraints

    @property
    def feasible(self) -> Array:
        return jnp.ones_like(self.value, bool) if self.violation is None else self.violation == 0

    def _value_key(self) -> Array:
        key = order_key(self.value)
        return key if self.violation is None else jnp.where(self.feasible, key, 0)

    def beats(self, other: "Fitness") -> Array:
        lower = self._value_key() < other._value_key()
        if self.violation is None or other.violation is None:
            return lower
        return jnp.where(self.violation == other.violation, lower, self.violation < other.violation)

    def _keys_among_extreme(self, worst: bool) -> Array:
        """Value keys, with all but the least (or most) violating members put out of the running."""
        key = self._value_key()
        if self.violation is None:
            return key
        level, limits = order_key(self.violation), jnp.iinfo(key.dtype)
        if worst:
            return jnp.where(level == level.max(-1, keepdims=True), key, limits.min)
        return jnp.where(level == level.min(-1, keepdims=True), key - 1, limits.max)

    def best(self) -> Array:
        """The index of the best member; the first one among equals."""
        return jnp.argmin(self._keys_among_extreme(worst=False)).astype(jnp.int32)

    def worst(self) -> Array:
        return jnp.argmax(self._keys_among_extreme(worst=True), -1).astype(jnp.int32)

    def order(self) -> Array:
        """Indices from best to worst; equals keep their order. Counting beats XLA's CPU sort."""
        index = jnp.arange(len(self.value), dtype=jnp.int32)
        key = stored(self._value_key())
        if len(index) > _MOST_COUNTED:
            keys = [key] if self.violation is None else [order_key(self.violation), key]
            return lax.sort((*keys, index), num_keys=len(keys) + 1)[-1]
        ahead = (key < key[:, None]) | ((key == key[:, None]) & (index < index[:, None]))
        if self.violation is not None:
            mine = self.violation[:, None]
            ahead = jnp.where(self.violation == mine, ahead, self.violation < mine)
        rank = ahead.sum(1, dtype=jnp.int32)
        return jnp.zeros_like(index).at[rank].set(index, unique_indices=True)
