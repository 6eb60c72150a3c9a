"""Choosing between reverse and forward mode."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def in_reverse_if_possible(differentiate: Callable[[bool], T]) -> T:
    """`differentiate(True)`, or else `differentiate(False)`: a while loop has no reverse mode."""
    try:
        return differentiate(True)
    except ValueError:
        return differentiate(False)
