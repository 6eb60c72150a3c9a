"""Test functions of any dimension."""

import math

import jax.numpy as jnp
from jax import Array


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def ackley(x: Array, decay: float = 0.2, averaged: bool = True) -> Array:
    squares = jnp.mean(x**2) if averaged else jnp.sum(x**2)
    ripple = jnp.mean(jnp.cos(2 * math.pi * x))
    return 20 * (1 - jnp.exp(-decay * jnp.sqrt(squares))) + (
        jnp.exp(jnp.ones_like(ripple)) - jnp.exp(ripple)
    )


def griewank(x: Array, root: bool = True) -> Array:
    j = jnp.arange(1, len(x) + 1, dtype=x.dtype)
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / (jnp.sqrt(j) if root else j))))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + (10 - 10 * jnp.cos(2 * math.pi * x)))


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (1 - x[:-1]) ** 2)


def schwefel(x: Array) -> Array:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(abs(x))))


def shubert(x: Array) -> Array:
    return jnp.prod(sum(i * jnp.cos((i + 1) * x + i) for i in range(1, 6)))
