"""The parts of a descent, against SciPy and the textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxde.descents.sqp import quadratic
from jaxde.descents.sqp.curvature import Dense, Limited

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]
solve = jax.jit(quadratic.solve)


@pytest.mark.parametrize("seed", range(20))
def test_the_quadratic_programme_has_scipys_solution(seed):
    rng = np.random.default_rng(seed)
    root, g, A = rng.normal(size=(4, 4)), 5 * rng.normal(size=4), rng.normal(size=(7, 4))
    A[6] = A[5]  # dependent rows
    H, low, high = root @ root.T + np.eye(4), -rng.random(7), rng.random(7)
    found = solve(A @ H @ A.T, -A @ H @ g, low, high, np.full(7, 1e-12))
    expected = scipy.optimize.minimize(
        lambda d: g @ d + d @ np.linalg.solve(H, d) / 2,
        np.zeros(4),
        constraints=scipy.optimize.LinearConstraint(A, low, high),
        tol=1e-14,
    )
    np.testing.assert_allclose(-H @ (g + A.T @ found.multipliers), expected.x, atol=1e-6)


def test_rows_that_contradict_each_other_are_reported():
    found = solve(
        np.ones((2, 2)), np.zeros(2), np.array([1.0, -9]), np.array([9.0, -2]), np.zeros(2)
    )
    assert found.excess.max() == 3


def test_both_forms_of_bfgs_follow_the_textbook():
    rng, one = np.random.default_rng(0), jnp.ones(())
    steps = rng.normal(size=(3, 5))
    changes = steps * np.arange(1, 6)
    size = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    H, dense, limited = size * np.eye(5), Dense.uniform(size * one, 5), Limited.uniform(one, 5)
    for s, y in zip(steps, changes, strict=True):
        V = np.eye(5) - np.outer(y, s) / (s @ y)
        H = V.T @ H @ V + np.outer(s, s) / (s @ y)
        dense, limited = (form.updated(jnp.array(s), y, one, one) for form in (dense, limited))
    np.testing.assert_allclose(dense.times(jnp.eye(5)), H, atol=1e-13)
    np.testing.assert_allclose(limited.times(jnp.eye(5)), H, atol=1e-13)
