"""Splits a jaxpr in two, so that costly work on the data alone is not redone for every point.

XLA would leave that work in the search's loop, and even fuse it into the loop over the points. No
bit changes, since the rewrite rounds each operation on its own.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxde.numerics.jaxprs import is_already_portable
from jaxde.numerics.rules import RULES

# Storing the results of these would cost more than making them again.
_CHEAP = {"add", "sub", "mul", "max", "min", "square", "integer_pow", "convert_element_type"}


class Part(NamedTuple):
    """Some of a jaxpr's equations, with as much of a jaxpr as the interpreter needs."""

    invars: list[Var]
    eqns: list[JaxprEqn]
    outvars: list[Any]
    constvars: tuple[Var, ...] = ()


def _is_costly(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    is_exact = name in RULES and RULES[name].real is None
    size = max((math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars), default=0)
    return size > 1 and (is_already_portable(equation) or not (is_exact or name in _CHEAP))


def _needed_for(results: Collection[Any], eqns: list[JaxprEqn], given: set[Var]) -> list[JaxprEqn]:
    wanted, kept = {v for v in results if isinstance(v, Var)} - given, []
    for equation in reversed(eqns):
        if equation.effects or wanted.intersection(equation.outvars):
            wanted |= {v for v in equation.invars if isinstance(v, Var)} - given
            kept.append(equation)
    return kept[::-1]


def split(jaxpr: Jaxpr, varying: Collection[int]) -> tuple[Part, Part]:
    """The part that needs none of the `varying` inputs, and the rest.

    Inputs are counted from the first constant. The first part takes the others, and the second
    takes them all and then the results of the first.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    moving, stored, fixed = {inputs[k] for k in varying}, set[Var](), []
    for equation in jaxpr.eqns:
        operands = {v for v in equation.invars if isinstance(v, Var)}
        if equation.effects or moving & operands:
            moving.update(equation.outvars)
            continue
        fixed.append(equation)
        spreads = equation.primitive.name in ("broadcast_in_dim", "tile")
        if _is_costly(equation) or (stored & operands and not spreads):
            stored.update(equation.outvars)
    rest = _needed_for(jaxpr.outvars, jaxpr.eqns, stored)
    used = [*(v for equation in rest for v in equation.invars), *jaxpr.outvars]
    passed = list(dict.fromkeys(v for v in used if isinstance(v, Var) and v in stored))
    others = [v for k, v in enumerate(inputs) if k not in varying]
    first = Part(others, _needed_for(passed, fixed, set()), passed)
    return first, Part([*inputs, *passed], rest, list(jaxpr.outvars))
