"""Names for the types that recur. This module is internal."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jax import Array

PyTree: TypeAlias = Any
"""Nested containers of arrays, in a structure that the user chooses. Python has no type for it."""

AnyArray: TypeAlias = Array | np.ndarray
"""NumPy's on the host, and JAX's in compiled code."""

Number: TypeAlias = float | Array | np.ndarray
"""A numeric option. An array holds one number for each run."""

Shape: TypeAlias = tuple[int, ...]

JsonObject: TypeAlias = dict[str, Any]
"""A dict that `json.dumps` can write. The type of each value depends on its key."""

UserFunction: TypeAlias = Callable[..., Any]
"""An objective or a constraint, called as `fun(x, *run_args, *args)`. Its result is checked."""
