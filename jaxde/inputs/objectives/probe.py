"""A look at an objective outside any search, with a quick compilation."""

import functools

import jax
import numpy as np
from jax import Array

from jaxde.inputs.objectives.objective import Objective
from jaxde.inputs.space.fitness import Fitness

ROUNDING = 1e-6  # by which processors may differ in an objective that is not rewritten

_quickly = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def values(objective: Objective, x: np.ndarray) -> np.ndarray:
    """Those at these points, and after them any violations."""
    with jax.enable_x64(x.dtype == np.float64):
        return np.concatenate(jax.tree.leaves(_values(objective, x)), dtype=float)


def is_steady(objective: Objective, x: np.ndarray) -> bool:
    """False if a callback draws random numbers, so that its values say nothing."""
    return np.array_equal(values(objective, x), values(objective, x), equal_nan=True)


def has_nan_gradient(objective: Objective, x: np.ndarray) -> bool:
    """Whether it has at most of those points at which the value is finite."""
    with jax.enable_x64(x.dtype == np.float64):
        value, slope = map(np.asarray, _with_slopes(objective, x))
    is_nan = np.isnan(slope[np.isfinite(value)]).any(1)
    return 2 * is_nan.sum() > len(is_nan)


@_quickly
def _values(objective: Objective, x: Array) -> Fitness:
    return jax.vmap(objective)(x)


@_quickly
def _with_slopes(objective: Objective, x: Array) -> tuple[Array, Array]:
    return jax.vmap(objective)(x).value, jax.vmap(objective.slope)(x)
