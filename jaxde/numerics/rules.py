"""The table of covered primitives, and the portable form of each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Primitive
from jax.typing import DTypeLike

from jaxde.numerics import arithmetic
from jaxde.numerics.arithmetic import add, div, fold, mul, running, sub
from jaxde.numerics.failures import raises_for_equinox
from jaxde.numerics.forms import (
    complex_numbers,
    contraction,
    error_function,
    exponential,
    fourier,
    gamma,
    householder,
    hyperbolic,
    linear_systems,
    powers,
    scatter,
    trigonometric,
    unfoldings,
    windows,
)
from jaxde.numerics.forms.reductions import (
    cumlogsumexp,
    cumsum,
    cumulative,
    extreme,
    place_of_extreme,
    reduction,
    sum_from_zero,
)
from jaxde.numerics.hints import HINTS, flush_bits, one_nan, underflow
from jaxde.numerics.matrices import product_p
from jaxde.numerics.words import words_p

# It takes a primitive's operands and, as keywords, its parameters. It places its own fences.
Form = Callable[..., Array | Sequence[Array]]


class Formula(NamedTuple):
    """A form in plain `jax.numpy`, which is rewritten in its turn."""

    fun: Form
    minds_zeros: bool = True  # whether the sums in it need JAX's signs of zeros, which cost a step


class Rule(NamedTuple):
    """What the rewrite does with one primitive.

    Attributes:
        real: its form for real numbers, or None if it is exact as it is.
        complex: the same for complex numbers, or False if they are not covered.
        unfold: gives the JAX code that it stands for, whatever its types. No form is then needed.
        refusal: says in words what is not covered about an equation, or gives None.
        is_exact_on_integers: if not, they take the real form too.
    """

    real: Form | Formula | None = None
    complex: Form | Formula | bool | None = False
    unfold: unfoldings.Unfolding | None = None
    refusal: Callable[[JaxprEqn], str | None] | None = None
    is_exact_on_integers: bool = True


EXACT = Rule(complex=None)


def _function(real: Form | None, complex: Form | None = None) -> Rule:
    """The rule for a function of the operands alone.

    Its parameters are dropped. Our forms have one `accuracy`, and the interpreter applies an
    `out_dtype` beforehand.
    """
    return Rule(
        real and (lambda *operands, **_: real(*operands)),
        complex is not None and Formula(lambda *operands, **_: complex(*operands)),
    )


def _formula(fun: Form, refusal: Callable[[JaxprEqn], str | None] | None = None) -> Rule:
    """The rule for a formula that serves real and complex numbers alike."""
    formula = Formula(fun, minds_zeros=False)  # JAX's libraries take other steps anyway
    return Rule(formula, formula, refusal=refusal)


def _linear(real: Form | Formula, primitive: Primitive) -> Rule:
    return Rule(real, Formula(complex_numbers.by_parts(primitive)))


def _one_minus_square(x: Array) -> Array:
    """Newer JAX has this primitive in tanh's derivative. These steps give older JAX's bits."""
    rest = sub(1, x)
    return add(rest, mul(rest, x))


def _convert(x: Array, *, new_dtype: DTypeLike, **_: object) -> Array:
    converted = lax.convert_element_type(x, new_dtype)
    narrows = x.dtype == np.float64 and new_dtype == np.float32
    # Without a fence, XLA may drop a conversion to float32 and back, and the rounding with it.
    return underflow(converted) if narrows else converted


def _bitcast(x: Array, *, new_dtype: DTypeLike, **_: object) -> Array:
    """A bitcast, with the floats on either side cleaned.

    A float's bits would reveal the sign of a NaN, which differs between processors. In the other
    direction, arbitrary bits can make a subnormal.
    """
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = one_nan(flush_bits(x))
    cast = lax.bitcast_convert_type(x, new_dtype)
    return flush_bits(cast) if jnp.issubdtype(new_dtype, jnp.floating) else cast


def _in_total_order(primitive: Primitive) -> Rule:
    """For primitives that rank a NaN by its sign."""
    return Rule(lambda *operands, **params: primitive.bind(*map(one_nan, operands), **params))


def _sort(*operands: Array, dimension: int, num_keys: int, **_: object) -> list[Array]:
    return list(lax.sort(operands, dimension, is_stable=True, num_keys=num_keys))


def _zeros(equation: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    results: list[Any] = [variable.aval for variable in equation.outvars]
    return [jnp.zeros(aval.shape, aval.dtype) for aval in results]


def _unless_trigamma(equation: JaxprEqn) -> str | None:
    order = equation.invars[0]
    return None if isinstance(order, Literal) and order.val == 1 else "polygamma"


def _unless_threefry(equation: JaxprEqn) -> str | None:
    dtypes: list[Any] = [
        getattr(v.aval, "dtype", bool) for v in (*equation.invars, *equation.outvars)
    ]
    keys = {str(d) for d in dtypes if jax.dtypes.issubdtype(d, jax.dtypes.prng_key)}
    return "random keys of another kind than threefry" if keys - {"key<fry>"} else None


_MOVES_DATA = """
    broadcast_in_dim complex concatenate conj copy device_put dynamic_slice dynamic_update_slice eq
    gather imag iota name ne neg optimization_barrier pad real reshape reshard rev select_n
    sharding_constraint slice split squeeze stack stop_gradient tile transpose unstack
