import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from ulps import anywhere, worst_ulps

from jaxde.numerics import rounding
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.program import portable

pytestmark = pytest.mark.optimised

UNARY = {
    "exp": (jnp.exp, mp.exp),
    "exp2": (jnp.exp2, lambda x: mp.power(2, x)),
    "expm1": (jnp.expm1, mp.expm1),
    "log": (jnp.log, mp.log),
    "log1p": (jnp.log1p, mp.log1p),
    "sin": (jnp.sin, mp.sin),
    "cos": (jnp.cos, mp.cos),
    "tan": (jnp.tan, mp.tan),
    "tanh": (jnp.tanh, mp.tanh),
    "arctan": (jnp.arctan, mp.atan),
    "sqrt": (jnp.sqrt, mp.sqrt),
    "logistic": (jax.lax.logistic, lambda x: 1 / (1 + mp.exp(-x))),
}


@pytest.mark.sweep("f64-exp", "f64-log", "f64-sin")
@pytest.mark.parametrize("name", UNARY)
def test_within_two_ulps(name, dtype):
    fun, reference = UNARY[name]
    saturates = name in ("exp", "exp2", "expm1", "logistic", "tanh")
    largest = (
        1100 if saturates else 0.1 / np.finfo(dtype).eps if name in ("sin", "cos", "tan") else None
    )
    x = anywhere(np.random.default_rng(0), dtype, largest)
    x = abs(x) if name in ("log", "sqrt") else x[x > -1] if name == "log1p" else x
    assert worst_ulps(portable(fun)(x), reference, dtype, x) <= 2


@pytest.mark.sweep("f64")
def test_two_argument_functions_within_two_ulps(dtype):
    rng = np.random.default_rng(1)
    a, b = anywhere(rng, dtype), anywhere(rng, dtype)
    a, b = np.concatenate([a, rng.permutation(a)]), np.concatenate([b, b])
    assert worst_ulps(portable(jnp.arctan2)(a, b), mp.atan2, dtype, a, b) <= 2
    a, b = abs(a[abs(b) < 1e6]), b[abs(b) < 1e6]
    assert worst_ulps(portable(jnp.power)(a, b), mp.power, dtype, a, b) <= 2


def test_huge_angles_stay_bounded(dtype):
    x = anywhere(np.random.default_rng(2), dtype)
    for fun in (jnp.sin, jnp.cos):
        assert (abs(portable(fun)(x)) <= 1).all()
    assert np.isfinite(portable(jnp.tan)(x)).all()


def assert_same_specials(got, want):
    got = np.asarray(got)
    np.testing.assert_allclose(got, want, rtol=4 * np.finfo(got.dtype).eps, atol=0)
    np.testing.assert_array_equal(np.signbit(got)[got == got], np.signbit(want)[want == want])


@pytest.mark.parametrize("name", UNARY)
def test_special_values(name, dtype):
    x = [0.0, -0.0, np.inf, -np.inf, np.nan, 1, -1]
    if name not in ("sin", "cos", "tan"):
        x += [2000, -2000, np.finfo(dtype).max, np.finfo(dtype).min]
    x = np.array(x, dtype)
    with np.errstate(all="ignore"):
        want = 1 / (1 + np.exp(-x)) if name == "logistic" else getattr(np, name)(x)
    assert_same_specials(portable(UNARY[name][0])(x), want)


@pytest.mark.parametrize("name", ["power", "arctan2"])
def test_special_pairs(name, dtype):
    values = [0.0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 3, -3, np.inf, -np.inf, np.nan, 1e30, -1e30]
    a, b = np.array(list(itertools.product(values, values)), dtype).T
    with np.errstate(all="ignore"):
        want = getattr(np, name)(a, b)
    assert_same_specials(portable(getattr(jnp, name))(a, b), want)


def test_exp_overflows_at_the_right_place(dtype):
    edge = dtype(np.log(float(np.finfo(dtype).max)))
    x = edge + np.arange(-3, 4, dtype=dtype) * np.spacing(edge)
    with np.errstate(over="ignore"):
        for name in ("exp", "expm1"):
            assert_same_specials(portable(getattr(jnp, name))(x), getattr(np, name)(x))


def test_subnormals_are_zero(dtype):
    tiny = np.finfo(dtype).tiny
    assert portable(lambda x: x * 0.5)(tiny).tobytes() == dtype(0).tobytes()
    assert portable(lambda x: x * 1e30)(tiny / 4) == 0
    assert portable(jnp.log)(tiny / 4) == -np.inf
    assert portable(jnp.exp)(np.log(tiny) - 1) == 0


@pytest.mark.sweep
@pytest.mark.parametrize("name", UNARY)
def test_derivatives(name, x64):
    fun, reference = UNARY[name]
    x = np.array([0.3, 1.0, 2.5] + ([] if name in ("log", "sqrt") else [0.0]))
    for order, derivative in enumerate([jax.grad, lambda f: jax.jacfwd(jax.grad(f))], start=1):
        want = [float(mp.diff(reference, mp.mpf(v), order)) for v in x]
        got = jax.vmap(derivative(portable(fun)))(x)
        np.testing.assert_allclose(got, want, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("off_by", [-8, -1, 0, 3, 8])
def test_an_approximate_device_is_corrected_to_ieee(off_by):
    def spoil(x):
        return jax.lax.bitcast_convert_type(x.view(jnp.int32) + off_by, jnp.float32)

    a, b = np.random.default_rng(3).integers(0, 2**32, (2, 200_000), np.uint32).view(np.float32)
    edges = np.float32([0, -0.0, 1, 4, 3.9999998, 1.9999999, np.inf, -np.inf, np.nan, 3e38])
    a, b = np.append(a, np.repeat(edges, 10)), np.append(b, np.tile(edges, 10))
    tiny = np.finfo(np.float32).tiny
    with np.errstate(all="ignore"):
        a, b = (np.where(abs(v) < tiny, 0 * v, v) for v in (a, b))
        quotient, root = a / b, np.sqrt(a)
    got = np.asarray(rounding.divide(a, b, lambda p, q: spoil(p / q)))
    normal = ~(abs(quotient) <= tiny)
    np.testing.assert_array_equal(got[normal], quotient[normal])
    assert (abs(got[~normal]) <= tiny).all()
    np.testing.assert_array_equal(rounding.sqrt(a, lambda p: spoil(jnp.sqrt(p))), root)


def test_a_constant_argument_gives_the_same_bits(x64):
    def everything(x):
        names = "exp expm1 log log1p sin cos tan tanh arctan sqrt".split()
        return [getattr(jnp, name)(x) for name in names] + [x**0.3, jax.nn.sigmoid(x)]

    x, fun = np.linspace(0.05, 9, 200), rewritten(everything)
    np.testing.assert_array_equal(jax.jit(lambda: fun(x))(), jax.jit(fun)(x))
