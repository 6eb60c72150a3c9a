"""A job: one task for many runs, taken in from the user's arguments."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.numerics.interpreter import largest_array
from jaxde.numerics.program import is_numeric, numeric_part
from jaxde.numerics.random import run_words
from jaxde.operators.box import Space
from jaxde.search import objective as intake
from jaxde.search.constraints import Constraint
from jaxde.search.host import Host, HostObjective
from jaxde.search.objective import Objective, Traced, UntraceableError
from jaxde.search.task import Task

UNDER_JIT = "minimize cannot run under jit, vmap or grad: use jaxde.solve, which is pure"


@dataclasses.dataclass(frozen=True)
class Job:
    task: Task  # the leaves that `per_run` marks have a run axis; the key is blank
    host: HostObjective | None
    seed: np.ndarray
    first_run: int
    runs: int

    @functools.cached_property
    def _flat(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(self.task)
        return [_canonical(leaf) for leaf in leaves], structure

    @functools.cached_property
    def per_run(self) -> tuple[bool, ...]:
        """For each leaf of the task. The first is the key."""
        marks = dataclasses.replace(
            jax.tree.map(lambda _: False, self.task),
            key=True,
            algorithm=jax.tree.map(lambda leaf: np.ndim(leaf) > 0, self.task.algorithm),
        )
        if marks.objective is not None:
            own = dataclasses.replace(marks.objective, own=[True] * len(marks.objective.own))
            marks = dataclasses.replace(marks, objective=own)
        return tuple(jax.tree.leaves(marks))

    @property
    def seed_number(self) -> int:
        return (int(self.seed[0]) << 32) + int(self.seed[1])

    @property
    def structure(self) -> Any:
        return self._flat[1]

    @property
    def shared(self) -> list[Any]:
        return [leaf for leaf, own in zip(self._flat[0], self.per_run, strict=True) if not own]

    @functools.cached_property
    def varied(self) -> list[np.ndarray]:
        """The run arguments and the swept options."""
        pairs = zip(self._flat[0][1:], self.per_run[1:], strict=True)
        return [np.asarray(leaf) for leaf, own in pairs if own]

    def rows(self, runs: np.ndarray) -> list[np.ndarray]:
        """The per-run leaves of these runs, which count from 0 within the job."""
        keys = run_words(self.seed, np.uint64(self.first_run) + runs.astype(np.uint64))
        return [keys, *(leaf[runs] for leaf in self.varied)]

    @property
    def elements_per_point(self) -> int:
        """In the largest array that one evaluation makes."""
        objective, dim = self.task.objective, self.task.space.dim
        return dim if objective is None else max(dim, largest_array(objective.value.jaxpr))

    def task_of(self, run: int) -> Task:
        own = [leaf[0] for leaf in self.rows(np.array([run]))]
        return assemble(self.structure, self.per_run, self.shared, own)

    def first_task(self) -> Task:
        return self.task_of(0)


def assemble(structure: Any, per_run: tuple[bool, ...], shared: list[Any], own: list[Any]) -> Task:
    sources = iter(shared), iter(own)
    return structure.unflatten([next(sources[is_own]) for is_own in per_run])


def _canonical(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))


@dataclasses.dataclass(frozen=True)
class Functions:
    """The user's side of a job."""

    fun: Callable[..., Any]
    constraints: tuple[Constraint, ...]
    args: tuple[Any, ...]
    run_args: tuple[Any, ...]
    known_steady: bool = False  # they have been seen to give the same value twice

    @property
    def on_host(self) -> bool:
        return any(isinstance(f, Host) for f in (self.fun, *(c.fun for c in self.constraints)))

    def host(self, space: Space) -> HostObjective:
        return HostObjective(self.fun, self.constraints, space, self.args, self.run_args)

    def take_in(
        self,
        space_in: Callable[[Any], Space],
        dtypes: list[np.dtype],
        portable: bool | str,
        with_gradient: bool,
    ) -> tuple[Space, Objective]:
        """Traces in the first of `dtypes`, or in the second if only that works."""
        space = space_in(dtypes[0])
        try:
            return space, self._trace(space, portable, with_gradient)
        except UntraceableError:
            raise
        except (TypeError, ValueError) as error:
            if dtypes[0] == np.float32:
                raise
            try:
                space = space_in(np.float32)
                objective = self._trace(space, portable, with_gradient)
            except (TypeError, ValueError):
                raise error from error.__cause__
            cause = (
                "the objective works in float32 only: it was jitted in float32 before, or it "
                "carries float32 arrays through scan or cond. For float64, build its arrays from "
                "x.dtype and call jax.clear_caches(), or turn on jax_enable_x64 at the start"
            )
            if len(dtypes) == 1:
                raise TypeError(f"{cause}; or pass dtype='float32'") from error
        warnings.warn(f"searching in float32, because {cause}", stacklevel=3)
        return space, objective

    def _trace(self, space: Space, portable: bool | str, with_gradient: bool) -> Objective:
        double, user_has_x64 = space.low.dtype == np.float64, jax.enable_x64.value
        if not all(map(is_numeric, jax.tree.leaves(self.run_args))):
            raise TypeError("run_args must hold numbers, unless the objective is a jaxde.host")
        with jax.enable_x64(double):
            first = jax.tree.map(lambda leaf: leaf[0], self.run_args)
            traced = Traced(self.fun, self.constraints, space, first, self.args, self.known_steady)
            objective = traced.objective(portable, with_gradient)
            if checks.is_traced(objective):
                raise TypeError(UNDER_JIT)
            rounded, watched = double and traced.has_rounded_constants(), traced.watch_constants()
        del traced
        if double and not user_has_x64:
            intake.release(watched, self.fun)
        if rounded:
            warnings.warn(
                "the objective has float32 constants, which limit this float64 search to about "
                "seven digits: make them NumPy float64 arrays, or pass dtype='float32'",
                stacklevel=4,
            )
        return dataclasses.replace(objective, own=numeric_part(self.run_args)[0])
