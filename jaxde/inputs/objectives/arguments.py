"""The door by which data enter: `args`, `run_args`, and the data of a fit.

Here they become arrays that JAX can take without a change of value. `labels.py` checks that their
rows belong together, `integers.py` reads whole numbers as floats, and `copies.py` keeps host code
from overwriting them.
"""

import dataclasses
import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.aliases import AnyArray, PyTree
from jaxde.inputs.objectives import resolution
from jaxde.inputs.objectives.host import unmasked
from jaxde.numerics.order import mapped
from jaxde.numerics.trees import pytree, static

_PART_OF_A_FIT = re.compile(r"args\[\d+\]\['(xdata|ydata|sigma)'\]")
# What Python, NumPy and JAX say when they meet a time, or an `Unusable`.
_MET_ONE = re.compile(r"Unusable|datetime|timedelta|[mM]8\[|abstract array|ufunc", re.IGNORECASE)


@jax.tree_util.register_pytree_with_keys_class
class Columns:
    """What a JAX objective gets in place of a DataFrame. Its columns are arrays."""

    def __init__(self, columns: dict[Hashable, Any]) -> None:
        self._columns = columns

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Hashable, ...]]:
        children = [(jax.tree_util.DictKey(name), each) for name, each in self._columns.items()]
        return children, tuple(self._columns)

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


class _Column(np.ndarray):
    """A column whose values are known while tracing."""

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self)

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """A table that JAX does not trace, for code that uses NumPy on it. It is still arrays."""

    table: PyTree

    def opened(self) -> PyTree:
        def column(array: Any) -> object:
            if not isinstance(array, np.ndarray):
                return array
            return np.array(array, np.int64 if array.dtype.kind in "iu" else None).view(_Column)

        return jax.tree.map(column, self.table)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unusable:
    """Stands for data that JAX cannot take. That is no fault unless the function reads them."""

    reason: str


@pytree
class KeyWords:
    """Typed keys as their words, which NumPy can hold."""

    words: AnyArray
    kind: Any = static()


def opened(tree: PyTree) -> PyTree:
    """As the user's function gets it: with typed keys for `KeyWords`, and without `Constant`."""

    def own(node: object) -> object:
        if isinstance(node, KeyWords):
            return jax.random.wrap_key_data(jnp.asarray(node.words), impl=node.kind)
        return node.opened() if isinstance(node, Constant) else node

    return mapped(own, tree, lambda node: isinstance(node, KeyWords))


def place(name: str, path: Sequence[Any]) -> str:
    """Of a leaf of `args` or `run_args`, in the user's terms."""
    return _PART_OF_A_FIT.sub(r"\1", name + jax.tree_util.keystr(tuple(path)))


def is_table(leaf: object) -> bool:
    return hasattr(leaf, "to_numpy") and not isinstance(leaf, Columns)


def is_number(item: Any) -> bool:
    return item is None or np.isscalar(item) or getattr(item, "ndim", None) == 0


def as_array(leaf: Any) -> np.ndarray:
    """With NaN for whatever is masked or missing."""
    array = np.asarray(unmasked(leaf))
    if array.dtype != object:
        return array
    entries = [np.nan if v is None or type(v).__name__ == "NAType" else v for v in array.flat]
    if not all(map(is_number, entries)):
        return array
    numbers = np.array(entries).reshape(array.shape)
    return numbers if numbers.dtype.kind in "biufc" else array


def without_table(leaf: Any) -> PyTree:
    """An array for a Series, and `Columns` for a DataFrame."""
    if not is_table(leaf):
        return leaf
    if hasattr(leaf, "columns"):
        return Columns({name: without_table(leaf[name]) for name in leaf.columns})
    return as_array(leaf)


def for_jax(name: str, tree: PyTree, dtype: np.dtype, as_constants: bool = False) -> PyTree:
    """`args` or `run_args`, for a search in `dtype`. Their tables are traced, or `as_constants`."""

    def settled(where: str, leaf: Any) -> PyTree:
        if is_table(leaf):
            columns, structure = jax.tree.flatten_with_path(without_table(leaf))
            table = jax.tree.unflatten(structure, [settled(place(where, p), c) for p, c in columns])
            return Constant(table) if as_constants else table
        if np.ma.isMaskedArray(leaf):
            if np.ma.is_masked(leaf):
                raise TypeError(
                    f"{where} is a masked array, and a JAX objective cannot see its mask. Pass "
                    "a.filled(0) and ~a.mask, and leave out the masked terms with jnp.where; or "
                    "use jaxde.host(fun)"
                )
            leaf = leaf.data
        if dtype != np.float32 or not resolution.exceeds_32_bits(leaf):
            return leaf
        if resolution.suits_floats(leaf, dtype):
            return np.asarray(leaf, dtype)
        return Unusable(
            f"{where} has whole numbers up to {np.max(leaf)}, which fit neither int32 nor float32: "
            "subtract an offset from them, or search in float64"
        )

    places = (place(name, path) for path, _ in jax.tree.leaves_with_path(tree))
    return mapped(lambda leaf: settled(next(places), leaf), tree)


def times_in(where: str) -> str:
    return (
        f"{where} holds dates or durations, and the model needs numbers: convert them, as in "
        "(t - t[0]) / np.timedelta64(1, 's')"
    )


def blame(error: Exception, **arguments: PyTree) -> None:
    """Raises in the user's terms, if the function has failed on data that it could not take."""
    if not _MET_ONE.search(str(error)):
        return
    for name, tree in arguments.items():
        for path, leaf in jax.tree.leaves_with_path(tree, lambda n: isinstance(n, Unusable)):
            if isinstance(leaf, Unusable):
                raise TypeError(leaf.reason) from error
            if getattr(getattr(leaf, "dtype", None), "kind", None) in ("m", "M"):
                raise TypeError(times_in(place(name, path))) from error
