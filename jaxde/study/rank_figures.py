"""The figures that compare algorithms: run lengths, and the critical difference."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxde.study import run_lengths
from jaxde.study.cell_result import CellResult
from jaxde.study.figures import legend, literal, panels, styles_of, title_of
from jaxde.study.folder import Results, Tasks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _distributions(ax: "Axes", results: Results, tasks: Sequence[list[CellResult]]) -> None:
    """A curve for each algorithm, over tasks of one dimension, which count equally."""
    dim, styles = tasks[0][0].dim, styles_of(results)
    longest = max(int(cell.result.nfev.max()) for cells in tasks for cell in cells)
    evaluations = np.geomspace(dim, 10 * max(longest, dim), 300)
    shares: dict[str, list[np.ndarray]] = {}
    failures: dict[str, list[int]] = {}
    for cells in tasks:
        for cell, hits in zip(cells, run_lengths.hits_of(cells), strict=True):
            lengths = run_lengths.with_restarts(hits, cell.result.nfev)
            shares.setdefault(cell.algorithm, []).append(
                run_lengths.share_within(lengths, evaluations)
            )
            failures.setdefault(cell.algorithm, []).extend(cell.result.nfev[np.isinf(hits[:, -1])])
    for name, curves in shares.items():
        curve = np.mean(curves, 0)
        ax.plot(evaluations / dim, curve, **styles[name])
        if failures[name]:
            end = np.median(failures[name])
            ax.plot(end / dim, np.interp(end, evaluations, curve), "x", color=styles[name]["color"])
    ax.set(xscale="log", ylim=(-0.03, 1.03), xlabel="evaluations / D", ylabel="share of targets")
    ax.tick_params(which="minor", labelbottom=False)


def by_task(results: Results, tasks: Tasks) -> "Figure":
    figure, axes = panels(len(tasks))
    for ax, (task, cells) in zip(axes, tasks.items(), strict=True):
        _distributions(ax, results, [cells])
        ax.set_title(title_of(task))
    return legend(figure, styles_of(results))


def over_all(results: Results, tasks: Tasks) -> "Figure":
    dims = sorted({dim for _, dim in tasks})
    figure, axes = panels(len(dims), columns=2, size=(5, 3.4))
    for ax, dim in zip(axes, dims, strict=True):
        group = [cells for task, cells in tasks.items() if task[1] == dim]
        _distributions(ax, results, group)
        ax.set_title(f"{len(group)} function{'s' if len(group) > 1 else ''}, D = {dim}")
    return legend(figure, styles_of(results))


def critical_difference(names: list[str], ranks: np.ndarray, difference: float) -> "Figure":
    """Demšar's diagram: the names hang from an axis of mean ranks, the better half to the left."""
    order, count = np.argsort(ranks, kind="stable"), len(names)
    ordered, half = ranks[order], (count + 1) // 2
    ends = np.searchsorted(ordered, ordered + difference, "right") - 1
    groups = [(k, end) for k, end in enumerate(ends) if end > k and (not k or end > ends[k - 1])]
    first = 1 + 0.5 * len(groups)
    figure, (ax,) = panels(1, size=(8, 0.24 * (first + half + 2)))
    for place, k in enumerate(order):
        is_left = place < half
        edge, depth = (0.9, first + place) if is_left else (count + 0.1, first + count - 1 - place)
        ax.plot([ranks[k], ranks[k], edge], [0, depth, depth], "k", linewidth=0.8, clip_on=False)
        side = "right" if is_left else "left"
        ax.text(edge, depth, f" {literal(names[k])} ({ranks[k]:.2f}) ", ha=side, va="center")
    for row, group in enumerate(groups, 1):
        ax.plot(ordered[[*group]], [0.5 * row] * 2, "C1", linewidth=3, solid_capstyle="projecting")
    ax.set(xlim=(1, count), ylim=(first + half - 0.5, 0), xticks=range(1, count + 1), yticks=[])
    ax.set_title(f"mean rank (critical difference {difference:.2f})")
    ax.xaxis.tick_top()
    for name, spine in ax.spines.items():
        spine.set_visible(name == "top")
    return figure
