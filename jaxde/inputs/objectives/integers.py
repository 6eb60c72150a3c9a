"""Whole numbers in the data are read as floats, unless the function needs them as integers.

Integer arithmetic wraps around and truncates without a word: `-t` for uint16, `x**2` for int32, or
`zeros_like(x)`. An index, though, must be an integer. Only a try tells which is which.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def is_whole(leaf: Any, kinds: str = "iu") -> bool:
    """Python's own integers are sizes and counts, and so are left alone."""
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return False
    return getattr(leaf.dtype, "kind", "key") in kinds and not getattr(leaf, "weak_type", False)


def as_many_as_possible(
    attempt: Callable[[frozenset[int]], T], places: Sequence[int]
) -> tuple[frozenset[int], T]:
    """The places at which `attempt` bears a change, and what it then gives.

    It gets the places to change, and raises if it cannot bear that. An error that it raises without
    any change is passed on. Halving finds a few obstacles among many places in a few attempts.
    """
    if places:
        with contextlib.suppress(Exception):
            return frozenset(places), attempt(frozenset(places))
    changed: frozenset[int] = frozenset()
    result, failed = attempt(changed), [places]
    while failed:
        group = failed.pop()
        for half in (group[: len(group) // 2], group[len(group) // 2 :]) if len(group) > 1 else ():
            try:
                result, changed = attempt(changed.union(half)), changed.union(half)
            except Exception:
                failed.append(half)
    return changed, result
