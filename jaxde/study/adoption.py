"""Takes over the cells that another version of jaxde or JAX has stored.

A cell's file is named by a hash, which another version may make differently. So cells are matched
by their labels. Making the first run again then shows whether the old file is still right, at a
small part of the cost of all runs. No old file is changed or deleted.
"""

import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from jaxde import files, migrations
from jaxde.algorithms import registry
from jaxde.aliases import JsonObject
from jaxde.engine import hardware
from jaxde.results import result as stored_result
from jaxde.results.result import Result
from jaxde.store.checkpoint import stored_job
from jaxde.store.identity.job import agrees
from jaxde.study import folder as storage
from jaxde.study.model import Cell

_NOT_OPTIONS = {"runs", "version", "jax", "optax", "platform", "device"}


class Earlier:
    """The cells that a folder lists before a study is run in it.

    Attributes:
        retired: the entries of those that another revision of their algorithm made. They cannot be
            made again, so they stay in the study under a label such as "auto (0.3)".
    """

    def __init__(self, folder: Path) -> None:
        manifest, now = _manifest(folder), hardware.describe()
        is_upgraded = any(manifest["machine"].get(name) != now[name] for name in ("jaxde", "jax"))
        self._folder = folder
        self.retired = [entry for entry in manifest["cells"] if entry.get("retired")]
        self._entries = {_labels(entry): entry for entry in manifest["cells"] if is_upgraded}

    def hand_over(
        self, cell: Cell, entry: storage.CellEntry, first_run: Callable[[bool], Result]
    ) -> None:
        """Copies the earlier cell with these labels to the file of `entry`, if it is still right.

        `first_run` makes the cell's first run, with or without the record of first hits.
        """
        if (earlier := self._entries.get(_labels(entry))) is None or earlier["id"] == entry["id"]:
            return
        old, new = (storage.cell_path(self._folder, each["id"]) for each in (earlier, entry))
        present = {"algorithm": registry.describe(cell.algorithm), "polish": False}
        try:
            stored = stored_result.load(old)
        except (FileNotFoundError, files.DamagedFileError):
            _copy_checkpoint(old.with_suffix(""), new.with_suffix(""), present)
            return
        if _is_of_another_revision(stored.origin, stored.origin["version"], present):
            release = ".".join(stored.origin["version"].split(".")[:2])
            label = f"{earlier['algorithm']} ({release})"
            own = {"algorithm": label, "family": label, "sweep": {}, "retired": True}
            self.retired.append(earlier | own)
            return
        is_wanted = not new.exists() and len(stored.fun) == cell.options["runs"]
        if is_wanted and _is_first_run_of(stored, first_run("best_within" in stored.record)):
            stored.save(new)


def _copy_checkpoint(old: Path, new: Path, present: JsonObject) -> None:
    """It will judge for itself whether it is the same job. One cell never mixes two revisions."""
    if new.exists() or not (job := stored_job(old)):
        return
    if not _is_of_another_revision(job["same"], job["versions"]["jaxde"], present):
        shutil.copytree(old, new)


def _manifest(folder: Path) -> files.Header:
    """A damaged study.json is set aside. One in a newer format is refused, not overwritten."""
    try:
        return storage.read_manifest(folder)
    except files.DamagedFileError as error:
        files.set_aside(folder / "study.json", error)
    except FileNotFoundError:
        pass
    return {"machine": {}, "cells": []}


def _labels(entry: storage.CellEntry) -> tuple[str, str, int]:
    return entry["algorithm"], entry["function"], entry["dim"]


def _is_of_another_revision(stored: JsonObject, version: str, present: JsonObject) -> bool:
    old, new = migrations.options(stored, version, present)["algorithm"], present["algorithm"]
    return old["name"] == new["name"] and migrations.revision(old) != migrations.revision(new)


def _is_first_run_of(stored: Result, first: Result) -> bool:
    origin = migrations.options(stored.origin, stored.origin["version"], first.origin)
    options = {name: value for name, value in origin.items() if name not in _NOT_OPTIONS}
    old, new = (jax.tree.leaves(dataclasses.replace(r, on_bound=None)) for r in (stored, first))
    return (
        agrees(options, first.origin)
        and len(old) == len(new)
        and all(np.array_equal(a[:1], b, equal_nan=True) for a, b in zip(old, new, strict=True))
    )
