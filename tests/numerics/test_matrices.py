import functools

import jax
import numpy as np
import pytest

from jaxde.numerics.matrices import matrix_product


def in_numpy(a, b):
    """Groups of 32 terms from left to right, and then the groups from the right."""
    terms = [a[:, [k]] * b[k] for k in range(len(b))]
    groups = [functools.reduce(np.add, terms[i : i + 32]) for i in range(0, len(terms), 32)]
    return functools.reduce(np.add, groups[::-1])


@pytest.mark.sweep("f64-10")
@pytest.mark.optimised
@pytest.mark.parametrize("terms", [1, 10, 32, 70])
def test_the_product_adds_in_its_fixed_order(terms, dtype):
    rng = np.random.default_rng(terms)
    a, b = rng.normal(size=(3, 5, terms)).astype(dtype), rng.normal(size=(terms, 7)).astype(dtype)
    expected = np.stack([in_numpy(matrix, b) for matrix in a])
    np.testing.assert_array_equal(jax.jit(jax.vmap(matrix_product, (0, None)))(a, b), expected)
    np.testing.assert_array_equal(matrix_product(a[0], b), expected[0])  # the loop of a GPU


def test_the_product_has_a_gradient():
    a, b = np.arange(6, dtype="f4").reshape(2, 3), np.arange(12, dtype="f4").reshape(3, 4)
    da, db = jax.grad(lambda a, b: matrix_product(a, b).sum(), (0, 1))(a, b)
    np.testing.assert_allclose(da, np.ones((2, 4)) @ b.T)
    np.testing.assert_allclose(db, a.T @ np.ones((2, 4)))
