"""Two ways to run a JAX function otherwise than as it is written. Both inline its calls."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxde.numerics.hints import materialize, split_loop
from jaxde.numerics.interpreter import Depth, apply, interpret, own_copy
from jaxde.numerics.jaxprs import equations
from jaxde.numerics.rules import LONG_FORMULAS

Function = Callable[..., Sequence[Array]]


def _inlined(fun: Function, inputs: Sequence[Any]) -> ClosedJaxpr:
    traced = jax.make_jaxpr(lambda *flat: fun(*flat))(*inputs)
    return jax.make_jaxpr(lambda *flat: interpret(traced, flat, Depth.INLINE))(*inputs)


def _walk(
    traced: ClosedJaxpr, inputs: Sequence[Any], step: Callable[[JaxprEqn, list[Any]], Any]
) -> list[Array]:
    jaxpr = traced.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return own_copy(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        found = step(equation, list(map(read, equation.invars)))
        results = found if equation.primitive.multiple_results else [found]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def without_repeats(fun: Function, *inputs: Any) -> list[Array]:
    """`fun(*inputs)`, with each operation made once, as where a value and its slope share work.

    XLA would notice that by itself, but cannot see past the hints that the rewrite adds.
    """
    known: dict[Hashable, Any] = {}

    def once(equation: JaxprEqn, operands: list[Any]) -> Any:
        names = (
            (value.dtype, value.tobytes()) if type(value) is np.ndarray else id(value)
            for value in operands
        )
        key = equation.primitive, *names, *sorted(equation.params.items())
        if equation.effects or key not in known:
            known[key] = apply(equation, operands, Depth.INLINE)
            if equation.primitive.name in LONG_FORMULAS and np.ndim(known[key]):
                known[key] = split_loop(known[key])  # or each of its uses would compute it anew
        return known[key]

    return _walk(_inlined(fun, inputs), inputs, once)


def with_firm_zeros(linear: Function, tangent: Array) -> list[Array]:
    """`linear(tangent)`, where 0 times inf counts as 0 and not as NaN.

    A model is often flat where a part of it overflows, as a dose-response curve is at a dose of 0.
    JAX then gives NaN for the slopes along all variables, even those that the part does not have.
    """
    traced = _inlined(linear, [tangent])
    if any(equation.primitive.name == "custom_lin" for equation in equations(traced)):
        raise TypeError("a custom_vjp has no forward mode")  # JAX would say so only when compiling
    moving = {id(traced.jaxpr.invars[0])}

    def firmly(equation: JaxprEqn, operands: list[Any]) -> Any:
        name, is_moving = equation.primitive.name, [id(v) in moving for v in equation.invars]
        if any(is_moving):
            moving.update(map(id, equation.outvars))
        if not (any(is_moving) and name in ("mul", "div")):
            return apply(equation, operands, Depth.INLINE)
        if name == "div":  # all tangents then share one division
            operands = [operands[0], 1 / jnp.asarray(operands[1])]
        pairs = zip(operands, is_moving, strict=True)
        product = jnp.multiply(
            *(a if moves or not np.ndim(a) else materialize(a) for a, moves in pairs)
        )
        return jnp.where(product == product, product, jnp.zeros_like(product))

    return _walk(traced, [tangent], firmly)
