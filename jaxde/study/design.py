"""From lists of algorithms and problems, as a file or a program gives them, to cells."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde import problems as catalogue
from jaxde.algorithms import Algorithm, Setting, registry
from jaxde.algorithms.base import float_type
from jaxde.operators.box import Space
from jaxde.problems import Problem
from jaxde.problems.user_file import load_function, names_a_file
from jaxde.search.host import host
from jaxde.search.polish import Polish
from jaxde.study.model import Cell, Study, replication

MOST_CELLS = 10_000
RULES = ("max_evals", "evals_per_dim", "ftol", "target", "precision", "restarts", "polish", "dtype")
_PROBLEM_KEYS = ("name", "label", "function", "bounds", "dim", "dims", "f_min", "x_min")
_HOST_KEYS = ("host", "tag")


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def spelt(table: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    """The table with each key in its proper letter case."""
    proper: dict[str, Any] = {}
    for key, value in table.items():
        if (name := checks.choice("key", key, known)) in proper:
            raise ValueError(f"the key {name!r} is given twice")
        proper[name] = value
    return proper


def _listed(what: str, value: Any) -> list[Any]:
    items = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if value is None or not items:
        raise ValueError(f"{what} is missing or empty")
    return items


def _text(what: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{what} must be text, not {value!r}")
    return value


def _rules(table: dict[str, Any]) -> dict[str, Any]:
    """Takes the stop rules out of a table, checked."""
    rules = {key: table.pop(key) for key in RULES if key in table}
    for key, value in rules.items():
        if key in ("max_evals", "evals_per_dim"):
            rules[key] = checks.count(key, value, 1)
        elif key == "dtype":
            rules[key] = float_type(value).name
        elif key == "restarts":
            rules[key] = checks.flag(key, value)
        elif key == "polish":
            Polish.of(value)
        else:
            rules[key] = _one_number(key, value, -np.inf if key == "target" else 0)
    for pair in (("max_evals", "evals_per_dim"), ("target", "precision")):
        if given := [key for key in pair if key in rules]:
            if len(given) > 1:
                raise ValueError(f"give {pair[0]} or {pair[1]}, not both")
            rules = dict.fromkeys(pair) | rules  # so that either overrides the other from above
    return rules


def _one_number(what: str, value: Any, low: float = -np.inf) -> float:
    if np.ndim(value):
        raise ValueError(f"{what} must be one number, not {value!r}")
    return float(checks.number(what, value, low))


@dataclasses.dataclass(frozen=True)
class _Contender:
    label: str
    algorithm: Algorithm
    rules: dict[str, Any]
    family: str = ""
    sweep: dict[str, Any] = dataclasses.field(default_factory=dict)


def _contenders(entry: Any) -> Iterator[_Contender]:
    table = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    for key in [key for key in table if str(key).lower() == "options"]:
        options = table.pop(key)
        if not isinstance(options, Mapping):
            raise ValueError(f"options must be a table, not {options!r}")
        if twice := [key for key in options if key in table]:
            raise ValueError(f"the key {twice[0]!r} is given twice")
        table |= options
    key = next((key for key in table if str(key).lower() in ("name", "algorithm")), None)
    if key is None:
        raise ValueError("the key 'name' is missing, as in name = \"de\"")
    name = table.pop(key)
    if isinstance(name, Algorithm):
        table = spelt(table, ["label", *RULES])
        yield _Contender(_text("label", table.get("label", name.name)), name, _rules(table))
        return
    name = checks.choice("algorithm", name, registry.CONSTRUCTORS)
    table = spelt(table, ["label", *RULES, *registry.option_names(name)])
    rules, label = _rules(table), table.pop("label", None)
    if "settings" in table:
        fields = ("mutation", "F", "CR", "crossover")
        rows = _listed("settings", table["settings"])
        table["settings"] = [
            Setting(**spelt(s, fields)) if isinstance(s, Mapping) else s for s in rows
        ]
    swept = {
        key: _listed(key, values)
        for key, values in table.items()
        if isinstance(values, list | tuple | np.ndarray) and key not in ("settings", "enabled")
    }
    table |= {key: swept.pop(key)[0] for key in list(swept) if len(swept[key]) == 1}
    checks.count("the size of the sweep", np.prod([len(v) for v in swept.values()]), 1, MOST_CELLS)
    fixed = {k: v for k, v in table.items() if k not in swept and k not in ("settings", "enabled")}
    family = _labelled(name, fixed) if label is None else _text("label", label)
    for values in itertools.product(*swept.values()):
        sweep = dict(zip(swept, values, strict=True))
        algorithm = registry.get(name, **(table | sweep))
        if any(map(np.ndim, jax.tree.leaves(algorithm))):
            raise ValueError("a nested list does not sweep: add an entry for each value")
        yield _Contender(_labelled(family, sweep), algorithm, rules, family, sweep)


def _labelled(name: str, options: Mapping[str, Any]) -> str:
    shown = (f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in options.items())
    return " ".join([name, *shown])


def _box(bounds: Any, dim: int | None) -> np.ndarray:
    is_pair = isinstance(bounds, list | tuple) and len(bounds) == 2 and np.isscalar(bounds[0])
    if is_pair and dim is None:
        raise ValueError("one pair of bounds needs dims, the numbers of variables")
    space = Space.of([bounds] * (dim or 0) if is_pair else bounds, np.float64)
    return np.stack([space.low, space.high], 1)


def _problems(entry: Any, dims: Any, folder: Path) -> Iterator[tuple[Problem, dict[str, Any]]]:
    if isinstance(entry, Problem):
        yield entry, {}
        return
    keys = _PROBLEM_KEYS + _HOST_KEYS + RULES
    table = spelt(entry, keys) if isinstance(entry, Mapping) else {"name": entry}
    if "dim" in table and "dims" in table:
        raise ValueError("give dim or dims, not both")
    rules, source = _rules(table), table.get("function", table.get("name"))
    own_dims, bounds = table.get("dims", table.get("dim")), table.get("bounds")
    dims = dims if own_dims is None else _dims(own_dims)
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
        if own_dims is not None and isinstance(bounds, list | tuple) and len(bounds) == 1:
            bounds = bounds[0]
        found = [Problem(name, fun, _box(bounds, dim)) for dim in dims or [None]]
    elif on_host:
        raise ValueError(f"host is for your own function, and {source} is built in")
    else:
        fixed = catalogue.fixed_dim(source)
        if not (fixed or dims):
            raise ValueError(f"{source} needs dims, the numbers of variables")
        found = [catalogue.get(source, dim) for dim in ([fixed] if fixed else dims)]
        if bounds is not None:
            found = [_in_box(problem, _box(bounds, problem.dim)) for problem in found]
    if own_dims is not None and (others := set(dims) - {p.dim for p in found}):
        raise ValueError(f"it has {found[0].dim} variables, and dims asks for {min(others)}")
    for problem in {problem.dim: problem for problem in found}.values():
        label = table.get("label", table.get("name") if "function" in table else None)
        known: dict[str, Any] = {"name": problem.name if label is None else _text("label", label)}
        if "f_min" in table:
            known["f_min"] = _one_number("f_min", table["f_min"])
        if "x_min" in table:
            x_min = checks.number("x_min", table["x_min"])
            if np.size(x_min) not in (1, problem.dim):
                raise ValueError(f"x_min has {np.size(x_min)} numbers for {problem.dim} variables")
            known["x_min"] = np.broadcast_to(x_min, problem.dim)
        for key in ("f_min", "x_min"):
            if not np.isfinite(known.get(key, 0)).all():
                raise ValueError(f"{key} must be finite, not {table[key]!r}")
        yield dataclasses.replace(problem, **known), rules


def _in_box(problem: Problem, box: np.ndarray) -> Problem:
    """The known minimum carries over only to a part of the usual box that holds it."""
    if len(box) != problem.dim:
        raise ValueError(f"bounds has {len(box)} pairs for {problem.dim} variables")
    usual, x = problem.bounds, problem.x_min
    rising = (
        x is not None
        and (np.diff([usual[:, 0], box[:, 0], x, box[:, 1], usual[:, 1]], axis=0) >= 0).all()
    )
    holds = rising or (problem.f_min == 0 and ((box[:, 0] <= x) & (x <= box[:, 1])).all())
    return (
        dataclasses.replace(problem, bounds=box)
        if holds
        else Problem(problem.name, problem.fun, box)
    )


def _dims(dims: Any) -> list[int]:
    return [checks.count("each of dims", dim, 1, 1_000_000) for dim in _listed("dims", dims)]


def _options(rules: dict[str, Any], problem: Problem, algorithm: Algorithm) -> dict[str, Any]:
    options = {key: value for key, value in rules.items() if value is not None}
    if "evals_per_dim" in options:
        options["max_evals"] = options.pop("evals_per_dim") * problem.dim
    if "precision" in options:
        if problem.f_min is None:
            raise ValueError("precision needs the problem's f_min")
        options["target"] = problem.f_min + options.pop("precision")
    algorithm.check_start(problem.dim, options.get("max_evals", algorithm.size(problem.dim)), ())
    return options


def _require_distinct(what: str, names: list[Any]) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"{what}: {max(names, key=names.count)!r} occurs twice; give a label")


def design(
    algorithms: Any = None,
    problems: Any = None,
    dims: Any = None,
    *,
    title: str = "Study",
    runs: int = 100,
    seed: int = 0,
    folder: str | Path = ".",
    **rules: Any,
) -> Study:
    """Every algorithm on every problem in every dimension. The arguments are a study file's keys.

    Entries may also be algorithm objects and `Problem`s. Files of functions are sought in `folder`.
    """
    common = _rules(spelt(rules, RULES)) | replication(runs, seed)
    dims = None if dims is None else _dims(dims)
    contenders: list[_Contender] = []
    tasks: list[tuple[Problem, dict[str, Any]]] = []
    for index, entry in enumerate(_listed("algorithms", algorithms)):
        with _at(f"algorithms[{index}]"):
            contenders += _contenders(entry)
    for index, entry in enumerate(_listed("problems", problems)):
        with _at(f"problems[{index}]"):
            tasks += _problems(entry, dims, Path(folder))
    checks.count("the number of cells", len(contenders) * len(tasks), 1, MOST_CELLS)
    _require_distinct("algorithms", [contender.label for contender in contenders])
    _require_distinct("problems", [(problem.name, problem.dim) for problem, _ in tasks])
    cells = []
    for one, (problem, own) in itertools.product(contenders, sorted(tasks, key=lambda t: t[0].dim)):
        with _at(f"{one.label} on {problem.name}"):
            options = _options(common | own | one.rules, problem, one.algorithm)
        cells.append(Cell(one.label, one.algorithm, problem, options, one.family, one.sweep))
    return Study(_text("title", title), tuple(cells))
