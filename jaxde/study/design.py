"""From lists of algorithms and problems, as a file or a program gives them, to cells."""

import contextlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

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
from jaxde.study.model import Cell, Options, Study, replication
from jaxde.study.problem_entries import problems_of


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    """Puts the place in the study, such as `algorithms[2]`, before the message of an error."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: {error}") from None


def _options(rules: Options, problem: Problem, algorithm: Algorithm) -> Options:
    """The options of `minimize` that a study's rules come to for one cell."""
    options = {key: value for key, value in rules.items() if value is not None}
    if "evals_per_dim" in options:
        options["max_evals"] = options.pop("evals_per_dim") * problem.dim
    if "precision" in options:
        if problem.f_min is None:
            raise ValueError("precision needs the problem's f_min")
        options["target"] = problem.f_min + options.pop("precision")
    algorithm.check_start(problem.dim, options.get("max_evals", algorithm.size(problem.dim)), ())
    return options


def _require_distinct(what: str, names: Sequence[Hashable]) -> None:
    if len(set(names)) < len(names):
        raise ValueError(f"{what}: {max(names, key=names.count)!r} occurs twice; give a label")


def design(
    algorithms: object = None,
    problems: object = None,
    dims: object = None,
    *,
    title: str = "Study",
    runs: int = 100,
    seed: int = 0,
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
            keys such as `bounds`, `dims` and `f_min`.
        dims: the numbers of variables, for the problems that do not fix their own.
        title: the heading of the report.
        runs: the number of runs in each cell.
        seed: the seed of every cell.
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
    contenders: list[Contender] = []
    tasks: list[tuple[Problem, Options]] = []
    for index, entry in enumerate(listed("algorithms", algorithms)):
        with _at(f"algorithms[{index}]"):
            contenders += contenders_of(entry)
    for index, entry in enumerate(listed("problems", problems)):
        with _at(f"problems[{index}]"):
            tasks += problems_of(entry, sizes, Path(folder))
    checks.count("the number of cells", len(contenders) * len(tasks), 1, MOST_CELLS)
    _require_distinct("algorithms", [contender.label for contender in contenders])
    _require_distinct("problems", [(problem.name, problem.dim) for problem, _ in tasks])
    cells = []
    for one, (problem, own) in itertools.product(contenders, sorted(tasks, key=lambda t: t[0].dim)):
        with _at(f"{one.label} on {problem.name}"):
            options = _options(common | own | one.rules, problem, one.algorithm)
        cells.append(Cell(one.label, one.algorithm, problem, options, one.family, one.sweep))
    return Study(as_text("title", title), tuple(cells))
