"""Intervals for a gamma distribution's shape and scale, from 1,000 refits of its likelihood."""

import jax
import numpy as np
from jax.scipy import stats

import jaxde

rng = np.random.default_rng(0)
waits = rng.gamma(3.0, 2.0, 200)


def minus_log_likelihood(p: dict, sample: jax.Array) -> jax.Array:
    return -stats.gamma.logpdf(sample, p["shape"], scale=p["scale"]).sum()


box = jaxde.Box({"shape": 0.1, "scale": 0.1}, {"shape": 20, "scale": 20})
resamples = rng.choice(waits, (1000, len(waits)))
result = jaxde.minimize(minus_log_likelihood, box, run_args=(resamples,))
for name, estimates in result.x.items():
    print(name, "95% interval", np.quantile(estimates, [0.025, 0.975]).round(2))
print("portable:", result.portable)
