"""One run that Python can look at between generations."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxde.algorithms.core.state import UNLIMITED
from jaxde.aliases import AnyArray
from jaxde.engine.kernel import is_short
from jaxde.engine.lanes import Pace
from jaxde.inputs.objectives.objective import Measured
from jaxde.numerics.compiler import cpu_options
from jaxde.numerics.failures import plainly_reported
from jaxde.outcome import Status
from jaxde.run.layout import blank
from jaxde.run.loop import advance
from jaxde.run.task import Run, Task
from jaxde.scipy.functions import Evaluator
from jaxde.scipy.parts import STAGE, Parts
from jaxde.scipy.recipe import EitherGenerator

Strategy: TypeAlias = Callable[..., ArrayLike]
"""A user's `strategy(candidate, population, rng=rng)`, which returns one trial."""

_value_at = jax.jit(lambda objective, x: objective.prepared()(x).value)


@functools.cache
def _advance(is_tuned: bool) -> Callable[..., tuple[Run, jax.Array]]:
    options = cpu_options(is_shallow=True, optimised=True) if is_tuned else None
    return jax.jit(advance, static_argnums=0, compiler_options=options)


class Search:
    """One run, advanced from Python.

    If the task has an objective, whole generations run compiled. Otherwise compiled code proposes
    and selects, and `evaluator` calls the objective in between.
    """

    def __init__(
        self,
        task: Task,
        evaluator: Evaluator,
        strategy: Strategy | None,
        rng: np.random.Generator,
        device: jax.Device,
    ) -> None:
        self.evaluator, self._strategy = evaluator, strategy
        self._rng = EitherGenerator(rng.bit_generator)
        self.space, self.is_compiled, self._pace = task.space, task.objective is not None, Pace(1)
        self._double, self._device = task.space.low.dtype == np.float64, device
        # Our options compile sooner, but could change the bits of what is not portable.
        is_portable = task.objective is not None and task.objective.portable
        self._advance = _advance(
            is_portable and is_short(task.objective) and device.platform == "cpu"
        )
        with self._precision():
            self._task = jax.device_put(task, device)
            self._parts = Parts(dataclasses.replace(self._task, objective=None), device)
            self._run = self._parts("begin", blank(task))

    @contextlib.contextmanager
    def _precision(self) -> Iterator[None]:
        with jax.enable_x64(self._double), jax.default_device(self._device), plainly_reported():
            yield

    @property
    def running(self) -> bool:
        return bool(self._run.running)

    @property
    def nit(self) -> int:
        return int(self._run.state.generation) - 1

    @property
    def nfev(self) -> int:
        state = self._run.state
        compiled = int(state.generation if self.evaluator.vectorized else state.nfev)
        return self.evaluator.nfev + compiled * self.is_compiled

    @property
    def status(self) -> Status:
        with self._precision():
            status = Status(int(self._parts("finish", self._run).status))
        is_one_point = (np.asarray(self.space.low) == self.space.high).all()
        return Status.CONVERGED if status == Status.FLAT and is_one_point else status

    @property
    def tol(self) -> float:
        algorithm: Any = self._task.algorithm
        return float(algorithm.tol)

    def go_on_with(self, tol: float) -> None:
        """Takes up a run that had converged, unless it has under this `tol` too."""
        with self._precision():
            old: Any = self._task.algorithm
            algorithm = dataclasses.replace(old, tol=np.asarray(tol, old.tol.dtype))
            task = dataclasses.replace(self._task, algorithm=algorithm)
            self._task = jax.device_put(task, self._device)
            self._parts = Parts(dataclasses.replace(self._task, objective=None), self._device)
            self._run = self._parts("revived", self._run)

    def step(self, one_generation: bool) -> None:
        """Runs one generation, or several if the objective is compiled and that is allowed.

        If a user's function raises `StopIteration`, the values found before it are kept.
        """
        if self.is_compiled:
            started, limit = time.perf_counter(), 1 if one_generation else self._pace.limit
            with self._precision():
                self._run, steps = self._advance(STAGE, self._task, self._run, limit, UNLIMITED)
                steps.block_until_ready()
            self._pace.learn(int(steps), time.perf_counter() - started)
            return
        with self._precision():
            run, points, _ = self._parts("ask", self._run)
        if self._strategy is not None and not run.state.fresh:
            trial = self._users_trials(self._strategy)
            run, points = run.replace(state=run.state.replace(trial=trial)), self._snapped(trial)
        values = self.evaluator(np.asarray(points))
        with self._precision():
            self._run = self._parts("tell", run, Measured(values))
        self.evaluator.raise_if_stopped()

    def _snapped(self, x: AnyArray) -> np.ndarray:
        with self._precision():
            return np.array(self.space.snap(x))

    def _best_first(self) -> np.ndarray:
        """The order that swaps the best member with the first, where SciPy keeps it."""
        order, best = np.arange(len(self._run.state.x)), int(self._run.state.best)
        order[[0, best]] = best, 0
        return order

    def population(self) -> tuple[np.ndarray, np.ndarray]:
        """The members and their values, the best first. An infeasible member has inf."""
        order, fitness = self._best_first(), jax.device_get(self._run.state.fitness)
        values = fitness.value
        values = (
            values if fitness.violation is None else np.where(fitness.violation, np.inf, values)
        )
        return self._snapped(self._run.state.x)[order].astype(float), values[order].astype(float)

    def _users_trials(self, strategy: Strategy) -> np.ndarray:
        members, low, high = self.population()[0], self.space.low, self.space.high
        rows = [np.asarray(strategy(i, members, rng=self._rng)) for i in range(len(members))]
        if any(row.shape != members[0].shape for row in rows):
            raise RuntimeError(
                "strategy must have signature f(candidate: int, population: np.ndarray, rng=None) "
                "returning an array of shape (N,)"
            )
        trial = np.array(rows, low.dtype)[self._best_first()]
        redrawn = np.clip(self._rng.uniform(low, high, trial.shape).astype(low.dtype), low, high)
        return np.where((low <= trial) & (trial <= high), trial, redrawn)

    def value(self, x: np.ndarray, *args: object) -> float:
        """The objective at one point, counted in `nfev`. A user's polish may pass its `args`."""
        if args:
            self.evaluator.nfev += 1
            with self._precision() if self.is_compiled else contextlib.nullcontext():
                return np.asarray(self.evaluator.func.func(x, *args), float).item()
        if not self.is_compiled:
            values = self.evaluator.values(x[None])
            self.evaluator.raise_if_stopped()
            return float(values[0])
        self.evaluator.nfev += 1
        with self._precision():
            return float(_value_at(self._task.objective, x.astype(self.space.low.dtype)))
