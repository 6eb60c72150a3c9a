"""An entry of `problems`, as one problem for each dimension."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxde import checks
from jaxde.inputs.objectives.host import host
from jaxde.inputs.space.logarithms import has_logs
from jaxde.inputs.space.space import Space
from jaxde.problems import Problem, catalogue
from jaxde.problems.bbob import suite
from jaxde.problems.user_file import load_function, names_a_file
from jaxde.study.keys import RULES, Entry, as_dims, as_instances, as_text, spelt, take_rules
from jaxde.study.model import Options

_PROBLEM_KEYS = ("name", "label", "function", "bounds", "dim", "dims", "f_min", "x_min")
_HOST_KEYS = ("host", "tag")
_SUITE = "bbob"
_BBOB_RULES = {"precision": 1e-8}  # COCO's final target


class Planned(NamedTuple):
    """An entry's problems are made only on demand, so that too many are refused at once."""

    dims: list[int]  # of each problem, as far as the entry shows them
    problems: Iterator[Problem]
    rules: Options


def _box(bounds: object, dim: int | None) -> np.ndarray:
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and np.isscalar(bounds[0])
    if is_pair and dim is None:
        raise ValueError("one pair of bounds needs dims, the numbers of variables")
    if has_logs(bounds):
        raise ValueError("a study takes no Log in its bounds: take the power in the function")
    space = Space.of([bounds] if is_pair else bounds, np.float64)
    return np.tile(np.stack([space.low, space.high], 1), (dim if dim and is_pair else 1, 1))


def default_rules(problem: Problem) -> Options:
    """The rules that hold unless the study gives others."""
    is_bbob = isinstance(problem.fun, suite.Pooled) and problem.f_min is not None
    return _BBOB_RULES if is_bbob else {}


def problems_of(
    entry: object, dims: list[int] | None, instances: tuple[int, ...], folder: Path
) -> Planned:
    """The entry's problems and stop rules. Its own `dims` and `instances` override the study's."""
    if isinstance(entry, Problem):
        return Planned([entry.dim], iter([entry]), {})
    table: Entry = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    names = _built_in_names(table)
    variants = catalogue.option_names(names[0]) if names else []
    if is_bbob := variants == ["instance"]:
        variants.append("instances")
    table = spelt(table, [*_PROBLEM_KEYS, *_HOST_KEYS, *RULES, *variants])
    for one in ("dim", "instance"):
        if one in table:
            if f"{one}s" in table:
                raise ValueError(f"give {one} or {one}s, not both")
            table[f"{one}s"] = table.pop(one)
    if len(names) > 1 and (single := table.keys() & {"label", "f_min", "x_min"}):
        raise ValueError(f"{min(single)} is for one function, and bbob has 24")
    rules, options = take_rules(table), {key: table[key] for key in variants if key in table}
    if is_bbob:
        options = {"instances": as_instances(table.get("instances", instances))}
    dims = as_dims(table["dims"]) if "dims" in table else dims
    fixed = catalogue.fixed_dim(names[0]) if names else None
    sizes = [fixed] if fixed else list(dict.fromkeys(dims or [1]))
    tables = [table | {"name": name} for name in names] or [table]
    made = (problem for each in tables for problem in _made(each, dims, options, folder))
    return Planned(sizes * len(tables), made, rules)


def _built_in_names(table: Entry) -> list[str]:
    """The built-in problems that a table names: none, one, or all of bbob."""
    lower = {str(key).lower(): value for key, value in table.items()}
    name = lower.get("name")
    if "function" in lower or name is None or callable(name) or names_a_file(str(name)):
        return []
    return list(suite.NUMBERS) if str(name).strip().lower() == _SUITE else [catalogue.spelt(name)]


def _made(table: Entry, dims: list[int] | None, options: Entry, folder: Path) -> Iterator[Problem]:
    found = _in_each_dim(table, dims, options, folder)
    if "dims" in table and (others := set(dims or ()) - {p.dim for p in found}):
        raise ValueError(f"it has {found[0].dim} variables, and dims asks for {min(others)}")
    for problem in {problem.dim: problem for problem in found}.values():
        label = table.get("label", table.get("name") if "function" in table else None)
        known: dict[str, Any] = {"name": problem.name if label is None else as_text("label", label)}
        if "f_min" in table:
            known["f_min"] = checks.one_number("f_min", table["f_min"])
        if "x_min" in table:
            known["x_min"] = _minimisers(table["x_min"], problem.dim)
        for key in ("f_min", "x_min"):
            if not np.isfinite(known.get(key, 0)).all():
                raise ValueError(f"{key} must be finite, not {table[key]!r}")
            if key in known and isinstance(problem.fun, suite.Pooled):
                raise ValueError(f"{key} cannot be given, since each instance has its own")
        yield dataclasses.replace(problem, **known)


def _minimisers(given: Any, dim: int) -> np.ndarray:
    """One point, or the rows of several."""
    if isinstance(given, list | tuple | np.ndarray) and len(given) and np.ndim(given[0]):
        return np.array([_minimisers(checks.number("x_min", row), dim) for row in given])
    x_min = checks.number("x_min", given)
    if np.size(x_min) not in (1, dim):
        raise ValueError(f"x_min has {np.size(x_min)} numbers for {dim} variables")
    return np.broadcast_to(x_min, dim)


def _built_in(name: str, dim: int, options: Entry) -> Problem:
    if "instances" not in options:
        return catalogue.get(name, dim, **options)
    name = catalogue.spelt(name)
    fun = suite.pooled(name, dim, options["instances"])
    f_opt, x_opt, *_ = fun.constants
    return Problem(name, fun, np.tile(suite.BOX, (dim, 1)), f_opt, x_opt)


def _in_each_dim(
    table: Entry, dims: list[int] | None, options: Entry, folder: Path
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
            example = 'as in {"function": f, "bounds": [-5, 5]}' if callable(source) else None
            raise ValueError(f"the key 'bounds' is missing, {example or 'as in bounds = [-5, 5]'}")
        fun = host(fun, tag=table.get("tag")) if on_host else fun
        if "dims" in table and isinstance(bounds, list | tuple) and len(bounds) == 1:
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
        found = [_built_in(source, dim, options) for dim in dict.fromkeys(sizes)]
        if bounds is not None:
            found = [_in_box(problem, _box(bounds, problem.dim)) for problem in found]
    return found


def _in_box(problem: Problem, box: np.ndarray) -> Problem:
    """A built-in problem with other bounds, which keeps its known minimum only if that still holds.

    The new box must contain the minimiser. It must also lie within the usual box, since there may
    be lower values outside. That cannot happen if the minimum is 0: those functions are never
    negative. Nor can it with bbob.
    """
    if len(box) != problem.dim:
        raise ValueError(f"bounds has {len(box)} pairs for {problem.dim} variables")
    usual, x = problem.bounds, problem.x_min
    is_nested = ((usual[:, 0] <= box[:, 0]) & (box[:, 1] <= usual[:, 1])).all()
    is_lowest_anywhere = isinstance(problem.fun, suite.Pooled) or problem.f_min == 0
    has_it = x is not None and ((box[:, 0] <= x) & (x <= box[:, 1])).all()
    holds = has_it and (is_nested or is_lowest_anywhere)
    return (
        dataclasses.replace(problem, bounds=box)
        if holds
        else Problem(problem.name, problem.fun, box)
    )
