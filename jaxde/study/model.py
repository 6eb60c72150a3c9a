"""A study is a list of cells: one algorithm on one problem, for a number of runs."""

import dataclasses
from typing import Any

from jaxde.algorithms.base import Algorithm
from jaxde.problems import Problem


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
