"""What a recorder is, and how the loop fills its slots."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms.base import Algorithm, for_one_run
from jaxde.algorithms.state import PROPOSE, Selection, State
from jaxde.numerics.hints import when
from jaxde.numerics.interpreter import rewritten
from jaxde.search.task import Outcome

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

    def _slot(self, generation: Generation) -> Array:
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


def _padded(value: Array, shape: tuple[int, ...]) -> Array:
    """With restarts, buffers have room for the largest population."""
    widths = [(0, full - own) for own, full in zip(value.shape, shape, strict=True)]
    filler = jnp.nan if jnp.issubdtype(value.dtype, jnp.floating) else 0
    return value if value.shape == shape else jnp.pad(value, widths, constant_values=filler)


def update(
    recorders: Sequence[Recorder], generation: Generation, running: Array, stops: Array
) -> dict[str, Any]:
    record = dict(generation.earlier.record)
    for recorder in recorders:
        if recorder.kind != "last":
            record[recorder.name] = _write(
                recorder, record[recorder.name], generation, running, stops
            )
    return record


def _write(
    recorder: Recorder, buffers: Any, generation: Generation, running: Array, stops: Array
) -> Any:
    values = buffers if recorder.kind == "sum" else buffers[0]

    def measure() -> Array:
        return _padded(recorder.take(generation), values.shape[1:]).astype(values.dtype)

    if recorder.kind == "level" and recorder.every > 1:
        running &= stops | (generation.nit % recorder.every == 0)
        value = when(running, measure, jnp.zeros_like(values[0]))
    else:
        value = measure()
    # A write past the end is dropped: masking this way does not copy the buffer.
    slot = jnp.where(running, recorder._slot(generation), len(values))
    if recorder.kind == "sum":
        return values.at[slot].set(values[slot] + value, mode="drop")
    return values.at[slot].set(value, mode="drop"), buffers[1].at[slot].set(True, mode="drop")


def close(recorders: Sequence[Recorder], record: dict[str, Any], state: State) -> dict[str, Any]:
    last = (recorder for recorder in recorders if recorder.kind == "last")
    return record | {r.name: _padded(r.take(state), record[r.name].shape) for r in last}


def assemble(record: dict[str, Any], xp: Any) -> dict[str, Any]:
    """The arrays that the user sees. A level stays where it was last measured."""

    def filled(values: Any, written: Any) -> Any:
        axis = written.ndim - 1
        places = xp.where(written, xp.arange(written.shape[-1], dtype=np.int32), -1)
        latest = xp.maximum.accumulate(places, axis=axis)
        latest = latest.reshape(latest.shape + (1,) * (values.ndim - written.ndim))
        values = xp.take_along_axis(values, xp.maximum(latest, 0), axis)
        return xp.where(latest < 0, np.nan, values) if values.dtype.kind == "f" else values

    return {name: filled(*b) if isinstance(b, tuple) else b for name, b in record.items()}
