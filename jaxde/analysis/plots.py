"""One plot for each recorder. Each takes a `Result` and a matplotlib axis, and returns the axis."""

from typing import Any

import numpy as np

from jaxde.jobs.result import Result
from jaxde.recorders.movement import MOVE_CLASSES

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LINES = ("-", "--", "-.", ":")


def line_style(index: int) -> dict[str, Any]:
    """Neighbours differ in both colour and dashes."""
    return {"color": COLOURS[index % 8], "linestyle": _LINES[(index + index // 8) % 4]}


def _by_run(result: Result, name: str) -> np.ndarray:
    if name not in result.record:
        raise ValueError(f"this result has no record {name!r}: pass record={name!r} to minimize")
    values = np.asarray(result.record[name])
    return values.reshape(-1, *values.shape[np.ndim(result.fun) :])


def series(result: Result, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """Where the slots end, the values by run and slot, and the unit; up to the last run's end."""
    values, slots = _by_run(result, name), result.origin["record"][name]
    if slots["at"]:
        ends, last, unit = np.array(slots["at"]), np.max(result.nfev), "evaluations"
    else:
        ends, last = np.arange(values.shape[1]) * slots["every"], np.max(result.nit)
        unit = "generation"
    used = np.searchsorted(ends, last) + 1
    return ends[:used], values[:, :used], unit


def _band(result: Result, ax: Any, name: str, what: str, offset: float, style: Any) -> Any:
    """The median and the quartiles over the runs, on a log scale where that is possible."""
    ends, values, unit = series(result, name)
    ordered = np.sort(values - offset, axis=0)
    low, median, high = (ordered[round(q * (len(ordered) - 1))] for q in (0.25, 0.5, 0.75))
    (line,) = ax.plot(ends, median, **(style or line_style(0)))
    ax.fill_between(ends, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    if (low > 0).any() and not (low < -1e-9 * abs(offset)).any():
        ax.set_yscale("log")
    ax.set(xlabel=unit, ylabel=what)
    return ax


def best(result: Result, ax: Any, f_min: float | None = None, **style: Any) -> Any:
    what = "best value" if f_min is None else "best value − minimum"
    return _band(result, ax, "best", what, f_min or 0, style)


def spread(result: Result, ax: Any, **style: Any) -> Any:
    return _band(result, ax, "spread", "max f − min f", 0, style)


def nfev(result: Result, ax: Any, **style: Any) -> Any:
    _band(result, ax, "nfev", "evaluations", 0, style).set_yscale("linear")
    return ax


def variance(result: Result, ax: Any, **style: Any) -> Any:
    return _band(result, ax, "variance", "mean variance of a coordinate", 0, style)


def clusters(result: Result, ax: Any, **style: Any) -> Any:
    ends, values, unit = series(result, "clusters")
    ax.plot(ends, values.mean(0), **(style or line_style(0)))
    ax.set(xlabel=unit, ylabel="mean number of clusters")
    return ax


def parameters(result: Result, ax: Any, index: Any = (), **style: Any) -> Any:
    """The mean over the runs of each parameter, or of those that `index` picks."""
    ends, values, unit = series(result, "parameters")
    means = np.moveaxis(values.mean(0), 0, -1)[index].reshape(-1, len(ends))
    for k, curve in enumerate(means):
        ax.plot(ends, curve, **(style or line_style(k)))
    ax.set(xlabel=unit, ylabel="parameter")
    return ax


def _settings(result: Result, ax: Any, name: str) -> Any:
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


def setting_name(setting: dict[str, Any]) -> str:
    F, CR = ("*" if isinstance(setting[k], dict) else f"{setting[k]:g}" for k in ("F", "CR"))
    return f"{setting['mutation']}/{setting['crossover']} F={F} CR={CR}"


def uses(result: Result, ax: Any) -> Any:
    return _settings(result, ax, "uses")


def successes(result: Result, ax: Any) -> Any:
    return _settings(result, ax, "successes")


def moves(result: Result, ax: Any) -> Any:
    """The share of each class, stacked: good moves solid, bad ones pale."""
    ends, counts, unit = series(result, "moves")
    counts = counts.sum(0)
    shares = 100 * counts / np.maximum(counts.sum((1, 2), keepdims=True), 1)
    widths, bottom = np.diff(ends, prepend=0), np.zeros(len(ends))
    for k, name in enumerate(MOVE_CLASSES):
        for j, (quality, alpha) in enumerate((("good", 1.0), ("bad", 0.35))):
            look = {"color": COLOURS[k], "alpha": alpha, "linewidth": 0}
            label = f"{quality} {name.replace('_', ' ')}"
            ax.bar(ends - widths / 2, shares[:, k, j], widths, bottom, label=label, **look)
            bottom = bottom + shares[:, k, j]
    ax.set(xlabel=unit, ylabel="share of moves (%)", xlim=(0, ends[-1]), ylim=(0, 100))
    return ax


def mean_improvement(result: Result) -> np.ndarray:
    """Per good move of each class; NaN for a class that had none."""
    gain, count = _by_run(result, "improvement").sum((0, 1)).T
    return np.divide(gain, count, out=np.full(len(count), np.nan), where=count > 0)


def improvement(result: Result, ax: Any) -> Any:
    ax.bar(
        [name.replace("_", " ") for name in MOVE_CLASSES], mean_improvement(result), color=COLOURS
    )
    ax.set_ylabel("mean improvement of a good move")
    return ax


def population(result: Result, ax: Any, coordinates: tuple[int, int] = (0, 1)) -> Any:
    """The last populations of all runs, in two coordinates."""
    points = _by_run(result, "population")
    a, b = np.minimum(coordinates, points.shape[-1] - 1)
    ax.scatter(points[..., a], points[..., b], s=8, color=COLOURS[0])
    ax.set(xlabel=f"x[{a}]", ylabel=f"x[{b}]")
    return ax


def population_fun(result: Result, ax: Any) -> Any:
    values = _by_run(result, "population_fun")
    ax.hist(values[np.isfinite(values)], color=COLOURS[0])
    ax.set(xlabel="value in the last population", ylabel="members")
    return ax
