"""What a run is asked to do, the stages in which it does that, and the policy that orders them."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.state import State
from jaxde.aliases import AnyArray, PyTree
from jaxde.inputs.objectives import python_code
from jaxde.inputs.objectives.linearised import Form
from jaxde.inputs.objectives.objective import Measured, Nature, Objective
from jaxde.inputs.objectives.residuals import MOST_FOR_A_DESCENT
from jaxde.inputs.space.space import Space
from jaxde.numerics.description import Description, Role
from jaxde.numerics.random import NOISE_IN_SEARCH, child_key
from jaxde.numerics.trees import pytree, static
from jaxde.outcome import DONE, Outcome
from jaxde.polish.options import Polish
from jaxde.recorders.recorder import Recorder


@pytree
class Task:
    """All that one run depends on."""

    key: AnyArray
    algorithm: Algorithm
    space: Space
    objective: Objective | None  # None: it is evaluated outside the kernel
    x0: AnyArray
    max_evals: Array
    polish_evals: Array  # the part of the budget that is kept for the polish and the errors
    ftol: Array  # NaN: the algorithm's own rule
    target: Array  # NaN: none
    marks: dict[str, AnyArray]  # of the recorders that count single evaluations
    nature: Nature = static()
    constrained: bool = static()
    restarts: bool = static()
    policy: "Policy" = static()
    polish: Polish | None = static()
    recorders: tuple[Recorder, ...] = static()

    @property
    def methods(self) -> Sequence[Algorithm]:
        """The algorithm of each stage that has a population. Any other stages come after these."""
        return self.policy.methods(self)

    @property
    def has_gradients(self) -> bool:
        """Whether descents on the objective's value may use its gradient."""
        is_allowed = self.algorithm.needs().derivatives
        return self.nature.has_gradient and not self.nature.is_noisy and is_allowed

    @property
    def suits_marquardt(self) -> bool:
        """Whether a descent can use residuals. It holds integers where they are."""
        is_plain = not (self.constrained or self.nature.is_noisy)
        return self.nature.has_residuals and is_plain and self.space.dim <= MOST_FOR_A_DESCENT

    @functools.cached_property
    def description(self) -> Description:
        """Of all but its arrays."""
        return Description(jax.tree.structure(self))

    def glance(self) -> str | None:
        """At the user's code that is yet to be traced: an algorithm, recorders or an optimiser."""
        code = self.description.things(Role.CODE)
        return python_code.glance(code) if code else None


@pytree
class Run:
    """A run within a stage."""

    state: PyTree  # the stage's own
    outcome: Outcome  # as the stage found it, except for the record
    running: Array

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)


class Hints(NamedTuple):
    """Of a stage. They change no bit."""

    rows: int  # about how many points a run holds in memory during one step
    is_short: bool = False  # all runs get through it soon, so wide kernels suit it
    is_usual: bool = True  # nearly every run comes to it, so it is worth compiling ahead
    can_be_stepped: bool = True  # only `evaluate` calls the objective, so the rest can do without
    polishes: bool = False  # it holds the polish, whose long expressions XLA must be told of


