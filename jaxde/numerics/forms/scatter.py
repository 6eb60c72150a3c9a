"""Updates by index. A device could apply those with the same index in any order."""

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
    if _is_unique(indices, params):
        return lax.scatter_p.bind(x, indices, updates, **params)
    return combining(lambda _, new: new)(x, indices, updates, **params)
