"""One plot for each recorder, under the recorder's name, and `fit` for a fitted curve.

A recorder's plot takes a `Result` with that record and matplotlib `Axes` to draw on, and returns
the axes. Further keywords, such as `color` or `label`, go to `Axes.plot`. The horizontal axis
counts generations, or evaluations if the recorder was given `at`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxde.analysis.fit_plot import fit as fit
from jaxde.recorders.movement import MOVE_CLASSES
from jaxde.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style: TypeAlias = dict[str, Any]
"""Keyword arguments for matplotlib, such as `color` and `linestyle`."""

Index: TypeAlias = int | slice | list[int] | np.ndarray | tuple[int | slice | list[int], ...]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LINES = ("-", "--", "-.", ":")
_MOST_IN_A_LEGEND = 18
# By algorithm: an axis of the record "parameters", and what lies along it.
_PARAMETERS: dict[str, tuple[int, tuple[str, ...]]] = {
    **dict.fromkeys(
        ("coshade", "jade", "jde", "jso", "lshade", "relay", "relay2", "sade"), (-1, ("F", "CR"))
    ),
    "cmaes": (-1, ("σ",)),
    "lsrtde": (-1, ("success rate", "CR")),
    "zaharie": (-2, ("F", "p", "λ")),
}


def line_style(index: int) -> Style:
    """The colour and dashes of the index-th line. Consecutive lines differ in both."""
    return {"color": COLOURS[index % 8], "linestyle": _LINES[(index + index // 8) % 4]}


def _by_run(result: Result, name: str) -> np.ndarray:
    """The record with exactly one leading run axis, however many the result has."""
    if name not in result.record:
        raise ValueError(f"this result has no record {name!r}: pass record={name!r} to minimize")
    values = np.asarray(result.record[name])
    return values.reshape(-1, *values.shape[np.ndim(result.fun) :])


def series(result: Result, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """A record over time, cut off where the longest run ended.

    Returns:
        The time at which each slot of the record ends, the values by run and slot, and the unit of
        time, which is "generation" or "evaluations".
    """
    values, slots = _by_run(result, name), result.origin["record"][name]
    if at := slots["at"] or slots.get("marks"):
        ends, last, unit = np.array(at), np.max(result.nfev), "evaluations"
    else:
        ends, last = np.arange(values.shape[1]) * slots["every"], np.max(result.nit)
        unit = "generation"
    used = np.searchsorted(ends, last) + 1
    return ends[:used], values[:, :used], unit


def _band(
    result: Result, ax: "Axes", name: str, what: str, offset: ArrayLike, style: Style
) -> "Axes":
    """Draws the median and the quartiles over the runs, on a log scale if the values allow it."""
    ends, values, unit = series(result, name)
    ordered = np.sort(values - np.reshape(offset, (-1, 1)), axis=0)
    low, median, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.25, 0.5, 0.75))
    (line,) = ax.plot(ends, median, **(style or line_style(0)))
    ax.fill_between(ends, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    if (low > 0).any() and not (low < -1e-9 * np.abs(offset).max()).any():
        ax.set_yscale("log")
    ax.set(xlabel=unit, ylabel=what)
    return ax


def best(result: Result, ax: "Axes", f_min: ArrayLike | None = None, **style: object) -> "Axes":
    """Plots the record "best": the median over the runs, and a band between the quartiles.

    The scale is logarithmic if the values allow it. Returns `ax`.

    Args:
        result: a result with the record "best".
        ax: the axes to draw on.
        f_min: the true minimum, or each run's. With it, the plot shows the distance above it.
        style: keywords for `Axes.plot`.

    Example:
        >>> from matplotlib.figure import Figure
        >>> bowl = lambda x: jnp.sum(x**2)
        >>> result = jaxde.minimize(bowl, [(-5, 5)] * 2, algorithm="der", runs=4, record="best")
        >>> ax = jaxde.analysis.plots.best(result, Figure().add_subplot(), f_min=0)
        >>> ax.get_xlabel(), ax.get_yscale()
        ('generation', 'log')
    """
    what = "best value" if f_min is None else "best value − minimum"
    return _band(result, ax, "best", what, 0 if f_min is None else f_min, style)


def best_within(
    result: Result, ax: "Axes", f_min: ArrayLike | None = None, **style: object
) -> "Axes":
    """Plots the record "best_within", as `best` does."""
    what = "best value" if f_min is None else "best value − minimum"
    return _band(result, ax, "best_within", what, 0 if f_min is None else f_min, style)


def first_hits(result: Result, ax: "Axes", **style: object) -> "Axes":
    """Plots the record "first_hits": the share of all runs' targets that is reached, over time."""
    hits = _by_run(result, "first_hits")
    ends = [1, *np.sort(hits[hits > 0]), np.max(result.nfev)]
    shares = np.minimum(np.arange(len(ends)), len(ends) - 2) / hits.size
    ax.step(ends, shares, where="post", **(style or line_style(0)))
    ax.set(xscale="log", xlabel="evaluations", ylabel="share of targets")
    return ax


