"""The order of points: feasible first, then by value, with NaN last (Deb 2000)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import order_key
from jaxde.numerics.hints import materialize
from jaxde.numerics.trees import pytree

_MOST_COUNTED = 512
EXACT = -1  # the violation of a point that is not only feasible, but on the equalities themselves


@pytree
class Fitness:
    """The values of some points, and how far each violates the constraints.

    Compare points through its methods and not by `value`, and your algorithm handles constraints
    and NaN as ours do. A feasible point beats an infeasible one. Feasible points compare by value,
    with NaN last, and infeasible ones by violation. Index it as you index the population.

    Attributes:
        value: the objective's value at each point.
        violation: the total violation at each point, or None if there are no constraints.

    Example:
        >>> from jaxde.operators import Fitness
        >>> fitness = Fitness(value=jnp.array([1, jnp.nan, 5]), violation=jnp.array([0.1, 0, 0]))
        >>> fitness.order().tolist()
        [2, 1, 0]
    """

    value: Array
    violation: Array | None = None

    @property
    def feasible(self) -> Array:
        """Whether each point meets the constraints."""
        return jnp.ones_like(self.value, bool) if self.violation is None else self.violation <= 0

    def __getitem__(self, index: Array | int | slice | None) -> "Fitness":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _value_key(self) -> Array:
        key = order_key(self.value)
        return key if self.violation is None else jnp.where(self.feasible, key, 0)

    def beats(self, other: "Fitness") -> Array:
        """Whether each point is strictly better than its counterpart in `other`."""
        lower = ~(self.value >= other.value) & (self.value == self.value)  # NaN is the worst
        if self.violation is None or other.violation is None:
            return lower
        lower &= self.feasible
        return jnp.where(self.violation == other.violation, lower, self.violation < other.violation)

    def _keys_among_extreme(self, worst: bool) -> Array:
        """Value keys in which only the least (or most) violating members can come first."""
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
        """The index of the worst member; the first one among equals."""
        return jnp.argmax(self._keys_among_extreme(worst=True), -1).astype(jnp.int32)

    def order(self) -> Array:
        """Indices from best to worst; equals keep their order."""
        index = jnp.arange(len(self.value), dtype=jnp.int32)
        key = materialize(self._value_key())
        if len(index) > _MOST_COUNTED:
            keys = [key] if self.violation is None else [order_key(self.violation), key]
            return lax.sort((*keys, index), num_keys=len(keys) + 1)[-1]
        # Counting is quicker on a CPU than XLA's sort, and than its scatter.
        is_earlier = index < index[:, None]
        ahead = key - is_earlier < key[:, None]
        if self.violation is not None:
            mine = self.violation[:, None]
            ahead = jnp.where(self.violation == mine, ahead, self.violation < mine)
        rank = materialize(ahead.sum(1, dtype=key.dtype).astype(jnp.int32))
        return jnp.where(rank == index[:, None], index, 0).sum(1, dtype=jnp.int32)


def worst_like(fitness: Fitness) -> Fitness:
    """A fitness of the same shape that every point beats or ties."""
    violation = None if fitness.violation is None else jnp.full_like(fitness.violation, jnp.inf)
    return Fitness(value=jnp.full_like(fitness.value, jnp.nan), violation=violation)
