"""Two functions of the first International Contest on Evolutionary Optimisation.

iceo.csv holds the contest's constants (Bersini, Dorigo, Langerman, Seront and Gambardella 1996).
"""

import functools
import math
from importlib import resources

import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.cache
def constants() -> np.ndarray:
    """Thirty rows. Ten columns hold a centre, and two its constant c in Foxholes and Langerman."""
    with resources.files(__package__).joinpath("iceo.csv").open() as file:
        return np.loadtxt(file, delimiter=",", skiprows=1)


def _squared_distances(x: Array, table: np.ndarray) -> Array:
    return jnp.sum((x - table[:, : len(x)]) ** 2, axis=1)


def modified_foxholes(x: Array) -> Array:
    table = constants().astype(x.dtype)
    return -jnp.sum(1 / (_squared_distances(x, table) + table[:, 10]))


def langerman(x: Array, terms: int = 7, c3: float = 1.5) -> Array:
    table = constants().astype(x.dtype)
    table[2, 11] = c3
    r = _squared_distances(x, table[:terms])
    return -jnp.sum(table[:terms, 11] * jnp.exp(-r / math.pi) * jnp.cos(math.pi * r))
