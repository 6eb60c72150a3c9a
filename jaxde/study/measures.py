"""The numbers of a study: one row per cell, one per run, and ranks."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from jaxde.analysis import statistics
from jaxde.analysis.statistics import UNKNOWN, Estimate
from jaxde.core.outcome import Status
from jaxde.jobs.result import median
from jaxde.study.folder import CellResult, Results

Row: TypeAlias = dict[str, Any]
"""A line of a CSV file: names and numbers, by column."""

SUMMARY_COLUMNS = ("algorithm", "function", "dim", "runs", "lambda_f", "lambda_m", "ne", "R")
RUN_COLUMNS = ("algorithm", "function", "dim", "run", "fun", "nfev", "nit", "status")


def estimates(cell: CellResult, results: Results) -> dict[str, Estimate]:
    """Tvrdík's measures of a cell, each with its 95% interval."""
    reference = next((c for c in results.of(results.reference) if c.task == cell.task), None)
    rne = UNKNOWN if reference is not cell else Estimate(0, 0, 0)
    if reference is not None and reference is not cell:
        rne = statistics.relative_change(cell.result.nfev, reference.result.nfev)
    return {
        "lambda_f": statistics.mean_interval(cell.lambda_f),
        "lambda_m": statistics.mean_interval(cell.lambda_m),
        "ne": statistics.mean_interval(cell.result.nfev),
        "R": UNKNOWN if cell.f_min is None else statistics.share_interval(cell.solved),
        "rne": rne,
    }


def running_time(cell: CellResult) -> float:
    """The cell's expected running time, or NaN if its minimum is not known."""
    known = cell.f_min is not None
    return statistics.expected_running_time(cell.result.nfev, cell.solved) if known else np.nan


def summary(results: Results) -> list[Row]:
    """The rows of summary.csv, one for each cell."""
    rows = []
    for cell in results.cells:
        found, nfev = estimates(cell, results), cell.result.nfev
        row = {
            "algorithm": cell.algorithm,
            "function": cell.function,
            "dim": cell.dim,
            "runs": len(nfev),
        }
        row |= {name: float(f"{e.value:.10g}") for name, e in found.items()}
        for name, (_, low, high) in found.items():
            row |= {f"{name}_low": float(f"{low:.6g}"), f"{name}_high": float(f"{high:.6g}")}
        row["ne_sd"] = round(float(nfev.std(ddof=1)), 1) if len(nfev) > 1 else np.nan
        row |= {"ert": round(running_time(cell), 1), "median_fun": median(cell.result.fun)}
        rows.append(row | {"portable": cell.result.portable, "digest": cell.result.digest})
    return rows


def runs(results: Results) -> Iterator[Row]:
    """The rows of runs.csv, one for each run."""
    for cell in results.cells:
        result = cell.result
        columns = {"fun": result.fun, "nfev": result.nfev, "nit": result.nit}
        columns |= {"lambda_f": cell.lambda_f.round(4), "lambda_m": cell.lambda_m.round(4)}
        for run, values in enumerate(zip(*(c.tolist() for c in columns.values()), strict=True)):
            names = {"algorithm": cell.algorithm, "function": cell.function, "dim": cell.dim}
            status = {"run": run, "status": Status(result.status[run]).name}
            yield names | status | dict(zip(columns, values, strict=True))


def run_ranks(cells: list[CellResult]) -> dict[str, np.ndarray]:
    """Each algorithm's ranks among all the runs on one task.

    Solved runs come first, ordered by their evaluations. The others follow, ordered by value.
    """
    solved = np.concatenate([cell.solved for cell in cells])
    cost = np.concatenate([np.where(c.solved, c.result.nfev, c.result.fun) for c in cells])
    _, order = np.unique(cost, return_inverse=True)
    ranks = stats.rankdata(order + len(order) * ~solved)
    pieces = np.split(ranks, np.cumsum([len(cell.solved) for cell in cells])[:-1])
    return {cell.algorithm: piece for cell, piece in zip(cells, pieces, strict=True)}


def mean_ranks(results: Results) -> tuple[dict[str, float], float, int]:
    """Each algorithm's mean rank, Friedman's p, and how many tasks had every algorithm."""
    names = results.algorithms
    complete = [run_ranks(cells) for cells in results.tasks.values() if len(cells) == len(names)]
    if not complete:
        return {}, np.nan, 0
    means, p = statistics.friedman([[ranks[name].mean() for name in names] for ranks in complete])
    return dict(zip(names, means.tolist(), strict=True)), p, len(complete)
