"""A job's folder: job.json, and one archive for each range of runs.

A run is deterministic, so it ends with the same bits from any state that was stored for it. Every
file that can be read is therefore safe to use, however old it is.
"""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import files
from jaxde.aliases import Shape
from jaxde.batch import hardware
from jaxde.batch.ledger import Leaves, Ledger
from jaxde.core.outcome import DONE, Outcome
from jaxde.identity import job as identity
from jaxde.jobs.job import Job
from jaxde.version import __version__

FORMAT = 1
SAVE_SECONDS = 1.0
_SAVE_RATIO = 10  # a job works at least this many times as long as it saves
# A part is the range of runs in one archive. These are its limits in runs, and its size in bytes.
_SMALLEST_PART, _LARGEST_PART, _PART_BYTES = 8, 2**15, 2**22


class AnotherJobError(ValueError):
    """The folder holds the checkpoint of a different job."""


def _manifest(folder: Path) -> dict[str, Any]:
    fields = ("same", "traced", "versions", "probe")
    return files.read_json(folder / "job.json", "checkpoint", FORMAT, fields)


def _stored_job(folder: Path) -> dict[str, Any]:
    """The description of the stored job, or an empty one. Each archive has a copy of job.json."""
    unreadable = (FileNotFoundError, NotADirectoryError, files.DamagedFileError)
    with contextlib.suppress(*unreadable):
        return _manifest(folder)
    for path in files.matching(folder, "runs-*.npz") if folder.is_dir() else ():
        with contextlib.suppress(*unreadable):
            return files.read_archive(path, "checkpoint", FORMAT)[0]["job"]
    return {}


def stored_algorithm(folder: Path) -> str | None:
    """The name of the stored job's algorithm, or None if no job is stored."""
    job = _stored_job(folder)
    return job["same"]["algorithm"]["name"] if job else None


def began_without_rewrite(folder: Path) -> bool:
    """Whether `portable="auto"` of another release left the stored job's objective as it was.

    The rules may cover it by now. The job must still go on with the bits that it began with.
    """
    job = _stored_job(folder)
    if not job or job["versions"]["jaxde"] == __version__:
        return False
    return job.get("portable", "auto") == "auto" and job["same"].get("portable") is False


def _names(layout: Outcome) -> list[str]:
    return [f"outcome{jax.tree_util.keystr(path)}" for path, _ in jax.tree.leaves_with_path(layout)]


