"""A loop of scalar terms is rewritten as operations on vectors, with the same bits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.numerics import gathering
from jaxde.numerics.jaxprs import equations

TERMS = [
    lambda x, c: jnp.exp(-((c + 2 - x[1]) ** x[2]) / (1 + x[0])),
    lambda x, c: jnp.where(x[0] > c, jnp.log(x[1] + c), jnp.sin(x[2] * c)) / 3,
    lambda x, c: jnp.tanh(x[0] / c) * jnp.exp(x[1]) + jnp.sqrt(c + x[2]) ** 3,
    lambda x, c: jnp.maximum(jnp.log1p(c * x[0]), 0.2) + jnp.cos(x * c).sum() * -0.0,
]


def loop(term, count):
    def fun(x):
        total = 0.0
        for c in np.linspace(0.05, 0.95, count).tolist():
            total += (term(x, c) - c) ** 2
        return total

    return fun


def test_the_program_grows_by_a_few_operations_for_each_term():
    def size(count):
        traced = jax.make_jaxpr(jaxde.portable(loop(TERMS[0], count)))(np.ones(3, np.float32))
        return len(list(equations(traced, into_portable=True)))

    assert size(60) - size(10) < 50 * 10 and size(1) > 200


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("term", TERMS, ids=["power", "branches", "shared", "mixed"])
def test_values_and_gradients_have_the_bits_of_one_term_at_a_time(term, dtype, monkeypatch):
    fun, x = loop(term, 9), np.random.default_rng(0).random((40, 3)).astype(dtype)
    found = jax.jit(jax.vmap(jax.value_and_grad(jaxde.portable(fun))))(x)
    np.testing.assert_allclose(found[0], jax.vmap(fun)(x), rtol=100 * np.finfo(dtype).eps)
    monkeypatch.setattr(gathering, "_LEAST_FORMULAS", 10**9)
    with jax.disable_jit():
        expected = jax.vmap(jax.value_and_grad(jaxde.portable(fun)))(x)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.asarray(ours).tobytes() == np.asarray(theirs).tobytes()
