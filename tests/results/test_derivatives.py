import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOX, bowl

import jaxde

pytestmark = pytest.mark.usefixtures("x64")
A = np.array([[2.0, 0.5], [0.5, 1.0]])


def optimum(fun, bounds, *args, **options):
    result = jaxde.solve(
        fun, bounds, jaxde.run_key(0, 0), args=args, **{"algorithm": "der"} | options
    )
    return result.x, result.fun


def quadratic(x, b):
    return x @ A @ x / 2 - b @ x


def close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7)


@pytest.mark.sweep("jacrev")
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_interior_closed_form(jacobian):
    b = np.array([1.0, -0.5])
    close(
        jacobian(lambda b: optimum(quadratic, BOX, b))(b),
        (np.linalg.inv(A), -np.linalg.solve(A, b)),
    )


@pytest.mark.parametrize("fixed", [False, True])
def test_on_a_bound_and_with_a_fixed_variable(fixed):
    def solved(b, edge):
        return optimum(quadratic, [(edge if fixed else -2, edge), (-2, 2)], b)

    def exact(b, edge):
        x = jnp.array([edge, b[1] - 0.5 * edge])
        return x, quadratic(x, b)

    at = np.array([3.0, 0.4]), 0.25
    close(jax.jacrev(solved, (0, 1))(*at), jax.jacrev(exact, (0, 1))(*at))


@pytest.mark.long
def test_a_multimodal_pytree_problem_against_finite_differences_under_jit_vmap_grad():
    def fun(p, theta):
        return (
            (p["a"] - theta["shift"]) ** 2
            - jnp.cos(5 * p["a"])
            + jnp.sum(jnp.cosh(p["b"] - p["a"] * theta["shift"]))
        )

    def loss(shift):
        x, value = optimum(
            fun,
            jaxde.Box({"a": -3, "b": np.full(2, -3)}, {"a": 3, "b": 3}),
            {"shift": shift},
            polish=True,
        )
        return x["a"] + jnp.sum(x["b"] ** 2) + value

    shifts, h = jnp.array([0.2, 1.1, -1.4]), 1e-3
    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    near, far = (both(shifts + k * h)[0] - both(shifts - k * h)[0] for k in (1, 2))
    np.testing.assert_allclose(both(shifts)[1], (8 * near - far) / (12 * h), rtol=1e-5)


@pytest.mark.long
def test_closed_over_parameters_and_second_derivatives():
    def value(t):
        return optimum(lambda x: bowl(x, t) + jnp.sum(x**2), BOX)[1]  # t²

    close((jax.grad(value)(0.7), jax.hessian(value)(0.7)), (1.4, 2.0))


@pytest.mark.long
def test_integers_stay_put():
    dx, dfun = jax.jacfwd(lambda t: optimum(bowl, BOX, t, integrality=[True, False]))(0.8)
    close((dx, dfun), (np.array([0, 1]), -0.4))


@pytest.mark.long
def test_no_number_where_the_point_is_not_stationary():
    unfinished = jax.jacfwd(lambda t: optimum(bowl, BOX, t, max_evals=20))(0.5)
    kink = jax.jacfwd(lambda t: optimum(lambda x, t: abs(x - t).sum(), BOX, t))(0.5)
    assert np.isnan(np.hstack([*unfinished, *kink])).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "fun, at",
    [
        (lambda x, t: (x[0] - t) ** 2 / 2 + 0.1 * abs(x[0]), 0.05),
        (lambda x, t: (x[0] - 1.2) ** 2 + abs(x[0] - t), 1.0),
        (lambda x, t: jnp.where(x[0] < t, 100, (x[0] - 0.3) ** 2), 0.4),
    ],
)
def test_no_number_at_a_kink_or_a_jump_that_is_small_beside_the_box(fun, at):
    found = jax.jacfwd(lambda t: optimum(fun, [(-1000, 1000)], t, ftol=0, max_evals=4000))(at)
    assert np.isnan(np.hstack(found)).all()


@pytest.mark.long
def test_a_flat_minimum_and_a_while_loop_have_derivatives():
    def looped(x, t):
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + bowl(x, t**2) + t), (0, 0.0)
        )[1]

    close(jax.jacrev(lambda t: optimum(looped, BOX, t))(0.3), (np.full(2, 0.6), 2.0))
    quartic = jax.grad(lambda t: optimum(lambda x: jnp.sum((x - t) ** 4) + 3 * t, BOX)[1])
    close(quartic(0.3), 3.0)


@pytest.mark.long
def test_a_singular_hessian_spoils_only_the_derivative_of_x():
    def solved(t):
        return optimum(lambda x, t: (x[0] + x[1] - t) ** 2 + 3 * t, BOX, t)

    assert np.isnan(jax.jacfwd(solved)(0.5)[0]).all()
    close(jax.grad(lambda t: solved(t)[1])(0.5), 3.0)


def test_constraints_are_refused():
    with pytest.raises(NotImplementedError, match="constraints"):
        jax.grad(lambda t: optimum(bowl, BOX, t, constraints=lambda x: x[0])[1])(0.5)


def test_memory_does_not_grow_with_the_budget():
    def sizes(max_evals):
        _, pullback = jax.vjp(
            lambda b: optimum(quadratic, BOX, b, max_evals=max_evals, ftol=0), np.ones(2)
        )
        return [np.size(leaf) for leaf in jax.tree.leaves(pullback)]

    assert sizes(2000) == sizes(20_000)
