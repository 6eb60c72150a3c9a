"""Reading a jaxpr: its equations at any depth, and its constants."""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxde.numerics.hints import PORTABLE_MARK

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | Literal  # an operand of an equation

JAX_FOLDER = os.path.join(os.path.dirname(jax.__file__), "")  # tells its code from the user's
CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}
CONTROL = {"cond", "scan", "while"}
_KINKS = {"max", "min", "clamp", "abs", "sign", "floor", "ceil", "lt", "le", "gt", "ge"}


def floats_in(equation: JaxprEqn) -> frozenset[str]:
    """The names of the real and complex types among its operands and results."""
    atoms = (*equation.invars, *equation.outvars)
    return _inexact(frozenset(getattr(atom.aval, "dtype", bool) for atom in atoms))


@functools.cache
def _inexact(dtypes: frozenset[Any]) -> frozenset[str]:
    return frozenset(str(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))


def is_already_portable(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].startswith(PORTABLE_MARK)


def opened(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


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


def has_kinks(jaxpr: Jaxpr, x: Any) -> bool:
    """Whether the input x reaches a real comparison or the like, on an array larger than itself."""
    moving = {id(x)}
    for equation in jaxpr.eqns:
        if any(id(atom) in moving for atom in equation.invars):
            moving.update(map(id, equation.outvars))
            if equation.primitive.name in _KINKS:
                result: Any = equation.outvars[0].aval
                is_real = all(name.startswith("float") for name in floats_in(equation))
                if is_real and result.size > x.aval.size:
                    return True
    return False


def constants(jaxpr: AnyJaxpr, into_portable: bool = False) -> Iterator[Any]:
    """The arrays and literals of a jaxpr, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    for equation in equations(jaxpr, into_portable):
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for inner in inner_jaxprs(list(equation.params.values())):
            yield from getattr(inner, "consts", ())
