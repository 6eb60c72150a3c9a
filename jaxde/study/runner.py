"""Runs the cells of a study that its folder does not hold yet."""

import contextlib
import dataclasses
import functools
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde import files, recorders, signals
from jaxde.engine import hardware
from jaxde.engine import progress as progress_bar
from jaxde.inputs.objectives.host import Host
from jaxde.inputs.space.space import Space
from jaxde.minimize import minimize
from jaxde.options import functions_for
from jaxde.problems import user_errors
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.recorders import built_in
from jaxde.recorders.recorder import Recorder
from jaxde.results import result as stored_result
from jaxde.store.checkpoint import AnotherJobError, stored_job
from jaxde.store.identity import cell as identity
from jaxde.store.identity.host_values import changed_run
from jaxde.study import adoption, protocol, sharing, targets
from jaxde.study import folder as storage
from jaxde.study.model import Cell, Options, Study
from jaxde.study.report import write_with

_RECORD_POINTS = 48


def _levels(cell: Cell, study: Study) -> np.ndarray | None:
    lost_at_zero: Any = study.protocol.get("lost_at_zero", 0)
    return targets.levels(cell.problem.f_min, cell.options.get("target"), lost_at_zero)


def _record(cell: Cell, study: Study, with_hits: bool = True) -> list[Recorder]:
    """The cell's own recorders, or else those of the report's figures; and the first hits."""
    first = min(cell.algorithm.size(cell.problem.dim), cell.budget)
    at = np.unique(np.geomspace(first, cell.budget, _RECORD_POINTS).round()).tolist()
    usual = [recorders.best(at=at), recorders.successes(at=at)]
    own = built_in.resolve(cell.options.get("record", usual))
    added = targets.recorders_for(_levels(cell, study), cell.problem.dim, cell.budget)
    is_free = not {r.name for r in own} & {r.name for r in added}
    return [*own, *added] if with_hits and is_free else list(own)


def name_of(cell: Cell, study: Study) -> str:
    dtypes = hardware.float_types(cell.options.get("dtype"), hardware.resolve_devices(None)[0])
    levels = _levels(cell, study)
    return identity.name_of(cell.algorithm, cell.problem, cell.options, dtypes, levels)


def _first_run(cell: Cell, study: Study, with_hits: bool) -> stored_result.Result:
    options: Options = cell.options | {
        "record": _record(cell, study, with_hits),
        "runs": 1,
        "progress": False,
    }
    return minimize(cell.problem.fun, cell.problem.bounds, algorithm=cell.algorithm, **options)


def _search(
    cell: Cell, study: Study, path: Path, progress: progress_bar.Listener
) -> stored_result.Result:
    """Runs a cell and saves it at `path`. Until then, a checkpoint beside it holds the progress."""
    options: Options = {"progress": progress} | cell.options | sharing.shared(cell, study)
    if isinstance(options["fun"], Host):
        # The cell's name stands for the function. An adopted checkpoint has its earlier name.
        begun = stored_job(path.with_suffix("")).get("same", {})
        tag = begun.get("objective's tag", [path.stem])[0]
        options["fun"] = dataclasses.replace(options["fun"], tag=tag)
    options |= {"bounds": cell.problem.bounds, "algorithm": cell.algorithm}
    options |= {"record": _record(cell, study), "checkpoint": path.with_suffix("")}
    # Our own functions never need JAX's caches cleared after a trace in float64.
    with jax.enable_x64(jax.enable_x64.value or isinstance(cell.problem.fun, BuiltIn | Pooled)):
        try:
            result = minimize(**options)
        except AnotherJobError:  # the study has changed since this cell was interrupted
            shutil.rmtree(options["checkpoint"])
            result = minimize(**options)
    result.save(path)
    shutil.rmtree(options["checkpoint"], ignore_errors=True)  # Windows refuses while it is read
    return result


def _stored(cell: Cell, path: Path) -> stored_result.Result | None:
    """The cell's result, unless it has none or its host function now gives other values."""
    try:
        result = stored_result.load(path)
    except (FileNotFoundError, files.DamagedFileError):
        return None
    if isinstance(cell.problem.fun, Host):
        options: Any = cell.options
        space = Space.of(cell.problem.bounds, result.fun.dtype, options.get("integrality"))
        given = cell.problem.fun, options.get("constraints"), options.get("args", ())
        host = functions_for(cell.algorithm, *given).host(space)
        runs = np.arange(len(result))
        if changed_run(host, runs, result.x, result.fun, result.violation) is not None:
            files.set_aside(path, None)
            return None
    return result


def _entry(cell: Cell) -> storage.CellEntry:
    """The cell's entry in study.json. Its id is filled in once the cell has been hashed."""
    problem, fun = cell.problem, cell.problem.fun
    name = fun.name if isinstance(fun, BuiltIn) else None
    instances = [fun.instance] * cell.options["runs"] if isinstance(fun, Bbob) else None
    return {
        "algorithm": cell.label,
        "function": problem.name,
        "dim": problem.dim,
        "f_min": problem.f_min,
        "x_min": problem.x_min,
        "family": cell.family,
        "sweep": cell.sweep,
        "built_in": f"bbob-f{fun.function}" if isinstance(fun, Bbob | Pooled) else name,
        "instances": fun.instances if isinstance(fun, Pooled) else instances,
        "box": protocol.box_in_words(problem.bounds),
        "stop_rule": protocol.stop_rule_in_words(cell.algorithm),
        "id": "none",
    }


@contextlib.contextmanager
def _noting_failure(entry: storage.CellEntry) -> Iterator[None]:
    """Notes an error in the entry, so that other cells go on. A full or read-only disk raises."""
    try:
        yield
    except Exception as error:
        is_disk = isinstance(error, OSError) and error.errno in files.DISK_ERRORS
        if is_disk or user_errors.wants_traceback():
            raise
        entry["error"] = user_errors.in_one_line(error)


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
    with (
        signals.OutsideJax(),
        files.locked(folder) as is_locked,
        progress_bar.listener(progress) as show,
    ):
        earlier = adoption.Earlier(folder)
        (folder / "cells").mkdir(exist_ok=True)
        files.remove_drafts(folder / "cells", alone=is_locked)
        entries = [_entry(cell) for cell in study.cells]
        for cell, entry in zip(study.cells, entries, strict=True):
            with _noting_failure(entry):
                entry["id"] = name_of(cell, study)
                earlier.hand_over(cell, entry, functools.partial(_first_run, cell, study))
        about = {"title": study.title, "protocol": study.protocol, "source": study.source}
        manifest = about | {"machine": hardware.describe(), "cells": entries + earlier.retired}
        storage.write_manifest(folder, manifest)
        ends = np.cumsum([0, *(cell.options["runs"] for cell in study.cells)]).tolist()
        for cell, entry, before in zip(study.cells, entries, ends, strict=False):
            if "error" not in entry:
                with _noting_failure(entry):
                    path = storage.cell_path(folder, entry["id"])
                    if (result := _stored(cell, path)) is None:
                        part = show.part(before, ends[-1])
                        result = _search(cell, study, path, part)
                    entry["digest"] = result.digest
        show(ends[-1], ends[-1])
        storage.write_manifest(folder, manifest | {"seconds": round(time.monotonic() - started, 1)})
        results = storage.load(folder)
        write_with(results, study.sections)
    return results
