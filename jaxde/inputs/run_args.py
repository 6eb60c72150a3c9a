"""The arguments that differ by run, and the number of runs that follows from them."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import PyTree
from jaxde.inputs.objectives.arguments import KeyWords, as_array, is_table
from jaxde.numerics.order import mapped

_STACK = (
    "JAX takes a list as a pytree, so every run gets one row of each item. For one item per run, "
    "pass np.stack(items); for one row of each, pass a tuple"
)
_PAD = (
    "The items differ in length. For one item per run, pad them to one length with np.pad, and "
    "pass np.stack(padded) and a mask of the real entries. A jaxde.host can also take "
    "np.array(items, object)"
)


def as_arrays(run_args: tuple[PyTree, ...], on_host: bool) -> tuple[PyTree, ...]:
    """`run_args` with NumPy arrays as its leaves.

    A list of numbers becomes one array. For host code, so does a list of tables or other objects.
    """

    def is_column(node: object) -> bool:
        if not isinstance(node, list):
            return False
        return all(map(np.isscalar, node)) or (on_host and all(map(_is_object, node)))

    def array(leaf: object) -> np.ndarray | KeyWords:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = np.asarray(jax.random.key_data(leaf)) if leaf.ndim else np.array(None)
            return KeyWords(words=words, kind=jax.random.key_impl(leaf))
        if isinstance(leaf, list) and not all(map(np.isscalar, leaf)):
            return np.fromiter(leaf, object)
        if np.ma.isMaskedArray(leaf):
            return leaf  # type: ignore[return-value]
        return as_array(leaf) if is_table(leaf) and not on_host else np.asarray(leaf)

    return mapped(array, run_args, is_leaf=is_column)


def _is_object(item: Any) -> bool:
    """Whether it is a table with named columns, or is neither an array nor a container."""
    is_table = hasattr(item, "columns")
    return is_table or (jax.tree_util.all_leaves([item]) and np.ndim(item) == 0)


def count_runs(
    runs: object, run_args: tuple[PyTree, ...], algorithm: PyTree, others: dict[str, int]
) -> int | None:
    """The number of runs, or None if there is no run axis.

    `runs`, the leaves of `run_args` and the algorithm's swept options must all agree on it, and so
    must `others`: the lengths of the other options that are given by run.
    """
    lengths = {} if runs is None else {"runs": checks.count("runs", runs, 1, 2**63)}
    lengths, lists = lengths | others, dict(_lists(run_args))
    for path, leaf in jax.tree.leaves_with_path(run_args):
        place = f"run_args{jax.tree_util.keystr(path)}"
        if not np.ndim(leaf) or not len(leaf):
            hint = f". {_STACK}" if place.startswith(tuple(lists)) else ""
            raise ValueError(f"{place} must be an array with one row per run, not {leaf!r}{hint}")
        lengths[place] = len(leaf)
    for path, leaf in jax.tree.leaves_with_path(algorithm):
        if np.ndim(leaf):
            lengths[f"algorithm{jax.tree_util.keystr(path)}"] = len(leaf)
    if len(set(lengths.values())) > 1:
        sizes = [f"{place} has {length}" for place, length in lengths.items()]
        sizes = sizes if len(sizes) < 9 else [*sizes[:6], "...", *sizes[-2:]]
        is_ragged = not all(map(_have_one_shape, lists.values()))
        hint = f". {_PAD if is_ragged else _STACK}" if lists else ""
        raise ValueError(f"the numbers of runs differ: {', '.join(sizes)}{hint}")
    count = next(iter(lengths.values()), None)
    for place, items in lists.items():
        is_settled = len(items) != count and not all(p.startswith(tuple(lists)) for p in lengths)
        if not is_settled and _have_one_shape(items):
            raise ValueError(
                f"{place} is a list of {len(items)} items, which could mean {len(items)} runs or "
                f"the parts of {count}. {_STACK}"
            )
    return count


def _have_one_shape(items: list[PyTree]) -> bool:
    shapes = [jax.tree.map(np.shape, item) for item in items]
    return all(shape == shapes[0] for shape in shapes)


def _lists(run_args: tuple[PyTree, ...]) -> Iterator[tuple[str, list[PyTree]]]:
    """The outermost lists, which may have been meant as one item per run."""
    for path, node in jax.tree.leaves_with_path(run_args, lambda node: isinstance(node, list)):
        if isinstance(node, list) and jax.tree.leaves(node):
            yield f"run_args{jax.tree_util.keystr(path)}", node


def lengths_by_run(target: Any, recorders: Sequence[Any]) -> dict[str, int]:
    """For `count_runs`: the lengths of those of these options that have a run axis."""
    rows = {f"record[{r.name!r}]": getattr(r, "marks", None) for r in recorders}
    lengths = {name: len(marks) for name, marks in rows.items() if np.ndim(marks) > 1}  # type: ignore[arg-type]
    return lengths | ({"target": len(target)} if np.ndim(target) and np.size(target) else {})
