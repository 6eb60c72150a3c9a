"""Reading a jaxpr: its equations at any depth, its constants, and what the rules do not cover."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxde.numerics.hints import PORTABLE_MARK
from jaxde.numerics.rules import RULES

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | Literal  # an operand of an equation

CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
COVERED_TYPES = {"float32", "float64"}
_CONTROL = {"cond", "scan", "while"}


def floats_in(equation: JaxprEqn) -> set[str]:
    dtypes = (getattr(v.aval, "dtype", bool) for v in (*equation.invars, *equation.outvars))
    return {str(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}


def is_already_portable(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(PORTABLE_MARK)


def opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def applies_a_function(equation: JaxprEqn) -> bool:
    """Whether this is `x.at[i].apply(f)`, which uses the same primitive as `x.at[i].set(v)`."""
    return equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None


def scan_groups(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's operands are not scanned over, and how many of those are carried."""
    # Versions of JAX store this grouping differently, so it is read from the ranks instead. An
    # operand that is scanned over has one axis fewer inside the body.
    inner = opened(equation.params["jaxpr"])

    def unscanned(outer: Sequence[Any], own: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    return unscanned(equation.invars, inner.invars), unscanned(equation.outvars, inner.outvars)


def inner_jaxprs(value: object) -> Iterator[AnyJaxpr]:
    """The jaxprs in an equation's parameter, which may be a tuple or list of them."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from inner_jaxprs(item)


def bodies(equation: JaxprEqn) -> list[tuple[AnyJaxpr, list[int | None]]]:
    """The jaxprs inside a call or a control-flow equation, and where their inputs come from.

    Each jaxpr comes with a list that gives, for each of its inputs, the index of the equation's
    operand. The entry is None for an input that changes from one pass of a loop to the next.
    """
    name, params = equation.primitive.name, equation.params
    places: list[Any] = list(range(len(equation.invars)))
    if name in CALLS:
        return [(params.get("call_jaxpr") or params["jaxpr"], places)]
    if name == "cond":
        return [(branch, places[1:]) for branch in params["branches"]]
    if name == "scan":
        end, carried = scan_groups(equation)
        return [(params["jaxpr"], [k if k < end - carried else None for k in places])]
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = [None] * (len(places) - second)
        test, body = places[:first] + carry, places[first:second] + carry
        return [(params["cond_jaxpr"], test), (params["body_jaxpr"], body)]
    return []


def equations(jaxpr: AnyJaxpr, into_portable: bool = False) -> Iterator[JaxprEqn]:
    """Every equation, at any depth. `already_portable` calls are skipped unless `into_portable`."""
    for equation in opened(jaxpr).eqns:
        if into_portable or not is_already_portable(equation):
            yield equation
            for body, _ in bodies(equation):
                yield from equations(body, into_portable)


def constants(jaxpr: AnyJaxpr, into_portable: bool = False) -> Iterator[Any]:
    """The arrays and literals of a jaxpr, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in equations(jaxpr, into_portable):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from getattr(inner, "consts", ())


def uncovered(jaxpr: AnyJaxpr) -> list[str]:
    """The names of the primitives whose bits may depend on the processor."""
    names = set()
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name not in RULES and name not in CALLS | _CONTROL:
            names.add(name)
        elif others := floats_in(equation) - COVERED_TYPES:
            names.add(f"{name} in {min(others)}")
        elif applies_a_function(equation):
            names.add("at[...].apply")
        elif name == "cond" and equation.params.get("branches_platforms"):
            names.add("platform_dependent")
    return sorted(names)


def largest_matrix_product(jaxpr: AnyJaxpr) -> int:
    """The multiplications in the largest matrix product. The rewrite slows those products most."""

    def multiplications(equation: Any) -> int:
        left, result = (v.aval for v in (equation.invars[0], equation.outvars[0]))
        summed = equation.params["dimension_numbers"][0][0]
        size = math.prod(result.shape)
        terms = math.prod(left.shape[axis] for axis in summed)
        return size * terms if size > 1 else 0  # a dot product is only a sum

    dots = (e for e in equations(jaxpr) if e.primitive.name == "dot_general")
    return max(map(multiplications, dots), default=0)


def require_covered(jaxpr: AnyJaxpr, what: str) -> None:
    if names := uncovered(jaxpr):
        raise ValueError(
            f"{what} cannot be made portable: it uses "
            f"{', '.join(names)}, whose last bits may depend on the processor"
        )
