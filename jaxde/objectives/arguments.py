"""Arguments that JAX cannot take as they come: tables, and typed keys with a run axis."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.aliases import AnyArray, PyTree
from jaxde.numerics.trees import pytree, static


@jax.tree_util.register_pytree_node_class
class Columns:
    """What a JAX objective gets in place of a DataFrame. Its columns are arrays."""

    def __init__(self, columns: dict[Hashable, Any]) -> None:
        self._columns = columns

    def tree_flatten(self) -> tuple[list[Any], tuple[Hashable, ...]]:
        return list(self._columns.values()), tuple(self._columns)

    @classmethod
    def tree_unflatten(cls, names: Sequence[Hashable], columns: Sequence[Any]) -> Self:
        return cls(dict(zip(names, columns, strict=True)))

    def __getitem__(self, name: Hashable | list[Hashable]) -> Any:
        if isinstance(name, list):
            return Columns({each: self._columns[each] for each in name})
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._columns:
            raise AttributeError(
                f"a table in args has no column {name!r}. A JAX objective gets only its columns, "
                f"as arrays: {', '.join(map(str, self.__dict__.get('_columns', ())))}"
            )
        return self._columns[name]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    @property
    def columns(self) -> list[Hashable]:
        return list(self._columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self._columns)

    @property
    def values(self) -> Array:
        return jnp.stack(list(self._columns.values()), 1)

    def to_numpy(self) -> Array:
        return self.values


def _is_table(leaf: object) -> bool:
    return hasattr(leaf, "to_numpy") and not isinstance(leaf, Columns)


def has_tables(tree: PyTree) -> bool:
    return any(map(_is_table, jax.tree.leaves(tree)))


def without_tables(tree: PyTree) -> PyTree:
    """The tree with an array for each Series, and `Columns` for each DataFrame."""

    def converted(leaf: Any) -> object:
        if not _is_table(leaf):
            return leaf
        if hasattr(leaf, "columns"):
            return Columns({name: converted(leaf[name]) for name in leaf.columns})
        return np.asarray(leaf.to_numpy())

    return jax.tree.map(converted, tree)


@pytree
class KeyWords:
    """Typed keys as their words, which NumPy can hold."""

    words: AnyArray
    kind: Any = static()


def with_typed_keys(tree: PyTree) -> PyTree:
    def typed(node: object) -> object:
        is_key = isinstance(node, KeyWords)
        return jax.random.wrap_key_data(node.words, impl=node.kind) if is_key else node  # type: ignore[attr-defined]

    return jax.tree.map(typed, tree, is_leaf=lambda node: isinstance(node, KeyWords))
