"""What a recorder is, and what it sees."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.core.algorithm import Algorithm
from jaxde.core.generation import for_one_run
from jaxde.core.outcome import Outcome
from jaxde.core.state import PROPOSE, Selection, State
from jaxde.numerics.interpreter import rewritten

KINDS = ("level", "sum", "last")


class Generation(NamedTuple):
    """What a recorder sees after each selection."""

    algorithm: Algorithm
    state: State
    selection: Selection
    earlier: Outcome  # of the episodes before a restart

    @property
    def nit(self) -> Array:
        """0 for the first population."""
        return self.earlier.generations + self.state.generation - 1

    @property
    def nfev(self) -> Array:
        return self.earlier.nfev + self.state.nfev

    @property
    def tried(self) -> Array:
        """The rows that held a trial. A first population has none."""
        return self.selection.before.live & ~self.selection.before.fresh

    @property
    def step(self) -> Array:
        """Mutant minus base for each trial, made again from the same random words."""
        before = self.selection.before
        step = self.algorithm.propose(before, before.draws(PROPOSE)).step
        if step is None:
            raise ValueError(f"{self.algorithm.name} has no difference vectors to record")
        return step


@dataclasses.dataclass(frozen=True)
class Recorder:
    """Puts `measure(generation)`, an array of fixed shape, into `result.record[name]`.

    Slot k ends at generation k * `every`, or at `at[k]` evaluations. A "level" slot holds the last
    value up to its end, and a "sum" slot the total within it. A recorder of kind "last" has no
    slots, and its `measure` takes the final `State`.
    """

    name: str
    measure: Callable[[Any], Any]
    kind: str = "level"
    every: int = 1
    at: Sequence[int] | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            kind=checks.choice("kind of recorder", self.kind, KINDS),
            every=checks.count("every", self.every, 1, 2**30),
        )
        if self.at is not None:
            at = tuple(checks.count("each of at", n, 1, 2**31 - 1) for n in np.ravel(self.at))
            if not at or np.any(np.diff(at) <= 0) or self.every != 1:
                raise ValueError("at must be rising evaluation counts, and excludes every")
            vars(self).update(at=at)

    def slots(self, most_generations: int) -> int:
        return len(self.at) if self.at else 1 + -(-most_generations // self.every)

    def slot(self, generation: Generation) -> Array:
        """The index of the slot that this generation falls into."""
        if self.at:
            return (generation.nfev > np.array(self.at, np.int32)).sum(dtype=jnp.int32)
        return (generation.nit + (self.every - 1)) // self.every

    def take(self, source: Any) -> Array:
        if isinstance(source, Generation):
            algorithm = for_one_run(source.algorithm, source.state.x.dtype)
            source = source._replace(algorithm=algorithm, earlier=source.earlier.replace(record={}))
        return rewritten(lambda s: jnp.asarray(self.measure(s)), strict=False)(source)

    def layout(self, generation: Generation, most_generations: int) -> Any:
        """Its buffers, as shapes and dtypes."""
        value = jax.eval_shape(self.take, generation.state if self.kind == "last" else generation)
        if self.kind == "last":
            return value
        slots = self.slots(most_generations)
        dtype = np.int32 if self.kind == "sum" and value.dtype == bool else value.dtype
        values = jax.ShapeDtypeStruct((slots, *value.shape), dtype)
        return values if self.kind == "sum" else (values, jax.ShapeDtypeStruct((slots,), bool))
