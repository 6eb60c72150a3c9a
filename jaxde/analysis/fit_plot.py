"""The plot of a fit."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde.aliases import PyTree
from jaxde.inputs.fits.data import Data, take_in
from jaxde.inputs.fits.misfit import HostModel, for_host, for_jax
from jaxde.inputs.objectives.host import Host
from jaxde.numerics.order import in_order, order_of
from jaxde.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 400  # points of a curve


def fit(
    result: Result,
    model: Callable[..., Any],
    xdata: PyTree,
    ydata: PyTree,
    ax: "Axes",
    *,
    args: Sequence[PyTree] = (),
) -> "Axes":
    """Plots the data and the fitted curve on `ax`, and data minus curve in a panel below it.

    If `xdata` is not one column of numbers, the horizontal axis counts the observations. Set the
    scale of that axis before the call, so that the curve's points suit it. Returns `ax`.

    Args:
        result: of one run. Of many, pass `result[i]` with the data of that run, or `result.best`.
        model: as for `jaxde.fit`.
        xdata: as for `jaxde.fit`.
        ydata: likewise. Each column gets a colour, as do the two parts of complex numbers.
        ax: the axes to draw on.
        args: the model's further arguments.

    Example:
        >>> from matplotlib.figure import Figure
        >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 5.1, 6.9])
        >>> line = lambda p, t: p[0] + p[1] * t
        >>> result = jaxde.fit(line, [(-9, 9)] * 2, t, y)
        >>> ax = jaxde.analysis.plots.fit(result, line, t, y, Figure().add_subplot())
        >>> ax.figure.axes[1].get_ylabel()
        'residual'
    """
    if np.ndim(result.fun):
        raise ValueError("plot one run: pass result[i] with the data of that run, or result.best")
    if (y := take_in("ydata", ydata, None)) is None:
        raise ValueError("the plot needs ydata")
    data, on_host = Data.of(take_in("xdata", xdata, None), y, None), isinstance(model, Host)
    parts = (for_host if on_host else for_jax)(data)[1]
    given: Any = parts.get("xdata")
    observed = _columns(parts["ydata"])
    if "used" in parts:
        marks = jax.tree.map(lambda m, a: np.where(m, a, a * np.nan), parts["used"], parts["ydata"])
        observed = _columns(marks)

    def curve_at(x: PyTree, count: int) -> np.ndarray:
        is_vectorized = getattr(model, "vectorized", False)
        point = jax.tree.map(lambda leaf: leaf[None], result.x) if is_vectorized else result.x
        with jax.enable_x64(np.result_type(result.fun) == np.float64):
            point = in_order(point, order_of(result.x))
            curve = HostModel(model)(point, copy.deepcopy(x), *args)
        curve = jax.tree.map(lambda leaf: leaf[0], curve) if is_vectorized else curve
        return np.broadcast_to(_columns(curve), (count, observed.shape[1]))

    fitted = curve_at(given, len(observed))
    is_axis = isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "iuf"
    x = given if is_axis else np.arange(len(observed))
    order = np.argsort(x)
    grid, curve = x[order], fitted[order]
    if is_axis and x.dtype.kind == "f":
        is_log = ax.get_xscale() == "log" and x.max() > 0
        dense = np.geomspace(x[x > 0].min(), x.max(), _GRID) if is_log else None
        dense = np.linspace(x.min(), x.max(), _GRID) if dense is None else dense
        # This fails if the model has further data for each observation.
        with contextlib.suppress(TypeError, ValueError, IndexError):
            grid, curve = dense, curve_at(dense, _GRID)

    below = _split_off_below(ax)
    below.axhline(0, color="0.6", linewidth=0.8)
    for k in range(observed.shape[1]):
        (dots,) = ax.plot(x, observed[:, k], "o", markersize=4, label=None if k else "data")
        ax.plot(grid, curve[:, k], color=dots.get_color(), label=None if k else "fit")
        below.plot(x, observed[:, k] - fitted[:, k], "o", markersize=3, color=dots.get_color())
    below.set(xlabel=ax.get_xlabel() or ("x" if is_axis else "observation"), ylabel="residual")
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    return ax


def _split_off_below(ax: "Axes") -> "Axes":
    """The lowest quarter of its place. In a grid, the figure's layout then makes room for both."""
    if (cell := ax.get_subplotspec()) is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.27 * height, width, 0.73 * height))
        return ax.figure.add_axes((left, bottom, width, 0.24 * height), sharex=ax)
    grid = cell.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
    ax.set_subplotspec(grid[0])
    return ax.figure.add_subplot(grid[1], sharex=ax)


def _columns(tree: PyTree) -> np.ndarray:
    leaves = map(np.atleast_1d, jax.tree.leaves(tree))
    parts = (np.stack([a.real, a.imag], -1) if np.iscomplexobj(a) else a for a in leaves)
    return np.concatenate([part.reshape(len(part), -1) for part in parts], 1)
