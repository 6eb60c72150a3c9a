"""A job's folder: job.json, and one archive for each range of runs.

A run is deterministic, so it ends with the same bits from any state that was stored for it. Every
file that can be read is therefore safe to use, however old it is.
"""

import contextlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import files, migrations
from jaxde.aliases import JsonObject
from jaxde.inputs.objectives.host_objective import HostObjective
from jaxde.numerics.trees import size_of
from jaxde.outcome import Outcome
from jaxde.run.job import Job
from jaxde.store import archives
from jaxde.store.archives import FORMAT
from jaxde.store.identity import job as identity
from jaxde.store.identity.host_values import changed_run
from jaxde.store.ledger import Ledger
from jaxde.store.so_far import outcomes_so_far
from jaxde.version import __version__

SAVE_SECONDS = 1.0
_SAVE_RATIO = 10  # a job works at least this many times as long as it saves
# A part is the range of runs in one archive. These are its limits in runs, and its size in bytes.
_SMALLEST_PART, _LARGEST_PART, _PART_BYTES = 8, 2**15, 2**22


class AnotherJobError(ValueError):
    """The folder holds the checkpoint of a different job."""


def _manifest(folder: Path) -> dict[str, Any]:
    fields = ("same", "traced", "versions", "probe")
    return files.read_json(folder / "job.json", "checkpoint", FORMAT, fields)


def stored_job(folder: Path) -> dict[str, Any]:
    """The description of the stored job, or an empty one. Each archive has a copy of job.json."""
    unreadable = (FileNotFoundError, NotADirectoryError, files.DamagedFileError)
    with contextlib.suppress(*unreadable):
        return _manifest(folder)
    copies = []
    for path in files.matching(folder, "runs-*.npz") if folder.is_dir() else ():
        with contextlib.suppress(*unreadable):
            copies.append(files.read_archive(path, "checkpoint", FORMAT)[0]["job"])
    return max(copies, key=lambda job: len(identity.budgets_of(job)), default={})


def earlier_budgets(folder: Path, max_evals: int) -> tuple[int, ...]:
    """The smaller budgets that the stored job has had."""
    job = stored_job(folder)
    return tuple(budget for budget in identity.budgets_of(job) if budget < max_evals) if job else ()


