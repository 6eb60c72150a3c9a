"""Primitives that only wrap other JAX code, and that code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jax.extend.random import threefry_prng_impl

from jaxde.numerics.words import compiled_threefry

# It takes an equation and the values of its operands, and returns a list of its results.
Unfolding = Callable[[JaxprEqn, Sequence[Any]], Sequence[Array]]


def by_own_implementation(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    """For a primitive that its library implements in JAX."""
    results = equation.primitive.impl(*operands, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def identity(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    return operands


def cpu_branch(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    """`lax.platform_dependent`. Its branches may differ, so every platform gets that of the CPU."""
    branches = dict(
        zip(equation.params["branches_platforms"], equation.params["branches"], strict=True)
    )
    named = (branch for platforms, branch in branches.items() if "cpu" in (platforms or ()))
    return jaxpr_as_fun(next(named, branches.get(None, equation.params["branches"][0])))(
        *operands[1:]
    )


def linear_solve(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    """`lax.custom_linear_solve`. Of its four functions, only `solve` gives the value."""
    lengths = equation.params["const_lengths"]
    start = lengths.matvec + lengths.vecmat
    solve = jaxpr_as_fun(equation.params["jaxprs"].solve)
    return solve(*operands[start : start + lengths.solve], *operands[sum(lengths) :])


def threefry(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    """JAX's own rounds are a loop on a CPU, which is several times slower."""
    first, second, a, b = jax.numpy.broadcast_arrays(*operands)
    return compiled_threefry((first, second), a, b)


def _for_each_key(fun: Callable[[Array], Array], keys: Array) -> Array:
    for _ in range(keys.ndim):
        fun = jax.vmap(fun)
    return fun(jax.random.key_data(keys))


# JAX reads its flags for random numbers only when it compiles. Unfolding reads them at once, so
# that a program's bits depend on its text alone.


def random_bits(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    width, shape = equation.params["bit_width"], equation.params["shape"]
    return [_for_each_key(lambda key: threefry_prng_impl.random_bits(key, width, shape), *operands)]


def random_split(equation: JaxprEqn, operands: Sequence[Array]) -> Sequence[Array]:
    words = _for_each_key(
        lambda key: threefry_prng_impl.split(key, equation.params["shape"]), *operands
    )
    return [jax.random.wrap_key_data(words, impl="threefry2x32")]
