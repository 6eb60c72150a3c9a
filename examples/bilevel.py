"""Trains a parameter through a multimodal inner search, to put its optimum where we want it."""

import jax
import jax.numpy as jnp
import optax

import jaxde

jax.config.update("jax_enable_x64", True)


def energy(x: jax.Array, shift: jax.Array) -> jax.Array:
    return jnp.sum(0.5 * x**2 - 4 * jnp.cos(3 * (x - shift)))


def loss(shift: jax.Array) -> jax.Array:
    inner = jaxde.solve(energy, [(-5, 5)] * 2, jaxde.run_key(0, 0), args=(shift,))
    return jnp.sum((inner.x - jnp.array([0.6, -0.3])) ** 2)


optimizer, shift = optax.sgd(0.3), jnp.zeros(2)
state, loss_and_gradient = optimizer.init(shift), jax.jit(jax.value_and_grad(loss))
for _ in range(30):
    value, gradient = loss_and_gradient(shift)
    updates, state = optimizer.update(gradient, state)
    shift = optax.apply_updates(shift, updates)
print(f"shift {shift.round(4)}, loss {value:.8f}")
