"""Immutable pytree classes, and whole-tree operations on them."""

import dataclasses
import math
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def static(default: object = dataclasses.MISSING) -> Any:
    """Marks a field of a `pytree` class as part of its structure, so that JAX does not trace it.

    Use it for what Python must know while tracing: a size, a name, or a flag that an `if` tests.
    The value must be hashable. Each new value means a new compilation, and `minimize` cannot sweep
    it over runs.

    Args:
        default: the field's default value. Without one, the field is required.

    Returns:
        A dataclass field, to assign in the class body.

    Example:
        >>> from jaxde.algorithms import pytree, static
        >>> @pytree
        ... class Mutation:
        ...     F: float = 0.8
        ...     donors: int = static(3)
        >>> jax.tree.leaves(Mutation(donors=5))
        [0.8]
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def pytree(cls: type[T]) -> type[T]:
    """A class decorator that makes a frozen, keyword-only dataclass and registers it with JAX.

    Instances can then pass through `jit`, `vmap` and `grad`. Each field holds an array, a number or
    a pytree of them, unless it is marked `static()`. Decorate every subclass that you write of such
    a class, as of `Algorithm`. No `__eq__` or `__repr__` is generated. To change a field, make a
    copy with `dataclasses.replace`.

    Args:
        cls: a class with annotated fields, as for `dataclasses.dataclass`.

    Returns:
        The same class.

    Example:
        >>> from jaxde.algorithms import pytree
        >>> @pytree
        ... class Means:
        ...     F: float
        ...     CR: float = 0.5
        >>> halved = jax.tree.map(lambda mean: mean / 2, Means(F=0.8))
        >>> halved.F, halved.CR
        (0.4, 0.25)
    """
    frozen = dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
    if cls.__module__.startswith("jaxde."):
        return jax.tree_util.register_dataclass(frozen)
    return _registered_by_type(frozen)


def _registered_by_type(cls: Any) -> Any:
    """As `register_dataclass`, which is quicker but takes two classes with like fields as equal.

    JAX's caches would then at times run the code of one variant of an algorithm for another.
    """
    fields = [field for field in dataclasses.fields(cls) if field.init]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(values: tuple[Any, ...], children: Any) -> Any:
        return cls(**dict(zip(fixed + traced, (*values, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def choose(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` for each pair of leaves. A leaf that both trees share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def cast_floats(tree: T, dtype: DTypeLike) -> T:
    def cast(leaf: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


def shapes_of(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def first_that_applies(*cases: tuple[Any, Any], otherwise: Any) -> Array:
    """The whole number of the first case whose condition holds: an if and its elifs, on arrays."""
    chosen = jnp.asarray(otherwise, jnp.int32)
    for applies, number in reversed(cases):
        chosen = jnp.where(applies, jnp.asarray(number, jnp.int32), chosen)
    return chosen


def take(tree: T, index: ArrayLike | slice) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def with_empties_remade(tree: T) -> T:
    """JAX 0.11.2 crashes if an empty array enters a `shard_map`, so those are made inside."""
    return jax.tree.map(lambda leaf: leaf if np.size(leaf) else jnp.zeros_like(leaf), tree)


def size_of(tree: Any) -> int:
    """The bytes in all leaves, which may be arrays or only shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
