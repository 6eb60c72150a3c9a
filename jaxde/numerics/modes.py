"""Choosing between reverse and forward mode."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def in_reverse_if_possible(differentiate: Callable[[bool], T]) -> T:
    """Calls `differentiate(True)` for reverse mode, and `differentiate(False)` if that fails.

    JAX raises `ValueError` for a while loop in reverse mode, but can differentiate it forwards.
    """
    try:
        return differentiate(True)
    except ValueError:
        return differentiate(False)