class Checkpoint:
    """Fills a ledger from a folder, and writes the ledger back as the job goes on."""

    def __init__(
        self,
        folder: Path,
        job: Job,
        layout: Outcome,
        ledger: Ledger,
        auto: bool,
        portable: bool | str,
    ) -> None:
        self.folder, self.job, self.ledger, self._names = folder, job, ledger, _names(layout)
        self._identity = identity.of_job(job, layout) | {"auto": auto, "portable": portable}
        self._parts = list(self._ranges(hardware.size_of(layout)))
        self._words: dict[range, np.ndarray] = {}
        self._superseded: dict[range, list[Path]] = {}
        self._due = time.monotonic() + SAVE_SECONDS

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
            except Exception:  # Ctrl-C saves nothing, since it may leave the ledger half updated
                with contextlib.suppress(OSError):
                    self.save()
                raise
            self.save()

    def _require_same_job(self, stored: dict[str, Any]) -> None:
        if found := identity.differences(stored, self.job, self._identity):
            raise AnotherJobError(
                f"{self.folder} holds another job, which differs in {', '.join(found)}: "
                "repeat that call, or use another folder"
            )

    def _read(self) -> None:
        try:
            self._manifest = _manifest(self.folder)
            self._require_same_job(self._manifest)
            is_whole = True
        except (FileNotFoundError, files.DamagedFileError) as error:
            if isinstance(error, files.DamagedFileError):
                files.set_aside(self.folder / "job.json", error)
            about = {"kind": "checkpoint", "format": FORMAT, "probe": identity.probe(self.job)}
            self._manifest, is_whole = about | self._identity, False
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
        if not is_whole:
            files.write_text(self.folder / "job.json", json.dumps(self._manifest, indent=1))

    def _take(self, path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """Adopts the runs that are further on in a file than in the ledger."""
        ledger, start = self.ledger, header["first_run"] - self.job.first_run
        stored = range(start, start + len(arrays["inputs"]))
        own = range(max(start, ledger.share.start), min(stored.stop, ledger.share.stop))
        if not own:
            return
        runs = np.arange(own.start, own.stop)
        for run in runs[arrays["inputs"][runs - start] != identity.of_runs(self.job, own)]:
            raise AnotherJobError(
                f"{self.folder} holds another job: the run_args or swept options of run "
                f"{self.job.first_run + int(run)} differ"
            )
        rows = [arrays[name][runs - start] for name in self._names]
        found = jax.tree.unflatten(jax.tree.structure(ledger.outcomes), rows)
        ahead = (ledger.outcomes.stage[runs] != DONE) & (found.nfev >= ledger.outcomes.nfev[runs])
        for run in runs[ahead & (found.nfev > ledger.outcomes.nfev[runs])] if ledger.parked else ():
            ledger.parked.pop(int(run), None)
        for leaf, values in zip(ledger.leaves, rows, strict=True):
            leaf[runs[ahead]] = values[ahead]
        for group, (indices, count) in enumerate(header["unfinished"]):
            leaves = [arrays[f"state{group}.{k}"] for k in range(count)]
            for row, run in enumerate(start + index for index in indices):
                if run in own and ahead[run - own.start]:
                    ledger.parked[run] = [leaf[row] for leaf in leaves]
        for part in self._parts:
            if part != stored and part.start <= start and stored.stop <= part.stop:
                self._superseded.setdefault(part, []).append(path)

    def tick(self) -> None:
        """Saves if it is time to."""
        if time.monotonic() >= self._due:
            started = time.monotonic()
            self.save()
            self._due = time.monotonic() + max(
                SAVE_SECONDS, _SAVE_RATIO * (time.monotonic() - started)
            )

    def save(self) -> None:
        """Writes each part in which a run has changed."""
        ledger = self.ledger
        with ledger.lock:
            unfinished = ledger.unfinished()
            changed = [part for part in self._parts if ledger.changed[part.start : part.stop].any()]
            copies = [ledger.rows(np.arange(part.start, part.stop)) for part in changed]
            ledger.changed[:] = False
        try:
            for part, rows in zip(changed, copies, strict=True):
                self._write(part, rows, {r: state for r, state in unfinished.items() if r in part})
        except OSError:
            for part in changed:  # so that the last save, in `opened`, tries them again
                ledger.changed[part.start : part.stop] = True
            raise

    def _write(self, part: range, rows: Leaves, unfinished: dict[int, Leaves]) -> None:
        if part not in self._words:
            self._words[part] = identity.of_runs(self.job, part)
        arrays = dict(zip(self._names, rows, strict=True)) | {"inputs": self._words[part]}
        by_shape: dict[tuple[Shape, ...], list[int]] = {}
        for run, leaves in unfinished.items():
            by_shape.setdefault(tuple(leaf.shape for leaf in leaves), []).append(run)
        groups = []
        for group, (shapes, runs) in enumerate(by_shape.items()):
            groups.append(([run - part.start for run in runs], len(shapes)))
            for k in range(len(shapes)):
                arrays[f"state{group}.{k}"] = np.stack([unfinished[run][k] for run in runs])
        header = {
            "kind": "checkpoint",
            "format": FORMAT,
            "job": self._manifest,
            "first_run": self.job.first_run + part.start,
            "unfinished": groups,
        }
        files.write_archive(self._path(part), header, arrays)
        for path in self._superseded.pop(part, []):
            path.unlink(missing_ok=True)
