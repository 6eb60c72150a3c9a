"""A job whose budget was raised on its checkpoint.

Each run is made to its end under the first budget. If it was short of that, it goes on under the
next one, and so on. So its bits follow from the list of budgets, whenever the job was interrupted.

A run goes on from its *ending*: the state in which its last episode stopped. Any polish after that
is made again later. Only so many endings are kept, and a run without one is searched again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxde.algorithms.core import generation
from jaxde.algorithms.core.state import ADAPT, PROPOSE, START, State
from jaxde.engine.kernel import Flat, Kernel
from jaxde.numerics.trees import size_of
from jaxde.outcome import DONE, Outcome, Status
from jaxde.run.job import Job, assemble
from jaxde.run.layout import stages
from jaxde.run.task import Task
from jaxde.store.ledger import Ledger
from jaxde.store.packing import Packed

MOST_ENDINGS, _BYTES_OF_ENDINGS = 4096, 2**28
_POLISH_STEP = 64  # evaluations, beside those of a gradient by differences
_SMALLEST_POPULATION = 4


def reads_budget(task: Task) -> bool:
    """Whether a hook of the algorithm looks at the budget. If so, it fails without one."""

    def call_hooks(task: Task) -> None:
        method = generation.for_one_run(task.algorithm, task.space.low.dtype)
        state = generation.begin(method, task.key, task.space, task.max_evals, task.x0, 0, None)
        blind: State = state.replace(max_evals=None)
        method.start(blind, blind.draws(START))
        blind = blind.replace(memory=method.propose(blind, blind.draws(PROPOSE)).memory)
        method.adapt(*method.select(blind, blind.fitness), blind.draws(ADAPT))
        for hook in (method.live, method.converged, method.may_stop, method.stalled):
            hook(blind)

    try:
        jax.eval_shape(call_hooks, task)
    except (TypeError, ValueError, AttributeError):
        return True
    return False


def _renews(task: Task) -> bool:
    """Whether its runs go on from a stage that is made for that, and so need no endings."""
    return task.policy.renewal is not None


def shapes_search(task: Task) -> bool:
    """Whether a search under a larger budget would have gone another way from early on."""
    is_memetic = task.polish is not None and task.polish.every is not None
    return _renews(task) or task.restarts or is_memetic or reads_budget(task)


def most_generations(jobs: Sequence[Job]) -> int:
    """For the records: a population that has shrunk with the first budget stays small."""
    first, extra = jobs[0].first_task(), jobs[-1].budgets[-1] - jobs[0].budgets[-1]
    if not (extra and first.recorders and reads_budget(first)):
        return 0
    episode: Any = stages(first)[0]
    return episode.most_generations(first) + extra // _SMALLEST_POPULATION


class Budgets:
    """Takes the runs through `jobs`, which has the job under each of its budgets."""

    def __init__(
        self, jobs: Sequence[Job], layout: Outcome, ledger: Ledger, is_shaped: bool, is_stored: bool
    ) -> None:
        self._jobs, self._layout, self._ledger, self._is_shaped = jobs, layout, ledger, is_shaped
        self._needs_endings = is_stored and not _renews(jobs[0].task)
        self._again = np.zeros(0, int)  # runs that are being searched again for their endings

    def run(self, drive: Callable[[Job], None], has_stopped: Callable[[], bool]) -> None:
        ledger = self._ledger
        if ledger.last_level and not self._is_shaped:
            is_new = ledger.outcomes.nfev == 0
            is_new[list(ledger.parked)] = False
            ledger.level[is_new] = ledger.last_level
        while True:
            for level, job in enumerate(self._jobs):
                for higher in range(1, len(self._jobs)):
                    self._raise_to(higher)
                ledger.current_level = level
                drive(job)
            if not ledger.last_level or has_stopped() or not self._search_again():
                return

    def _was_short(self, task: Task, outcome: Any, to_come: int = 0) -> np.ndarray:
        """Whether more budget might change these finished runs. Too many may be marked."""
        margin = (task.policy.renewal or stages(task)[0]).most_unspent(task) + to_come
        margin += 0 if task.polish is None else 2 * task.space.dim + _POLISH_STEP
        is_near = outcome.nfev >= max(int(task.max_evals) - int(task.polish_evals) - margin, 0)
        is_near |= (outcome.status != Status.CONVERGED) & _renews(task)
        # A polish may have reached the target after a search that was cut short.
        is_there = (outcome.status == Status.TARGET) & (task.polish is None or self._is_shaped)
        return is_near & ~is_there

    def keeps(self, kernel: Kernel, runs: np.ndarray, outcomes: Packed) -> np.ndarray:
        """Which lanes hold an ending to keep. `runs` is -1 except in lanes that have stopped."""
        ledger = self._ledger
        if not (self._needs_endings and kernel.stage.has_population and runs.max() >= 0):
            return np.zeros(len(runs), bool)
        task = self._jobs[ledger.current_level].task
        outcome = jax.tree.unflatten(jax.tree.structure(self._layout), outcomes.leaves)
        is_last = (runs >= 0) & ((outcome.stage == DONE) | (outcome.stage >= len(task.methods)))
        polish = task.polish.allowance(task.space.dim, task.nature.on_host) if task.polish else 0
        wanted = is_last & self._was_short(task, outcome, polish)
        most = min(MOST_ENDINGS, _BYTES_OF_ENDINGS // size_of(kernel.run_layout))
        has_room = np.cumsum(wanted) <= most - len(ledger.endings)
        is_needed = np.isin(runs, self._again) & (ledger.current_level < ledger.last_level)
        return (wanted & has_room) | (is_last & is_needed)

    def _raise_to(self, level: int) -> None:
        """Moves on the runs that have ended under the budget before this one."""
        ledger, task = self._ledger, self._jobs[level - 1].task
        is_due = (ledger.level == level - 1) & (ledger.outcomes.stage == DONE)
        is_short = is_due & self._was_short(task, ledger.outcomes)
        ledger.level[is_due & ~is_short] = ledger.last_level
        ledger.changed |= is_due & ~is_short
        for run in np.flatnonzero(is_short & ledger.is_foreign).tolist():  # it cannot go on
            self._rewind(run, [0] * len(ledger.leaves), 0)
            ledger.revision[run], is_short[run] = ledger.current_revision, False
        if _renews(task):
            ledger.outcomes.stage[is_short] = len(stages(task))
            ledger.level[is_short], ledger.changed[is_short] = level, True
        by_stage: dict[int, list[int]] = {}
        for run in [run for run in ledger.endings if is_due[run]]:
            if is_short[run]:
                by_stage.setdefault(int(self._outcome_in(ledger.endings[run]).stage), []).append(
                    run
                )
            else:
                del ledger.endings[run]
        for stage, runs in by_stage.items():
            self._revive(level, stage, np.array(runs))

    def _outcome_in(self, state: Flat) -> Any:
        """A flat `Run` ends with its outcome, and one flag."""
        structure: Any = jax.tree.structure(self._layout)
        return structure.unflatten(state[-structure.num_leaves - 1 : -1])

    def _revive(self, level: int, index: int, runs: np.ndarray) -> None:
        ledger, job = self._ledger, self._jobs[level]
        stage: Any = stages(job.task)[index]
        with jax.enable_x64(job.task.space.low.dtype == np.float64):
            expected, structure = jax.tree.flatten(
                jax.eval_shape(stage.begin, job.first_task(), self._layout)
            )
            endings = {run: ledger.endings.pop(run) for run in runs.tolist()}
            form = [(leaf.shape, leaf.dtype) for leaf in expected]  # another release's may differ
            endings = {r: e for r, e in endings.items() if [(a.shape, a.dtype) for a in e] == form}
            if not endings:
                return
            task_of = functools.partial(assemble, job.structure, job.per_run)

            def revived(shared: Flat, own: Flat, state: list[Array]) -> list[Array]:
                return jax.tree.leaves(
                    stage.revived(task_of(shared, own), jax.tree.unflatten(structure, state))
                )

            stacked = list(map(np.stack, zip(*endings.values(), strict=True)))
            lanes = jax.jit(jax.vmap(revived, (None, 0, 0)))
            states = jax.device_get(lanes(job.shared, job.rows(np.array(list(endings))), stacked))
        for row, run in enumerate(endings):
            state = [leaf[row] for leaf in states]
            self._rewind(run, jax.tree.leaves(self._outcome_in(state)), level)
            ledger.parked[run] = state

    def _rewind(self, run: int, outcome: Sequence[Any], level: int) -> None:
        ledger = self._ledger
        ledger.glimpses[run] = [leaf[run].copy() for leaf in ledger.leaves]
        for leaf, value in zip(ledger.leaves, outcome, strict=True):
            leaf[run] = value
        ledger.level[run], ledger.changed[run] = level, True

    def _search_again(self) -> bool:
        """Starts some of the runs that lack an ending, and tells whether there were any."""
        ledger = self._ledger
        runs = ledger.share.start + np.flatnonzero(~ledger.own(ledger.have_ended()))[:MOST_ENDINGS]
        for run in runs.tolist():
            self._rewind(run, [0] * len(ledger.leaves), 0 if self._is_shaped else ledger.last_level)
        self._again = runs if self._is_shaped else self._again
        return bool(len(runs))
