"""What a run is asked to do, and what it has found so far."""

import dataclasses
import enum
from typing import Any, Protocol, Self

from jax import Array

from jaxde.algorithms.base import Algorithm
from jaxde.numerics.trees import pytree, static
from jaxde.operators.box import Space
from jaxde.operators.selection import Fitness
from jaxde.search.objective import Objective

DONE = -1  # the stage of a finished run


class Status(enum.IntEnum):
    """Why a run ended."""

    CONVERGED = 0
    TARGET = 1
    BUDGET = 2
    FLAT = 3
    NO_FINITE_VALUE = 4
    INFEASIBLE = 5


@pytree
class Task:
    key: Any
    algorithm: Algorithm
    space: Space
    objective: Objective | None  # None: it is evaluated on the host
    x0: Array
    max_evals: Array
    polish_evals: Array  # the part of the budget that is kept for the polish
    ftol: Array  # NaN: the algorithm's own rule
    target: Array  # NaN: none
    constrained: bool = static()
    restarts: bool = static()
    polish: Any = static()
    recorders: tuple[Any, ...] = static()

    @property
    def levels(self) -> int:
        """How many population sizes a run may go through."""
        return 1 + self.algorithm.doublings * self.restarts

    @property
    def repeats(self) -> bool:
        """Whether a run may have several episodes."""
        return self.restarts or self.algorithm.episodes > 1

    def algorithm_at(self, level: int) -> Algorithm:
        return self.algorithm.grown(self.space.dim, 2**level) if level else self.algorithm


@pytree
class Outcome:
    """A run between two stages. Its shapes depend on no population size; all zeros is the start."""

    x: Array
    fitness: Fitness
    nfev: Array
    generations: Array  # first populations included
    episodes: Array
    agreeing: Array  # how many of them ended at the best point
    status: Array
    stage: Array  # the index of the next stage, or DONE
    record: dict[str, Any]

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@pytree
class Run:
    """A run within a stage."""

    state: Any
    outcome: Outcome  # as the stage found it, but for the record
    running: Array

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


class Stage(Protocol):
    """A part of a run with shapes of its own: the search at one population size, or the polish."""

    def begin(self, task: Task, outcome: Outcome) -> Run: ...

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        """The run with its next points, those points, and which of them need a value."""

    def evaluate(self, task: Task, points: Array, live: Array) -> Any: ...

    def tell(self, task: Task, run: Run, values: Any) -> Run:
        """The next step. A run that has stopped stays as it is."""

    def finish(self, task: Task, run: Run) -> Outcome: ...
