"""Which figures the usual report has. One with too little to show is left out."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxde.study import figures, measures, rank_figures, run_lengths
from jaxde.study.cell_result import CellResult
from jaxde.study.document import Picture, Section
from jaxde.study.folder import Results, Tasks, by_task
from jaxde.study.measures import Row

_MOST_PANELS = 12
_MOST_SETTING_FIGURES = 4
_FEWEST_IN_A_BOX = 5  # tasks
_FEWEST_GENERATIONS = 3
_RESTARTS = (
    "As in COCO, a run that fails is followed by another, drawn at random. A cross marks the "
    "median length of a failed run. To its right, the curve rests on such simulated restarts."
)


def _pages(cells: list[CellResult]) -> list[Tasks]:
    """Tasks in groups that fit one figure: all together if few, else by dimension."""
    tasks = by_task(cells)
    dims = sorted({dim for _, dim in tasks})
    groups = [list(tasks)] if len(tasks) <= 9 else [[t for t in tasks if t[1] == d] for d in dims]
    return [
        {task: tasks[task] for task in group[start : start + _MOST_PANELS]}
        for group in groups
        for start in range(0, len(group), _MOST_PANELS)
    ]


def _has_a_hit(cells: list[CellResult]) -> bool:
    return any(np.isfinite(hits).any() for hits in run_lengths.hits_of(cells))


def _run_lengths(results: Results) -> Iterator[Picture]:
    judged = by_task(cell for cell in results.cells if cell.has_goal)
    whole = {t: cells for t, cells in judged.items() if len(cells) == len(results.algorithms)}
    dims = [dim for _, dim in whole]
    if len(dims) > len(set(dims)) and any(map(_has_a_hit, whole.values())):
        caption = f"Run lengths over all functions and targets: the share reached. {_RESTARTS}"
        yield Picture("run-lengths", caption, partial(rank_figures.over_all, results, whole))
    shown = [cell for cells in judged.values() if _has_a_hit(cells) for cell in cells]
    for k, tasks in enumerate(_pages(shown), 1):
        caption = f"Run lengths by task: the share of its targets that is reached. {_RESTARTS}"
        yield Picture(f"run-lengths-{k}", caption, partial(rank_figures.by_task, results, tasks))


def _sweeps(results: Results) -> Iterator[Picture]:
    sweeps: dict[tuple[str, ...], list[CellResult]] = {}
    for cell in (cell for cell in results.cells if len(cell.sweep) == 2):
        sweeps.setdefault((cell.family, *sorted(cell.sweep)), []).append(cell)
    for j, ((family, *_), swept) in enumerate(sweeps.items(), 1):
        for k, tasks in enumerate(_pages(swept), 1):
            caption = (
                f"The sweep of {family}: the ERT, or the median error if no run solved the task. "
                "Darker is better; white cells have no solved run."
            )
            yield Picture(f"sweep-{j}-{k}", caption, partial(figures.heat_maps, tasks))


def _settings(cells: list[CellResult]) -> Iterator[Picture]:
    competing = [c for c in cells if np.shape(c.result.record.get("successes", [0]))[-1] > 1]
    names = list(dict.fromkeys(cell.algorithm for cell in competing))
    for j, name in enumerate(names[:_MOST_SETTING_FIGURES], 1):
        largest = {
            c.function: c for c in sorted(competing, key=lambda c: c.dim) if c.algorithm == name
        }
        shown = list(largest.values())[:_MOST_PANELS]
        which = "each problem" if len(shown) == len(largest) else f"the first {len(shown)} problems"
        caption = f"Which settings of {name} won over time, on {which} in its largest dimension."
        yield Picture(f"settings-{j}", caption, partial(figures.winning_settings, shown))


def section(results: Results, rows: list[Row]) -> Section:
    parts = list(_run_lengths(results))
    long = [cell for cell in results.cells if cell.result.nit.max() >= _FEWEST_GENERATIONS]
    for k, tasks in enumerate(_pages([cell for cell in long if "best" in cell.result.record]), 1):
        caption = "Convergence: the median run, and the band between the quartiles."
        parts.append(
            Picture(f"convergence-{k}", caption, partial(figures.convergence, results, tasks))
        )
    has_R = not np.isnan(measures.mean_of(rows, results.reference, "R"))
    if len(results.tasks) >= _FEWEST_IN_A_BOX and len(results.algorithms) > 1 and has_R:
        parts.append(
            Picture("boxes", "R and rne over the tasks.", partial(figures.boxes, results, rows))
        )
    return Section("Figures", [*parts, *_sweeps(results), *_settings(long)])
