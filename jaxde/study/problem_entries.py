"""An entry of `problems`, as one problem for each dimension."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxde import checks
from jaxde import problems as catalogue
from jaxde.objectives.host import host
from jaxde.problems import Problem
from jaxde.problems.user_file import load_function, names_a_file
from jaxde.space.space import Space
from jaxde.study.keys import RULES, Entry, as_dims, as_text, one_number, spelt, take_rules
from jaxde.study.model import Options

_PROBLEM_KEYS = ("name", "label", "function", "bounds", "dim", "dims", "f_min", "x_min")
_HOST_KEYS = ("host", "tag")


def _box(bounds: object, dim: int | None) -> np.ndarray:
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and np.isscalar(bounds[0])
    if is_pair and dim is None:
        raise ValueError("one pair of bounds needs dims, the numbers of variables")
    space = Space.of([bounds] * (dim or 0) if is_pair else bounds, np.float64)
    return np.stack([space.low, space.high], 1)


def problems_of(
    entry: object, dims: list[int] | None, folder: Path
) -> Iterator[tuple[Problem, Options]]:
    """Each problem with the entry's stop rules. The entry's own `dims` override the study's."""
    if isinstance(entry, Problem):
        yield entry, {}
        return
    keys = _PROBLEM_KEYS + _HOST_KEYS + RULES
    table: Entry = spelt(entry, keys) if isinstance(entry, Mapping) else {"name": entry}
    if "dim" in table and "dims" in table:
        raise ValueError("give dim or dims, not both")
    rules, own_dims = take_rules(table), table.get("dims", table.get("dim"))
    dims = dims if own_dims is None else as_dims(own_dims)
    found = _in_each_dim(table, dims, own_dims is not None, folder)
    if own_dims is not None and (others := set(dims or ()) - {p.dim for p in found}):
        raise ValueError(f"it has {found[0].dim} variables, and dims asks for {min(others)}")
    for problem in {problem.dim: problem for problem in found}.values():
        label = table.get("label", table.get("name") if "function" in table else None)
        known: dict[str, Any] = {"name": problem.name if label is None else as_text("label", label)}
        if "f_min" in table:
            known["f_min"] = one_number("f_min", table["f_min"])
        if "x_min" in table:
            x_min = checks.number("x_min", table["x_min"])
            if np.size(x_min) not in (1, problem.dim):
                raise ValueError(f"x_min has {np.size(x_min)} numbers for {problem.dim} variables")
            known["x_min"] = np.broadcast_to(x_min, problem.dim)
        for key in ("f_min", "x_min"):
            if not np.isfinite(known.get(key, 0)).all():
                raise ValueError(f"{key} must be finite, not {table[key]!r}")
        yield dataclasses.replace(problem, **known), rules


def _in_each_dim(
    table: Entry, dims: list[int] | None, has_own_dims: bool, folder: Path
) -> list[Problem]:
    source, bounds = table.get("function", table.get("name")), table.get("bounds")
    if source is None:
        raise ValueError("the key 'name' or 'function' is missing")
    on_host = checks.flag("host", table.get("host", False))
    if "tag" in table and not on_host:
        raise ValueError("tag is for a function with host = true")
    if callable(source) or names_a_file(str(source)):
        fun = source if callable(source) else load_function(source, folder)
        name = getattr(source, "__name__", str(source).rpartition(":")[2])
        if bounds is None:
            raise ValueError("the key 'bounds' is missing, as in bounds = [-5, 5]")
        fun = host(fun, tag=table.get("tag")) if on_host else fun
        if has_own_dims and isinstance(bounds, list | tuple) and len(bounds) == 1:
            bounds = bounds[0]
        boxes = [_box(bounds, dim) for dim in dims] if dims else [_box(bounds, None)]
        found = [Problem(name, fun, box) for box in boxes]
    elif on_host:
        raise ValueError(f"host is for your own function, and {source} is built in")
    else:
        fixed = catalogue.fixed_dim(source)
        sizes = [fixed] if fixed else dims
        if not sizes:
            raise ValueError(f"{source} needs dims, the numbers of variables")
        found = [catalogue.get(source, dim) for dim in sizes]
        if bounds is not None:
            found = [_in_box(problem, _box(bounds, problem.dim)) for problem in found]
    return found


def _in_box(problem: Problem, box: np.ndarray) -> Problem:
    """A built-in problem with other bounds, which keeps its known minimum only if that still holds.

    The new box must contain the minimiser. It must also lie within the usual box, since there may
    be lower values outside. That cannot happen if the minimum is 0: those functions are never
    negative.
    """
    if len(box) != problem.dim:
        raise ValueError(f"bounds has {len(box)} pairs for {problem.dim} variables")
    usual, x = problem.bounds, problem.x_min
    is_nested = (
        x is not None
        and (np.diff([usual[:, 0], box[:, 0], x, box[:, 1], usual[:, 1]], axis=0) >= 0).all()
    )
    holds = is_nested or (problem.f_min == 0 and ((box[:, 0] <= x) & (x <= box[:, 1])).all())
    return (
        dataclasses.replace(problem, bounds=box)
        if holds
        else Problem(problem.name, problem.fun, box)
    )
