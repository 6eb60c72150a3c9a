"""Runs the cells of a study that its folder does not hold yet."""

import contextlib
import dataclasses
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from jaxde import files, recorders
from jaxde.batch import hardware
from jaxde.batch import progress as progress_bar
from jaxde.batch.checkpoint import AnotherJobError
from jaxde.batch.minimize import minimize
from jaxde.core.state import EVALS_PER_DIM
from jaxde.identity.cell import cell_name
from jaxde.jobs import result as stored_result
from jaxde.objectives.host import Host
from jaxde.problems.catalogue import BuiltIn
from jaxde.recorders.recorder import Recorder
from jaxde.study import adoption
from jaxde.study import folder as storage
from jaxde.study.model import Cell, Options, Study
from jaxde.study.report import write_with

_RECORD_POINTS = 48
_MOST_SHARING = 8  # built-in functions in one compilation


def _budget(cell: Cell) -> int:
    return cell.options.get("max_evals", EVALS_PER_DIM * cell.problem.dim)


def _record(cell: Cell) -> list[Recorder]:
    """What the report's figures need, at evaluation counts that are evenly spaced in the log."""
    first = min(cell.algorithm.size(cell.problem.dim), _budget(cell))
    at = np.unique(np.geomspace(first, _budget(cell), _RECORD_POINTS).round()).tolist()
    return [recorders.best(at=at), recorders.successes(at=at)]


@dataclasses.dataclass(frozen=True)
class _OneOf:
    """Chooses among built-in functions at run time, so that their cells share one compilation.

    The results have the same bits as with each function alone.
    """

    functions: tuple[BuiltIn, ...]

    def __call__(self, x: jax.Array, which: jax.Array) -> jax.Array:
        return jax.lax.switch(which, self.functions, x)


def _objective(cell: Cell, study: Study) -> tuple[Callable[..., object], tuple[int, ...]]:
    """The cell's function and `args`. Built-in functions share a `_OneOf` where they can."""

    def shape(other: Cell) -> tuple[str, int, int]:
        return other.label, other.problem.dim, _budget(other)

    fun = cell.problem.fun
    alike = [c.problem.fun for c in study.cells if shape(c) == shape(cell)]
    group = tuple(dict.fromkeys(f for f in alike if isinstance(f, BuiltIn)))
    if not isinstance(fun, BuiltIn) or len(group) == 1 or cell.options.get("polish"):
        return fun, ()
    start = group.index(fun) // _MOST_SHARING * _MOST_SHARING
    return _OneOf(group[start : start + _MOST_SHARING]), (group.index(fun) - start,)


def name_of(cell: Cell) -> str:
    """The name of the cell's file: a hash of everything that its runs depend on."""
    dtypes = hardware.float_types(cell.options.get("dtype"), jax.devices()[0])
    return cell_name(cell.algorithm, cell.problem, cell.options, dtypes)


def _first_run(cell: Cell) -> stored_result.Result:
    options: Options = {"record": _record(cell), **cell.options, "runs": 1, "progress": False}
    return minimize(cell.problem.fun, cell.problem.bounds, algorithm=cell.algorithm, **options)


def _search(
    cell: Cell, study: Study, path: Path, progress: progress_bar.Listener
) -> stored_result.Result:
    """Runs a cell and saves it at `path`. Until then, a checkpoint beside it holds the progress."""
    fun, args = _objective(cell, study)
    if isinstance(fun, Host):
        fun = dataclasses.replace(fun, tag=path.stem)
    options: Options = {"record": _record(cell), "progress": progress} | cell.options
    options |= {"args": args, "algorithm": cell.algorithm, "checkpoint": path.with_suffix("")}
    try:
        result = minimize(fun, cell.problem.bounds, **options)
    except AnotherJobError:  # the study has changed since this cell was interrupted
        shutil.rmtree(options["checkpoint"])
        result = minimize(fun, cell.problem.bounds, **options)
    result.save(path)
    shutil.rmtree(options["checkpoint"])
    return result


def _entry(cell: Cell) -> storage.CellEntry:
    """The cell's entry in study.json. Its id is filled in once the cell has been hashed."""
    problem = cell.problem
    return {
        "algorithm": cell.label,
        "function": problem.name,
        "dim": problem.dim,
        "f_min": problem.f_min,
        "x_min": problem.x_min,
        "family": cell.family,
        "sweep": cell.sweep,
        "id": "none",
    }


@contextlib.contextmanager
def _noting_failure(entry: storage.CellEntry) -> Iterator[None]:
    """Notes an error in the entry, so that other cells go on. A full or read-only disk raises."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno in files.DISK_ERRORS:
            raise
        entry["error"] = " ".join(f"{type(error).__name__}: {error}".split())


def run(
    study: Study,
    out: str | os.PathLike[str],
    *,
    progress: bool | progress_bar.Listener | None = None,
) -> storage.Results:
    """Runs the cells that `out` does not hold yet, then writes the tables and the report.

    The same call resumes after an interruption. If the study has changed, only new and changed
    cells run. A cell that fails is listed in `failures`, and the next call tries it again.

    Args:
        study: what `design` or `read` returned.
        out: the study's folder, which is created if needed. The report is report.html in it.
        progress: True or False for a bar, or a function of the runs done and their total. By
            default, a long study shows a bar in a terminal or a notebook.

    Returns:
        The `Results`, as `load(out)` would give them.

    Example:
        >>> study = jaxde.study.design("der", "sphere", dims=2, runs=5)
        >>> (cell,) = jaxde.study.run(study, "my-study").cells
        >>> cell.task, int(cell.solved.sum())
        (('sphere', 2), 5)
    """
    folder, started = Path(out), time.monotonic()
    progress_bar.check(progress)
    with files.locked(folder) as is_locked, progress_bar.listener(progress) as show:
        earlier = adoption.from_another_version(folder)
        (folder / "cells").mkdir(exist_ok=True)
        files.remove_drafts(folder / "cells", alone=is_locked)
        entries = [_entry(cell) for cell in study.cells]
        for cell, entry in zip(study.cells, entries, strict=True):
            with _noting_failure(entry):
                entry["id"] = name_of(cell)
                old = earlier.get(adoption.labels(entry))
                adoption.adopt(cell, old, storage.cell_path(folder, entry["id"]), _first_run)
        about = {"title": study.title, "protocol": study.protocol, "source": study.source}
        manifest = about | {"machine": hardware.describe(), "cells": entries}
        storage.write_manifest(folder, manifest)
        ends = np.cumsum([0, *(cell.options["runs"] for cell in study.cells)]).tolist()
        for cell, entry, before in zip(study.cells, entries, ends, strict=False):
            if "error" not in entry:
                with _noting_failure(entry):
                    path = storage.cell_path(folder, entry["id"])
                    try:
                        result = stored_result.load(path)
                    except (FileNotFoundError, files.DamagedFileError):
                        result = _search(cell, study, path, show.part(before, ends[-1]))
                    entry["digest"] = result.digest
        show(ends[-1], ends[-1])
        storage.write_manifest(folder, manifest | {"seconds": round(time.monotonic() - started, 1)})
        results = storage.load(folder)
        write_with(results, study.sections)
    return results