class Stage(abc.ABC):
    """A part of a run with array shapes of its own, such as an episode or the polish."""

    evaluates: ClassVar[bool] = True  # whether it calls the objective at all
    has_population: ClassVar[bool] = False  # such a stage can be `revived`
    linearises: ClassVar[Form | None] = None  # in which it needs the residuals' `Linearised`
    is_last: ClassVar[bool] = False  # the errors, which follow wherever another stage ends a run
    margins = 0  # how many margins of the constraints it needs with each value

    @abc.abstractmethod
    def hints(self, task: Task) -> Hints:
        """What the engine should know, to size and compile its kernels."""

    def needs_slopes(self, task: Task) -> bool:
        """Whether it needs the gradients at its first point."""
        return False

    def programs(self, task: Task) -> list[str]:
        """Those of the objective that it runs, beside the value's."""
        needs = {"slopes": self.needs_slopes(task), "terms": self.linearises}
        return [name for name, is_needed in needs.items() if is_needed]

    def noise_keys(self, task: Task, run: Run, live: Array) -> Array | None:
        """For a noisy JAX objective, the key of each point. They count the run's evaluations."""
        if task.nature.on_host or not task.nature.is_noisy:
            return None
        numbers = run.outcome.nfev + run.state.nfev - 1 + jnp.cumsum(live, dtype=jnp.int32)
        return child_key(task.key, NOISE_IN_SEARCH, numbers).T

    @abc.abstractmethod
    def begin(self, task: Task, outcome: Outcome) -> Run:
        """The run before the stage's first step."""

    @abc.abstractmethod
    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        """The run with its next points, those points, and which of them need a value."""

    def evaluate(self, task: Task, run: Run, points: Array, live: Array) -> Measured:
        """What `tell` needs at those points, in a kernel that holds the objective."""
        assert task.objective is not None
        keys, with_slopes = self.noise_keys(task, run, live), self.needs_slopes(task)
        if self.linearises:
            return task.objective.linearised_at(points, keys, self.linearises)
        return task.objective.measured_at_each(points, keys, with_slopes)

    @abc.abstractmethod
    def tell(self, task: Task, run: Run, seen: Measured) -> Run:
        """The next step. A run that has stopped stays as it is."""

    @abc.abstractmethod
    def finish(self, task: Task, run: Run) -> Outcome:
        """The outcome after this stage, which names the next stage."""

    def conclusion(self, task: Task, run: Run) -> Outcome:
        """What `finish` gives, except that a run with residuals ends only after its errors."""
        outcome = self.finish(task, run)
        if self.is_last or not task.nature.has_residuals:
            return outcome
        last = len(task.policy.stages(task)) + (task.polish is not None)
        return outcome.replace(stage=jnp.where(outcome.stage == DONE, last, outcome.stage))

    def in_strides(self) -> "Stage":
        """This stage for an accelerator: loops inside a step are tested less often."""
        return self

    def routine(self) -> "Routine | None":
        """This stage without its rare work, or None if it has none."""
        return None

    def most_unspent(self, task: Task) -> int:
        """Of the stage that goes on under a larger budget: with more left, a run had enough."""
        return max(method.size(task.space.dim) for method in task.methods)


class Routine(Protocol):
    """The steps of a stage that need none of its rare work, such as drawing a population."""

    def can_step(self, task: Task, run: Run) -> Array:
        """Whether the run's next step is such a one."""

    def most_in_a_row(self, task: Task) -> int:
        """How many of them can follow each other."""

    def step(self, task: Task, run: Run) -> Run:
        """The next step. A run that needs the rare work waits, and stays as it is."""


class Verdict(NamedTuple):
    """Why an episode ends."""

    reached: Array  # the target
    converged: Array  # by the algorithm's stop rule, or by `ftol`
    given_up: Array  # by the policy

    @property
    def ends(self) -> Array:
        return self.reached | self.converged | self.given_up


class Ending(NamedTuple):
    """An episode that has ended, by its verdict or for lack of budget."""

    method: Algorithm
    state: State
    verdict: Verdict
    earlier: Outcome  # of the episodes before it
    is_best: Array  # it has beaten them all


class Review(NamedTuple):
    """What a result must tell of finished runs, beside their status."""

    is_unconfirmed: Array | bool = False  # then CONVERGED is still no success
    has_met_noise: Array | bool = False


@dataclasses.dataclass(frozen=True)
class Policy(abc.ABC):
    """Chooses a run's next stage: the same method again, another one, the polish, or none.

    The hooks that get arrays are plain `jax.numpy`, for one run, and are made portable. A policy's
    fields are structure, so another value means another compilation.
    """

    goes_back: ClassVar[bool] = False  # whether it may choose a stage before the current one
    lands_on_bounds: ClassVar[bool] = False  # whether it ends exactly on one that is in its way
    # Under a larger budget, a finished run goes on from this stage, or else from its last episode.
    renewal: ClassVar[Stage | None] = None

    @abc.abstractmethod
    def methods(self, task: Task) -> Sequence[Algorithm]:
        """The algorithms that an episode can use. The first or the last has the largest records."""

    @abc.abstractmethod
    def stages(self, task: Task) -> Sequence[Stage]:
        """An episode for each method, and then any others. The polish comes after them all."""

    @abc.abstractmethod
    def repeats(self, task: Task) -> bool:
        """Whether a run may have several episodes."""

    @abc.abstractmethod
    def gives_up(self, task: Task, method: Algorithm, state: State, earlier: Outcome) -> Array:
        """Whether to end an episode before its stop rule does. Asked only if it `repeats`."""

    @abc.abstractmethod
    def after_episode(self, task: Task, ending: Ending, outcome: Outcome) -> Outcome:
        """`outcome` with its next `stage` or DONE. It already counts the episode."""

    def memory(self, task: Task) -> PyTree:
        """The shapes and dtypes of `Outcome.memory`, which starts as zeros."""
        return None

    def review(self, task: Task, outcome: Outcome) -> Review:
        return Review()
