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


def adopt(cell: Cell, old: Path | None, new: Path, first_run: Callable[[Cell], Result]) -> None:
    """Copies `old` to `new` if `first_run(cell)` has the options and bits of its first run.

    Built-in and host functions are skipped, because their hashes do not depend on tracing.
    """
    if old is None or new.exists() or isinstance(cell.problem.fun, BuiltIn | Host):
        return
    with contextlib.suppress(FileNotFoundError, files.DamagedFileError):
        stored = stored_result.load(old)
        if len(stored.fun) == cell.options["runs"] and _is_first_run_of(stored, first_run(cell)):
            stored.save(new)


def _is_first_run_of(stored: Result, first: Result) -> bool:
    options = [key for key in stored.origin if key not in ("runs", "version", "jax", "optax")]
    old, new = jax.tree.leaves(stored), jax.tree.leaves(first)
    return (
        all(stored.origin[key] == first.origin.get(key) for key in options)
        and len(old) == len(new)
        and all(np.array_equal(a[:1], b, equal_nan=True) for a, b in zip(old, new, strict=True))
    )
