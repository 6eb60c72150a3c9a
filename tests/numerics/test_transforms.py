import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.signal
from jax import lax

from jaxde import portable

pytestmark = pytest.mark.optimised


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.sweep
@pytest.mark.parametrize("n", [1, 2, 15, 64, 67, 154, 1000, 1009])
def test_a_transform_has_about_the_error_of_scipys(n, dtype):
    z = (normal(2, n) + 1j * normal(2, n, seed=1)).astype(np.result_type(dtype, 1j))
    exact = scipy.fft.fft(z.astype(np.clongdouble))
    ours, theirs = (
        np.linalg.norm(found - exact) / np.linalg.norm(exact)
        for found in (np.array(jax.jit(portable(jnp.fft.fft))(z)), scipy.fft.fft(z))
    )
    assert ours <= 2 * max(theirs, np.finfo(dtype).eps)


@pytest.mark.long
def test_every_kind_of_transform(x64):
    x = normal(3, 6, 21)

    def kinds(x, fft):
        z = x + 1j * x[::-1]
        real = fft.rfft(x), fft.irfft(z, 21), fft.irfft(z), fft.rfft2(x), fft.irfft2(z)
        return *real, fft.ifft(z, axis=1), fft.fftn(z)

    found = jax.jit(portable(lambda x: kinds(x, jnp.fft)))(x)
    for ours, theirs in zip(found, kinds(x, np.fft), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.parametrize("taps", [1, 5, 8, 43, 130])
def test_convolve_agrees_with_numpy(taps, x64):
    x, kernel = normal(100), normal(taps, seed=1)
    x[50] = np.nan  # it must reach only the windows that hold it
    found = jax.jit(portable(lambda *a: [jnp.convolve(*a, m) for m in ("full", "valid")]))(
        x, kernel
    )
    np.testing.assert_allclose(found[1], np.convolve(x, kernel, "valid"), atol=1e-13)
    if taps < 100:  # with the roles swapped, JAX too multiplies the NaN by its padding
        np.testing.assert_allclose(found[0], np.convolve(x, kernel), atol=1e-13)


def test_two_dimensions_and_complex_numbers(x64):
    x, kernel = normal(9, 14) + 1j, normal(3, 11, seed=1) * (1 - 2j)
    found = jax.jit(portable(jax.scipy.signal.convolve2d))(x, kernel)
    np.testing.assert_allclose(found, scipy.signal.convolve2d(x, kernel), atol=1e-13)


def assert_agrees_with_its_derivatives(fun, *operands):
    def with_derivatives(*operands):
        value, backward = jax.vjp(fun, *operands)
        return value, backward(jnp.cos(value)), jax.jvp(fun, operands, operands)[1]

    found, expected = (
        jax.jit(f)(*operands) for f in (portable(with_derivatives), with_derivatives)
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.sweep
@pytest.mark.parametrize("groups", [1, 2, 4])
def test_a_general_convolution(groups, x64):
    fun = functools.partial(
        lax.conv_general_dilated,
        window_strides=(2, 1),
        padding=[(2, 1), (-1, 3)],
        lhs_dilation=(1, 2),
        rhs_dilation=(2, 1),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=groups,
    )
    assert_agrees_with_its_derivatives(
        fun, normal(2, 7, 6, 4), normal(3, 2, 4 // groups, 8, seed=1)
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("start", "combine"), [(0.0, lax.add), (-np.inf, lax.max), (np.inf, lax.min)]
)
def test_windows(start, combine, dtype):
    def fun(x):
        return lax.reduce_window(x, start, combine, (2, 11), (2, 3), "SAME")

    x = np.round(normal(6, 30) * 3).astype(dtype)  # with ties

    def with_gradient(x):
        return fun(x), jax.grad(lambda x: (fun(x) ** 2).sum())(x)

    for ours, theirs in zip(jax.jit(portable(with_gradient))(x), with_gradient(x), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_the_tangent_of_a_windows_maximum():
    def tangent(x):
        pool = functools.partial(lax.reduce_window, init_value=-np.inf, computation=lax.max)
        return jax.jvp(
            lambda x: pool(x, window_dimensions=(3,), window_strides=(2,), padding="VALID"),
            [x],
            [10 * x],
        )[1]

    assert portable(tangent)(jnp.array([1.0, 3, 2, 0, -1])).tolist() == [30, 20]
