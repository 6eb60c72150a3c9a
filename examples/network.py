"""The weights of an equinox network as the variables: it learns exclusive or, with no gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxde

inputs, labels = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]), np.array([0, 1, 1, 0])
network = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
weights, rest = eqx.partition(network, eqx.is_array)


def answers(weights: eqx.nn.MLP) -> jax.Array:
    return jax.vmap(eqx.combine(weights, rest))(inputs) > 0


def mistakes(weights: eqx.nn.MLP) -> jax.Array:
    return jnp.sum(answers(weights) != labels)


high = jax.tree.map(lambda w: jnp.full_like(w, 3), weights)
result = jaxde.minimize(mistakes, jaxde.Box(jax.tree.map(jnp.negative, high), high), target=0)
print("answers", answers(result.x).astype(int), "portable:", result.portable)
