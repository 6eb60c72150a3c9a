"""10,000 damped waves, each fitted to data of its own, in one call."""

import jax.numpy as jnp
import numpy as np

import jaxde

rng = np.random.default_rng(0)
t = np.linspace(0, 4, 32)
decay, frequency = rng.uniform(0.1, 1, (10_000, 1)), rng.uniform(1, 10, (10_000, 1))
curves = np.exp(-decay * t) * np.cos(frequency * t) + rng.normal(0, 0.01, (10_000, len(t)))


def squares(p: dict, curve: jnp.ndarray) -> jnp.ndarray:
    return jnp.sum((jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t) - curve) ** 2)


box = jaxde.Box({"decay": 0, "frequency": 0}, {"decay": 2, "frequency": 12})
result = jaxde.minimize(squares, box, run_args=(curves,), polish=True)
recovered = np.mean(abs(result.x["frequency"] - frequency[:, 0]) < 0.1)
print(f"{recovered:.2%} of the frequencies recovered")
