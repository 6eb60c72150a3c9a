"""Stores the values at which a long formula branches.

XLA's CPU code computes each output in a loop of its own, and copies into it every cheap operation
that leads there. Bookkeeping with many outputs then takes long to compile, and runs slowly.
"""

import collections

from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxde.numerics.hints import materialize

_LONGEST_COPIED = 16  # operations


class Junctions:
    def __init__(self, jaxpr: Jaxpr) -> None:
        read = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        self._readers = collections.Counter(map(id, read))
        self._lengths: dict[int, int] = collections.defaultdict(int)

    def after(self, equation: JaxprEqn, results: list[Array]) -> list[Array]:
        """The equation's results, stored if a long formula leads to them and several read them."""
        sources = {id(atom) for atom in equation.invars if not isinstance(atom, Literal)}
        length = 1 + sum(self._lengths[source] for source in sources)
        if len(results) > 1:
            return results
        if length > _LONGEST_COPIED and self._readers[id(equation.outvars[0])] > 1:
            return [materialize(results[0])]
        self._lengths[id(equation.outvars[0])] = length
        return results
