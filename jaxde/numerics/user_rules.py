"""Lets users cover a primitive of their own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Primitive

from jaxde.numerics.coverage import NotPortableError
from jaxde.numerics.jaxprs import CALLS, CONTROL, equations
from jaxde.numerics.rules import RULES, Rule

BUILT_IN = frozenset({*RULES, *CALLS, *CONTROL})


def add_rule(primitive: Primitive, formula: Callable[..., Any]) -> None:
    """Tells the portable rewrite how to compute a primitive that it does not cover.

    The formula is rewritten like any objective, so it cannot spoil the bits. Derivatives still come
    from the primitive's own rules. A second rule for a primitive replaces the first.

    Args:
        primitive: a JAX primitive, your own or one that jaxde does not cover.
        formula: computes the primitive in `jax.numpy`. It gets the operands, and the primitive's
            parameters as keywords. It returns what `primitive.bind` would.

    Example:
        >>> from jax.extend.core import Primitive
        >>> softsign_p = Primitive("softsign")
        >>> _ = softsign_p.def_abstract_eval(lambda x: x)
        >>> jaxde.add_rule(softsign_p, lambda x: x / (1 + abs(x)))
        >>> print(jaxde.portable(softsign_p.bind)(3.0))
        0.75
    """
    if not isinstance(primitive, Primitive):
        raise TypeError(f"add_rule takes a JAX primitive, such as lax.zeta_p, not {primitive!r}")
    if not callable(formula):
        raise TypeError(f"the rule for {primitive.name} must be a function, not {formula!r}")
    if primitive.name in BUILT_IN:
        raise ValueError(
            f"{primitive.name} is covered already, and seeded results rest on its rule"
        )

    def unfold(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
        traced = jax.make_jaxpr(lambda *xs: formula(*xs, **equation.params))(*operands)
        if any(inner.primitive.name == primitive.name for inner in equations(traced)):
            raise NotPortableError(
                f"the rule for {primitive.name} must not use that primitive itself"
            )
        wanted: list[Any] = [variable.aval for variable in equation.outvars]
        shapes = [[aval.shape for aval in side] for side in (traced.out_avals, wanted)]
        if shapes[0] != shapes[1]:
            raise NotPortableError(
                f"the rule for {primitive.name} gives the shapes {shapes[0]}, not {shapes[1]}"
            )
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *operands)
        return [jnp.asarray(x, aval.dtype) for x, aval in zip(results, wanted, strict=True)]

    RULES[primitive.name] = Rule(unfold=unfold)
