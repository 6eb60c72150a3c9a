"""What a run is asked to do, and the stages in which it does it."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, Self

import jax
from jax import Array

from jaxde.aliases import AnyArray, PyTree
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import Outcome
from jaxde.descent.options import Polish
from jaxde.numerics.description import Description, Role
from jaxde.numerics.trees import pytree, static
from jaxde.objectives import python_code
from jaxde.objectives.objective import Objective
from jaxde.recorders.recorder import Recorder
from jaxde.space.space import Space

if TYPE_CHECKING:
    from jaxde.search.policy import Policy


@pytree
class Task:
    """All that one run depends on."""

    key: AnyArray
    algorithm: Algorithm
    space: Space
    objective: Objective | None  # None: it is evaluated on the host
    x0: AnyArray
    max_evals: Array
    polish_evals: Array  # the part of the budget that is kept for the polish
    ftol: Array  # NaN: the algorithm's own rule
    target: Array  # NaN: none
    marks: dict[str, AnyArray]  # of the recorders that count single evaluations
    constrained: bool = static()
    restarts: bool = static()
    policy: "Policy" = static()
    polish: Polish | None = static()
    recorders: tuple[Recorder, ...] = static()

    @property
    def methods(self) -> Sequence[Algorithm]:
        """The algorithm of each search stage. Any other stages come after these."""
        return self.policy.methods(self)

    def glance(self) -> str | None:
        """At the user's code that is yet to be traced: an algorithm, recorders or an optimiser."""
        code = Description(jax.tree.structure(self)).things(Role.CODE)
        return python_code.glance(code) if code else None


@pytree
class Run:
    """A run within a stage."""

    state: PyTree  # the stage's own
    outcome: Outcome  # as the stage found it, except for the record
    running: Array

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)


class Stage(Protocol):
    """A part of a run with shapes of its own: an episode, an excursion, or the polish."""

    def rows(self, task: Task) -> int:
        """About how many points a run holds in memory during one step."""

    def begin(self, task: Task, outcome: Outcome) -> Run:
        """The run before the stage's first step."""

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        """The run with its next points, those points, and which of them need a value."""

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> PyTree:
        """What `tell` needs at those points. A host objective is evaluated by Python instead."""

    def tell(self, task: Task, run: Run, values: PyTree) -> Run:
        """The next step. A run that has stopped stays as it is."""

    def routine(self) -> "Routine | None":
        """This stage without its rare work, or None if it has none."""

    def finish(self, task: Task, run: Run) -> Outcome:
        """The outcome after this stage, which names the next stage."""


class Routine(Protocol):
    """The steps of a stage that need none of its rare work, such as drawing a population."""

    def can_step(self, task: Task, run: Run) -> Array:
        """Whether the run's next step is such a one."""

    def most_in_a_row(self, task: Task) -> int:
        """How many of them can follow each other."""

    def step(self, task: Task, run: Run) -> Run:
        """The next step. A run that needs the rare work waits, and stays as it is."""
