"""Which algorithm is ahead: within a task by ranks of runs, and then over the tasks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxde.analysis import statistics
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results
from jaxde.study.measures import Row
from jaxde.study.targets import LADDER

LEVEL = 0.05
_MOST_PAIRS = 5000

Ranks = dict[str, np.ndarray]
"""For each algorithm, the ranks of its runs among all the runs on one task."""


def _ranked(cells: list[CellResult], keys: list[tuple[np.ndarray, np.ndarray]]) -> Ranks:
    """By the first key, then by the second. NaN comes last."""
    first, second = (np.concatenate(column) for column in zip(*keys, strict=True))
    major, minor = (np.unique(key, return_inverse=True)[1] for key in (first, second))
    ranks = stats.rankdata(major * len(minor) + minor)
    pieces = np.split(ranks, np.cumsum([len(key) for key, _ in keys])[:-1])
    return {cell.algorithm: piece for cell, piece in zip(cells, pieces, strict=True)}


def _to_four_digits(cell: CellResult, error: np.ndarray) -> np.ndarray:
    """Runs that end in the same local minimum tie, however long their stop rules refine it."""
    if cell.f_min is None:
        return error
    fraction, exponent = np.frexp(np.maximum(error, LADDER[-1] if cell.target is None else 0))
    return np.ldexp(np.round(fraction * 2**13), exponent - 13)


def by_first_hit(cells: list[CellResult]) -> Ranks:
    """Solved runs by their first hits, then the others by their error at a budget that all had."""
    if not all(cell.has_hits for cell in cells):
        costs = [np.where(c.solved, c.result.nfev, np.inf) for c in cells]
        errors = [cell.error for cell in cells]
    else:
        costs = [cell.first_hit for cell in cells]
        common = max(set.intersection(*(set(cell.error_within) for cell in cells)))
        errors = [cell.error_within[common] for cell in cells]
    keys = [
        (cost, np.where(cost < np.inf, 0, _to_four_digits(cell, error)))
        for cell, cost, error in zip(cells, costs, errors, strict=True)
    ]
    return _ranked(cells, keys)


def by_error(cells: list[CellResult], budget: int | None = None) -> Ranks:
    """By the error within a budget, or at the end. Runs that have solved the task by then tie."""
    keys = []
    for cell in cells:
        solved = cell.solved if budget is None else cell.first_hit <= budget
        error = cell.error if budget is None else cell.error_within[budget]
        keys.append((~solved, np.where(solved, 0, _to_four_digits(cell, error))))
    return _ranked(cells, keys)


def complete_tasks(results: Results) -> list[list[CellResult]]:
    """The tasks on which every algorithm has a result."""
    return [cells for cells in results.tasks.values() if len(cells) == len(results.algorithms)]


def scores(
    results: Results, rank: Callable[[list[CellResult]], Ranks] = by_first_hit
) -> np.ndarray:
    """The mean rank of the runs, with a row for each complete task and a column per algorithm."""
    names, tasks = results.algorithms, map(rank, complete_tasks(results))
    return np.reshape([ranks[name].mean() for ranks in tasks for name in names], (-1, len(names)))


def comparisons(results: Results) -> list[Row]:
    """A test for each pair of algorithms on each task, or none if there are too many."""
    if len(results.algorithms) ** 2 * len(results.tasks) > 2 * _MOST_PAIRS:
        return []
    return [
        {"function": function, "dim": dim} | pair._asdict()
        for (function, dim), cells in results.tasks.items()
        for pair in statistics.compare(by_first_hit(cells))
    ]


class Sign(NamedTuple):
    task: tuple[str, int]
    algorithm: str
    sign: str  # + if its error is significantly lower than the reference's, − if higher, else =


def signs(results: Results) -> list[Sign]:
    """Each other algorithm against the reference, with Holm's correction within the task."""
    found, reference = [], results.reference
    for task, cells in results.tasks.items():
        ranks = by_error(cells)
        others = [name for name in ranks if name != reference and reference in ranks]
        tests = [statistics.compare({n: ranks[n], reference: ranks[reference]})[0] for n in others]
        for test, p in zip(tests, statistics.holm([test.p for test in tests]), strict=True):
            sign = "=" if p >= LEVEL else "+" if test.effect > 0.5 else "−"
            found.append(Sign(task, test.first, sign))
    return found
