"""The methods that an algorithm fills in, with defaults that suit a usual DE."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxde import checks
from jaxde.algorithms.core.state import Proposal, Selection, State
from jaxde.aliases import PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import materialize
from jaxde.numerics.trees import choose
from jaxde.operators.draws import Draws

MOST_COORDINATES = 2**26


class Needs(NamedTuple):
    """What an algorithm asks of the job around it."""

    policy: str = "restarts"  # what follows an episode: a name in `POLICIES`
    descents: bool = False  # it makes its own, which use the constraints' margins and a gradient
    derivatives: bool = True  # False treats a JAX objective as a black box
    room_for_x0: bool = False  # its population grows to hold all starting points
    generations: bool = True  # it has some, for `ftol` to judge
    steady_values: bool = False  # it refuses a noisy objective


class Hooks:
    """`Algorithm` gives the fields their defaults, and adds the loop for users."""

    name: str
    population: int | None
    ties: bool
    searches_plateaus: ClassVar[bool]

    # A generation

    def start(self, state: State, draws: Draws) -> PyTree:
        """The first `state.memory`: any pytree of arrays, whose shapes and dtypes never change.

        No point has been drawn yet, so take only shapes and the dtype from `state.x`. It is called
        again at each restart.
        """
        return None

    def propose(self, state: State, draws: Draws) -> Proposal:
        """A trial inside the box for each member, and the memory with what `adapt` will need.

        Recorders call it a second time, on the memory that it returned, and it must then give the
        same trials. So it may note things in the memory, such as each trial's F, but must not read
        those notes. Learn in `adapt`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define propose(self, state, draws)")

    def select(self, state: State, fitness: Fitness) -> tuple[State, Selection]:
        """The next population, given the fitness of `state.trial`, and what became of each trial.

        By default each trial challenges its own target. While `state.fresh`, the trials are a
        whole new population, and must be accepted.
        """
        improved = materialize(state.live & fitness.beats(state.fitness))
        no_worse = state.live & ~state.fitness.beats(fitness)
        accepted = materialize(jnp.where(state.fresh | self.ties, no_worse, improved))
        after = state.replace(
            x=jnp.where(accepted[:, None], state.trial, state.x),
            fitness=choose(accepted, fitness, state.fitness),
        )
        return after, Selection(state, fitness, accepted, improved & ~state.fresh)

    def adapt(self, state: State, selection: Selection, draws: Draws) -> State:
        """Learns from a selection: returns `state.replace(memory=...)`.

        `state` holds the new population, and `selection.before` the old one. `state.best` is
        brought up to date only afterwards. It is also called after a first population, and the
        memory that it returns then is dropped.
        """
        return state

    def converged(self, state: State) -> Array:
        """The stop rule, unless the user gives `ftol`. By default max f - min f < 1e-7."""
        return state.spread < 1e-7

    # The population

    def default_population(self, dim: int) -> int:
        """N, unless the user gives `population`. By default max(20, 2 D)."""
        return max(20, 2 * dim)

    def smallest_population(self, dim: int) -> int:
        """A smaller `population` is refused. By default 4: a target and three donors."""
        return 4

    # Restarts, and the job around a run

    def grown(self: Any, dim: int, factor: int) -> Any:
        """The algorithm with `factor` times the population, for a restart."""
        return dataclasses.replace(self, population=self.size(dim) * factor)

    def stalled(self, state: State) -> Array | bool:
        """Whether a restart is worth more than going on."""
        return False

    def needs(self) -> Needs:
        """What it asks of the job around it. By default, only that restarts grow it."""
        return Needs()

    def alone(self) -> Any:
        """The algorithm as a single population, which `islands` requires."""
        return self

    # For methods in which not every member gets a trial in every generation

    def live(self, state: State) -> Array:
        """For each row of the next trials, whether it needs a value."""
        return state.members

    def trial_rows(self, dim: int) -> int:
        """How many of the first rows can be live, once the first population has been evaluated."""
        return self.size(dim)

    def most_generations(self, dim: int, max_evals: int) -> int:
        """How many generations can follow the first population. It sizes the records."""
        return (max_evals - self.size(dim)) // self.trial_rows(dim)

    def may_stop(self, state: State) -> Array | bool:
        """False part-way through a round that takes several generations."""
        return True

    # For recorders

    def choices(self, state: State) -> tuple[Array, int]:
        """For `uses` and `successes`: the setting behind each trial, and the number of settings."""
        return jnp.zeros(len(state.x), jnp.int32), 1

    def parameters(self, state: State) -> Array:
        """For the recorder `parameters`: an array of what the algorithm has adapted."""
        raise ValueError(f"{self.name} adapts no parameters to record")

    # Not to be overridden

    def size(self, dim: int) -> int:
        """N, the number of members in `dim` dimensions."""
        least = self.smallest_population(dim)
        size = self.population or max(self.default_population(dim), least)
        most = MOST_COORDINATES // dim
        return checks.count(f"population of {self.name} at D = {dim}", size, least, most)
