"""The data of a fit, checked and brought into arrays of one length, with their gaps marked."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde.aliases import PyTree
from jaxde.inputs.objectives import arguments
from jaxde.inputs.objectives.arguments import as_array, is_number
from jaxde.numerics.order import Order, in_order, mapped, order_of

Unread = Sequence[tuple[int, int]]
"""Some columns of `xdata`, each by the number of its leaf and its place in that."""


class Sets(NamedTuple):
    """`xdata`, `ydata` or `sigma`, for all runs or for each."""

    name: str  # of the argument
    tree: PyTree  # Arrays by run and observation. A single number has only the first axis.
    lengths: np.ndarray | None  # by run, or None if all leaves are single numbers
    as_given: Callable[[int], PyTree]  # one run's, with any tables as they were
    order: Order = ()  # of the dicts in a data set

    @property
    def by_run(self) -> bool:
        return self.name.startswith("run_")

    @property
    def runs(self) -> int:
        return len(jax.tree.leaves(self.tree)[0])


def take_in(name: str, shared: PyTree, by_run: PyTree) -> Sets | None:
    if shared is not None and by_run is not None:
        raise ValueError(f"give {name} for all runs or run_{name} for each, and not both")
    if shared is None and by_run is None:
        return None
    if by_run is None:
        return _of_list(name, [shared])
    # Here a list is a column of runs, and any other container is structure.
    columns, structure = jax.tree.flatten(by_run, lambda node: isinstance(node, list))
    parts = [_of_column(f"run_{name}", column) for column in columns]
    if len({part.runs for part in parts}) != 1:
        raise ValueError(
            f"the parts of run_{name} have {[part.runs for part in parts]} runs. A tuple or a dict "
            "holds the parts of one data set: for several data sets, pass a list"
        )
    tree = jax.tree.unflatten(structure, [part.tree for part in parts])
    lengths = _agreed(f"run_{name}", [part.lengths for part in parts])

    def as_given(run: int) -> PyTree:
        own = jax.tree.unflatten(structure, [part.as_given(run) for part in parts])
        return in_order(own, order)

    order = order_of(by_run[0] if isinstance(by_run, list) else by_run)
    return Sets(f"run_{name}", tree, lengths, as_given, order)


def _of_column(name: str, column: Any) -> Sets:
    if isinstance(column, list):
        return _of_list(name, column)
    table = _array(column)
    if not table.ndim or not len(table):
        raise ValueError(f"{name} must have a row for each run, or be a list of data sets")
    if table.dtype == object and table.ndim == 1:
        return _of_list(name, list(table))
    lengths = np.full(len(table), table.shape[1]) if table.ndim > 1 else None
    return Sets(name, table, lengths, table.__getitem__)


def _of_list(name: str, sets: list[PyTree]) -> Sets:
    if not sets:
        raise ValueError(f"{name} is an empty list: it needs a data set for each run")
    convert = _array_or_table if name.endswith("xdata") else _array
    given = [mapped(convert, each, is_leaf=_is_numbers) for each in sets]
    flat = [jax.tree.flatten(as_arrays(each)) for each in given]
    if len({structure for _, structure in flat}) > 1 or not flat[0][0]:
        raise ValueError(f"the data sets in {name} must be arrays, or have one structure of them")
    stacked, lengths = zip(
        *map(functools.partial(_stacked, name), zip(*(f[0] for f in flat), strict=True)),
        strict=True,
    )
    tree = jax.tree.unflatten(flat[0][1], stacked)
    return Sets(name, tree, _agreed(name, lengths), given.__getitem__, order_of(given[0]))


def as_arrays(given: PyTree) -> PyTree:
    """One data set, with the columns of any table as its leaves."""
    return jax.tree.map(_array, jax.tree.map(arguments.without_table, given))


def with_columns(given: PyTree, new: Callable[[int, np.ndarray], np.ndarray | None]) -> PyTree:
    """One data set, in which `new` may replace each leaf of `as_arrays`. It gets its number too."""
    numbers = itertools.count()

    def changed(leaf: Any) -> Any:
        if not hasattr(leaf, "columns"):
            return leaf if (array := new(next(numbers), leaf)) is None else array
        leaf = copy.copy(leaf)
        for name in leaf.columns:
            if (array := new(next(numbers), _array(leaf[name]))) is not None:
                leaf[name] = array
        return leaf

    return mapped(changed, given)


def rows_of(given: PyTree, rows: np.ndarray) -> PyTree:
    def own(leaf: Any) -> Any:
        if not np.ndim(leaf):
            return leaf
        return leaf.iloc[rows] if hasattr(leaf, "iloc") else leaf[rows]

    return mapped(own, given)


def _stacked(name: str, arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """Padded with zeros, and with their lengths."""
    if not any(array.ndim for array in arrays):
        return np.stack(arrays), None
    shapes = {array.shape[1:] if array.ndim else None for array in arrays if array.shape != (0,)}
    if len(shapes) > 1 or None in shapes:
        raise ValueError(f"the data sets in {name} may differ only in their number of observations")
    lengths = np.array([len(array) for array in arrays])
    dtype = np.result_type(*{array.dtype for array in arrays if len(array)} or {np.dtype(float)})
    table = np.zeros((len(arrays), lengths.max(), *(next(iter(shapes), None) or ())), dtype)
    for row, array in zip(table, arrays, strict=True):
        row[: len(array)] = array.reshape(len(array), *table.shape[2:])
    return table, lengths


def _agreed(name: str, lengths: Any) -> np.ndarray | None:
    known = [each for each in lengths if each is not None]
    for other in known[1:]:
        if (differs := other != known[0]).any():
            run = np.argmax(differs)
            hint = f". For several data sets, pass a list as run_{name}"
            raise ValueError(
                f"the parts of {name} have {known[0][run]} and {other[run]} observations"
                + (f" in run {run}" if name.startswith("run_") else hint)
            )
    return known[0] if known else None


def _is_numbers(node: object) -> bool:
    """A list or a tuple of numbers, or a list of such rows, is an array and no structure."""
    if type(node) not in (list, tuple):
        return False
    items: Any = node
    is_rows = type(node) is list and all(type(item) in (list, tuple) for item in items)
    return all(map(_is_numbers if is_rows else is_number, items))


def _array_or_table(leaf: Any) -> Any:
    if not hasattr(leaf, "columns"):
        return _array(leaf)
    # With a float32 column, pandas would do the model's arithmetic in float32.
    dtypes = leaf.dtypes.items() if hasattr(leaf, "iloc") else ()
    short = {name: float for name, dtype in dtypes if dtype.kind == "f" and dtype.itemsize < 8}
    return leaf.astype(short) if short else leaf


def _array(leaf: Any) -> np.ndarray:
    """Numbers come in double precision, with NaN for whatever is masked or missing."""
    array = as_array(leaf)
    return (
        array.astype(np.result_type(array, float), copy=False)
        if array.dtype.kind in "fc"
        else array
    )


def gaps(leaf: np.ndarray) -> np.ndarray:
    return leaf != leaf if leaf.dtype.kind in "fcmM" else np.zeros(leaf.shape, bool)


def by_column(leaf: np.ndarray) -> np.ndarray:
    """With three axes: the runs, the observations and the columns."""
    return leaf.reshape(len(leaf), leaf.shape[1] if leaf.ndim > 1 else 1, math.prod(leaf.shape[2:]))


class Data(NamedTuple):
    """Each array is by run, or has one row for all runs."""

    x: Sets | None
    y: Sets
    sigma: Sets | None
    has_x: np.ndarray  # for each observation: it is no padding, and its `xdata` is whole
    used: PyTree  # in the structure of `ydata`, for each of its numbers
    missing: np.ndarray  # how many of those are left out

    @classmethod
    def of(cls, x: Sets | None, y: Sets, sigma: Sets | None, unread: Unread = ()) -> "Data":
        """A gap in one of the `unread` columns of `x` leaves its observation in."""
        _check_shapes(x, y, sigma)
        assert y.lengths is not None
        is_real = np.arange(y.lengths.max()) < y.lengths[:, None]
        has_x = is_real[:1] if (is_real == is_real[0]).all() else is_real
        for k, leaf in enumerate(jax.tree.leaves(x and x.tree)):
            holes = by_column(gaps(leaf))
            holes[..., [column for place, column in unread if place == k]] = False
            has_x = has_x & ~holes.any(2)

        def used(leaf: np.ndarray, spread: np.ndarray) -> np.ndarray:
            spread = aligned(spread, leaf.ndim)
            counts = aligned(has_x, leaf.ndim) & ~gaps(leaf) & ~gaps(spread) & (spread != np.inf)
            if (is_bad := counts & np.isinf(leaf)).any():
                place = np.argwhere(is_bad)[0]
                where = f" in run {place[0]}" if y.by_run else ""
                raise ValueError(
                    f"{y.name} is infinite for observation {place[1]}{where}: to leave that out, "
                    "make it NaN"
                )
            if (is_bad := counts & (spread <= 0)).any():
                place = np.argwhere(is_bad)[0]
                where = f" in run {place[0]}" if sigma is not None and sigma.by_run else ""
                value = np.broadcast_to(spread, counts.shape)[*place]
                raise ValueError(
                    f"{sigma and sigma.name} must be positive, but is {value} for observation "
                    f"{place[1]}{where}"
                )
            return counts

        marks = jax.tree.map(used, y.tree, like(y.tree, sigma.tree if sigma else np.ones(1)))
        left_out = (aligned(is_real, mark.ndim) & ~mark for mark in jax.tree.leaves(marks))
        return cls(
            x,
            y,
            sigma,
            has_x,
            marks,
            np.asarray(sum(g.reshape(len(g), -1).sum(1) for g in left_out)),
        )

    @property
    def by_run(self) -> list[Sets]:
        return [each for each in self[:3] if isinstance(each, Sets) and each.by_run]

    @property
    def is_empty(self) -> np.ndarray:
        return ~np.any([m.reshape(len(m), -1).any(1) for m in jax.tree.leaves(self.used)], 0)


def aligned(array: Any, ndim: int) -> Any:
    """With further axes at the end, so that its first ones meet those of another."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def like(y: PyTree, sigma: PyTree) -> PyTree:
    """`sigma` for each part of `ydata`."""
    return jax.tree.map(lambda _: sigma, y) if jax.tree_util.all_leaves([sigma]) else sigma


