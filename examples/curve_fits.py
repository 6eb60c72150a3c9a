"""10,000 damped waves, each fitted to data of its own, in one call."""

import jax.numpy as jnp
import numpy as np

import jaxde

rng = np.random.default_rng(0)
t = np.linspace(0, 4, 32)
decay, frequency = rng.uniform(0.1, 1, (10_000, 1)), rng.uniform(1, 10, (10_000, 1))
curves = np.exp(-decay * t) * np.cos(frequency * t) + rng.normal(0, 0.01, (10_000, len(t)))


def wave(p: dict, t: jnp.ndarray) -> jnp.ndarray:
    return jnp.exp(-p["decay"] * t) * jnp.cos(p["frequency"] * t)


result = jaxde.fit(wave, {"decay": (0, 2), "frequency": (0, 12)}, t, run_ydata=curves)
miss = abs(result.x["frequency"] - frequency[:, 0])
print(f"{np.mean(miss < 0.1):.2%} of the frequencies recovered")
print(f"{np.mean(miss < 2 * result.stderr['frequency']):.0%} lie within two standard errors")
