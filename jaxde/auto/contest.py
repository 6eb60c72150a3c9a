"""The methods and the contenders of one job. Python may branch on all of this."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import cmaes
from jaxde.algorithms.core.algorithm import Algorithm
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.resampling import Resampling
from jaxde.auto.contenders import Method, line_up
from jaxde.auto.stages.scout import Scout
from jaxde.auto.stages.strategies import Confined, Mirrored
from jaxde.operators import eigen
from jaxde.outcome import DONE, Outcome
from jaxde.run.task import Task

_MOST_FOR_LARGE_POPULATIONS = 200  # variables. Beyond, they would never finish.
_MOST_FOR_COORDINATES = 1000  # variables. One round holds D² numbers.
_LARGEST = 8  # times N: enough members to average over ripples
_GRADIENT_COST = 2  # a gradient takes about as long as this many values
_PRODUCTS_PER_VALUE = 8  # of two columns of a Jacobian, in the time of one value
_LINE_TRIALS = 3  # the values of a step beside its D differences
# The end of the budget is kept to refine the best point. Under noise that takes longer.
RESERVE_DIVISOR, RESERVE_DIVISOR_UNDER_NOISE = 16, 4


class Contest:
    """Who competes in a task, and what their attempts cost.

    Attributes:
        populations: the algorithm of each method that has a population.
        is_fit: whether its descents use residuals.
        methods: what each stage does, by its number.
        contenders: by name. Tallies are in this order.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.dim, self.is_fit = task, task.space.dim, task.suits_marquardt
        nature, self.populations = task.nature, _populations(task)
        self.has_gradients = nature.has_jacobian if self.is_fit else task.has_gradients
        self.may_meet_noise = nature.is_noisy or nature.on_host  # Python code need not declare it
        products = self.dim**2 // _PRODUCTS_PER_VALUE if self.is_fit else 0
        self.gradient_cost = max(products, _GRADIENT_COST) if self.has_gradients else 0
        self.step_cost = 1 + self.gradient_cost if self.has_gradients else self.dim + _LINE_TRIALS
        members = {method: each.size(self.dim) for method, each in self.populations.items()}
        self.contenders = line_up(task, members, self.step_cost, self.has_gradients)
        if task.constrained or nature.is_noisy or self.dim > _MOST_FOR_COORDINATES:
            del self.contenders["coordinates"]  # it needs gains that add up exactly
        used = {each.method for each in self.contenders.values()} | {Method.DECISION}
        if self.may_meet_noise:
            used.add(Method.AVERAGING)
        self.methods = [method for method in Method if method in used]

    def stage(self, method: Method) -> np.int32:
        """Its number. A job without that stage gets DONE, which no run has ever come from."""
        return np.int32(self.methods.index(method) if method in self.methods else DONE)

    def row(self, name: str) -> int:
        return list(self.contenders).index(name)

    # Columns, with an entry for each contender

    def named(self, *names: str) -> np.ndarray:
        return np.isin(list(self.contenders), names)

    def uses(self, *methods: Method) -> np.ndarray:
        return np.array([each.method in methods for each in self.contenders.values()])

    def only(self, row: Array) -> Array:
        return np.arange(len(self.contenders), dtype=np.int32) == row

    def column(self, field: str) -> Array:
        found = [getattr(each, field) for each in self.contenders.values()]
        return jnp.array(found, self.task.space.low.dtype)

    @property
    def has_vote(self) -> np.ndarray:
        return np.array([each.votes is not None for each in self.contenders.values()])

    @property
    def is_local(self) -> np.ndarray:
        return ~self.has_vote & ~self.named("opening")

    @property
    def zooms(self) -> np.ndarray:
        return np.array([each.zooms for each in self.contenders.values()])

    # The budget

    def left(self, outcome: Outcome) -> Array:
        return self.task.max_evals - self.task.polish_evals - outcome.nfev

    def reserve(self, outcome: Outcome) -> Array:
        divisor = jnp.where(outcome.memory.is_noisy, RESERVE_DIVISOR_UNDER_NOISE, RESERVE_DIVISOR)
        return self.task.max_evals // divisor


def _populations(task: Task) -> dict[Method, Algorithm]:
    """Without restarts all have N members, so that records have the shapes of that."""
    relay: Any = task.algorithm
    dim, size = task.space.dim, relay.size(task.space.dim)
    small = cmaes(population=min(cmaes().size(dim), size) if task.restarts else size)
    usual = {
        Method.SCOUT: Scout(name="scout", population=size, ties=True),
        Method.COSHADE: dataclasses.replace(relay.alone(), population=size),
        Method.CMAES: small,
    }
    if not task.restarts or dim > _MOST_FOR_LARGE_POPULATIONS:
        return usual
    return usual | {
        Method.CMAES: Mirrored(**vars(small)),
        Method.LARGER_CMAES: Confined(**vars(cmaes(population=size))),
        # It has its usual 20 D members, unless N is small.
        Method.LSRTDE: lsrtde(population=_LARGEST * min(size, max(5 * dim // 2, 4))),
        Method.LARGEST: Resampling(name="resampling", population=_LARGEST * size)
        if dim <= eigen.LARGEST_DIM
        else cmaes(population=_LARGEST * size),
    }
