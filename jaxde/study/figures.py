"""The figures of a study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxde.analysis import plots
from jaxde.results.result import median
from jaxde.study import measures
from jaxde.study.cell_result import CellResult
from jaxde.study.folder import Results, Tasks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def literal(name: object) -> str:
    """A name as a short label. Dollar signs are escaped, or matplotlib would read a formula."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return (text if len(text) <= 48 else f"{text[:47]}…").replace("$", r"\$")


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.3, 2.6)
) -> tuple["Figure", list["Axes"]]:
    """A figure with a grid of `count` axes, each of about `size` inches."""
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else min(count, columns)
    rows = -(-count // columns)
    figure = Figure((max(columns * size[0], 5.5), rows * size[1] + 0.6), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def legend(figure: "Figure", styles: dict[str, plots.Style]) -> "Figure":
    """Adds a legend below the panels, and makes the figure taller to fit it."""
    from matplotlib.lines import Line2D

    labels = [literal(name) for name in styles]
    fitting = int(figure.get_figwidth() / (0.7 + 0.08 * max(map(len, labels))))
    columns = max(1, min(len(labels), fitting))
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(labels) // columns))
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def without_crowded_ticks(figure: "Figure") -> "Figure":
    """Drops the minor ticks of long logarithmic axes. They take most of the time to draw."""
    from matplotlib.ticker import NullLocator

    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high > 100 * low:
            axis.set_minor_locator(NullLocator())
    return figure


def styles_of(results: Results) -> dict[str, plots.Style]:
    return {name: plots.line_style(k) for k, name in enumerate(results.algorithms)}


def title_of(task: tuple[str, int]) -> str:
    return f"{literal(task[0])}, D = {task[1]}"


def boxes(results: Results, rows: Sequence[measures.Row]) -> "Figure":
    """Box plots of each algorithm's R and rne over the tasks."""
    names = results.algorithms
    figure, axes = panels(2, size=(4.8, 0.8 + 0.32 * len(names)))
    for ax, key, label in zip(axes, ("R", "rne"), ("R (%)", "rne (%)"), strict=True):
        values = [np.array([row[key] for row in rows if row["algorithm"] == n]) for n in names]
        values = [column[np.isfinite(column)] for column in values]
        look: plots.Style = {
            "medianprops": {"color": plots.COLOURS[1], "linewidth": 2},
            "widths": 0.6,
        }
        ax.boxplot(values, orientation="horizontal", tick_labels=[*map(literal, names)], **look)
        ax.set_xlabel(label)
        ax.invert_yaxis()
    axes[0].set_xlim(-3, 103)
    axes[1].tick_params(labelleft=False)
    if (highest := max((row["rne"] for row in rows if row["rne"] > 0), default=0)) > 500:
        axes[1].set_xscale("symlog", linthresh=100)
        axes[1].set_xticks([-50, 0, 50, 100, 300, 1000], ["−50", "0", "50", "100", "300", "1000"])
        axes[1].set_xlim(-100, 1.5 * highest)
    return figure


def convergence(results: Results, tasks: Tasks) -> "Figure":
    """A panel for each task, with each algorithm's best value against evaluations."""
    (figure, axes), styles = panels(len(tasks)), styles_of(results)
    for ax, (task, cells) in zip(axes, tasks.items(), strict=True):
        for cell in cells:
            plots.best(cell.result, ax, cell.f_min, **styles[cell.algorithm])
        lowest = min(median(cell.result.fun) for cell in cells)
        if cells[0].f_min is None and not lowest > 0:
            ax.set_yscale("linear")
        elif ax.get_yscale() == "log" and ax.get_ylim()[0] < 1e-12 < ax.get_ylim()[1]:
            ax.set_ylim(bottom=1e-12)
        ax.set(xscale="log", title=title_of(task))
    return legend(figure, styles)


def heat_maps(tasks: Tasks) -> "Figure":
    """Expected running time over two swept options; the median error if no run was solved."""
    from matplotlib.colors import LogNorm, Normalize

    figure, axes = panels(len(tasks), columns=2, size=(4.6, 3.3))
    for ax, (task, cells) in zip(axes, tasks.items(), strict=True):
        down, across = cells[0].sweep
        ys, xs = (list(dict.fromkeys(cell.sweep[key] for cell in cells)) for key in (down, across))
        known, grid = any(cell.solved.any() for cell in cells), np.full((len(ys), len(xs)), np.nan)
        for cell in cells:
            value = measures.running_time(cell) if known else median(cell.error)
            grid[ys.index(cell.sweep[down]), xs.index(cell.sweep[across])] = value
        finite = grid[np.isfinite(grid)] if np.isfinite(grid).any() else np.array([1, 10])
        norm = (LogNorm if known else Normalize)(finite.min(), finite.max())
        image = ax.imshow(np.ma.masked_invalid(grid), norm=norm, cmap="viridis", aspect="auto")
        otherwise = "median value" if cells[0].f_min is None else "median error"
        figure.colorbar(image, ax=ax, label="expected evaluations" if known else otherwise)
        for (row, column), value in np.ndenumerate(grid) if len(xs) <= 6 else ():
            is_dark = np.isfinite(value) and norm(value) < 0.55
            text = f"{value:,.0f}" if known else f"{value:.3g}"
            look: plots.Style = {
                "ha": "center",
                "va": "center",
                "size": 7,
                "color": "w" if is_dark else "k",
            }
            ax.text(column, row, text if np.isfinite(value) else "none", **look)
        ax.set_xticks(range(len(xs)), map(literal, xs))
        ax.set_yticks(range(len(ys)), map(literal, ys))
        ax.set(xlabel=across, ylabel=down, title=title_of(task))
    return figure


def winning_settings(cells: Sequence[CellResult]) -> "Figure":
    """A panel for each cell, with each setting's share of the successes over time."""
    count = cells[0].result.record["successes"].shape[-1]
    figure, axes = panels(len(cells), columns=2, size=(5, 1.3 + 0.11 * count))
    for ax, cell in zip(axes, cells, strict=True):
        plots.successes(cell.result, ax).set(xscale="log", title=title_of(cell.task))
    return figure
