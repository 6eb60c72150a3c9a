"""A study is a list of cells: one algorithm on one problem, for a number of runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxde import checks
from jaxde.core.algorithm import Algorithm
from jaxde.problems import Problem

MOST_RUNS = 10_000_000  # per cell


@dataclasses.dataclass(frozen=True)
class Cell:
    label: str
    algorithm: Algorithm
    problem: Problem
    options: dict[str, Any]  # for `minimize`; without `record`, what the report needs is recorded
    family: str = ""  # the entry that a sweep made this cell from
    sweep: dict[str, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Study:
    title: str
    cells: tuple[Cell, ...]
    protocol: dict[str, Any] = dataclasses.field(default_factory=dict)  # a paper's own options
    source: str | None = None  # the text of the study file
    sections: Callable[..., Any] | None = None  # a paper's own report, in place of the usual one


def replication(runs: Any, seed: Any) -> dict[str, int]:
    """The options that all cells of a study share, checked."""
    return {
        "runs": checks.count("runs", runs, 1, MOST_RUNS),
        "seed": checks.count("seed", seed, 0, 2**64 - 1),
    }
