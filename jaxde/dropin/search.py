"""One run that Python can look at between generations."""

import time
from typing import Any

import jax
import numpy as np

from jaxde.algorithms.state import UNLIMITED
from jaxde.batch.lanes import Pace
from jaxde.dropin.functions import Evaluator
from jaxde.search import plan
from jaxde.search.episode import Episode
from jaxde.search.loop import advance
from jaxde.search.task import Status, Task

_STAGE = Episode(0)
_begin, _finish = jax.jit(_STAGE.begin), jax.jit(_STAGE.finish)
_ask, _tell = jax.jit(_STAGE.ask), jax.jit(_STAGE.tell)
_advance = jax.jit(advance, static_argnums=0)
_value_at = jax.jit(lambda objective, x: objective(x).value)


class Search:
    """Compiled if the task has an objective; else the same steps, around `evaluator`."""

    def __init__(self, task: Task, evaluator: Evaluator, strategy: Any, rng: Any) -> None:
        self.evaluator, self._strategy, self._rng = evaluator, strategy, rng
        self.space, self.is_compiled, self._pace = task.space, task.objective is not None, Pace(1)
        self._double = task.space.low.dtype == np.float64
        with self._precision():
            self._task = jax.device_put(task)
            self._run = _begin(self._task, plan.blank(task))

    def _precision(self) -> Any:
        return jax.enable_x64(self._double)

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
            status = Status(int(_finish(self._task, self._run).status))
        # To SciPy, equal values are convergence.
        return Status.CONVERGED if status == Status.FLAT and self.nit else status

    def step(self, one_generation: bool) -> None:
        if self.is_compiled:
            started, limit = time.perf_counter(), 1 if one_generation else self._pace.limit
            with self._precision():
                self._run, steps = _advance(_STAGE, self._task, self._run, limit, UNLIMITED)
            self._pace.learn(int(steps), time.perf_counter() - started)
            return
        with self._precision():
            run, points, _ = _ask(self._task, self._run)
        if self._strategy is not None and not run.state.fresh:
            trial = self._users_trials()
            run, points = run.replace(state=run.state.replace(trial=trial)), self._snapped(trial)
        values = self.evaluator(np.asarray(points))
        with self._precision():
            self._run = _tell(self._task, run, values)

    def _snapped(self, x: Any) -> np.ndarray:
        with self._precision():
            return np.array(self.space.snap(x))

    def _best_first(self) -> np.ndarray:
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

    def _users_trials(self) -> np.ndarray:
        members, low, high = self.population()[0], self.space.low, self.space.high
        rows = [np.asarray(self._strategy(i, members, rng=self._rng)) for i in range(len(members))]
        if any(row.shape != members[0].shape for row in rows):
            raise RuntimeError(
                "strategy must have signature f(candidate: int, population: np.ndarray, rng=None) "
                "returning an array of shape (N,)"
            )
        trial = np.array(rows, low.dtype)[self._best_first()]
        redrawn = np.clip(self._rng.uniform(low, high, trial.shape).astype(low.dtype), low, high)
        return np.where((low <= trial) & (trial <= high), trial, redrawn)

    def value(self, x: Any) -> float:
        """For the polish, which counts its evaluations here."""
        x = np.clip(np.asarray(x, float), self.space.low, self.space.high)
        if not self.is_compiled:
            return float(self.evaluator.values(x[None])[0])
        self.evaluator.nfev += 1
        with self._precision():
            return float(_value_at(self._task.objective, x.astype(self.space.low.dtype)))
