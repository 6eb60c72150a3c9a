"""The polish stage: local descent from the best point."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxde import checks
from jaxde.algorithms import base
from jaxde.algorithms.state import MOST_EVALS, State
from jaxde.numerics.hints import fence
from jaxde.numerics.interpreter import rewritten
from jaxde.numerics.trees import choose, take
from jaxde.operators.box import Space
from jaxde.operators.selection import Fitness
from jaxde.search.descent import BoundedLBFGS, Projected, Sample
from jaxde.search.loop import advance
from jaxde.search.task import DONE, Outcome, Run, Status, Task


@dataclasses.dataclass(frozen=True)
class Polish:
    """Local descent by bounded L-BFGS, or by an optax `optimizer`.

    `every=k` also polishes the best member after each k-th generation: a memetic search.
    `max_evals` limits one descent. That much of the run's budget is kept for the last one.
    """

    optimizer: Any = None
    every: int | None = None
    max_evals: int | None = None

    def __post_init__(self) -> None:
        is_optimizer = hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")
        if self.optimizer is not None and not is_optimizer:
            raise TypeError(
                f"polish must be True, False, a jaxde.Polish or an optax optimiser such as "
                f"optax.adam(1e-3), not {self.optimizer!r}"
            )
        for name in ("every", "max_evals"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = checks.count(f"the polish's {name}", value, 1, MOST_EVALS)

    @classmethod
    def of(cls, polish: Any) -> "Polish | None":
        if polish is None or isinstance(polish, bool | np.bool_):
            return cls() if polish else None
        return polish if isinstance(polish, cls) else cls(polish)

    @property
    def method(self) -> Any:
        return BoundedLBFGS() if self.optimizer is None else Projected(self.optimizer)

    def allowance(self, dim: int, on_host: bool) -> int:
        """L-BFGS stops by itself, so it gets room for a long valley. Other optimisers may not."""
        steps = 4000 * dim if self.optimizer is None else 500 + 100 * dim
        return self.max_evals or min(steps * (1 + 2 * dim * on_host), MOST_EVALS)


class _Descent(NamedTuple):
    method: Any
    trial: Array
    x: Array  # the best point so far
    fitness: Fitness
    nfev: Array
    budget: Array


@dataclasses.dataclass(frozen=True)
class Finish:
    """On the host, the gradient is by central differences: 2 D more points, all inside the box."""

    @staticmethod
    def stage_after_search(task: Task, outcome: Outcome) -> Array:
        if task.polish is None:
            return jnp.int32(DONE)
        hopeful = (outcome.status == Status.CONVERGED) | (outcome.status == Status.BUDGET)
        return jnp.where(hopeful, jnp.int32(task.levels), DONE)

    def begin(self, task: Task, outcome: Outcome) -> Run:
        allowance = task.polish.allowance(task.space.dim, task.objective is None)
        state = _Descent(
            method=rewritten(task.polish.method.start, strict=False)(task.space, outcome.x),
            trial=outcome.x,
            x=outcome.x,
            fitness=outcome.fitness,
            nfev=jnp.int32(0),
            budget=jnp.minimum(task.max_evals - outcome.nfev, allowance),
        )
        return Run(state=state, outcome=outcome, running=self._can_afford(task, state))

    def _live(self, task: Task) -> Array:
        if task.objective is not None:
            return jnp.ones(1, bool)
        free = task.space.low < task.space.high
        free &= True if task.space.integer is None else ~task.space.integer
        return jnp.concatenate([jnp.ones(1, bool), free, free])

    def _can_afford(self, task: Task, state: _Descent) -> Array:
        cost = self._live(task).sum(dtype=jnp.int32) + task.polish.method.overhead(state.method)
        return cost <= state.budget - state.nfev

    def ask(self, task: Task, run: Run) -> tuple[Run, Array, Array]:
        x = run.state.trial
        points = x[None] if task.objective is not None else rewritten(_stencil)(task.space, x)
        return run, points, self._live(task) & run.running

    def evaluate(self, task: Task, points: Array, live: Array) -> tuple[Fitness, Array]:
        assert task.objective is not None
        return task.objective(points[0]), task.objective.slope(points[0])

    def tell(self, task: Task, run: Run, values: Any) -> Run:
        old: _Descent = run.state
        if task.objective is None:
            values = take(values, 0), rewritten(_differences)(task.space, old.trial, values.value)
        fitness, gradient = base.tidy(values[0]), values[1]
        value = jnp.where(fitness.feasible & ~jnp.isnan(fitness.value), fitness.value, jnp.inf)

        def step(space: Space, method: Any, sample: Sample, objective: Any) -> Any:
            return task.polish.method.step(space, method, sample, _differentiable(objective))

        sample = Sample(old.trial, value, gradient)
        method, trial, goes_on, more = rewritten(step, strict=False)(
            task.space, old.method, sample, task.objective
        )
        x, fitness = choose(fitness.beats(old.fitness), (old.trial, fitness), (old.x, old.fitness))
        nfev = old.nfev + self._live(task).sum(dtype=jnp.int32) + jnp.int32(more)
        state = _Descent(method, fence(trial), x, fitness, nfev, old.budget)
        goes_on &= self._can_afford(task, state) & ~(fitness.value <= task.target)
        return run.replace(state=choose(run.running, state, old), running=run.running & goes_on)

    def finish(self, task: Task, run: Run) -> Outcome:
        state, outcome = run.state, run.outcome
        reached = state.fitness.value <= task.target
        return outcome.replace(
            x=state.x,
            fitness=state.fitness,
            nfev=outcome.nfev + state.nfev,
            status=jnp.where(reached, jnp.int32(Status.TARGET), outcome.status),
            stage=jnp.int32(DONE),
        )


def _differentiable(objective: Any) -> Any:
    """For the line searches of optax, which call the objective themselves."""

    @jax.custom_jvp
    def fun(x: Array) -> Array:
        return objective(x).value

    fun.defjvp(lambda x, dx: (fun(x[0]), jnp.sum(objective.slope(x[0]) * dx[0])))
    return fun


def _offsets(space: Space, x: Array) -> tuple[Array, Array]:
    """Two neighbours of each coordinate: one on either side, or both on the side that has room."""
    width = space.high - space.low
    size = jnp.maximum(abs(x), 1e-2 * jnp.minimum(width, 1))
    h = jnp.minimum(float(np.finfo(x.dtype).eps) ** (1 / 3) * size, width / 4)
    up = jnp.where(x + h <= space.high, x + h, x - 2 * h)
    down = jnp.where(x - h >= space.low, x - h, x + 2 * h)
    return jnp.clip(up, space.low, space.high), jnp.clip(down, space.low, space.high)


def _stencil(space: Space, x: Array) -> Array:
    own = np.eye(len(x), dtype=bool)
    return jnp.concatenate([x[None], *(jnp.where(own, side, x) for side in _offsets(space, x))])


def _differences(space: Space, x: Array, values: Array) -> Array:
    """The slope of the parabola through three points; a secant if one has no finite value."""
    a, b = (side - x for side in _offsets(space, x))
    rises = values[1:].reshape(2, -1) - values[0]
    along_a, along_b = rises[0] / a, rises[1] / b
    slope = (along_a * b - along_b * a) / (b - a)
    return jnp.where(jnp.isfinite(slope), slope, jnp.where(jnp.isfinite(along_a), along_a, along_b))


def polish_best_member(task: Task, algorithm: base.Algorithm, state: State, due: Array) -> State:
    """The memetic step."""
    zero, best = jnp.int32(0), state.best_fitness
    start = Outcome(
        x=task.space.snap(state.x[state.best]),
        fitness=best,
        nfev=task.max_evals - (state.max_evals - state.nfev),
        generations=zero,
        episodes=zero,
        agreeing=zero,
        status=zero,
        stage=zero,
        record={},
    )
    run = Finish().begin(task, start)
    hopeful = best.feasible & jnp.isfinite(best.value) & ~(best.value <= task.target)
    found = advance(Finish(), task, run.replace(running=run.running & due & hopeful))[0].state
    is_best = (jnp.arange(len(state.x), dtype=jnp.int32) == state.best) & found.fitness.beats(best)
    state = state.replace(
        x=jnp.where(is_best[:, None], found.x, state.x),
        fitness=choose(is_best, found.fitness, state.fitness),
        nfev=state.nfev + found.nfev,
    )
    return state.ranked().within_budget(state.live)
