"""A study is a list of cells: one algorithm on one problem, for a number of runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import EVALS_PER_DIM, MOST_EVALS
from jaxde.problems import Problem
from jaxde.study.document import Section
from jaxde.study.folder import Results

Options: TypeAlias = dict[str, Any]
"""Keyword arguments of `minimize`, or the stop rules of a study that turn into them."""

MOST_RUNS = 10_000_000  # per cell


@dataclasses.dataclass(frozen=True)
class Cell:
    """One algorithm on one problem, for a number of runs. `design` and `read` make the cells.

    Attributes:
        label: the algorithm's name in tables and figures.
        algorithm: the algorithm, with its options.
        problem: the objective, its box and its known minimum.
        options: keyword arguments of `jaxde.minimize`, with one run if they lack `runs`. The study
            adds first hits to their `record`, and if they have none, what its figures need.
        family: the label that all cells from one entry of `algorithms` share.
        sweep: this cell's value of each option that its entry sweeps.
    """

    label: str
    algorithm: Algorithm
    problem: Problem
    options: Options
    family: str = ""
    sweep: dict[str, object] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.options.get("runs") is None:
            vars(self)["options"] = self.options | {"runs": 1}

    @property
    def budget(self) -> int:
        """The evaluations of each run, at most."""
        return self.options.get("max_evals", min(EVALS_PER_DIM * self.problem.dim, MOST_EVALS))


@dataclasses.dataclass(frozen=True)
class Study:
    """What to run: a title and a list of cells. Make one with `design` or `read`, then `run` it.

    Attributes:
        title: the heading of the report.
        cells: one for each algorithm on each problem in each dimension.
        protocol: a paper's options for the report, which are kept in study.json. "reference" names
            the algorithm that rne is relative to, and "lost_at_zero" is for `analysis.digits`.
        source: the text of the study file, if there was one.
        sections: a function that makes a paper's own report, in place of the usual one.
    """

    title: str
    cells: tuple[Cell, ...]
    protocol: dict[str, object] = dataclasses.field(default_factory=dict)
    source: str | None = None
    sections: Callable[[Results], list[Section]] | None = None


def replication(runs: object, seed: object) -> dict[str, int]:
    """The options that all cells of a study share, checked."""
    return {
        "runs": checks.count("runs", runs, 1, MOST_RUNS),
        "seed": checks.count("seed", seed, 0, 2**64 - 1),
    }
