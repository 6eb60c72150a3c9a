import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import lax
from jax.scipy import special, stats
from ulps import anywhere, worst_ulps

from jaxde import portable

pytestmark = pytest.mark.optimised


def trigamma(x):
    return mp.psi(1, x) if x > 0 else (mp.pi / mp.sinpi(x)) ** 2 - mp.psi(1, 1 - x)


def everywhere(x):
    return np.isfinite(x)


def inside(x):
    return abs(x) < 1 - np.finfo(x.dtype).eps


def off_poles(x):
    return (x > 0) | (abs(x - np.round(x)) > 2 * abs(np.spacing(x)))


# name: (the function, mpmath's, SciPy's or NumPy's, its domain, the largest argument)
FUNCTIONS = {
    "sinh": (jnp.sinh, mp.sinh, np.sinh, everywhere, 800),
    "cosh": (jnp.cosh, mp.cosh, np.cosh, everywhere, 800),
    "arcsinh": (jnp.arcsinh, mp.asinh, np.arcsinh, everywhere, None),
    "arccosh": (jnp.arccosh, mp.acosh, np.arccosh, lambda x: x > 1, None),
    "arctanh": (jnp.arctanh, mp.atanh, np.arctanh, inside, 1),
    "arcsin": (jnp.arcsin, mp.asin, np.arcsin, inside, 1),
    "arccos": (jnp.arccos, mp.acos, np.arccos, inside, 1),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x)), np.cbrt, everywhere, None),
    "lgamma": (lax.lgamma, lambda x: mp.loggamma(x).real, scipy.special.gammaln, off_poles, None),
    "digamma": (lax.digamma, mp.digamma, scipy.special.digamma, off_poles, None),
    "trigamma": (jax.vmap(jax.grad(lax.digamma)), trigamma, None, off_poles, None),
    "erf": (lax.erf, mp.erf, scipy.special.erf, everywhere, 40),
    "erfc": (lax.erfc, mp.erfc, scipy.special.erfc, everywhere, 40),
    "erf_inv": (lax.erf_inv, mp.erfinv, scipy.special.erfinv, inside, 1),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", FUNCTIONS)
def test_within_three_ulps(name, dtype):
    fun, reference, _, domain, largest = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    near_one = 1 - 2 ** rng.uniform(-53, -1, 200)
    x = [anywhere(rng, dtype, largest)[::3], rng.uniform(-10, 10, 600), np.arange(-20, 20) / 2]
    x = np.concatenate([*x, near_one]).astype(dtype)
    x, floor = x[domain(x)], name in ("lgamma", "digamma")
    assert worst_ulps(jax.jit(portable(fun))(x), reference, dtype, x, floor=floor) <= 3


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "trigamma"])
def test_edges_of_the_domain(name, dtype):
    fun, _, reference, _, _ = FUNCTIONS[name]
    info = np.finfo(dtype)
    sizes = [0, 4 * info.tiny, 1, 1 + info.eps, 2, 3, np.log(info.max) + 0.5, info.max, np.inf]
    x = np.array([*sizes, *np.negative(sizes), np.nan], dtype)
    with np.errstate(all="ignore"):
        expected = reference(x.astype(float)).astype(dtype)
    if name == "digamma":  # at its poles, JAX has NaN
        expected[x == 0] = np.nan
    if name == "erf_inv":  # SciPy drops the sign of zero
        expected[x == 0] = x[x == 0]
    if name == "lgamma":
        expected[x == -np.inf] = np.inf
    found = np.array(jax.jit(portable(fun))(x))
    expected[(abs(expected) < info.tiny) & (expected != 0)] = 0
    np.testing.assert_allclose(found, expected, 300 * info.eps, 4 * info.eps * (name == "lgamma"))
    if name != "lgamma":
        np.testing.assert_array_equal(
            np.signbit(found[found == 0]), np.signbit(expected[found == 0])
        )


def test_whole_cubes_and_factorials(x64):
    n = np.arange(1.0, 200)
    np.testing.assert_array_equal(portable(jnp.cbrt)(-(n**3)), -n)
    np.testing.assert_array_equal(portable(lax.lgamma)(n[:2]), [0, 0])


@pytest.mark.sweep
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "trigamma"])
def test_the_derivative_is_right_and_portable(name, x64):
    fun, reference = FUNCTIONS[name][:2]
    x = np.linspace(0.1, 0.9, 9) + (name == "arccosh")
    found = jax.jit(jax.vmap(portable(jax.grad(fun))))(x)
    np.testing.assert_allclose(found, [float(mp.diff(reference, a)) for a in x], 1e-13)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("name", "method", "arguments"),
    [
        ("norm", "logcdf", (-31.0,)),
        ("norm", "cdf", (-1.2,)),
        ("norm", "ppf", (0.01,)),
        ("poisson", "logpmf", (7, 3.5)),
        ("binom", "logpmf", (7, 20, 0.3)),
        ("nbinom", "logpmf", (7, 2.5, 0.3)),
        ("betabinom", "logpmf", (7, 20, 2.5, 1.5)),
        ("gamma", "logpdf", (1.3, 2.5)),
        ("beta", "logpdf", (0.3, 2.5, 1.5)),
        ("t", "logpdf", (1.3, 4.5)),
        ("chi2", "logpdf", (1.3, 4.0)),
        ("truncnorm", "logpdf", (0.3, -1.0, 2.0)),
        ("dirichlet", "logpdf", (np.array([0.2, 0.8]), np.array([1.5, 2.5]))),
        ("multivariate_normal", "logpdf", (np.ones(2), np.zeros(2), np.eye(2) + 0.5)),
    ],
)
def test_densities_agree_with_scipy(name, method, arguments, x64):
    found = jax.jit(portable(getattr(getattr(stats, name), method)))(*arguments)
    assert found == pytest.approx(getattr(getattr(scipy.stats, name), method)(*arguments), 1e-7)


def test_other_orders_of_polygamma_are_refused():
    with pytest.raises(ValueError, match="polygamma"):
        portable(lambda x: special.polygamma(2, x))(1.5)
