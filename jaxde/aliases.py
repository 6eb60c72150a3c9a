"""Names for the types that recur. This module is internal."""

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
