import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from jax.scipy import linalg

from jaxde import portable

pytestmark = pytest.mark.optimised


def matrix(rows, columns, dtype, seed=0):
    a, b = np.random.default_rng(seed).normal(size=(2, rows, columns))
    return (a + 1j * b if np.dtype(dtype).kind == "c" else a).astype(dtype)


def badly_conditioned(size, dtype):
    q = np.linalg.qr(matrix(size, size, dtype))[0]
    a = (q * np.geomspace(1, 1000 * np.finfo(dtype).eps, size)) @ q.conj().T
    return ((a + a.conj().T) / 2).astype(dtype)


def residual(left, right, product):
    """The backward error of left @ right = product, in higher precision."""
    left, right = (np.asarray(x, np.clongdouble) for x in (left, right))
    return abs(left @ right - product).max() / (abs(left) @ abs(right)).max()


def assert_as_good(ours, lapacks, dtype):
    assert ours <= 2 * max(lapacks, np.finfo(dtype).eps)


@pytest.mark.sweep("f64-7")
@pytest.mark.parametrize("size", [1, 7, 200])
def test_solves_have_the_backward_error_of_lapack(size, dtype):
    a, b, spd = matrix(size, size, dtype), matrix(size, 3, dtype, 1), badly_conditioned(size, dtype)
    x, root = jax.jit(portable(lambda a, b, s: (jnp.linalg.solve(a, b), jnp.linalg.cholesky(s))))(
        a, b, spd
    )
    assert_as_good(residual(a, x, b), residual(a, scipy.linalg.solve(a, b), b), dtype)
    lapacks = scipy.linalg.cholesky(spd, lower=True)
    assert_as_good(residual(root, root.T, spd), residual(lapacks, lapacks.T, spd), dtype)


@pytest.mark.sweep
@pytest.mark.parametrize("shape", [(6, 6), (7, 4), (3, 5), (90, 85)])
@pytest.mark.parametrize("kind", [float, complex])
def test_factors_are_lapacks(shape, kind, x64):
    a = matrix(*shape, kind)

    def factors(a):
        return (
            lax.linalg.lu(a),
            jnp.linalg.qr(a),
            jnp.linalg.qr(a, "complete"),
            jnp.linalg.qr(a, "raw"),
        )

    found, expected = jax.jit(portable(factors))(a), jax.jit(factors)(a)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-11)


@pytest.mark.long
def test_every_kind_of_triangular_solve_on_a_stack(x64):
    a = np.stack([matrix(4, 4, complex, seed) + 3 * np.eye(4) for seed in (0, 1)])
    names = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    kinds = [
        dict(zip(names, flags, strict=True)) for flags in itertools.product([False, True], repeat=5)
    ]

    def solves(a, b):
        sides = {True: b, False: b.mT}
        return [lax.linalg.triangular_solve(a, sides[k["left_side"]], **k) for k in kinds]

    b = a[::-1, :, :2]
    for ours, theirs in zip(jax.jit(portable(solves))(a, b), jax.jit(solves)(a, b), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


@pytest.mark.long
def test_what_is_built_on_them(x64):
    a, spd = matrix(5, 5, float), matrix(5, 5, complex) @ matrix(5, 5, complex).conj().T

    def built(a, spd, np, linalg):
        logarithm = np.linalg.slogdet(a)
        return (
            np.linalg.inv(a),
            np.linalg.det(a),
            *logarithm,
            linalg.expm(a),
            np.diag(a),
            np.linalg.cholesky(spd),
        )

    found = jax.jit(portable(lambda *xs: built(*xs, jnp, linalg)))(a, spd)
    for ours, theirs in zip(found, built(a, spd, np, scipy.linalg), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-11)


def test_matrices_that_have_no_factors(x64):
    singular = np.ones((4, 4))

    def fun(a):
        return (
            jnp.linalg.cholesky(a),
            jnp.linalg.det(a),
            jnp.linalg.slogdet(a)[1],
            jnp.linalg.inv(a),
        )

    root, determinant, logarithm, inverse = jax.jit(portable(fun))(singular)
    np.testing.assert_array_equal(root, np.tril(np.full((4, 4), np.nan)))
    assert (determinant, logarithm) == (0, -np.inf)
    assert not np.isfinite(inverse).all()


@pytest.mark.long
def test_gradients_are_right_and_independent_of_the_batch(x64):
    def fun(x):
        a = jnp.outer(x, x) + jnp.diag(2 + x)
        return jnp.linalg.cholesky(a).sum() + jnp.linalg.solve(a, x).sum() + jnp.linalg.det(a)

    x, gradient = matrix(40, 5, float) / 3, jax.jit(jax.vmap(portable(jax.grad(fun))))
    np.testing.assert_allclose(gradient(x), jax.jit(jax.vmap(jax.grad(fun)))(x), 1e-11)
    np.testing.assert_array_equal(gradient(x[:1]), gradient(x)[:1])


def in_released_order(terms):
    leftovers = []
    while len(terms) > 32:
        half = len(terms) // 2
        leftovers += [terms[-1]] * (len(terms) % 2)
        terms = terms[:half] + terms[half : 2 * half]
    return sum([*terms[1:], *leftovers], terms[0])


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("rows", "count", "columns"),
    [
        (1, 777, 1),
        (3, 1001, 2),
        (50, 5, 2),
        (9, 33, 10),
        (70, 271, 150),
        (2, 1099, 3001),
        (4, 0, 3),
    ],
)
@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_a_product_adds_in_the_released_order(rows, count, columns, axes, x64):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, rows, count)), rng.normal(size=(2, count, columns))
    a, b = (x if axis == 0 else x[0] for x, axis in zip((a, b), axes, strict=True))
    found = jax.jit(jax.vmap(portable(jnp.matmul), axes))(a, b)
    terms = np.moveaxis(a[..., None] * b[..., None, :, :], -2, 0)
    np.testing.assert_array_equal(found, in_released_order(terms) if count else a @ b)


def test_a_products_memory_and_program_do_not_grow_with_it(x64):
    def compiled(size):
        square = jax.ShapeDtypeStruct((size, size), float)
        return jax.jit(portable(jnp.matmul)).lower(square, square).compile()

    small, large = compiled(256), compiled(2048)
    assert large.memory_analysis().temp_size_in_bytes < 6 * 8 * 2048**2
    assert len(large.as_text()) < 2 * len(small.as_text())
