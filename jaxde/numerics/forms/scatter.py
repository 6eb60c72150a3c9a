"""Updates by index. A device could apply those with the same index in any order."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import Binary

_STRIDE = 32  # steps for each test of a loop, which makes an accelerator wait for the host


def _is_unique(indices: Array, params: dict[str, Any]) -> bool:
    return bool(params["unique_indices"]) or math.prod(indices.shape[:-1]) == 1


def _updated(combine: Binary, flat: Array, places: Array, values: Array) -> Array:
    return flat.at[places].set(combine(flat[places], values), mode="drop")


def _one_by_one(combine: Binary, flat: Array, places: Array, values: Array) -> Array:
    def step(so_far: Array, update: tuple[Array, Array]) -> tuple[Array, None]:
        return _updated(combine, so_far, *update), None

    return lax.scan(step, flat, (places, values))[0]


def _all_places(combine: Binary, flat: Array, places: Array, values: Array) -> Array:
    """Step k applies the k-th update of each place. An accelerator needs far fewer steps so."""
    count, nowhere = len(places), len(flat)
    places, order = lax.sort((places, jnp.arange(count, dtype=jnp.int32)), num_keys=2)
    # Short tables get a slot for each place. Otherwise each update has one, and most stay empty.
    if nowhere <= count:
        own = jnp.arange(nowhere, dtype=jnp.int32)
        first = jnp.searchsorted(places, own, method="scan_unrolled").astype(jnp.int32)
    else:
        own = jnp.where(jnp.diff(places, prepend=-1) > 0, places, nowhere)
        first = jnp.arange(count, dtype=jnp.int32)

    def is_left(k: Array) -> Array:
        return (first + k < count) & (places[first + k] == own) & (own < nowhere)

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, so_far = carry
        return k + 1, jnp.where(is_left(k), combine(so_far, values[order[first + k]]), so_far)

    stride = functools.partial(lax.fori_loop, 0, _STRIDE, step)
    _, ends = lax.while_loop(lambda c: is_left(c[0]).any(), stride, (jnp.int32(0), flat[own]))
    return ends if nowhere <= count else flat.at[own].set(ends, mode="drop")


def combining(combine: Binary) -> Callable[..., Array]:
    """A scatter that applies the updates to each place in their order."""

    def form(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
        if not x.size:
            return x
        numbers = params["dimension_numbers"]
        window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        places = lax.gather(
            jnp.arange(x.size, dtype=jnp.int32).reshape(x.shape),
            indices,
            lax.GatherDimensionNumbers(
                numbers.update_window_dims,
                numbers.inserted_window_dims,
                numbers.scatter_dims_to_operand_dims,
                numbers.operand_batching_dims,
                numbers.scatter_indices_batching_dims,
            ),
            [1 if axis in single else next(window) for axis in range(x.ndim)],
            mode="clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill",
            fill_value=x.size,
        ).ravel()

        operands = jnp.ravel(x), places, jnp.ravel(updates)
        if _is_unique(indices, params):
            return _updated(combine, *operands).reshape(x.shape)
        serial, abreast = (functools.partial(way, combine) for way in (_one_by_one, _all_places))
        if len(places) <= _STRIDE:
            return serial(*operands).reshape(x.shape)
        return lax.platform_dependent(*operands, cpu=serial, default=abreast).reshape(x.shape)

    return form


def setting(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """The last of the updates to one place wins. A CPU takes them in that order by itself."""
    plain = functools.partial(lax.scatter_p.bind, **params)
    if _is_unique(indices, params):
        return plain(x, indices, updates)
    in_order = functools.partial(_set_in_order, **params)
    return lax.platform_dependent(x, indices, updates, cpu=plain, default=in_order)


def _set_in_order(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
    """Windows can overlap, so each is written whole before the next: their axes go last."""
    numbers = params["dimension_numbers"]
    last = tuple(range(updates.ndim - len(numbers.update_window_dims), updates.ndim))
    updates = jnp.moveaxis(updates, numbers.update_window_dims, last)
    params["dimension_numbers"] = numbers._replace(update_window_dims=last)
    return combining(lambda _, new: new)(x, indices, updates, **params)
