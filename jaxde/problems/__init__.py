"""Test functions with their boxes and known minima."""

from jaxde.problems.catalogue import NAMES, Problem, fixed_dim, get

__all__ = ["NAMES", "Problem", "fixed_dim", "get"]
