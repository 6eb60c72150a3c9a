"""What rounding to a precision does to data."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxde import checks
from jaxde.aliases import PyTree

# Rounding errors, as shares of the data's range. Between these two, their spacing decides.
_HARMLESS, _HARMFUL = 1e-5, 1e-3
_ROUNDINGS = 8  # whole numbers may lose so many, as data near zero do
_EQUAL = 1e-13  # numbers that differ by this share were meant to be equal
_SHORTEST_SERIES = 4
_BY_CHANCE = 16  # one in so many rows of a table may have values that happen to lie close

_TINY = float(np.finfo(np.float32).tiny)
# In float32, the square of a rounding error of smaller data than this is 0.
TINY_DATA = _TINY**0.5 / float(np.finfo(np.float32).eps)
TINY_VALUE = 2**16 * _TINY  # a sum below this may have lost a part of its terms


def _is_numpy(leaf: object, kinds: str) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in kinds and leaf.size > 0


def exceeds_32_bits(leaf: Any) -> bool:
    """Whether it has whole numbers that JAX would wrap around, without x64."""
    if not _is_numpy(leaf, "iu") or leaf.dtype.itemsize <= 4:
        return False
    limits = np.iinfo(f"{leaf.dtype.kind}4")
    return bool(leaf.min() < limits.min or leaf.max() > limits.max)


def suits_floats(whole: Any, dtype: DTypeLike) -> bool:
    """Whether whole numbers keep their differences, and stay distinct, as floats."""
    form = np.finfo(dtype)  # type: ignore[arg-type]
    if 8 * whole.dtype.itemsize <= form.nmant or not whole.size:
        return True
    if checks.is_traced(whole):
        return form.bits == 64
    whole = np.asarray(whole)
    if max(int(whole.max()), -int(whole.min())) <= 2 ** (form.nmant + 1):
        return True
    exact = np.unique(whole)
    rounded = exact.astype(dtype)
    error = max(abs(int(a) - int(b)) for a, b in zip(exact.tolist(), rounded.tolist(), strict=True))
    spread = int(exact[-1]) - int(exact[0])
    return error <= _ROUNDINGS * float(form.eps) * spread and bool(np.diff(rounded).all())


def is_spoilt_by_float32(data: Any, shortest: int = _SHORTEST_SERIES) -> bool:
    """Whether they lie so far from zero that float32 would blur them, along any of their axes."""
    if not _is_numpy(data, "f") or data.dtype.itemsize <= 4:
        return False
    values = np.where(np.isfinite(data), data, np.nan)
    with np.errstate(all="ignore"):
        errors = abs(values.astype(np.float32) - values)
        for axis in (axis for axis, length in enumerate(values.shape) if length >= shortest):
            high, low = (extreme.reduce(values, axis) for extreme in (np.fmax, np.fmin))
            error, spread = np.fmax.reduce(errors, axis), high - low
            is_spoilt = (error > _HARMLESS * spread) & (spread > _EQUAL * abs(high))
            if is_spoilt.any():
                steps = np.diff(np.sort(values, axis), axis=axis)
                spacing = spread / (steps > 0).sum(axis)
                is_spoilt &= (error > _HARMFUL * spread) | (error > spacing / 2)
            if is_spoilt.sum() > is_spoilt.size // _BY_CHANCE:
                return True
    return False


def has_tiny_data(shared: Iterable[PyTree], own: Iterable[PyTree]) -> Any:
    """Whether squares of some data could underflow in float32: for each run, if any are `own`."""
    found: Any = False
    for lead, leaf in [*((0, leaf) for leaf in shared), *((1, leaf) for leaf in own)]:
        is_array = isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > lead and leaf.size
        if is_array and jnp.issubdtype(leaf.dtype, jnp.inexact):
            sizes: Any = abs(leaf) if checks.is_traced(leaf) else abs(np.asarray(leaf))
            axes = tuple(range(lead, leaf.ndim))
            found = found | ((sizes > 0).any(axes) & ~(sizes >= TINY_DATA).any(axes))
    return found