def spread(result: Result, ax: "Axes", **style: object) -> "Axes":
    """Plots the record "spread", max f − min f, as the median and quartiles over the runs."""
    return _band(result, ax, "spread", "max f − min f", 0, style)


def nfev(result: Result, ax: "Axes", **style: object) -> "Axes":
    """Plots the record "nfev", the evaluations used, as the median and quartiles over the runs."""
    _band(result, ax, "nfev", "evaluations", 0, style).set_yscale("linear")
    return ax


def variance(result: Result, ax: "Axes", **style: object) -> "Axes":
    """Plots the record "variance" of the population, as the median and quartiles over the runs."""
    return _band(result, ax, "variance", "mean variance of a coordinate", 0, style)


def clusters(result: Result, ax: "Axes", **style: object) -> "Axes":
    """Plots the record "clusters": the number of clusters, as the mean over the runs."""
    ends, values, unit = series(result, "clusters")
    ax.plot(ends, values.mean(0), **(style or line_style(0)))
    ax.set(xlabel=unit, ylabel="mean number of clusters")
    return ax


def parameters(result: Result, ax: "Axes", index: Index = (), **style: object) -> "Axes":
    """Plots the record "parameters": a line for each, with its mean over the runs.

    `index` picks some of them. It is a NumPy index into the array that the algorithm's
    `parameters` method returns. Each line is labelled, and a few lines get a legend.
    """
    ends, values, unit = series(result, "parameters")
    means = np.moveaxis(values.mean(0), 0, -1)[index].reshape(-1, len(ends))
    names = np.ravel(_parameter_names(result.origin["algorithm"], values.shape[2:])[index])
    for k, (name, curve) in enumerate(zip(names, means, strict=True)):
        ax.plot(ends, curve, **({"label": name} | (style or line_style(k))))
    if len(names) <= _MOST_IN_A_LEGEND:
        ax.legend(fontsize="x-small")
    ax.set(xlabel=unit, ylabel="parameter")
    return ax


