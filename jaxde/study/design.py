"""From lists of algorithms and problems, as a file or a program gives them, to cells."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxde import checks
from jaxde.algorithms import Algorithm
from jaxde.problems import Problem
from jaxde.study.algorithm_entries import Contender, contenders_of
from jaxde.study.keys import (
    MOST_CELLS,
    RULES,
    as_dims,
    as_text,
    listed,
    spelt,
    take_rules,
)
from jaxde.study.model import Cell, Study, replication
from jaxde.study.problem_entries import problems_of


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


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
    common = take_rules(spelt(rules, RULES)) | replication(runs, seed)
    dims = None if dims is None else as_dims(dims)
    contenders: list[Contender] = []
    tasks: list[tuple[Problem, dict[str, Any]]] = []
    for index, entry in enumerate(listed("algorithms", algorithms)):
        with _at(f"algorithms[{index}]"):
            contenders += contenders_of(entry)
    for index, entry in enumerate(listed("problems", problems)):
        with _at(f"problems[{index}]"):
            tasks += problems_of(entry, dims, Path(folder))
    checks.count("the number of cells", len(contenders) * len(tasks), 1, MOST_CELLS)
    _require_distinct("algorithms", [contender.label for contender in contenders])
    _require_distinct("problems", [(problem.name, problem.dim) for problem, _ in tasks])
    cells = []
    for one, (problem, own) in itertools.product(contenders, sorted(tasks, key=lambda t: t[0].dim)):
        with _at(f"{one.label} on {problem.name}"):
            options = _options(common | own | one.rules, problem, one.algorithm)
        cells.append(Cell(one.label, one.algorithm, problem, options, one.family, one.sweep))
    return Study(as_text("title", title), tuple(cells))
