"""A study's folder: study.json, and one saved `Result` per cell."""

import dataclasses
import functools
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxde import files
from jaxde.analysis.accuracy import RELIABLE_DIGITS, digits
from jaxde.jobs import result as stored_result
from jaxde.jobs.result import Result

CellEntry: TypeAlias = dict[str, Any]
"""A cell in study.json: its labels and minimum, its "id", and later a "digest" or an "error"."""

FORMAT = 1
_FIELDS = ("title", "protocol", "machine", "cells")


def cell_path(folder: Path, name: str) -> Path:
    """The file of a cell. Its name is a hash, so a user's label never becomes part of a path."""
    return folder / "cells" / f"{Path(name).name}.npz"


@dataclasses.dataclass(frozen=True, eq=False)
class CellResult:
    """The runs of one algorithm on one problem, and how accurate each was.

    Attributes:
        algorithm: the algorithm's label.
        function: the problem's name.
        dim: the number of variables.
        f_min, x_min: the true minimum and a point that has it, or None where they are not known.
        family: the label that all cells from one entry of `algorithms` share.
        sweep: this cell's value of each option that its entry sweeps.
        lost_at_zero: the option of `jaxde.analysis.digits`. It is 0 unless a paper sets it.
        result: what `jaxde.minimize` returned, with a leading run axis.
    """

    algorithm: str
    function: str
    dim: int
    f_min: float | None
    x_min: list[float] | None
    family: str
    sweep: dict[str, object]
    lost_at_zero: float
    result: Result

    @property
    def task(self) -> tuple[str, int]:
        """The problem's name and dimension. Algorithms are compared within a task."""
        return self.function, self.dim

    @functools.cached_property
    def lambda_f(self) -> np.ndarray:
        """λf for each run: the correct digits of its value, from 0 to 11. NaN without `f_min`."""
        if self.f_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.fun, self.f_min, lost_at_zero=self.lost_at_zero)

    @functools.cached_property
    def lambda_m(self) -> np.ndarray:
        """λm for each run: the correct digits of its worst coordinate. NaN without `x_min`."""
        if self.x_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.x, self.x_min, lost_at_zero=self.lost_at_zero).min(1)

    @property
    def solved(self) -> np.ndarray:
        """For each run, whether λf > 4. Without `f_min`, no run counts as solved."""
        return self.lambda_f > RELIABLE_DIGITS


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
            `lambda_f`, `lambda_m` and `solved`.
        failures: a line for each cell that has no result, with the reason.
    """

    folder: Path
    manifest: files.Header
    cells: list[CellResult]
    failures: list[str]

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
            keys = ("algorithm", "function", "dim", "f_min", "x_min", "family", "sweep")
            cells.append(
                CellResult(**{k: entry[k] for k in keys}, lost_at_zero=lost, result=result)
            )
    return Results(folder, manifest, cells, failures)
