"""Filling the recorders' slots during a search, and making arrays of them afterwards."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.core.state import State
from jaxde.numerics.hints import when
from jaxde.recorders.recorder import Generation, Recorder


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
    slot = jnp.where(running, recorder.slot(generation), len(values))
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