def _check_shapes(x: Sets | None, y: Sets, sigma: Sets | None) -> None:
    given = [each for each in (x, y, sigma) if each is not None]
    if len({each.runs for each in given if each.by_run}) > 1:
        sizes = (f"{each.name} has {each.runs}" for each in given if each.by_run)
        raise ValueError(f"the numbers of runs differ: {', '.join(sizes)}")
    for each in given[x is not None :]:
        kinds = "biufc" if each is y else "iuf"
        if others := [a.dtype for a in jax.tree.leaves(each.tree) if a.dtype.kind not in kinds]:
            raise TypeError(f"{each.name} must hold numbers, and not {others[0]}")
    if y.lengths is None or not y.lengths.any() or min(map(np.ndim, jax.tree.leaves(y.tree))) < 2:
        hint = " for each run: for one data set, pass ydata" if y.by_run else ""
        raise ValueError(f"{y.name} must hold an array of observations{hint}")
    for each in (each for each in given if each.lengths is not None):
        own, wanted = np.broadcast_arrays(np.asarray(each.lengths), y.lengths)
        if (differs := own != wanted).any():
            run = np.argmax(differs)
            where = f" in run {run}" if each.by_run or y.by_run else ""
            raise ValueError(
                f"{each.name} has {own[run]} observations and {y.name} has {wanted[run]}{where}. "
                "The observations lie along the first axis of a data set"
                + (", and a table of several data sets has a row for each" if where else "")
            )
    if sigma is None:
        return
    spreads = like(y.tree, sigma.tree)
    if len(set(map(jax.tree.structure, (spreads, y.tree)))) > 1:
        raise ValueError(
            f"{sigma.name} must be a number or an array, or have the structure of {y.name}"
        )
    for spread, leaf in zip(*map(jax.tree.leaves, (spreads, y.tree)), strict=True):
        if spread.ndim > 2 and spread.shape[1:] != leaf.shape[1:]:
            raise ValueError(
                f"{sigma.name} has the shape {spread.shape[1:]} and {y.name} has {leaf.shape[1:]}: "
                "give one number, or one for each observation"
            )