class Checkpoint:
    """Fills a ledger from a folder, and writes the ledger back as the job goes on."""

    def __init__(
        self,
        folder: Path,
        job: Job,
        layout: Outcome,
        ledger: Ledger,
        view: JsonObject,
        as_the_user_has_it: Callable[[], contextlib.AbstractContextManager[None]],
    ) -> None:
        self._as_the_user_has_it = as_the_user_has_it
        self.folder, self.job, self.ledger, self._view = folder, job, ledger, view
        self._names = archives.names(layout)
        self._identity: JsonObject = identity.of_job(job, layout)
        self._parts = list(self._ranges(size_of(layout)))
        self._words: dict[range, np.ndarray] = {}
        self._superseded: dict[range, list[Path]] = {}
        self._due = SAVE_SECONDS

    def _ranges(self, run_bytes: int) -> Iterator[range]:
        """Parts grow fourfold, so that a small job has several and a large one not too many."""
        largest = int(np.clip(_PART_BYTES // run_bytes, 1, _LARGEST_PART))
        start, stop = self.ledger.share.start, self.ledger.share.stop
        while start < stop:
            end = min(start + min(max(3 * start, _SMALLEST_PART), largest), stop)
            yield range(start, end)
            start = end

    def _path(self, part: range) -> Path:
        first = self.job.first_run
        return self.folder / f"runs-{first + part.start}-{first + part.stop - 1}.npz"

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Locks the folder and reads it into the ledger. On the way out, it saves the ledger."""
        with files.locked(self.folder, f".lock-{jax.process_index()}") as is_locked:
            self._read()
            files.remove_drafts(self.folder, alone=is_locked and jax.process_count() == 1)
            try:
                yield
            except BaseException:
                with contextlib.suppress(OSError):
                    self.save()
                raise
            self.save()

    def _require_same_job(self, stored: dict[str, Any]) -> None:
        if found := identity.differences(stored, self.job, self._identity):
            cure = "repeat that call"
            if self._identity["same"].get("portable") and not stored["same"].get("portable"):
                cure += " with portable=False"
            raise AnotherJobError(
                f"{self.folder} holds another job, which differs in {', '.join(found)}: "
                f"{cure}, or use another folder"
            )

    def _read(self) -> None:
        try:
            stored = _manifest(self.folder)
            self._require_same_job(stored)
            self._manifest = self._renewed(stored)
        except (FileNotFoundError, files.DamagedFileError) as error:
            if isinstance(error, files.DamagedFileError):
                files.set_aside(self.folder / "job.json", error)
            self._manifest, stored = self._described(), {}
        for path in files.matching(self.folder, "runs-*.npz"):
            try:
                header, arrays = files.read_archive(path, "checkpoint", FORMAT)
            except files.DamagedFileError as error:
                files.set_aside(path, error, "its runs are done again")
            except FileNotFoundError:  # another host has just replaced it
                pass
            else:
                if header["job"] != self._manifest:
                    self._require_same_job(header["job"])
                self._take(path, header, arrays)
        if self.job.host is not None:
            self._require_same_values(self.job.host)
        self._keep_other_revision(stored or stored_job(self.folder))
        text = json.dumps(self._manifest | {"view": self._view}, indent=1)
        if text != json.dumps(stored, indent=1):
            files.write_text(self.folder / "job.json", text)

    def _require_same_values(self, host: HostObjective) -> None:
        now: Any = outcomes_so_far(self.ledger)
        runs, fitness = np.flatnonzero(now.nfev), now.fitness
        violations = np.zeros(len(now.nfev)) if fitness.violation is None else fitness.violation
        with self._as_the_user_has_it():
            run = changed_run(host, runs, now.x[runs], fitness.value[runs], violations[runs])
        if run is not None:
            raise AnotherJobError(
                f"{self.folder} holds another job: the objective or a constraint now gives another "
                f"value at the best point of run {self.job.first_run + run}, so its code or its "
                "data have changed. Undo that, or use another folder"
            )

    def _keep_other_revision(self, stored: JsonObject) -> None:
        """Copies its files to a subfolder, since its unfinished runs are about to start again."""
        if not stored or jax.process_index():
            return
        revision = migrations.revision(stored["same"]["algorithm"])
        if revision != self.ledger.current_revision:
            kept = self.folder / f"revision-{revision}"
            kept.mkdir(exist_ok=True)
            for path in [*self.folder.glob("job.json"), *files.matching(self.folder, "runs-*.npz")]:
                if not (kept / path.name).exists():
                    with files.replacing(kept / path.name) as copy:
                        copy.write(path.read_bytes())

    def _described(self) -> JsonObject:
        about = {"kind": "checkpoint", "format": FORMAT, "probe": identity.probed(self.job)}
        return about | self._identity

    def _renewed(self, stored: JsonObject) -> JsonObject:
        """The stored description with today's budget. After an upgrade it is made anew."""
        revision = migrations.revision(stored["same"]["algorithm"])
        if (stored["versions"]["jaxde"], revision) != (__version__, self.ledger.current_revision):
            return self._described()
        raised = {name: self._identity["same"][name] for name in identity.FOLLOW_THE_BUDGET}
        renewed = {"format": FORMAT, "same": stored["same"] | raised, "budgets": self.job.budgets}
        return {key: value for key, value in stored.items() if key != "view"} | renewed

    def _take(self, path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Adopts the runs that are further on in a file than in the ledger."""
        ledger, start = self.ledger, header["first_run"] - self.job.first_run
        stored = range(start, start + len(arrays["inputs"]))
        own = archives.overlap(ledger, start, arrays)
        if not own:
            return
        runs = np.arange(own.start, own.stop)
        words = identity.of_runs(self.job, own, header["job"])
        if len(others := runs[arrays["inputs"][runs - start] != words]):
            raise AnotherJobError(
                f"{self.folder} holds another job: the run_args, swept options, bounds or start "
                f"of run {self.job.first_run + int(others[0])} differ"
            )
        archives.adopt(ledger, start, header, arrays)
        for part in self._parts:
            if part != stored and part.start <= start and stored.stop <= part.stop:
                self._superseded.setdefault(part, []).append(path)

    def tick(self, seconds: float) -> None:
        """Saves if it is time to. The job has been at work for so many seconds."""
        if seconds >= self._due:
            started = time.monotonic()
            self.save()
            taken = time.monotonic() - started
            self._due = seconds + taken + max(SAVE_SECONDS, _SAVE_RATIO * taken)

    def save(self) -> None:
        """Writes each part in which a run has changed."""
        ledger = self.ledger
        changed: list[range] = []
        try:
            with ledger.lock:
                changed = [p for p in self._parts if ledger.changed[p.start : p.stop].any()]
                copy = archives.Copy.of(ledger, changed)
                ledger.changed[:] = False
            for part in changed:
                self._write(part, copy)
        except BaseException:
            for part in changed:  # so that the last save, in `opened`, tries them again
                ledger.changed[part.start : part.stop] = True
            raise

    def _write(self, part: range, copy: archives.Copy) -> None:
        if part not in self._words:
            self._words[part] = identity.of_runs(self.job, part, self._manifest)
        tables, arrays = copy.packed(part, self._names)
        header = {
            "kind": "checkpoint",
            "format": FORMAT,
            "job": self._manifest,
            "first_run": self.job.first_run + part.start,
        }
        arrays |= {"inputs": self._words[part]} | archives.box(self.job.task.space, part)
        files.write_archive(self._path(part), header | tables, arrays)
        for path in self._superseded.pop(part, []):
            # Windows cannot delete a file that is being read. An old one does no harm.
            with contextlib.suppress(FileNotFoundError, PermissionError):
                path.unlink()
