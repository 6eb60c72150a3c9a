"""A study's runs in the formats of COCO's cocopp and of IOHanalyzer."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxde import checks, files
from jaxde.problems.bbob.suite import NUMBERS
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results
from jaxde.study.targets import LADDER

_FIRST_OWN_ID = 1001  # for IOHanalyzer, beyond those of its suites


def _trajectory(cell: CellResult, run: int) -> list[tuple[int, float]]:
    """The best value so far, at each first hit, at each fixed budget, and at the end."""
    record, last = cell.result.record, int(cell.result.nfev[run])
    known = dict(zip(cell.error_within, record["best_within"][run].tolist(), strict=True))
    if "values_at_hits" in record:
        known |= zip(
            *(record[k][run].tolist() for k in ("first_hits", "values_at_hits")), strict=True
        )
    known[last] = float(cell.result.fun[run])
    return [(n, np.inf if np.isnan(v) else v) for n, v in sorted(known.items()) if 0 < n <= last]


def _runs(cell: CellResult) -> Iterator[tuple[int, float, list[tuple[int, float]]]]:
    """Each run's instance, minimum and trajectory. An unknown minimum counts as 0."""
    count = len(cell.result.fun)
    minima = np.broadcast_to(0.0 if cell.f_min is None else cell.f_min, count).tolist()
    for run, instance in enumerate(cell.instances or [1] * count):
        yield instance, minima[run], _trajectory(cell, run)


def _by_function(cells: list[CellResult]) -> Iterator[list[CellResult]]:
    for function in dict.fromkeys(cell.function for cell in cells):
        yield [cell for cell in cells if cell.function == function]


def _write(path: Path, lines: list[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_text(path, "\n".join(lines) + "\n")


def _coco(cells: list[CellResult], folder: Path, ids: dict[str, int]) -> None:
    for alike in _by_function(cells):
        number, info = ids[alike[0].function], []
        for cell in alike:
            stem, data, ends = f"data_f{number}/bbobexp_f{number}_DIM{cell.dim}", [], []
            for instance, f_min, trajectory in _runs(cell):
                data.append(
                    "% f evaluations | g evaluations | best noise-free fitness - "
                    f"Fopt ({f_min:.12e}) + sum g_i+ | measured fitness | best measured fitness"
                )
                data += [f"{n} 0 {v - f_min:+.16e} {v:+.16e} {v:+.16e}" for n, v in trajectory]
                ends.append(f"{instance}:{trajectory[-1][0]}|{trajectory[-1][1] - f_min:.1e}")
            for suffix in ("dat", "tdat"):
                _write(folder / f"{stem}.{suffix}", data)
            info += [
                f"suite = 'bbob', funcId = {number}, DIM = {cell.dim}, Precision = "
                f"{LADDER[-1]:.3e}, algId = '{folder.name}', logger = 'bbob', "
                "data_format = 'bbob-new2'",
                f"% {cell.origin['algorithm']['name']} of jaxde {cell.origin['version']}",
                ", ".join([f"{stem}.dat", *ends]),
            ]
        _write(folder / f"bbobexp_f{number}.info", info)


def _ioh(cells: list[CellResult], folder: Path, ids: dict[str, int]) -> None:
    for alike in _by_function(cells):
        first, scenarios = alike[0], []
        number = ids[first.function]
        for cell in alike:
            path, data, runs = f"data_f{number}/IOHprofiler_f{number}_DIM{cell.dim}.dat", [], []
            for x, (instance, f_min, trajectory) in zip(cell.result.x, _runs(cell), strict=True):
                data += ["evaluations raw_y", *(f"{n} {v - f_min!r}" for n, v in trajectory)]
                found_at, lowest = min(trajectory, key=lambda point: point[1])
                best = {"evals": found_at, "y": lowest - f_min, "x": x.tolist()}
                runs.append({"instance": instance, "evals": trajectory[-1][0], "best": best})
            _write(folder / path, data)
            scenarios.append({"dimension": cell.dim, "path": path, "runs": runs})
        about = {
            "version": "0.3.3",
            "suite": "BBOB" if number < _FIRST_OWN_ID else "unknown_suite",
            "function_id": number,
            "function_name": first.function,
            "maximization": False,
            "algorithm": {"name": first.algorithm, "info": f"jaxde {first.origin['version']}"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": scenarios,
        }
        _write(folder / f"IOHprofiler_f{number}.json", [json.dumps(about)])


def _function_ids(cells: list[CellResult]) -> dict[str, int]:
    """bbob's own number for each of its functions, and new ones for all others."""
    ids: dict[str, int] = {}
    for k, (first, *_) in enumerate(_by_function(cells)):
        number = NUMBERS.get(first.built_in or "") if first.f_min is not None else None
        ids[first.function] = number if number and number not in ids.values() else _FIRST_OWN_ID + k
    return ids


def _folder_names(labels: list[str]) -> dict[str, str]:
    """Names that are safe in a path and in COCO's headers, and distinct in any letter case."""
    names: dict[str, str] = {}
    for label in labels:
        name = stem = re.sub(r"[^A-Za-z0-9.+-]+", "_", label).strip("._-")[:60] or "algorithm"
        for k in range(2, len(labels) + 2):
            if name.lower() in map(str.lower, names.values()):
                name = f"{stem}_{k}"
        names[label] = name
    return names


def export(results: Results, out: str | os.PathLike[str], format: str = "coco") -> list[Path]:
    """Writes a study's runs for cocopp or for IOHanalyzer, in a folder for each algorithm.

    A run is given by its best value at each first hit of the ladder's targets, at fixed budgets,
    and at its end. So the running times for COCO's 51 targets are exact. Cells that cannot be
    exported are left out with a warning, and if none can, it raises `ValueError`.

    Args:
        results: what `load` or `run` returned.
        out: the folder for them all, which is created if needed.
        format: "coco", which takes only the functions of bbob, or "ioh".

    Returns:
        The algorithms' folders.
    """
    format = checks.choice("format", format, ("coco", "ioh"))
    ids, cells = _function_ids(results.cells), results.cells
    reasons = {
        "an earlier version recorded no first hits: run the study into a new folder": [
            cell for cell in cells if not cell.has_hits
        ],
        "cocopp knows only the functions of bbob: use the format ioh for others": [
            cell for cell in cells if format == "coco" and ids[cell.function] >= _FIRST_OWN_ID
        ],
    }
    cells = [cell for cell in cells if not any(cell in left for left in reasons.values())]
    if not cells:
        why = next((why for why, left in reasons.items() if left), "no cell has a result yet")
        raise ValueError(f"{results.folder} has nothing to export, since {why}")
    for why, left in (reasons | {"they have no result": results.failures}).items():
        if left:
            warnings.warn(f"{len(left)} of the cells are left out, since {why}", stacklevel=2)
    names = _folder_names(list(dict.fromkeys(cell.algorithm for cell in cells)))
    for label, name in names.items():
        own = [cell for cell in cells if cell.algorithm == label]
        (_coco if format == "coco" else _ioh)(own, Path(out, name), ids)
    return [Path(out, name) for name in names.values()]
