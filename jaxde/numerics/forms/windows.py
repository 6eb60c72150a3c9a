"""Convolutions, and sums and extremes over windows. These are plain formulas, for the rewrite.

Each takes the *taps*, which are the places in the window, one after another. So it needs no more
memory than its result.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.typing import DTypeLike

from jaxde.numerics.arithmetic import Binary
from jaxde.numerics.hints import materialize

Form = Callable[..., Array]

_UNROLLED = 8  # taps in one step of the loop


def _over_taps(
    combine: Callable[[Array, Array, Any], Array],
    x: Array,
    blank: float,
    weights: Array | None = None,
    unrolled: int = _UNROLLED,
    *,
    window_dimensions: Sequence[int],
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    base_dilation: Sequence[int] | None = None,
    window_dilation: Sequence[int] | None = None,
) -> Array:
    """Folds `combine(so_far, shifted x, the tap's weights)` over the taps, from `blank` on."""
    if not x.ndim:
        return x
    ones = [1] * x.ndim
    window, spacing = np.array(window_dimensions), np.array(window_dilation or ones)
    gaps = [(*ends, step - 1) for ends, step in zip(padding, base_dilation or ones, strict=True)]
    x = lax.pad(x, np.array(blank, x.dtype), gaps)
    span = np.maximum(np.array(x.shape) - (window - 1) * spacing, 0).tolist()
    # A step of the loop takes several neighbouring taps, along the last axis that has any.
    axis = int(np.flatnonzero(window > 1).max(initial=0))
    steps = -(-int(window[axis]) // unrolled)
    count, unit = -(-int(window[axis]) // steps), np.eye(x.ndim, dtype=int)[axis]
    spare = steps * count - int(window[axis])
    x = materialize(jnp.pad(x, [(0, spare * gap) for gap in unit * spacing]))
    firsts = np.argwhere(np.ones(np.where(unit, steps, window))) * np.where(unit, count, 1)
    if weights is not None:
        weights = weights.reshape(-1, window[axis], *weights.shape[1:])
        weights = jnp.pad(weights, [(0, spare * (k == 1)) for k in range(weights.ndim)])
        weights = weights.reshape(len(firsts), count, *weights.shape[2:])

    def take_taps(so_far: Array, step: tuple[Array, Any]) -> tuple[Array, None]:
        first, own = step
        sizes = (span + (count - 1) * unit * spacing).tolist()
        piece = (
            x
            if len(firsts) == 1
            else materialize(lax.dynamic_slice(x, list(first * spacing.astype(np.int32)), sizes))
        )
        for k in range(count):
            start = k * unit * spacing
            shifted = lax.slice(piece, start.tolist(), (start + span).tolist(), window_strides)
            new = combine(so_far, shifted, None if own is None else own[k])
            so_far = (
                new if k < count - spare else jnp.where(first[axis] + k < window[axis], new, so_far)
            )
        return so_far, None

    def first_step(x: Array, own: Any) -> Array:
        shifted = lax.slice(x, [0] * x.ndim, span, window_strides)
        return combine(np.array(blank, x.dtype), shifted, None if own is None else own[0, 0])  # type: ignore[arg-type]

    # XLA would drop the sum with a zero that it can see, and a -0 would stay. JAX has no sum for
    # a single tap, except in a padded convolution.
    is_sum = blank == 0 and (window.prod() > 1 or (weights is not None and np.any(padding)))
    initial = lax.optimization_barrier(np.zeros((), x.dtype)) if is_sum else blank
    start = jnp.full(jax.eval_shape(first_step, x, weights).shape, initial, x.dtype)
    if not start.size:
        return start
    places = jnp.asarray(firsts, np.int32)
    if len(firsts) == 1:
        return take_taps(start, (places[0], None if weights is None else weights[0]))[0]
    return lax.scan(take_taps, start, (places, weights))[0]


def reduce_window(combine: Binary, blank: float) -> Form:
    return lambda x, **window: _over_taps(lambda a, b, _: combine(a, b), x, blank, **window)


def _pick(select_prim: Primitive, x: Array, **window: Any) -> Array:
    """Each window's first maximum or minimum, with the derivative of that one element."""
    blank = -np.inf if select_prim is lax.ge_p else np.inf
    return _over_taps(
        lambda a, b, _: jnp.where(select_prim.bind(*jnp.broadcast_arrays(a, b)), a, b),
        x,
        blank,
        **window,
    )


def tangent_of_extreme(tangent: Array, x: Array, *, select_prim: Primitive, **window: Any) -> Array:
    return jax.jvp(functools.partial(_pick, select_prim, **window), [x], [tangent])[1]


def cotangent_of_extreme(
    source: Array, x: Array, *, select_prim: Primitive, **window: Any
) -> Array:
    return jax.vjp(functools.partial(_pick, select_prim, **window), x)[1](source)[0]


def convolution(
    lhs: Array,
    rhs: Array,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: lax.ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    preferred_element_type: DTypeLike | None,
    **_: object,
) -> Array:
    dtype = preferred_element_type or lhs.dtype
    x = lhs.astype(dtype).transpose(dimension_numbers.lhs_spec)
    kernel = rhs.astype(dtype).transpose(dimension_numbers.rhs_spec)
    (outputs, inputs, *window), groups = kernel.shape, feature_group_count * batch_group_count
    # x gets the axes (batch, group, input, *space), and the weights (tap, group, output, input).
    if batch_group_count > 1:
        x = x.reshape(groups, -1, *x.shape[1:]).swapaxes(0, 1)
    else:
        x = x.reshape(len(x), groups, inputs, *x.shape[2:])
    weights = kernel.reshape(groups, outputs // groups, inputs, math.prod(window))

    def add_tap(so_far: Array, shifted: Array, weight: Array) -> Array:
        if inputs == 1:
            return so_far + shifted * weight.reshape(groups, -1, *[1] * len(window))
        return so_far + jnp.einsum("goi,ngi...->ngo...", weight, shifted)

    result = _over_taps(
        add_tap,
        x,
        0,
        jnp.moveaxis(weights, -1, 0),
        _UNROLLED if inputs == 1 else 1,
        window_dimensions=[1, 1, 1, *window],
        window_strides=[1, 1, 1, *window_strides],
        padding=[(0, 0)] * 3 + list(padding),
        base_dilation=[1, 1, 1, *lhs_dilation],
        window_dilation=[1, 1, 1, *rhs_dilation],
    )
    return lax.collapse(result, 1, 3).transpose(np.argsort(dimension_numbers.out_spec).tolist())
