"""A study's folder: study.json, and one saved `Result` per cell."""

import dataclasses
import functools
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxde import files
from jaxde.analysis.accuracy import RELIABLE_DIGITS, digits
from jaxde.jobs import result as stored_result
from jaxde.jobs.result import Result

FORMAT = 1
_FIELDS = ("title", "protocol", "machine", "cells")


def cell_path(folder: Path, name: str) -> Path:
    """Cells are named by a hash, so no label ever becomes a path."""
    return folder / "cells" / f"{Path(name).name}.npz"


@dataclasses.dataclass(frozen=True, eq=False)
class CellResult:
    """A cell and its runs. What needs the true minimum is NaN where that is not known."""

    algorithm: str
    function: str
    dim: int
    f_min: float | None
    x_min: list[float] | None
    family: str
    sweep: dict[str, Any]
    lost_at_zero: float
    result: Result

    @property
    def task(self) -> tuple[str, int]:
        return self.function, self.dim

    @functools.cached_property
    def lambda_f(self) -> np.ndarray:
        if self.f_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.fun, self.f_min, lost_at_zero=self.lost_at_zero)

    @functools.cached_property
    def lambda_m(self) -> np.ndarray:
        if self.x_min is None:
            return np.full(len(self.result.fun), np.nan)
        return digits(self.result.x, self.x_min, lost_at_zero=self.lost_at_zero).min(1)

    @property
    def solved(self) -> np.ndarray:
        return self.lambda_f > RELIABLE_DIGITS


def by_task(cells: Iterable[CellResult]) -> dict[tuple[str, int], list[CellResult]]:
    tasks: dict[tuple[str, int], list[CellResult]] = {}
    for cell in cells:
        tasks.setdefault(cell.task, []).append(cell)
    return tasks


@dataclasses.dataclass(frozen=True)
class Results:
    folder: Path
    manifest: dict[str, Any]
    cells: list[CellResult]
    failures: list[str]  # one line for each cell that has no result

    @property
    def algorithms(self) -> list[str]:
        return list(dict.fromkeys(cell.algorithm for cell in self.cells))

    @property
    def reference(self) -> str:
        """What rne is relative to: the first algorithm, or the one that a paper names."""
        return self.manifest["protocol"].get("reference", self.algorithms[0])

    @property
    def tasks(self) -> dict[tuple[str, int], list[CellResult]]:
        return by_task(self.cells)

    def of(self, algorithm: str) -> list[CellResult]:
        return [cell for cell in self.cells if cell.algorithm == algorithm]


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    text = json.dumps({"kind": "study", "format": FORMAT} | manifest, indent=1, default=_plain)
    files.write_text(folder / "study.json", text)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)


def read_manifest(folder: Path) -> dict[str, Any]:
    return files.read_json(folder / "study.json", "study", FORMAT, _FIELDS)


def load(folder: str | os.PathLike[str]) -> Results:
    """What a study has stored so far. Nothing is searched, and no code of the user's is run."""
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
