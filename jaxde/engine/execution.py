"""A job from its checked options to its result."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from jaxde import migrations, signals
from jaxde.aliases import JsonObject
from jaxde.engine import budgets, choice, guard, hardware, hosts, memory
from jaxde.engine import progress as progress_bar
from jaxde.engine.lanes import Driver
from jaxde.engine.supervisor import Callback, Supervisor, UsersSettings, attaching
from jaxde.numerics.failures import plainly_reported
from jaxde.outcome import Outcome
from jaxde.recorders import slots
from jaxde.results import origin as origins
from jaxde.results import remarks
from jaxde.results.result import Result, of_task
from jaxde.run.job import Job
from jaxde.run.layout import outcome_of
from jaxde.store import load
from jaxde.store.checkpoint import Checkpoint
from jaxde.store.ledger import Ledger
from jaxde.store.so_far import outcomes_so_far


def _outside_any_mesh() -> contextlib.AbstractContextManager[None]:
    """`minimize` places its own arrays, which JAX refuses under the caller's `set_mesh`."""
    is_set = not jax.sharding.get_abstract_mesh().empty
    return jax.set_mesh(None) if is_set else contextlib.nullcontext()


class Execution:
    """`jobs` has the job under each budget so far. Make it in the search's precision.

    If it `may_move`, the job leaves its `devices` for the CPU where that is quicker.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        about: JsonObject,
        portable: bool | str,
        devices: Sequence[jax.Device],
        may_move: bool,
        batch_size: int | None,
    ) -> None:
        self.jobs, self.job = jobs, jobs[-1]
        self.batch_size, job = batch_size, jobs[-1]
        self.unportable = origins.why_unportable(job.task, required=portable is True)
        if may_move:
            devices = choice.quickest_devices(job, devices, is_portable=not self.unportable)
        self.devices = devices
        self.layout = outcome_of(job.first_task(), budgets.most_generations(jobs))
        self.is_shaped = len(jobs) > 1 and budgets.shapes_search(job.first_task())
        self.origin: JsonObject = origins.of(job.task)
        self.origin |= {"seed": job.seed_number, "first_run": job.first_run}
        self.origin |= {"platform": devices[0].platform, "device": devices[0].device_kind}
        self.origin |= about | ({"budgets": job.budgets} if self.is_shaped else {})
        self.origin |= {"noisy": True} if job.host and job.host.is_noisy else {}
        memory.check_result_fits(self.layout, job.runs)
        share = hosts.share(job.runs, jax.process_index())
        revision = migrations.revision(self.origin["algorithm"])
        self.ledger = Ledger(self.layout, job.runs, share, len(jobs), revision)
        self.latest: Result | None = None  # the last one that was made
        self.is_empty = np.array(False)  # for each run of a fit, or for all: it has no data
        self.may_underflow = np.array(False)  # likewise: its data are tiny

    def run(
        self,
        folder: Path | None,
        progress: bool | progress_bar.Listener | None,
        callback: Callback | None,
        deadline: float,
    ) -> Result:
        job, ledger, users = self.job, self.ledger, UsersSettings()
        # Work outside the kernels is tiny. An objective that is not portable may need its device.
        aside = self.devices[0] if self.unportable else hardware.cpu()
        with _outside_any_mesh(), hardware.by_default(aside), contextlib.ExitStack() as outer:
            with contextlib.ExitStack() as stack:
                saver = self._checkpoint(folder, users, stack) if folder else None
                ledger.give_up(np.broadcast_to(self.is_empty, job.runs))
                outer.enter_context(attaching(self._so_far, BaseException))
                stack.enter_context(plainly_reported())
                show = stack.enter_context(progress_bar.listener(progress, deadline=deadline))
                save = saver.tick if saver else lambda _: None
                supervisor = Supervisor(
                    job, ledger, self._so_far, show, save, callback, deadline, users
                )
                started, resumed = (
                    time.monotonic(),
                    bool(ledger.parked or ledger.outcomes.nfev.any()),
                )
                self._search(supervisor, is_stored=saver is not None)
            signals.act()  # before a wait for other hosts
            is_whole = bool(ledger.own(ledger.have_ended()).all())
            seconds = time.monotonic() - started
            is_due = (
                is_whole
                and not self.unportable
                and guard.is_due(job, self.devices, seconds, resumed)
            )
            is_confirmed = not is_due or guard.confirms(job, ledger)
            outcomes = outcomes_so_far(ledger)
            if not hosts.gather((outcomes, ledger.revision), job.runs, is_confirmed):
                self.unportable = guard.REASON
            if is_whole and "holds_nan" in self.origin:
                self.origin |= remarks.on_gradient(job.task_of(int(outcomes.nfev.argmax())))
            result = self._result(outcomes)
        slots.warn_if_cut_short(job.task.recorders, result.record, int(result.nit.max()))
        return self._as_asked(result)

    def _checkpoint(
        self, folder: Path, users: UsersSettings, stack: contextlib.ExitStack
    ) -> Checkpoint:
        origin = self.origin | ({"unportable": self.unportable} if self.unportable else {})
        view = load.view_of(self.job, self.layout, origin, self.may_underflow)
        with jax.enable_x64(self.job.task.space.low.dtype == np.float64), plainly_reported():
            saver = Checkpoint(folder, self.job, self.layout, self.ledger, view, users)
            stack.enter_context(saver.opened())
        return saver

    def _search(self, supervisor: Supervisor, is_stored: bool) -> None:
        levels = budgets.Budgets(self.jobs, self.layout, self.ledger, self.is_shaped, is_stored)
        setting = self.layout, self.ledger, self.devices, self.batch_size, supervisor, levels.keeps
        levels.run(lambda job: Driver(job, *setting).run(), lambda: supervisor.has_stopped)
        supervisor.close()

    def _so_far(self) -> Result:
        return self._as_asked(self._result(outcomes_so_far(self.ledger)))

    def _result(self, outcomes: Outcome) -> Result:
        task, host = self.job.task, self.job.host
        noisy = {"noisy": True} if np.any(task.policy.review(task, outcomes).has_met_noise) else {}
        outcomes = load.infeasible_first(outcomes) if host and host.has_gates else outcomes
        origin = self.origin | noisy | self.ledger.revisions_in(self.origin)
        return of_task(task, outcomes, self.unportable, self.may_underflow, origin, np)

    def _as_asked(self, result: Result) -> Result:
        if not self.origin["runs"]:
            result = jax.tree.map(lambda leaf: leaf[0], result)
        self.latest = result
        return result
