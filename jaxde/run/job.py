"""A job: one task for many runs, taken in from the user's arguments."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxde.aliases import AnyArray
from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.numerics.description import Description
from jaxde.numerics.random import run_words
from jaxde.run.task import Task

_MOST_KEYS_KEPT = 2**17  # making a few keys takes as long as a small block


@dataclasses.dataclass(frozen=True)
class Job:
    task: Task  # the leaves that `per_run` marks have a run axis; the key is blank
    host: HostObjective | None
    seed: np.ndarray  # two 32-bit words, the high one first
    first_run: int
    runs: int
    earlier_budgets: tuple[int, ...] = ()  # that its checkpoint had, before `max_evals` was raised

    @property
    def budgets(self) -> list[int]:
        return [*self.earlier_budgets, int(self.task.max_evals)]

    @functools.cached_property
    def _flat(self) -> tuple[list[AnyArray], Any]:
        leaves, structure = jax.tree.flatten(self.task)
        return [_canonical(leaf) for leaf in leaves], structure

    @functools.cached_property
    def per_run(self) -> tuple[bool, ...]:
        """For each leaf of the task, whether it differs by run. The first leaf is the key."""
        marks = dataclasses.replace(
            jax.tree.map(lambda _: False, self.task),
            key=True,
            algorithm=jax.tree.map(lambda leaf: np.ndim(leaf) > 0, self.task.algorithm),
            space=jax.tree.map(lambda leaf: np.ndim(leaf) > 1, self.task.space),
            x0=np.ndim(self.task.x0) > 2,
            target=np.ndim(self.task.target) > 0,
            marks={name: np.ndim(marks) > 1 for name, marks in self.task.marks.items()},
        )
        if marks.objective is not None:
            own = dataclasses.replace(marks.objective, own=[True] * len(marks.objective.own))
            marks = dataclasses.replace(marks, objective=own)
        return tuple(jax.tree.leaves(marks))

    @functools.cached_property
    def glanced(self) -> str | None:
        return self.task.glance()

    @functools.cached_property
    def description(self) -> Description:
        """All that its kernels depend on, but for the shapes of their inputs."""
        return Description((self.task, self.per_run, self.glanced))

    @functools.cached_property
    def bare(self) -> "Job":
        """Without its objective. Only the user's own code could tell its variables' names too."""
        task = dataclasses.replace(self.task, objective=None)
        vector: Any = {"structure": jax.tree.structure(0), "shapes": ((task.space.dim,),)}
        vector |= {"order": ()}
        nameless = dataclasses.replace(task, space=dataclasses.replace(task.space, **vector))
        job = dataclasses.replace(self, task=nameless)
        return job if job.glanced is None else dataclasses.replace(self, task=task)

    @property
    def seed_number(self) -> int:
        return (int(self.seed[0]) << 32) + int(self.seed[1])

    @property
    def structure(self) -> Any:
        return self._flat[1]

    @functools.cached_property
    def shared(self) -> list[AnyArray]:
        """The leaves of the task that all runs share."""
        return [leaf for leaf, own in zip(self._flat[0], self.per_run, strict=True) if not own]

    @functools.cached_property
    def varied(self) -> list[np.ndarray]:
        """The run arguments, and the options that differ by run."""
        pairs = zip(self._flat[0][1:], self.per_run[1:], strict=True)
        return [np.asarray(leaf) for leaf, own in pairs if own]

    def rows(self, runs: np.ndarray) -> list[np.ndarray]:
        """The per-run leaves of these runs, which count from 0 within the job."""
        keys = self._keys[runs] if self.runs <= _MOST_KEYS_KEPT else self._keys_of(runs)
        return [keys, *(leaf[runs] for leaf in self.varied)]

    def _keys_of(self, runs: np.ndarray) -> np.ndarray:
        numbers = np.uint64(self.first_run) + runs.ravel().astype(np.uint64)
        return run_words(self.seed, numbers).reshape(*runs.shape, -1)

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        return self._keys_of(np.arange(self.runs))

    @property
    def elements_per_point(self) -> int:
        """The size of the largest array that one evaluation makes."""
        objective, dim = self.task.objective, self.task.space.dim
        return dim if objective is None else max(dim, objective.value.largest_array)

    def task_of(self, run: int) -> Task:
        own = [leaf[0] for leaf in self.rows(np.array([run]))]
        return assemble(self.structure, self.per_run, self.shared, own)

    def first_task(self) -> Task:
        return self._first_task

    @functools.cached_property
    def _first_task(self) -> Task:
        return self.task_of(0)


def assemble(
    structure: Any,
    per_run: tuple[bool, ...],
    shared: Sequence[AnyArray],
    own: Sequence[AnyArray],
) -> Task:
    """The task of one run, from the leaves that all runs share and the run's own."""
    sources = iter(shared), iter(own)
    return structure.unflatten([next(sources[is_own]) for is_own in per_run])


def _canonical(leaf: ArrayLike) -> AnyArray:
    """The leaf as a NumPy array in the dtype that JAX would give it. A typed key is unchanged."""
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))
