"""Who competes in `relay`: its stages, and a table of the ways to use them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde.algorithms.cmaes import cmaes
from jaxde.algorithms.lsrtde import lsrtde
from jaxde.algorithms.resampling import Resampling
from jaxde.algorithms.scout import Scout
from jaxde.core.algorithm import Algorithm
from jaxde.core.outcome import DONE
from jaxde.operators import eigen
from jaxde.search import coordinates
from jaxde.search.averaging import Averaging
from jaxde.search.decision import Decision
from jaxde.search.descent import Descent
from jaxde.search.task import Stage, Task

OPENING, REFINING, DESCENT, SCOUT = range(4)  # the contenders that every job has
_LARGEST_GROWN = 200  # variables, for the large populations of restarts


class Contender(NamedTuple):
    stage: str
    share: float  # of the budget, relative to the others, until wins change it
    cost: int  # the evaluations of a usual attempt
    least: int  # it does not start with fewer left
    votes: tuple[int, int, int] = (0, 0, 0)  # that confirm: at least; more per dissent; at most
    is_local: bool = False  # it starts near the best point, and so has no vote


def _populations(task: Task) -> dict[str, Algorithm]:
    """Without restarts all have one size, so that records have the shapes of that."""
    relay: Any = task.algorithm
    dim, size = task.space.dim, relay.size(task.space.dim)
    methods = {
        "scout": Scout(name="scout", population=size, ties=True),
        "coshade": dataclasses.replace(relay.alone(), population=size),
        "cmaes": cmaes(population=min(cmaes().size(dim), size) if task.restarts else size),
    }
    if not task.restarts or dim > _LARGEST_GROWN:
        return methods
    resampling = Resampling(name="resampling", population=8 * size)
    return methods | {
        "larger cmaes": cmaes(population=3 * size // 2),
        "lsrtde": lsrtde(population=8 * min(size, max(5 * dim // 2, 4))),
        "largest": resampling if dim <= eigen.LARGEST_DIM else cmaes(population=8 * size),
    }


def _table(task: Task, is_exact: bool, small: int) -> list[Contender]:
    dim, N, restarts = task.space.dim, task.algorithm.size(task.space.dim), task.restarts
    step = 3 if is_exact else dim + 3  # what one step of a descent is worth
    descent, rounds = (10 + min(dim, 100)) * step, coordinates.ROUNDS * (dim + 1)
    learning = dim * (100 + 10 * min(dim, 100))  # of a covariance matrix
    anywhere, nearby = (5, 5) if is_exact else (3 if task.constrained else 1, 0.3)
    usual = 3, 2, 20
    return [
        Contender("scout", 0, 0, 0),
        Contender("cmaes", 0, 0, 0, is_local=True),
        Contender("descent", anywhere, descent, 2 * step, (9, 1, 24)),
        Contender("scout", 0.2 if restarts else 1, N * min(15 + 5 * dim, 100), 4 * N, usual),
        Contender("coordinates", 8, rounds, rounds // 3, usual),
        Contender("larger cmaes", 1.5, 3 * learning + 50 * N, 3 * learning, usual),
        Contender("cmaes", 1, 2 * learning + 60 * small, learning, usual),
        Contender("coshade", 2 - restarts, N * (100 + 25 * dim), N * (30 + 15 * dim), usual),
        Contender("largest", 6, 8 * N * (60 + 3 * dim), 8 * N * (40 + 2 * dim), usual),
        Contender("lsrtde", 10, 8000 * dim, 12_000 * dim, usual),
        Contender("descent", nearby, 4 * descent, 2 * step, is_local=True),
        Contender("cmaes", 1, 2 * learning + 60 * small, 0, is_local=True),
        Contender("larger cmaes", 1, 9 * learning + 150 * N, 3 * learning, is_local=True),
    ]


class Roster:
    """The stages of one task, and the contenders that have one of them."""

    def __init__(self, task: Task, descent: Descent, is_noisy: bool) -> None:
        dim, self._dtype = task.space.dim, task.space.low.dtype
        self.populations = _populations(task)
        self.excursions: dict[str, Stage] = {}
        if not (task.constrained or is_noisy) and dim <= coordinates.LARGEST_DIM:
            self.excursions["coordinates"] = coordinates.Coordinates()
        self.excursions["descent"] = descent
        if is_noisy or task.objective is None:
            self.excursions["averaging"] = Averaging()
        self.excursions["decision"] = Decision()
        self.names = [*self.populations, *self.excursions]
        sizes = {name: method.size(dim) for name, method in self.populations.items()}
        self.contenders = [
            each._replace(least=max(each.least, 2 * sizes.get(each.stage, 0)))
            for each in _table(task, descent.is_exact, sizes["cmaes"])
            if each.stage in self.names
        ]
        self.is_local = np.array([each.is_local for each in self.contenders])
        self.has_vote = np.array([each.votes[0] > 0 for each in self.contenders])

    def stage(self, name: str) -> np.int32:
        return np.int32(self.names.index(name) if name in self.names else DONE)

    def column(self, field: str) -> Array:
        return jnp.array([getattr(each, field) for each in self.contenders], self._dtype)

    def uses(self, *stages: str) -> np.ndarray:
        """For each contender, whether it begins with one of these stages."""
        return np.array([each.stage in stages for each in self.contenders])

    def only(self, contender: Array) -> Array:
        """A mask of that contender."""
        return np.arange(len(self.contenders), dtype=np.int32) == contender
