"""Choosing between float32 and float64."""

import jax
import numpy as np
from jax.typing import DTypeLike


def resolve_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The precision of a search inside the user's own JAX code."""
    current = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if dtype is None:
        return current
    if float_type(dtype).itemsize > current.itemsize:
        raise ValueError("dtype=float64 needs `with jax.enable_x64(True):` here; or use minimize")
    return float_type(dtype)


def float_type(dtype: DTypeLike) -> np.dtype:
    dtype = dtype.strip().lower() if isinstance(dtype, str) else dtype
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float32 or float64, not {dtype!r}")
