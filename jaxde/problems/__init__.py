"""Test functions with their boxes and known minima."""

from jaxde.problems.catalogue import NAMES, Problem, get

__all__ = ["NAMES", "Problem", "get"]
