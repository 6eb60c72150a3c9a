"""Names for the types of the user's functions."""

from collections.abc import Callable
from typing import Any, TypeAlias

UserFunction: TypeAlias = Callable[..., Any]
"""An objective or a constraint, called as `fun(x, *run_args, *args)`. Its result is checked."""