def _parameter_names(algorithm: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """Each entry's name, with its index along the axes that have no names."""
    while "inner" in algorithm:
        algorithm = algorithm["inner"]
    axis, known = _PARAMETERS.get(algorithm["name"], (-1, ()))
    if algorithm.get("settings") and not known:
        known = tuple(map(setting_name, algorithm["settings"]))
    names = np.empty(shape, object)
    for place in np.ndindex(shape):
        rest = list(place)
        is_named = len(shape) >= -axis and shape[axis] == len(known)
        name = known[rest.pop(axis)] if is_named else "parameter"
        names[place] = f"{name} {rest}" if rest and names.size > len(known) else name
    return names


def _settings(result: Result, ax: "Axes", name: str) -> "Axes":
    ends, counts, unit = series(result, name)
    counts = counts.sum(0)
    used = counts.sum(1) > 0
    shares = 100 * counts[used] / counts[used].sum(1, keepdims=True)
    ax.set(xlabel=unit, yticks=range(counts.shape[1]))
    if used.any():
        edges = np.append(ends[max(int(used.argmax()) - 1, 0)], ends[used])
        rows = np.arange(counts.shape[1] + 1) - 0.5
        mesh = ax.pcolormesh(edges, rows, shares.T, cmap="viridis", vmin=0, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=f"share of {name} (%)")
    if settings := result.origin["algorithm"].get("settings"):
        ax.set_yticklabels([setting_name(setting) for setting in settings], fontsize="x-small")
    else:
        ax.set_ylabel("setting")
    return ax


def setting_name(setting: Mapping[str, object]) -> str:
    """A label for one of the settings in `Result.origin`. An F or CR that varies is shown as *."""
    F, CR = ("*" if isinstance(setting[k], dict) else f"{setting[k]:g}" for k in ("F", "CR"))
    return f"{setting['mutation']}/{setting['crossover']} F={F} CR={CR}"


def uses(result: Result, ax: "Axes") -> "Axes":
    """Plots the record "uses" as a heat map: each setting's share of all trials, over time."""
    return _settings(result, ax, "uses")


def successes(result: Result, ax: "Axes") -> "Axes":
    """Plots the record "successes" as a heat map: each setting's share of them, over time."""
    return _settings(result, ax, "successes")


def moves(result: Result, ax: "Axes") -> "Axes":
    """Plots the record "moves" as stacked bars: each class's share of all moves, over time.

    Good moves, which improved on their target, are solid. Bad ones are pale. The bars have labels,
    so `ax.legend()` explains them.
    """
    ends, counts, unit = series(result, "moves")
    counts = counts.sum(0)
    shares = 100 * counts / np.maximum(counts.sum((1, 2), keepdims=True), 1)
    widths, bottom = np.diff(ends, prepend=0), np.zeros(len(ends))
    for k, name in enumerate(MOVE_CLASSES):
        for j, (quality, alpha) in enumerate((("good", 1.0), ("bad", 0.35))):
            look: Style = {"color": COLOURS[k], "alpha": alpha, "linewidth": 0}
            label = f"{quality} {name.replace('_', ' ')}"
            ax.bar(ends - widths / 2, shares[:, k, j], widths, bottom, label=label, **look)
            bottom = bottom + shares[:, k, j]
    ax.set(xlabel=unit, ylabel="share of moves (%)", xlim=(0, ends[-1]), ylim=(0, 100))
    return ax


def mean_improvement(result: Result) -> np.ndarray:
    """The mean improvement of a good move, for each of `MOVE_CLASSES`, over all runs.

    It needs the record "improvement". A class that had no good move gets NaN.
    """
    gain, count = _by_run(result, "improvement").sum((0, 1)).T
    return np.divide(gain, count, out=np.full(len(count), np.nan), where=count > 0)


def improvement(result: Result, ax: "Axes") -> "Axes":
    """Plots the record "improvement": a bar for each class, with the mean gain of a good move."""
    ax.bar(
        [name.replace("_", " ") for name in MOVE_CLASSES], mean_improvement(result), color=COLOURS
    )
    ax.set_ylabel("mean improvement of a good move")
    return ax


def population(result: Result, ax: "Axes", coordinates: tuple[int, int] = (0, 1)) -> "Axes":
    """Plots the record "population": the last members of all runs, in two `coordinates`."""
    points = _by_run(result, "population")
    a, b = np.minimum(coordinates, points.shape[-1] - 1)
    ax.scatter(points[..., a], points[..., b], s=8, color=COLOURS[0])
    ax.set(xlabel=f"x[{a}]", ylabel=f"x[{b}]")
    return ax


def population_fun(result: Result, ax: "Axes") -> "Axes":
    """Plots the record "population_fun": a histogram of the last members' finite values."""
    values = _by_run(result, "population_fun")
    ax.hist(values[np.isfinite(values)], color=COLOURS[0])
    ax.set(xlabel="value in the last population", ylabel="members")
    return ax
