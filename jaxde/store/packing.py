"""Joins small arrays by dtype, since each argument adds a microsecond to a compiled call."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxde.aliases import PyTree

_LARGEST_PACKED = 256  # elements in one lane. Copying a larger array would cost more than it saves.


class Packing:
    """For trees like this one. In NumPy, all their leaves may have an axis of lanes in front.

    Attributes:
        likes: the shapes and dtypes of a packed tree.
    """

    def __init__(self, tree: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        groups: dict[object, list[int]] = {}
        for k, leaf in enumerate(leaves):
            is_small = math.prod(leaf.shape) <= _LARGEST_PACKED
            groups.setdefault(np.dtype(leaf.dtype).name if is_small else k, []).append(k)
        self._groups = list(groups.values())
        self.likes: list[Any] = []
        self._places: list[Any] = [None] * len(leaves)
        for number, group in enumerate(self._groups):
            end = 0
            for k in group:
                start, end = end, end + math.prod(leaves[k].shape)
                self._places[k] = number, slice(start, end), tuple(leaves[k].shape)
            self.likes.append(jax.ShapeDtypeStruct((end,), leaves[group[0]].dtype))

    def __len__(self) -> int:
        return len(self._places)

    def pack(self, tree: PyTree, xp: Any = np) -> list[Any]:
        """`xp` is `numpy` or `jax.numpy`."""
        leaves = jax.tree.leaves(tree)
        lead = leaves[0].shape[: leaves[0].ndim - len(self._places[0][2])] if leaves else ()
        flat = [leaf.reshape(*lead, -1) for leaf in leaves]
        return [xp.concatenate([flat[k] for k in group], axis=-1) for group in self._groups]

    def zeros(self, lanes: int) -> list[np.ndarray]:
        return [np.zeros((lanes, *like.shape), like.dtype) for like in self.likes]

    def leaf(self, packed: Sequence[Any], k: int) -> Any:
        number, place, shape = self._places[k]
        return np.asarray(packed[number])[:, place].reshape(len(packed[number]), *shape)

    def unpack(self, packed: Sequence[Any]) -> PyTree:
        """In NumPy, the leaves are views."""
        if packed and isinstance(packed[0], np.ndarray):
            leaves = [self.leaf(packed, k) for k in range(len(self._places))]
        else:  # indexing takes long to trace
            leaves = [
                lax.reshape(lax.slice(packed[number], [place.start], [place.stop]), shape)
                for number, place, shape in self._places
            ]
        return jax.tree.unflatten(self._structure, leaves)


class Packed(NamedTuple):
    """A tree for each lane. It is unpacked only if someone needs its leaves."""

    packing: Packing
    arrays: Sequence[Any]

    def leaf(self, k: int) -> np.ndarray:
        return self.packing.leaf(self.arrays, k)

    @property
    def leaves(self) -> list[np.ndarray]:
        return jax.tree.leaves(self.packing.unpack(list(map(np.asarray, self.arrays))))


class Row(Sequence[np.ndarray]):
    """The leaves of one lane. Setting a run aside in this form costs next to nothing."""

    def __init__(self, packed: Packed, lane: int) -> None:
        self.packed, self.lane = packed, lane

    def __len__(self) -> int:
        return len(self.packed.packing)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[each] for each in range(len(self))[k]]
        return self.packed.leaf(k)[self.lane]
