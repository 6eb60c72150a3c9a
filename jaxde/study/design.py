"""From lists of algorithms and problems, as a file or a program gives them, to cells."""

import collections
import dataclasses
import itertools
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from jaxde import checks
from jaxde.algorithms import Algorithm
from jaxde.problems import Problem
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.study.algorithm_entries import Contender, contenders_of
from jaxde.study.keys import (
    MOST_CELLS,
    MOST_VARIABLES,
    RULES,
    as_dims,
    as_instances,
    as_text,
    at,
    entries,
    spelt,
    take_rules,
)
from jaxde.study.model import Cell, Options, Study, replication
from jaxde.study.problem_entries import default_rules, problems_of
from jaxde.study.targets import value_at


def _options(rules: Options, problem: Problem, algorithm: Algorithm) -> Options:
    """The options of `minimize` that a study's rules come to for one cell."""
    options = {k: v for k, v in (default_rules(problem) | rules).items() if v is not None}
    if isinstance(problem.fun, Pooled):
        options["runs"] = len(problem.fun.instances)
    if "evals_per_dim" in options:
        options["max_evals"] = options.pop("evals_per_dim") * problem.dim
    if "precision" in options:
        if problem.f_min is None:
            raise ValueError("precision needs the problem's f_min")
        precision, is_pooled = options.pop("precision"), isinstance(problem.fun, Pooled)
        options["target"] = (
            value_at(precision, problem.f_min) if is_pooled else problem.f_min + precision
        )
    algorithm.check_start(problem.dim, options.get("max_evals", algorithm.size(problem.dim)), ())
    return options


def _for(problem: Problem, algorithm: Any) -> Algorithm:
    """The functions of bbob are black boxes, unless the study asks for their gradients."""
    if algorithm.needs().descents and isinstance(problem.fun, Bbob | Pooled):
        return dataclasses.replace(algorithm, gradients=bool(algorithm.gradients))
    return algorithm


def _require_distinct(what: str, names: Sequence[Hashable]) -> None:
    ((name, count),) = collections.Counter(names).most_common(1)
    if count > 1:
        raise ValueError(f"{what}: {name!r} occurs twice; give a label")


def _check_instances(problems: list[Problem], runs: int, instances: object) -> None:
    counts = [len(p.fun.instances) for p in problems if isinstance(p.fun, Pooled)]
    if instances is not None and not counts:
        raise ValueError("instances is for the functions of bbob, and the study has none")
    if len(counts) == len(problems) and runs not in (100, *counts):
        warnings.warn(
            f"runs = {runs} has no effect: a function of bbob gets one run for each of its "
            f"{counts[0]} instances. For more runs, list more instances, or one several times",
            stacklevel=3,
        )


def design(
    algorithms: object = None,
    problems: object = None,
    dims: object = None,
    *,
    title: str = "Study",
    runs: int = 100,
    seed: int = 0,
    instances: object = None,
    folder: str | Path = ".",
    **rules: object,
) -> Study:
    """A study of every algorithm on every problem in every dimension. Nothing is run yet.

    The arguments are the keys of a study file, which docs/studies.md describes. Wherever a list is
    expected, a single value will do. Bad input raises a `ValueError` that names the entry.

    Args:
        algorithms: a list of names, algorithm objects, or dicts of a `name`, a `label` and options.
            An option that is a list is swept: each combination of values gets its own cells.
        problems: a list of built-in names, `Problem`s, or dicts with a `name` or a `function`, and
            keys such as `bounds`, `dims` and `f_min`. "bbob" stands for all 24 of COCO's functions.
        dims: the numbers of variables, for the problems that do not fix their own.
        title: the heading of the report.
        runs: the number of runs in each cell.
        seed: the seed of every cell.
        instances: those of bbob, by default 1 to 15. Each is one run, in place of `runs`.
        folder: where to look for the file of a function that is given as "model.py:loss".
        rules: `max_evals`, `ftol`, `target`, `restarts`, `polish` and `dtype`, as in `minimize`.
            `evals_per_dim` sets `max_evals` to that many times D, and `precision` sets `target`
            that far above `f_min`. A problem's dict overrides them, and an algorithm's overrides
            both.

    Example:
        >>> sweep = {"name": "de", "F": [0.5, 0.8]}
        >>> study = jaxde.study.design(["debr18", sweep], "sphere", dims=2, runs=20)
        >>> [cell.label for cell in study.cells]
        ['debr18', 'de F=0.5', 'de F=0.8']
    """
    common = take_rules(spelt(rules, RULES)) | replication(runs, seed)
    sizes = None if dims is None else as_dims(dims)
    numbers = as_instances(range(1, 16) if instances is None else instances)
    sweeps, plans = {}, {}
    for index, entry in enumerate(entries("algorithms", algorithms)):
        with at(place := f"algorithms[{index}]"):
            sweeps[place] = contenders_of(entry)
    for index, entry in enumerate(entries("problems", problems)):
        with at(place := f"problems[{index}]"):
            plans[place] = problems_of(entry, sizes, numbers, Path(folder))
    count = sum(size for size, _ in sweeps.values()) * sum(len(p.dims) for p in plans.values())
    checks.count("the number of cells", count, 1, MOST_CELLS)
    variables = sum(sum(plan.dims) for plan in plans.values())
    checks.count("the number of variables of all problems", variables, 1, MOST_VARIABLES)
    contenders: list[Contender] = []
    tasks: list[tuple[Problem, Options]] = []
    for place, (_, made) in sweeps.items():
        with at(place):
            contenders += made
    for place, plan in plans.items():
        with at(place):
            tasks += [(problem, plan.rules) for problem in plan.problems]
    _check_instances([problem for problem, _ in tasks], common["runs"], instances)
    _require_distinct("algorithms", [contender.label for contender in contenders])
    _require_distinct("problems", [(problem.name, problem.dim) for problem, _ in tasks])
    cells = []
    for one, (problem, own) in itertools.product(contenders, sorted(tasks, key=lambda t: t[0].dim)):
        with at(f"{one.label} on {problem.name}"):
            options = _options(common | own | one.rules, problem, one.algorithm)
        algorithm = _for(problem, one.algorithm)
        cells.append(Cell(one.label, algorithm, problem, options, one.family, one.sweep))
    return Study(as_text("title", title), tuple(cells))
