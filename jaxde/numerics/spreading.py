"""Stores a costly value before it is spread over a much larger array.

XLA does that for its own exp or log. Ours look like cheap arithmetic to it, so it would compute
`exp(p)` afresh for every element of `exp(p) * data`.
"""

import math
from typing import Any

from jax.extend.core import JaxprEqn, Var

from jaxde.numerics.hints import materialize
from jaxde.numerics.rules import LONG_FORMULAS

_REPEATS = 16  # from this many uses of each element, storing is quicker


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _repeats(equation: JaxprEqn, operand: Var) -> bool:
    is_transposed = equation.primitive.name == "transpose"  # as in a + a.T
    return is_transposed or max(map(_size, equation.outvars), default=0) >= _REPEATS * _size(
        operand
    )


class CostlyValues:
    """Follows the results of long formulas through the equations of one jaxpr."""

    def __init__(self, values: dict[Var, Any]) -> None:
        self.values = values
        self.unstored: set[Var] = set()

    def before(self, equation: JaxprEqn) -> None:
        """Replaces the values that this equation would repeat by stored ones."""
        operands = (atom for atom in equation.invars if isinstance(atom, Var))
        costly = [variable for variable in dict.fromkeys(operands) if variable in self.unstored]
        for variable in costly:
            if _repeats(equation, variable):
                self.values[variable] = materialize(self.values[variable])
                self.unstored.remove(variable)
        if self.unstored.intersection(costly) or equation.primitive.name in LONG_FORMULAS:
            self.unstored.update(equation.outvars)
