"""What a run has found so far, and why it ended."""

import dataclasses
import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxde.aliases import PyTree
from jaxde.inputs.space.fitness import Fitness
from jaxde.numerics.trees import first_that_applies, pytree

DONE = -1  # the stage of a finished run


class Status(enum.IntEnum):
    """Why a run ended. `result.status` holds these numbers, and `result.message` explains them.

    A run gets the first of these that applies.

    Attributes:
        STOPPED: the run has not ended. A callback, `max_seconds` or an error has cut it short, or
            it is still under way. If it never began, it has `nfev` 0 and NaN.
        NO_FINITE_VALUE: the budget ended, and the objective never gave a finite value.
        INFEASIBLE: the budget ended, and no point met the constraints.
        TARGET: the best value reached `target`.
        FLAT: all values were equal from the start.
        CONVERGED: the stop rule fired. Or the default has used its budget, and enough of its
            attempts agree all the same.
        BUDGET: `max_evals` was used up first.
    """

    CONVERGED = 0
    TARGET = 1
    BUDGET = 2
    FLAT = 3
    NO_FINITE_VALUE = 4
    INFEASIBLE = 5
    STOPPED = 6


def first_status(fitness: Fitness, others: dict[Status, Array], otherwise: Array | Status) -> Array:
    """The first that applies: no finite value, no feasible point, or one of `others`."""
    faults = {
        Status.NO_FINITE_VALUE: ~(fitness.value < jnp.inf),
        Status.INFEASIBLE: ~fitness.feasible,
    }
    cases = ((applies, status) for status, applies in (faults | others).items())
    return first_that_applies(*cases, otherwise=otherwise)


class Errors(NamedTuple):
    """Of a least-squares fit, in the user's units and in the order of the flat vector."""

    stderr: Array
    covariance: Array
    dof: Array


@pytree
class Outcome:
    """A run between two stages. No shape depends on a population's size. It starts as all zeros.

    Checkpoints store these fields under their names.
    """

    x: Array
    fitness: Fitness
    nfev: Array
    generations: Array  # first populations included
    episodes: Array
    agreeing: Array  # how many episodes ended at the best point, if the policy counts them
    status: Array
    stage: Array  # the index of the next stage, or DONE
    errors: Errors | None = None  # for residuals, once the run has ended
    record: dict[str, PyTree]
    memory: PyTree = None  # whatever else the policy carries from stage to stage

    def replace(self, **changes: PyTree) -> Self:
        return dataclasses.replace(self, **changes)
