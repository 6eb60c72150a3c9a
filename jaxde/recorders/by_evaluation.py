"""Recorders that count single evaluations, those of a polish included, and not generations."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxde import checks
from jaxde.aliases import AnyArray, PyTree
from jaxde.inputs.space.bounds import round_down
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.hints import when
from jaxde.numerics.interpreter import rewritten
from jaxde.recorders.recorder import Recorder

_NEVER = np.iinfo(np.int32).max


class Evaluations(NamedTuple):
    """The points of one step."""

    values: Array  # NaN for a point that is infeasible, or was not evaluated
    live: Array
    before: Array  # the run's evaluations before this step

    @property
    def numbers(self) -> Array:
        return self.before + jnp.cumsum(self.live, dtype=jnp.int32)

    @property
    def lowest(self) -> Array:
        return _lowest(self.values)


@dataclasses.dataclass(frozen=True)
class ByEvaluation(Recorder):
    """It has a slot for each mark: a target, or a number of evaluations.

    `measure` takes the slots, the `Evaluations` and the marks, and returns the new slots. A task
    holds the marks as data, so that other marks compile nothing new.
    """

    kind: str = "evaluations"
    marks: np.ndarray | None = dataclasses.field(default=None, compare=False)
    holds_counts: bool = False

    def __post_init__(self) -> None:
        """Its fields are not the user's, and need no check."""


def _lowest(values: Array) -> Array:
    """Along the last axis, and NaN only if all are."""
    lowest = jnp.where(values == values, values, jnp.inf).min(-1)
    return jnp.where((values == values).any(-1), lowest, jnp.nan)


def _first_hits(hits: Array, seen: Evaluations, targets: Array) -> Array:
    def exactly() -> Array:
        first = jnp.where(seen.values <= targets[:, None], seen.numbers, _NEVER).min(1)
        return jnp.where(are_new, first, hits)

    are_new = (hits == 0) & (seen.lowest <= targets)
    return when(are_new.any(), exactly, hits)


def _values_at_hits(values: Array, seen: Evaluations, targets: Array) -> Array:
    def exactly() -> Array:
        first = jnp.argmax(seen.values <= targets[:, None], 1)
        return jnp.where(are_new, seen.values[first], values)

    values = jnp.where(seen.before == 0, jnp.nan, values)
    are_new = (values != values) & (seen.lowest <= targets)
    return when(are_new.any(), exactly, values)


def _best_within(best: Array, seen: Evaluations, budgets: Array) -> Array:
    def exactly() -> Array:
        return _lowest(jnp.where(seen.numbers <= budgets[:, None], seen.values, jnp.nan))

    after = seen.before + seen.live.sum(dtype=jnp.int32)
    ends_here = (seen.before < budgets) & (budgets < after)
    found = when(ends_here.any(), exactly, jnp.where(after <= budgets, seen.lowest, jnp.nan))
    return jnp.where((seen.before == 0) | (found < best) | (best != best), found, best)


def _targets(targets: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(targets)
    if array.dtype.kind not in "iuf" or array.ndim > 2 or not array.size or np.isnan(array).any():
        raise ValueError(f"targets must be numbers, or a row of them for each run, not {targets!r}")
    return array.astype(float)


def first_hits(targets: ArrayLike) -> Recorder:
    """Records the number of the evaluation at which each target was first reached, or 0 if none.

    Evaluations count from 1, in the order of the members. Only feasible points reach a target.

    Args:
        targets: values of the objective, or a row of them for each run.

    Example:
        >>> record = jaxde.recorders.first_hits([5, 0.1, -1])
        >>> result = jaxde.minimize(jnp.sum, [(0, 1)] * 2, algorithm="der", record=record)
        >>> easy, harder, impossible = result.record["first_hits"].tolist()
        >>> easy, harder > 1, impossible
        (1, True, 0)
    """
    return ByEvaluation("first_hits", _first_hits, marks=_targets(targets), holds_counts=True)  # type: ignore[arg-type]


def values_at_hits(targets: ArrayLike) -> Recorder:
    """Records the value of each evaluation that `first_hits` names, or NaN."""
    return ByEvaluation("values_at_hits", _values_at_hits, marks=_targets(targets))  # type: ignore[arg-type]


def best_within(evaluations: ArrayLike) -> Recorder:
    """Records the best feasible value among exactly the first n evaluations, or NaN if none.

    Unlike `best`, it looks inside a generation, and sees a polish.

    Args:
        evaluations: the numbers n, one for each slot.
    """
    budgets = [checks.count("each of evaluations", n, 1, _NEVER) for n in np.ravel(evaluations)]
    if not budgets or np.any(np.diff(budgets) <= 0):
        raise ValueError("evaluations must be rising counts")
    return ByEvaluation("best_within", _best_within, marks=np.array(budgets, np.int32))  # type: ignore[arg-type]


def taken_apart(
    recorders: Sequence[Recorder], dtype: DTypeLike
) -> tuple[tuple[Recorder, ...], dict[str, AnyArray]]:
    """The recorders without their marks, and those marks by name, for a search in `dtype`."""
    bare, marks = list(recorders), {}
    for k, recorder in enumerate(recorders):
        if isinstance(recorder, ByEvaluation) and (own := recorder.marks) is not None:
            bare[k] = dataclasses.replace(recorder, marks=None)
            marks[recorder.name] = round_down(own, dtype) if own.dtype.kind == "f" else own
    return tuple(bare), dict(marks)


def update(
    recorders: Sequence[Recorder],
    marks: Mapping[str, AnyArray],
    record: dict[str, PyTree],
    fitness: Fitness,
    live: Array,
    before: Array,
) -> dict[str, PyTree]:
    """The record after the `live` points have been evaluated. It may lack these recorders."""
    due = [recorder for recorder in recorders if recorder.name in marks.keys() & record.keys()]
    if not due:
        return record
    seen = Evaluations(jnp.where(live & fitness.feasible, fitness.value, jnp.nan), live, before)
    return record | {r.name: rewritten(r.measure)(record[r.name], seen, marks[r.name]) for r in due}
