"""Runs the cells that a folder lacks."""

import contextlib
import dataclasses
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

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
from jaxde.study import folder as storage
from jaxde.study.model import Cell, Study
from jaxde.study.report import write_with

_RECORD_POINTS = 48
_MOST_SHARING = 8


def _budget(cell: Cell) -> int:
    return cell.options.get("max_evals", EVALS_PER_DIM * cell.problem.dim)


def _record(cell: Cell) -> list[Any]:
    first = min(cell.algorithm.size(cell.problem.dim), _budget(cell))
    at = np.unique(np.geomspace(first, _budget(cell), _RECORD_POINTS).round()).tolist()
    return [recorders.best(at=at), recorders.successes(at=at)]


@dataclasses.dataclass(frozen=True)
class _OneOf:
    """Built-in functions behind one switch: their cells share a compilation, and no bit changes."""

    functions: tuple[BuiltIn, ...]

    def __call__(self, x: Any, which: Any) -> Any:
        return jax.lax.switch(which, self.functions, x)


def _objective(cell: Cell, study: Study) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    def shape(other: Cell) -> Any:
        return other.label, other.problem.dim, _budget(other)

    fun = cell.problem.fun
    alike = [c.problem.fun for c in study.cells if shape(c) == shape(cell)]
    group = tuple(dict.fromkeys(f for f in alike if isinstance(f, BuiltIn)))
    if not isinstance(fun, BuiltIn) or len(group) == 1 or cell.options.get("polish"):
        return fun, ()
    start = group.index(fun) // _MOST_SHARING * _MOST_SHARING
    return _OneOf(group[start : start + _MOST_SHARING]), (group.index(fun) - start,)


def name_of(cell: Cell) -> str:
    dtypes = hardware.float_types(cell.options.get("dtype"), jax.devices()[0])
    return cell_name(cell.algorithm, cell.problem, cell.options, dtypes)


def _from_another_version(folder: Path) -> dict[tuple[str, str, int], Path]:
    """The files of the cells, by their labels, if another jaxde or JAX has written the folder."""
    try:
        manifest = storage.read_manifest(folder)  # a newer format is refused, not overwritten
    except files.DamagedFileError as error:
        files.set_aside(folder / "study.json", error)
        return {}
    except FileNotFoundError:
        return {}
    if all(manifest["machine"].get(name) == hardware.describe()[name] for name in ("jaxde", "jax")):
        return {}
    return {_labels(entry): storage.cell_path(folder, entry["id"]) for entry in manifest["cells"]}


def _labels(entry: dict[str, Any]) -> tuple[str, str, int]:
    return entry["algorithm"], entry["function"], entry["dim"]


def _adopt(cell: Cell, old: Path | None, new: Path) -> None:
    """Another version may trace a function differently, which gives its cell another name.

    The old file is taken over if the first run, made again, has the same bits and options.
    """
    if old is None or new.exists() or isinstance(cell.problem.fun, BuiltIn | Host):
        return
    with contextlib.suppress(FileNotFoundError, files.DamagedFileError):
        stored = stored_result.load(old)
        if len(stored.fun) != cell.options["runs"]:
            return
        options = {"record": _record(cell), **cell.options, "runs": 1, "progress": False}
        first = minimize(cell.problem.fun, cell.problem.bounds, algorithm=cell.algorithm, **options)
        if _is_first_run_of(stored, first):
            stored.save(new)


def _is_first_run_of(stored: stored_result.Result, first: stored_result.Result) -> bool:
    options = [key for key in stored.origin if key not in ("runs", "version", "jax", "optax")]
    old, new = jax.tree.leaves(stored), jax.tree.leaves(first)
    return (
        all(stored.origin[key] == first.origin.get(key) for key in options)
        and len(old) == len(new)
        and all(np.array_equal(a[:1], b, equal_nan=True) for a, b in zip(old, new, strict=True))
    )


def _search(cell: Cell, study: Study, path: Path, progress: Any) -> stored_result.Result:
    fun, args = _objective(cell, study)
    if isinstance(fun, Host):
        fun = dataclasses.replace(fun, tag=path.stem)
    options = {"record": _record(cell), "progress": progress} | cell.options
    options |= {"args": args, "algorithm": cell.algorithm, "checkpoint": path.with_suffix("")}
    try:
        result = minimize(fun, cell.problem.bounds, **options)
    except AnotherJobError:  # the study has changed since this cell was interrupted
        shutil.rmtree(options["checkpoint"])
        result = minimize(fun, cell.problem.bounds, **options)
    result.save(path)
    shutil.rmtree(options["checkpoint"])
    return result


def _entry(cell: Cell) -> dict[str, Any]:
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
def _noting_failure(entry: dict[str, Any]) -> Any:
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno in files.DISK_ERRORS:
            raise
        entry["error"] = " ".join(f"{type(error).__name__}: {error}".split())


def run(study: Study, out: str | os.PathLike[str], *, progress: Any = None) -> storage.Results:
    """Runs what `out` does not hold yet, then writes the tables and the report.

    A cell that fails is listed in `failures`, and is tried again by the next call.
    """
    folder, started = Path(out), time.monotonic()
    progress_bar.check(progress)
    with files.locked(folder) as is_locked, progress_bar.listener(progress) as show:
        earlier = _from_another_version(folder)
        (folder / "cells").mkdir(exist_ok=True)
        files.remove_drafts(folder / "cells", alone=is_locked)
        entries = [_entry(cell) for cell in study.cells]
        for cell, entry in zip(study.cells, entries, strict=True):
            with _noting_failure(entry):
                entry["id"] = name_of(cell)
                _adopt(cell, earlier.get(_labels(entry)), storage.cell_path(folder, entry["id"]))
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
                        result = _search(
                            cell, study, path, lambda n, _, b=before: show(b + n, ends[-1])
                        )
                    entry["digest"] = result.digest
        show(ends[-1], ends[-1])
        storage.write_manifest(folder, manifest | {"seconds": round(time.monotonic() - started, 1)})
        results = storage.load(folder)
        write_with(results, study.sections)
    return results
