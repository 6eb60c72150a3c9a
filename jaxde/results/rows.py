"""The runs of a result as the rows of a table."""

import collections
from typing import Any

import numpy as np

from jaxde.aliases import JsonObject, PyTree
from jaxde.numerics import order
from jaxde.outcome import Status


def chosen(which: Any, runs: int, origin: JsonObject) -> int | np.ndarray:
    """The row of one run, or those of several."""
    if isinstance(which, slice):
        return np.arange(*which.indices(runs))
    index = np.asarray(which)
    if index.dtype.kind == "b" and getattr(getattr(which, "index", None), "name", None) == "run":
        return _by_number(np.asarray(which.index), index, run_numbers(origin, np.arange(runs)))
    if index.dtype.kind == "b" and index.ndim == 1:
        if len(index) != runs:
            raise IndexError(f"the mask has {len(index)} entries for {runs} runs")
        return np.flatnonzero(index)
    if isinstance(which, tuple) or index.ndim > 1 or (index.size and index.dtype.kind not in "iu"):
        hint = f": for a variable, write result.x[{which!r}]" if isinstance(which, str) else ""
        raise TypeError(f"choose runs by an index, a slice, a mask or a list of indices{hint}")
    if len(outside := index[(index < -runs) | (index >= runs)]):
        raise IndexError(f"there is no row {outside[0]} among {runs} runs")
    return index.astype(int) % max(runs, 1) if index.ndim else int(index) % runs


def _by_number(labels: np.ndarray, mask: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For a mask from the table of `to_frame`, which may have been sorted or filtered since."""
    labels = labels.astype(numbers.dtype)
    if len(missing := labels[~np.isin(labels, numbers)]):
        raise IndexError(f"the mask has run {missing[0]}, and this result does not")
    return np.flatnonzero(np.isin(numbers, labels[mask]))


def run_numbers(origin: JsonObject, rows: np.ndarray) -> np.ndarray:
    """The numbers that these rows have as runs of their seed."""
    if "run_numbers" in origin:
        return np.array([origin["run_numbers"][row] for row in rows.tolist()], np.uint64)
    return np.uint64(origin.get("first_run", 0)) + rows.astype(np.uint64)


def origin_of(origin: JsonObject, rows: int | np.ndarray) -> JsonObject:
    """The origin of some runs alone. If they are not in a row, it lists their `run_numbers`."""
    if "first_run" not in origin:
        return origin
    numbers = run_numbers(origin, np.atleast_1d(rows)).tolist()
    first = numbers[0] if numbers else origin["first_run"]
    own = {name: _part(option, rows) for name, option in origin.items() if name != "run_numbers"}
    own |= {"first_run": first, "runs": len(numbers) if np.ndim(rows) else None}
    return (
        own
        if numbers == list(range(first, first + len(numbers)))
        else own | {"run_numbers": numbers}
    )


def _part(option: object, rows: int | np.ndarray) -> object:
    """An option's description, with whatever differs by run cut down to those runs."""
    if isinstance(option, list):
        return [_part(item, rows) for item in option]
    if isinstance(option, dict) and "per_run" in option:
        each = option["per_run"]
        return each[rows] if isinstance(rows, int) else {"per_run": [each[row] for row in rows]}
    return {k: _part(v, rows) for k, v in option.items()} if isinstance(option, dict) else option


def order_in(origin: JsonObject) -> order.Order:
    """That of the user's bounds."""
    return origin.get("order") or [(name, ()) for name in origin.get("variables", ())]


def named_leaves(x: PyTree, origin: JsonObject) -> list[tuple[str, np.ndarray]]:
    """The leaves of `x` with their names, in the order of the user's bounds."""
    found = []
    for path, leaf in order.leaves_with_path(order.in_order(x, order_in(origin))):
        keys = [getattr(k, "key", getattr(k, "name", getattr(k, "idx", None))) for k in path]
        name = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in keys)
        found.append((name[1:] if name.startswith(".") else f"x{name}", np.asarray(leaf)))
    return found


def by_variable(tree: PyTree, axes: int, origin: JsonObject) -> list[tuple[str, np.ndarray]]:
    """Of anything in the structure of `x`, with so many run axes: each variable's name and runs."""
    return [
        (name + (f"[{','.join(map(str, index))}]" if index else ""), leaf[(..., *index)].ravel())
        for name, leaf in named_leaves(tree, origin)
        for index in np.ndindex(leaf.shape[axes:])
    ]


def columns(
    x: PyTree, stderr: PyTree, fields: dict[str, Any], origin: JsonObject
) -> dict[str, np.ndarray]:
    """A variable whose name is taken gets "x." before it."""
    axes, runs = np.ndim(fields["fun"]), np.size(fields["fun"])
    numbers = run_numbers(origin, np.arange(runs))
    table = {"run": numbers.astype(np.int64) if numbers.max(initial=0) < 2**63 else numbers}
    errors = {f"stderr.{name}": column for name, column in by_variable(stderr, axes, origin)}
    taken = collections.ChainMap(table, errors, dict.fromkeys(fields, numbers))
    for label, column in by_variable(x, axes, origin):
        while label in taken:
            label = f"x.{label}"
        table[label] = column
    table |= errors | {name: np.ravel(column) for name, column in fields.items()}
    return table | {"status": np.array([status.name for status in sorted(Status)])[table["status"]]}
