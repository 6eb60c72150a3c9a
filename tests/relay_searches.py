"""Searches by `relay` whose minima are known in closed form.

Between them they enter every method, and every range of D in which a method changes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxde
from jaxde.algorithms import relay


class Search(NamedTuple):
    fun: object
    best: np.ndarray
    error: float  # how far from `best` a run may end
    options: dict

    def run(self, algorithm="relay"):
        options = {"algorithm": algorithm} | self.options
        return jaxde.minimize(self.fun, [(-2, 3)] * len(self.best), **options)


def centre(dim):
    return (np.arange(dim) * 7 % 11 + 1) / 13


def rippled(x):
    z = x - centre(len(x))
    return 1 + jnp.sum(z**2 + 2 * (1 - jnp.cos(9 * z))) + jnp.sum((z[1:] - z[:-1]) ** 2)


def valley(x):
    z = x - centre(len(x))
    return 1 + jnp.sum(z**2 + z**4) + 5 * jnp.sum((z[1:] - z[:-1]) ** 2)


def valley_in_python(x):
    z = x - centre(len(x))
    return 1 + math.fsum(z * z) + 5 * math.fsum((z[1:] - z[:-1]) * (z[1:] - z[:-1]))


def distance(x):
    return jnp.sum((x - centre(len(x))) ** 2)


def simulation(x, key):
    return valley(x) + 0.01 * jax.random.uniform(key, dtype=x.dtype)


def with_unannounced_noise(x):
    with_unannounced_noise.calls += 1
    return valley_in_python(x) + 1e-6 * (with_unannounced_noise.calls**2 * 37 % 101) / 101


def on_a_plane(dim, **options):
    """The point nearest to the centre at which the variables add up to 1."""
    plane = jaxde.Constraint(jnp.sum, 1, 1, tolerance=1e-9)
    best = centre(dim) + (1 - centre(dim).sum()) / dim
    return Search(distance, best, 1e-5, {"constraints": plane} | options)


def at_the_centre(fun, dim, error=1e-5, **options):
    return Search(fun, centre(dim), error, options)


def searches():
    with_unannounced_noise.calls = 0
    differences = relay(gradients=False)
    plane = jaxde.Constraint(jnp.sum, 1, 1, tolerance=1e-9)
    below = jaxde.host(lambda x: math.fsum(x) - 0.5)
    return {
        "restarts": at_the_centre(rippled, 3, restarts=True, max_evals=90_000, runs=3),
        "noise": at_the_centre(jaxde.noisy(simulation), 3, 0.05, runs=3),
        "equality and integers": Search(
            distance,
            np.array([0, 0, 3, 10]) / 13,  # 67/169 away; the next best integers give 138.5/169
            1e-6,
            {"constraints": plane, "integrality": [True, True, False, False], "runs": 3},
        ),
        "host": Search(
            jaxde.host(lambda x: math.fsum((x - centre(3)) * (x - centre(3)))),
            centre(3) + (0.5 - centre(3).sum()) / 3,
            1e-5,
            {"constraints": below, "runs": 3},
        ),
        "host with noise": at_the_centre(jaxde.host(with_unannounced_noise), 2, 2e-3),
        "restarts, D = 51": at_the_centre(valley, 51, restarts=True, max_evals=400_000),
        "differences, D = 65": at_the_centre(valley, 65, algorithm=differences),
        "float32, D = 101": at_the_centre(valley, 101, 1e-3, dtype="float32"),
        "equality, D = 101": on_a_plane(101),
        "restarts, D = 201": at_the_centre(valley, 201, restarts=True, max_evals=60_000),
        "equality, D = 251": on_a_plane(251),
        "D = 1001": at_the_centre(valley, 1001),
    }
