"""Takes over the cells that another version of jaxde or JAX has stored.

A cell's file is named by a hash, which covers the operations that the objective traces to. Another
version may trace the same function differently, so an unchanged cell can get a new name. Making its
first run again shows whether the old file is still right, at a small part of the cost of all runs.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxde import files
from jaxde.algorithms import registry
from jaxde.algorithms.relay import Auto
from jaxde.batch import hardware
from jaxde.batch.checkpoint import stored_algorithm
from jaxde.identity.cell import CellIdentity
from jaxde.jobs import result as stored_result
from jaxde.jobs.result import Result
from jaxde.objectives.host import Host
from jaxde.problems.bbob.suite import Bbob, Pooled
from jaxde.problems.catalogue import BuiltIn
from jaxde.study import folder as storage
from jaxde.study.model import Cell, Study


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


def as_it_began(study: Study, folder: Path, names_of: Callable[[Cell], list[str]]) -> Study:
    """The study with an earlier default for each entry of `auto` that has stored cells from that.

    New cells of such an entry follow suit, so that its label never stands for two algorithms.
    """
    cells = [cell for cell in study.cells if isinstance(cell.algorithm, Auto)]
    if not cells:
        return study

    def continued(cell: Cell, name: str | None) -> Cell:
        return dataclasses.replace(cell, algorithm=registry.continued(cell.algorithm, name))

    began: dict[str, str] = {}
    stored = []
    with contextlib.suppress(FileNotFoundError):
        stored = storage.read_manifest(folder)["cells"]
    for entry in stored:
        if entry["algorithm"] in {cell.label for cell in cells} - began.keys():
            name = _name_in(folder, entry["id"])
            began |= {entry["algorithm"]: name} if name in registry.EARLIER_DEFAULTS else {}
    is_lost = not stored and (folder / "cells").is_dir()
    for cell, name in itertools.product(cells if is_lost else (), registry.EARLIER_DEFAULTS):
        with contextlib.suppress(Exception):  # the cell reports its own failure later
            if any(_name_in(folder, each) for each in names_of(continued(cell, name))):
                began[cell.label] = name
    return dataclasses.replace(
        study, cells=tuple(continued(cell, began.get(cell.label)) for cell in study.cells)
    )


def _name_in(folder: Path, cell: str) -> str | None:
    """The algorithm of a stored cell, finished or not."""
    path = storage.cell_path(folder, cell)
    with contextlib.suppress(FileNotFoundError, files.DamagedFileError):
        return stored_result.load(path).origin["algorithm"]["name"]
    return stored_algorithm(path.with_suffix(""))


def labels(entry: storage.CellEntry) -> tuple[str, str, int]:
    """What identifies a cell across versions, when its hash does not."""
    return entry["algorithm"], entry["function"], entry["dim"]


def rename(identity: CellIdentity, old: dict[bool, Path], new: dict[bool, Path]) -> None:
    """Gives its full name to a cell that a release named without its callbacks or inner constants.

    A finished cell must have the objective's values. A checkpoint judges for itself.
    """
    if old == new or any(p.exists() or p.with_suffix("").exists() for p in new.values()):
        return
    for with_hits, path in old.items():
        with contextlib.suppress(FileNotFoundError, files.DamagedFileError):
            stored = stored_result.load(path)
            if identity.has_values(stored.x, stored.fun):
                path.rename(new[with_hits])
        with contextlib.suppress(FileNotFoundError):
            path.with_suffix("").rename(new[with_hits].with_suffix(""))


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
    options = stored.origin.keys() - {"runs", "version", "jax", "optax", "platform", "device"}
    old, new = (jax.tree.leaves(dataclasses.replace(r, on_bound=None)) for r in (stored, first))
    return (
        all(stored.origin[key] == first.origin.get(key) for key in options)
        and len(old) == len(new)
        and all(np.array_equal(a[:1], b, equal_nan=True) for a, b in zip(old, new, strict=True))
    )
