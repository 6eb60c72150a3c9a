"""Filling the recorders' slots during a search, and making arrays of them afterwards."""

import warnings
from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.core.state import State
from jaxde.aliases import AnyArray, PyTree
from jaxde.numerics.hints import when
from jaxde.outcome import Outcome
from jaxde.recorders import built_in
from jaxde.recorders.recorder import Generation, Recorder

_BY_GENERATION = ("level", "sum")


def _padded(value: Array, shape: tuple[int, ...]) -> Array:
    """`value`, padded to the shape of a buffer that has room for the largest restart."""
    widths = [(0, full - own) for own, full in zip(value.shape, shape, strict=True)]
    filler = jnp.nan if jnp.issubdtype(value.dtype, jnp.floating) else 0
    return value if value.shape == shape else jnp.pad(value, widths, constant_values=filler)


def update(
    recorders: Sequence[Recorder], generation: Generation, running: Array, stops: Array
) -> dict[str, PyTree]:
    """The buffers with this generation written in. `stops` says that it ends an episode."""
    record = dict(generation.earlier.record)
    for recorder in recorders:
        if recorder.kind in _BY_GENERATION:
            record[recorder.name] = _write(
                recorder, record[recorder.name], generation, running, stops
            )
    return record


def _write(
    recorder: Recorder, buffers: PyTree, generation: Generation, running: Array, stops: Array
) -> PyTree:
    values = buffers if recorder.kind == "sum" else buffers[0]

    def measure() -> Array:
        return _padded(recorder.take(generation), values.shape[1:]).astype(values.dtype)

    if recorder.kind == "level" and recorder.every > 1:
        running &= stops | (generation.nit % recorder.every == 0)
        value = when(running, measure, jnp.zeros_like(values[0]))
    else:
        value = measure()
    # To skip a write, aim it past the end, where it is dropped. A `where` would copy the buffer.
    slot = jnp.where(running, recorder.slot(generation), len(values))
    if recorder.kind == "sum":
        return values.at[slot].set(values[slot] + value, mode="drop")
    return values.at[slot].set(value, mode="drop"), buffers[1].at[slot].set(True, mode="drop")


def close(
    recorders: Sequence[Recorder], record: dict[str, PyTree], state: State
) -> dict[str, PyTree]:
    """The buffers with the recorders of kind "last" written in, from the final `state`."""
    last = (recorder for recorder in recorders if recorder.kind == "last")
    return record | {r.name: _padded(r.take(state), record[r.name].shape) for r in last}


def catch_up(
    recorders: Sequence[Recorder], record: dict[str, PyTree], outcome: Outcome
) -> dict[str, PyTree]:
    """After a stage without generations: `best` and `nfev` count it with the last generation."""
    record = dict(record)
    totals = {built_in.best().measure: outcome.fitness.value, built_in.nfev().measure: outcome.nfev}
    for recorder in recorders:
        if (total := totals.get(recorder.measure)) is not None:
            values, written = record[recorder.name]
            slot = recorder.slot_at(outcome.generations - 1, outcome.nfev)
            record[recorder.name] = (
                values.at[slot].set(total, mode="drop"),
                written.at[slot].set(True, mode="drop"),
            )
    return record


def assemble(record: dict[str, PyTree], xp: ModuleType) -> dict[str, AnyArray]:
    """The arrays that the user sees.

    A slot of kind "level" that was never written, such as one after the run's end, repeats the last
    slot that was. If there is none before it, a slot of floats holds NaN.
    """

    def filled(values: AnyArray, written: AnyArray) -> AnyArray:
        axis = written.ndim - 1
        places = xp.where(written, xp.arange(written.shape[-1], dtype=np.int32), -1)
        latest = xp.maximum.accumulate(places, axis=axis)
        latest = latest.reshape(latest.shape + (1,) * (values.ndim - written.ndim))
        values = xp.take_along_axis(values, xp.maximum(latest, 0), axis)
        return xp.where(latest < 0, np.nan, values) if values.dtype.kind == "f" else values

    return {name: filled(*b) if isinstance(b, tuple) else b for name, b in record.items()}


def warn_if_cut_short(recorders: Sequence[Recorder], record: dict[str, PyTree], nit: int) -> None:
    """`record` is as `assemble` returns it for many runs, of which the longest had `nit`."""
    for recorder in recorders:
        by_generation = recorder.kind in _BY_GENERATION and not recorder.at
        if by_generation and recorder.slots(nit) > record[recorder.name].shape[1]:
            warnings.warn(
                f"the record {recorder.name!r} ends before generation {nit}: the algorithm's "
                "most_generations is too low, as it is by default if the population shrinks",
                stacklevel=4,
            )
