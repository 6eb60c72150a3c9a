import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde import portable

pytestmark = pytest.mark.optimised

UNARY = "abs sign sqrt exp expm1 log log1p sin cos tan sinh cosh tanh square conj angle".split()


def numbers(seed, dtype, shape=(400,)):
    a, b = np.random.default_rng(seed).normal(size=(2, *shape))
    return (a + 1j * b).astype(np.result_type(dtype, 1j))


def everything(z, w, xp):
    functions = {name: getattr(xp, name)(z) for name in UNARY}
    matrix = z.reshape(20, 20)
    return functions | {
        "arithmetic": (z + w) * (z - 2j) / w,
        "powers": xp.stack([z**w, z**0.7, z**5, z**-2, 2.0**z]),
        "sums": xp.stack([matrix.sum(0), matrix.cumsum(1)[3], matrix[:4].prod(0)]),
        "cumprod": matrix[:5].cumprod(0),
        "products": xp.stack([matrix @ w[:20], matrix.real @ w[:20]]),
        "narrowed": z.astype(np.complex64).astype(z.dtype),
    }


@pytest.mark.long
def test_each_function_agrees_with_numpy(dtype):
    z, w = numbers(0, dtype), numbers(1, dtype)
    found = jax.jit(portable(lambda z, w: everything(z, w, jnp)))(z, w)
    expected = everything(z.astype(complex), w.astype(complex), np)
    for name, values in expected.items():
        # Sums cancel, and a logarithm has zeros.
        floor = name in ("sums", "products", "log", "arithmetic", "expm1", "log1p")
        error = abs(found[name] - values) / np.maximum(abs(values), floor)
        assert error.max() < (30 if name in ("powers", "products") else 8) * np.finfo(dtype).eps, (
            name
        )


def test_extreme_sizes_neither_overflow_nor_vanish(dtype):
    info = np.finfo(dtype)
    z = np.array([info.max / 2, info.tiny * 1e9], dtype) * numbers(0, dtype, (1,)) / dtype(2)

    def fun(z, xp):
        return abs(z), xp.sqrt(z), xp.log(z), z / (z * 1j), xp.tanh(z)

    found = jax.jit(portable(lambda z: fun(z, jnp)))(z)
    with np.errstate(all="ignore"):
        expected = fun(z.astype(np.clongdouble), np)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b.astype(complex), 4 * info.eps)


def test_branch_cuts_and_zeros(x64):
    z = np.array([complex(-4, 0.0), complex(-4, -0.0), 0])
    root, logarithm, power, one = jax.jit(
        portable(lambda z: (jnp.sqrt(z), jnp.log(z), z**0.5, z**0.0))
    )(z)
    np.testing.assert_array_equal(root, [2j, 2j, 0])  # as in JAX, and unlike NumPy
    np.testing.assert_array_equal(logarithm.imag, [np.pi, -np.pi, 0])
    np.testing.assert_allclose(power, [2j, -2j, 0], atol=1e-15)
    np.testing.assert_array_equal(one, 1)


def test_updates_by_index(x64):
    z, places = numbers(0, float, (4,)), np.array([0, 0, 2])
    added, written = portable(lambda z: (z.at[places].add(z[1:]), z.at[1].set(3j)))(jnp.array(z))
    np.testing.assert_array_equal(added, [z[0] + z[1] + z[2], z[1], z[2] + z[3], z[3]])
    np.testing.assert_array_equal(written, [z[0], 3j, z[2], z[3]])


def test_a_gradient_through_complex_numbers(x64):
    def fun(x):
        z = x[0] + 1j * x[1]
        return abs(jnp.tanh(jnp.sqrt(z)) / (1 + z ** x[2]) + jnp.exp(z) * jnp.log(z)) ** 2

    x = np.array([0.7, 1.3, 0.8])
    np.testing.assert_allclose(
        jax.jit(portable(jax.grad(fun)))(x), jax.jit(jax.grad(fun))(x), 1e-13
    )