"""
_EXACT_IF_REAL = """
    and ceil clz floor ge gt iota_2x32_shape is_finite le lt lu_pivots_to_permutation mulhi not or
    platform_index population_count reduce_and reduce_or reduce_precision reduce_xor round
    shift_left shift_right_arithmetic shift_right_logical xor
"""
_OF_EQUINOX = """
    maybe_set nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any
    unvmap_max
"""
_OURS = [*HINTS, words_p.name, product_p.name, contraction.contraction_p.name]

RULES: dict[str, Rule] = {
    **dict.fromkeys([*_MOVES_DATA.split(), *_OURS, "debug_callback", "debug_print"], EXACT),
    **dict.fromkeys(_EXACT_IF_REAL.split(), Rule()),
    **dict.fromkeys(["empty", "empty2"], Rule(unfold=_zeros)),
    # Arithmetic
    "add": Rule(lambda a, b, **_: add(a, b), complex_numbers.termwise(add)),
    "add_any": Rule(add, complex_numbers.termwise(add)),
    "sub": Rule(lambda a, b, **_: sub(a, b), complex_numbers.termwise(sub)),
    "mul": _function(mul, complex_numbers.multiply),
    "div": _function(div, complex_numbers.divide),
    "rem": _function(lambda a, b: flush_bits(lax.rem(a, b))),
    "abs": _function(None, complex_numbers.absolute),
    "sign": _function(None, complex_numbers.sign),
    "max": _function(arithmetic.maximum),
    "min": _function(arithmetic.minimum),
    "clamp": _function(lambda low, x, high: arithmetic.minimum(arithmetic.maximum(x, low), high)),
    "nextafter": _function(lambda x, toward: flush_bits(lax.nextafter(x, toward))),
    "convert_element_type": Rule(_convert, Formula(complex_numbers.convert)),
    "bitcast_convert_type": Rule(_bitcast),
    **{p.name: _in_total_order(p) for p in (lax.eq_to_p, lax.le_to_p, lax.lt_to_p, lax.top_k_p)},
    # Powers and elementary functions
    "square": _function(lambda x: mul(x, x), lambda z: z * z),
    "one_minus_square": _function(_one_minus_square, lambda z: (1 - z) * (1 + z)),
    "integer_pow": Rule(
        lambda x, *, y: arithmetic.integer_power(jnp.asarray(x), y),
        Formula(complex_numbers.integer_power),
    ),
    "pow": _function(powers.power, complex_numbers.power),
    "sqrt": _function(arithmetic.sqrt, complex_numbers.sqrt),
    "rsqrt": _function(lambda x: div(1, arithmetic.sqrt(x)), complex_numbers.rsqrt),
    "cbrt": _function(exponential.cbrt),
    "exp": _function(exponential.exp, complex_numbers.exp),
    "exp2": _function(lambda x: exponential.power(jnp.full_like(x, 2), x), complex_numbers.exp2),
    "expm1": _function(exponential.expm1, complex_numbers.expm1),
    "log": _function(exponential.log, complex_numbers.log),
    "log1p": _function(exponential.log1p, complex_numbers.log1p),
    "logistic": _function(exponential.logistic, lambda z: 1 / (1 + jnp.exp(-z))),
    "sin": _function(trigonometric.sin, complex_numbers.sin),
    "cos": _function(trigonometric.cos, complex_numbers.cos),
    "tan": _function(trigonometric.tan, complex_numbers.tan),
    "asin": _function(trigonometric.arcsin),
    "acos": _function(trigonometric.arccos),
    "atan": _function(lambda x: trigonometric.arctan2(x, jnp.ones_like(x))),
    "atan2": _function(trigonometric.arctan2),
    "sinh": _function(hyperbolic.sinh, complex_numbers.sinh),
    "cosh": _function(hyperbolic.cosh, complex_numbers.cosh),
    "tanh": _function(exponential.tanh, complex_numbers.tanh),
    "asinh": _function(hyperbolic.arcsinh),
    "acosh": _function(hyperbolic.arccosh),
    "atanh": _function(hyperbolic.arctanh),
    # Special functions
    "lgamma": _function(gamma.lgamma),
    "digamma": _function(gamma.digamma),
    "polygamma": Rule(lambda _, x: gamma.trigamma(x), refusal=_unless_trigamma),
    "erf": _function(error_function.erf),
    "erfc": _function(error_function.erfc),
    "erf_inv": _function(error_function.erf_inv),
    # Reductions
    "reduce_sum": _linear(reduction(sum_from_zero, 0), lax.reduce_sum_p),
    "reduce_prod": Rule(
        reduction(functools.partial(fold, mul), 1),
        Formula(reduction(lambda z, axis: running(jnp.multiply, z, axis).take(-1, axis), 1)),
    ),
    "reduce_max": Rule(extreme(largest=True)),
    "reduce_min": Rule(extreme(largest=False)),
    "argmax": Rule(place_of_extreme(largest=True)),
    "argmin": Rule(place_of_extreme(largest=False)),
    "cumsum": _linear(cumsum, lax.cumsum_p),
    "cumprod": Rule(cumulative(mul), Formula(cumulative(jnp.multiply))),
    "cummax": Rule(cumulative(arithmetic.maximum)),
    "cummin": Rule(cumulative(arithmetic.minimum)),
    "cumlogsumexp": Rule(Formula(cumlogsumexp)),
    "sort": Rule(_sort, is_exact_on_integers=False),
    # Updates by index
    "scatter": Rule(
        scatter.setting,
        Formula(complex_numbers.scatter(lax.scatter)),
        # `x.at[i].apply(f)` has the same primitive as `x.at[i].set(v)`.
        refusal=lambda equation: equation.params["update_jaxpr"] and "at[...].apply",
        is_exact_on_integers=False,
    ),
    "scatter-add": Rule(scatter.combining(add), Formula(complex_numbers.scatter(lax.scatter_add))),
    "scatter-sub": Rule(scatter.combining(sub), Formula(complex_numbers.scatter(lax.scatter_sub))),
    "scatter-mul": Rule(scatter.combining(mul)),
    "scatter-max": Rule(scatter.combining(arithmetic.maximum)),
    "scatter-min": Rule(scatter.combining(arithmetic.minimum)),
    # Linear algebra
    "dot_general": Rule(
        contraction.dot_from_zero, Formula(complex_numbers.bilinear(lax.dot_general_p))
    ),
    "cholesky": _formula(linear_systems.cholesky),
    "lu": _formula(linear_systems.lu),
    "triangular_solve": _formula(linear_systems.triangular_solve),
    "custom_linear_solve": Rule(unfold=unfoldings.linear_solve),
    "geqrf": _formula(householder.factorise),
    "householder_product": _formula(householder.product),
    "ormqr": _formula(householder.times_q),
    "qr": _formula(householder.qr, lambda e: "QR with pivoting" if e.params["pivoting"] else None),
    # Transforms and windows
    "fft": _formula(fourier.fft),
    "conv_general_dilated": _formula(windows.convolution),
    "reduce_window_sum": _formula(windows.reduce_window(jnp.add, 0)),
    "reduce_window_max": Rule(Formula(windows.reduce_window(jnp.maximum, -np.inf))),
    "reduce_window_min": Rule(Formula(windows.reduce_window(jnp.minimum, np.inf))),
    "select_and_gather_add": Rule(Formula(windows.tangent_of_extreme)),
    "select_and_scatter_add": Rule(Formula(windows.cotangent_of_extreme)),
    # jax.random
    **dict.fromkeys(
        ["random_seed", "random_wrap", "random_unwrap", "random_clone", "random_fold_in"],
        Rule(refusal=_unless_threefry),
    ),
    "random_bits": Rule(unfold=unfoldings.random_bits, refusal=_unless_threefry),
    "random_split": Rule(unfold=unfoldings.random_split, refusal=_unless_threefry),
    "random_gamma": Rule(unfold=unfoldings.by_own_implementation, refusal=_unless_threefry),
    "threefry2x32": Rule(unfold=unfoldings.threefry),
    # `lax.platform_dependent` is a `cond`, which the interpreter looks up under this name.
    "platform_dependent": Rule(unfold=unfoldings.cpu_branch),
    # equinox and lineax, on which diffrax and optimistix are built
    **dict.fromkeys(_OF_EQUINOX.split(), EXACT),
    "nontraceable": Rule(unfold=unfoldings.identity),
    "vprim": Rule(unfold=unfoldings.by_own_implementation),
    "linear_solve": Rule(unfold=unfoldings.by_own_implementation),
    "pure_callback": EXACT._replace(
        refusal=lambda equation: None if raises_for_equinox(equation) else "a callback to Python"
    ),
}

_LONG = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma erf erf_inv erfc exp exp2 expm1
    lgamma log log1p logistic polygamma pow sin sinh tan tanh
"""
LONG_FORMULAS = frozenset(_LONG.split())  # their forms take dozens of operations
