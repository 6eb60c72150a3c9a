"""What a recorder is, and what it sees."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxde import checks
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.core.generation import for_one_run
from jaxde.algorithms.core.state import PROPOSE, Selection, State
from jaxde.aliases import PyTree
from jaxde.numerics.interpreter import rewritten
from jaxde.outcome import Outcome

KINDS = ("level", "sum", "last")


class Generation(NamedTuple):
    """What a recorder's `measure` sees of one run after each selection.

    Attributes:
        algorithm: the algorithm that made the trials.
        state: the `State` after the selection, with the population in `x` and `fitness`.
        selection: what became of the trials. `accepted` and `improved` are masks over the rows,
            and `before` is the state that held the targets and the trials.
        earlier: the totals and the best point of the run before its latest restart.
    """

    algorithm: Algorithm
    state: State
    selection: Selection
    earlier: Outcome

    @property
    def nit(self) -> Array:
        """This generation's number: 0 for the first population, and not reset by a restart."""
        return self.earlier.generations + self.state.generation - 1

    @property
    def nfev(self) -> Array:
        """The run's evaluations so far, including those before any restart."""
        return self.earlier.nfev + self.state.nfev

    @property
    def tried(self) -> Array:
        """A mask of the rows that held a trial. A first population has none."""
        return self.selection.before.live & ~self.selection.before.fresh

    @property
    def step(self) -> Array:
        """Each trial's scaled difference vector, mutant minus base, of shape (N, D).

        It is not stored, so the algorithm proposes again from the same random numbers.

        Raises:
            ValueError: if the algorithm has no difference vectors.
        """
        before = self.selection.before
        step = self.algorithm.propose(before, before.draws(PROPOSE)).step
        if step is None:
            raise ValueError(f"{self.algorithm.name} has no difference vectors to record")
        return step


@dataclasses.dataclass(frozen=True)
class Recorder:
    """A measurement to take during a search, for `record=` of `minimize` and `solve`.

    A record has a slot for each stretch of the search. Their number follows from the budget, not
    from how long a run took. Recording never changes a search.

    Attributes:
        name: the key of its array in `result.record`.
        measure: a function in `jax.numpy` from a `Generation` to an array of fixed shape.
        kind: what a slot holds. With "level", it is the last measurement up to the slot's end,
            and NaN (0 for integers) if there is none yet. With "sum", it is the total over the
            slot's generations. With "last" there are no slots: `measure` gets the final `State`.
        every: slot j ends at generation j * `every`. Slot 0 is the first population alone.
        at: rising numbers of evaluations at which the slots end, in place of `every`.

    Example:
        >>> count = lambda generation: generation.tried.sum()
        >>> trials = jaxde.Recorder("trials", count, "sum", at=[100, 200])
        >>> result = jaxde.minimize(jnp.sum, [(0, 1)] * 2, algorithm="der", record=[trials])
        >>> result.record["trials"].tolist()  # the first 20 evaluations are not trials
        [80, 100]
    """

    name: str
    measure: Callable[[Any], ArrayLike | Sequence[ArrayLike]]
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
        """The number of slots, if up to `most_generations` follow the first population."""
        return len(self.at) if self.at else 1 + -(-most_generations // self.every)

    def slot(self, generation: Generation) -> Array:
        """The index of the slot that this generation falls into."""
        return self.slot_at(generation.nit, generation.nfev)

    def slot_at(self, nit: Array, nfev: Array) -> Array:
        """The same, given the generation's number and the evaluations so far."""
        if self.at:
            return (nfev > np.array(self.at, np.int32)).sum(dtype=jnp.int32)
        return (nit + (self.every - 1)) // self.every

    def take(self, source: Generation | State) -> Array:
        """One measurement, made portable where possible. `source` is a `State` for kind "last"."""
        if isinstance(source, Generation):
            algorithm = for_one_run(source.algorithm, source.state.x.dtype)
            source = source._replace(algorithm=algorithm, earlier=source.earlier.replace(record={}))
        return rewritten(lambda s: jnp.asarray(self.measure(s)), strict=False)(source)

    def layout(self, generation: Generation, most_generations: int) -> PyTree:
        """The shapes and dtypes of one run's buffers, given a generation as an example.

        For kind "level" they are a pair: the values, and a mask of the slots that were written.
        """
        value = jax.eval_shape(self.take, generation.state if self.kind == "last" else generation)
        if self.kind == "last":
            return value
        slots = self.slots(most_generations)
        dtype = np.int32 if self.kind == "sum" and value.dtype == bool else value.dtype
        values = jax.ShapeDtypeStruct((slots, *value.shape), dtype)
        return values if self.kind == "sum" else (values, jax.ShapeDtypeStruct((slots,), bool))
