"""The rates of a predator and prey model, integrated by `lax.scan`, from the prey alone."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxde


def prey_over_time(rates: jax.Array, dt: float = 0.1) -> jax.Array:
    def slope(y: jax.Array) -> jax.Array:
        return y * jnp.stack([rates[0] - y[1], rates[1] * y[0] - rates[2]])

    def midpoint_step(y: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        y = y + dt * slope(y + dt / 2 * slope(y))
        return y, y[0]

    return jax.lax.scan(midpoint_step, jnp.array([2.0, 1.0], rates.dtype), length=100)[1]


def squares(rates: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.sum((prey_over_time(rates) - observed) ** 2)


observed = np.array(prey_over_time(jnp.array([1.2, 0.6, 0.8])), float)
result = jaxde.minimize(squares, [(0.1, 3)] * 3, args=(observed,), runs=8, polish=True)
print("rates", result.best.x.round(3))
