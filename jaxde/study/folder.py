"""A study's folder: study.json, and one saved `Result` per cell."""

import dataclasses
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxde import files
from jaxde.results import result as stored_result
from jaxde.study.cell_result import CellResult

CellEntry: TypeAlias = dict[str, Any]
"""A cell in study.json: its labels and minimum, its "id", and later a "digest" or an "error"."""

FORMAT = 1
_FIELDS = ("title", "protocol", "machine", "cells")
_LABELS = [field.name for field in dataclasses.fields(CellResult)]


def cell_path(folder: Path, name: str) -> Path:
    """The file of a cell. Its name is a hash, so a user's label never becomes part of a path."""
    return folder / "cells" / f"{Path(name).name}.npz"


Tasks: TypeAlias = dict[tuple[str, int], list[CellResult]]
"""Cells grouped by their task, which is a problem's name and dimension."""


def by_task(cells: Iterable[CellResult]) -> Tasks:
    tasks: Tasks = {}
    for cell in cells:
        tasks.setdefault(cell.task, []).append(cell)
    return tasks


@dataclasses.dataclass(frozen=True)
class Results:
    """What a study's folder holds, as `run` and `load` return it.

    Attributes:
        folder: the study's folder.
        manifest: the content of study.json: the title, the machine, and an entry for each cell.
        cells: a `CellResult` for each cell that has a result, in the study's order. It has the
            labels `algorithm`, `function` and `dim`, the `result` of `minimize`, and for each run
            `error`, `lambda_f`, `lambda_m`, `solved`, `first_hit` and `ladder_hits`.
        failures: a line for each cell that has no result, with the reason.
    """

    folder: Path
    manifest: files.Header
    cells: list[CellResult]
    failures: list[str]

    def __repr__(self) -> str:
        counts = f"{len(self.cells)} cells, {len(self.failures)} failures"
        return f"Results({counts}; the report is {self.folder / 'report.html'})"

    @property
    def algorithms(self) -> list[str]:
        """The labels of the algorithms that have a result, in the study's order."""
        return list(dict.fromkeys(cell.algorithm for cell in self.cells))

    @property
    def reference(self) -> str:
        """The algorithm that rne is relative to: the first, or the one that a paper names."""
        return self.manifest["protocol"].get("reference", self.algorithms[0])

    @property
    def tasks(self) -> Tasks:
        """The cells grouped by task: a dict from (problem name, dimension) to a list of cells."""
        return by_task(self.cells)

    def of(self, algorithm: str) -> list[CellResult]:
        """The cells of the algorithm with this label. The list is empty if there are none."""
        return [cell for cell in self.cells if cell.algorithm == algorithm]


def write_manifest(folder: Path, manifest: files.Header) -> None:
    text = json.dumps({"kind": "study", "format": FORMAT} | manifest, indent=1, default=_plain)
    files.write_text(folder / "study.json", text)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


def read_manifest(folder: Path) -> files.Header:
    return files.read_json(folder / "study.json", "study", FORMAT, _FIELDS)


def load(folder: str | os.PathLike[str]) -> Results:
    """The `Results` that a study has stored in `folder` so far.

    Nothing is searched, and none of the user's code is run. A cell that has failed, is damaged or
    has not run yet is listed in `failures`. A folder without study.json raises `ValueError`.
    """
    folder = Path(folder)
    if not (folder / "study.json").is_file():
        raise ValueError(f"{folder} is not a study's folder: it has no study.json")
    manifest, cells, failures = read_manifest(folder), [], []
    lost = manifest["protocol"].get("lost_at_zero", 0)
    for entry in manifest["cells"]:
        try:
            result = stored_result.load(cell_path(folder, entry["id"]))
        except (FileNotFoundError, files.DamagedFileError) as error:
            why = entry.get("error") or (error if isinstance(error, ValueError) else "not run yet")
            failures.append(
                f"{entry['algorithm']} on {entry['function']}, D = {entry['dim']}: {why}"
            )
        else:
            labels = {key: entry[key] for key in _LABELS if key in entry}
            cells.append(CellResult(**labels, lost_at_zero=lost, result=result))
    return Results(folder, manifest, cells, failures)
