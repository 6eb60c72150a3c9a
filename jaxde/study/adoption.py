"""Takes over the cells that another version of jaxde or JAX has stored.

A cell's file is named by a hash, which covers the operations that the objective traces to. Another
version may trace the same function differently, so an unchanged cell can get a new name. Making its
first run again shows whether the old file is still right, at a small part of the cost of all runs.
"""

import contextlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxde import files
from jaxde.batch import hardware
from jaxde.jobs import result as stored_result
from jaxde.jobs.result import Result
from jaxde.objectives.host import Host
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.study import folder as storage
from jaxde.study.model import Cell


def from_another_version(folder: Path) -> dict[tuple[str, str, int], Path]:
    """The file of each stored cell, by its algorithm, function and dimension.

    The dict is empty unless another version wrote the folder. A damaged study.json is set aside.
    """
    try:
        manifest = storage.read_manifest(folder)  # a newer format is refused, not overwritten
    except files.DamagedFileError as error:
        files.set_aside(folder / "study.json", error)
        return {}
    except FileNotFoundError:
        return {}
    if all(manifest["machine"].get(name) == hardware.describe()[name] for name in ("jaxde", "jax")):
        return {}
    return {labels(entry): storage.cell_path(folder, entry["id"]) for entry in manifest["cells"]}


def labels(entry: storage.CellEntry) -> tuple[str, str, int]:
    """What identifies a cell across versions, when its hash does not."""
    return entry["algorithm"], entry["function"], entry["dim"]


def adopt(
    cell: Cell, old: Path | None, new: dict[bool, Path], first_run: Callable[[bool], Result]
) -> None:
    """Copies `old` to a `new` path if `first_run` has the options and bits of its first run.

    Both depend on whether the old cell has first hits. Built-in and host functions are skipped,
    because their hashes do not depend on tracing.
    """
    is_traced = not isinstance(cell.problem.fun, BuiltIn | Bbob | Pooled | Host)
    if old is None or any(path.exists() for path in new.values()) or not is_traced:
        return
    with contextlib.suppress(FileNotFoundError, files.DamagedFileError):
        stored = stored_result.load(old)
        with_hits = "best_within" in stored.record
        if len(stored.fun) == cell.options["runs"] and _is_first_run_of(
            stored, first_run(with_hits)
        ):
            stored.save(new[with_hits])


def _is_first_run_of(stored: Result, first: Result) -> bool:
    options = [key for key in stored.origin if key not in ("runs", "version", "jax", "optax")]
    old, new = jax.tree.leaves(stored), jax.tree.leaves(first)
    return (
        all(stored.origin[key] == first.origin.get(key) for key in options)
        and len(old) == len(new)
        and all(np.array_equal(a[:1], b, equal_nan=True) for a, b in zip(old, new, strict=True))
    )
