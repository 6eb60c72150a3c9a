import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def with_backward_rule(rule):
    passing = jax.custom_vjp(lambda x: x)
    passing.defvjp(lambda x: (x, None), lambda _, seed: (rule(seed),))
    return lambda x, n: -n * jnp.sum(passing(jnp.exp(x)))


def test_a_rule_that_clips_sees_the_factors_outside_the_function():
    fun, x = with_backward_rule(lambda seed: seed.clip(-1, 1)), np.float32([[0, 1], [2, -1]])
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: 10 * jaxde.portable(fun)(x, 1))))(x)
    np.testing.assert_allclose(slopes, -np.exp(x), rtol=1e-6)


def test_a_linear_rule_works_in_forward_mode_too():
    fun = jaxde.portable(with_backward_rule(lambda seed: 3 * seed))
    for derive in (jax.grad, jax.jacfwd):
        assert derive(lambda x: 10 * fun(x, 2))(0.0) == -60
