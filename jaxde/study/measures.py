"""The numbers of a study: a row for each cell, for each run, and for each target."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from jaxde.analysis import statistics
from jaxde.analysis.accuracy import MOST_DIGITS
from jaxde.analysis.statistics import UNKNOWN, Estimate
from jaxde.outcome import Status
from jaxde.results.result import median
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results
from jaxde.study.targets import LADDER

Row: TypeAlias = dict[str, Any]
"""A line of a CSV file: names and numbers, by column."""

SUMMARY_COLUMNS = ("algorithm", "function", "dim", "runs", "lambda_f", "lambda_m", "ne", "R")
RUN_COLUMNS = ("algorithm", "function", "dim", "run", "fun", "nfev", "nit", "status")
TARGET_COLUMNS = ("algorithm", "function", "dim", "error", "reached", "ert")


def estimates(cell: CellResult, results: Results) -> dict[str, Estimate]:
    """Tvrdík's measures of a cell, each with its 95% interval."""
    reference = next((c for c in results.of(results.reference) if c.task == cell.task), None)
    rne = UNKNOWN if reference is not cell else Estimate(0, 0, 0)
    if reference is not None and reference is not cell:
        rne = statistics.relative_change(cell.result.nfev, reference.result.nfev)
    return {
        "lambda_f": _within(statistics.mean_interval(cell.lambda_f), 0, MOST_DIGITS),
        "lambda_m": _within(statistics.mean_interval(cell.lambda_m), 0, MOST_DIGITS),
        "ne": _within(statistics.mean_interval(cell.result.nfev), 1, cell.origin["max_evals"]),
        "R": statistics.share_interval(cell.solved) if cell.has_goal else UNKNOWN,
        "rne": _within(rne, -100, np.inf),
    }


def _within(estimate: Estimate, low: float, high: float) -> Estimate:
    return Estimate(*np.clip(estimate, low, high).tolist())


def _expected(hits: np.ndarray, cell: CellResult) -> float:
    return statistics.expected_running_time(np.minimum(hits, cell.result.nfev), np.isfinite(hits))


def running_time(cell: CellResult) -> float:
    """The cell's expected running time, or NaN if nothing says what solves its task."""
    return _expected(cell.first_hit, cell) if cell.has_goal else np.nan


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
        row |= {"portable": cell.result.portable, "digest": cell.result.digest}
        rows.append(row | {"ert_counts_to": "first hit" if cell.has_hits else "stop"})
    return rows


def runs(results: Results) -> Iterator[Row]:
    """The rows of runs.csv, one for each run."""
    for cell in results.cells:
        result = cell.result
        columns = {"fun": result.fun, "nfev": result.nfev, "nit": result.nit}
        columns |= {"lambda_f": cell.lambda_f.round(4), "lambda_m": cell.lambda_m.round(4)}
        hits = [int(n) if n < np.inf and cell.has_hits else "" for n in cell.first_hit]
        columns |= {"first_hit": np.array(hits, object)}
        columns |= {} if cell.f_min is None else {"error": cell.error}
        columns |= {} if cell.instances is None else {"instance": np.array(cell.instances)}
        for run, values in enumerate(zip(*(c.tolist() for c in columns.values()), strict=True)):
            names = {"algorithm": cell.algorithm, "function": cell.function, "dim": cell.dim}
            status = {"run": run, "status": Status(result.status[run]).name}
            yield names | status | dict(zip(columns, values, strict=True))


def running_times(results: Results) -> Iterator[Row]:
    """The rows of targets.csv, one for each cell and each target of the ladder."""
    for cell in results.cells:
        names = {"algorithm": cell.algorithm, "function": cell.function, "dim": cell.dim}
        if cell.ladder_hits is not None:
            for error, hits in zip(LADDER, cell.ladder_hits.T, strict=True):
                ert = round(_expected(hits, cell), 1)
                yield names | {
                    "error": f"{error:.6g}",
                    "reached": np.isfinite(hits).sum(),
                    "ert": ert,
                }


def mean_of(rows: list[Row], algorithm: str, key: str) -> float:
    """The mean of one column over an algorithm's rows, leaving out NaN."""
    values = [row[key] for row in rows if row["algorithm"] == algorithm and not np.isnan(row[key])]
    return float(np.mean(values)) if values else np.nan
