"""Programs as they were written for 0.3.0. tests/promises/0.3.0 holds what they stored.

Do not edit the functions here: their code is part of what was stored.
"""

import jax.numpy as jnp
import numpy as np
import optax
from helpers import BOX, bowl

import jaxde

T = np.arange(12) / 4
CURVES = np.array(
    [[(3 + run) / (1 + t) + (k * 7 % 5 - 2) / 64 for k, t in enumerate(T)] for run in range(4)]
)
BOUNDS = {"height": (0, 9), "rate": jaxde.Log(0.1, 9)}


def hyperbola(p, t):
    return p["height"] / (1 + p["rate"] * t)


def fit(**more):
    """Its checkpoint was stopped half way."""
    return jaxde.fit(hyperbola, BOUNDS, T, run_ydata=CURVES, batch_size=2, **more)


def polished(rate=0.01, **more):
    """Stopped in its polish."""
    options = {"algorithm": "der", "runs": 2, "max_evals": 1500, "ftol": 9}
    return jaxde.minimize(bowl, BOX, polish=optax.adam(rate), **options | more)


def study():
    """The cell of `jde` on the host was under way."""
    own = jaxde.problems.Problem("own", lambda x: jnp.sum(jnp.sin(x)), BOX)
    on_host = jaxde.problems.Problem("host", jaxde.host(bowl, tag="1"), BOX)
    options = {"runs": 2, "max_evals": 200}
    cells = jaxde.study.design(["auto", "relay"], "beale", **options).cells
    cells += jaxde.study.design("jde", [own, on_host], **options).cells
    return jaxde.study.Study("Third", cells)
