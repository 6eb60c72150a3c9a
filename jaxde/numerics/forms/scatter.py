"""Updates by index. A device could apply those with the same index in any order."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxde.numerics.arithmetic import Binary


def _is_unique(indices: Array, params: dict[str, Any]) -> bool:
    return bool(params["unique_indices"]) or math.prod(indices.shape[:-1]) == 1


def combining(combine: Binary) -> Callable[..., Array]:
    """A scatter that applies its updates one by one."""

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

        def update(flat: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            place, value = pair
            return flat.at[place].set(combine(flat[place], value), mode="drop"), None

        pairs = (places, jnp.ravel(updates))
        if _is_unique(indices, params):
            return update(jnp.ravel(x), pairs)[0].reshape(x.shape)
        return lax.scan(update, jnp.ravel(x), pairs)[0].reshape(x.shape)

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
