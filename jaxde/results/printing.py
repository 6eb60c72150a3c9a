"""A point, and the errors of a fit, as a printed result shows them."""

import math

import numpy as np

from jaxde.aliases import AnyArray, JsonObject, PyTree
from jaxde.results.rows import by_variable, named_leaves

_MOST_NAMES, _WIDTH = 12, 100
_STRONG, _MOST_PAIRS = 0.9, 6  # correlations
_ERROR_DIGITS, _MOST_DIGITS = 2, 10


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def lacks_slope(covariance: np.ndarray, k: int) -> np.ndarray:
    """Whether the residuals have no derivative by variable k. It is then correlated with none."""
    row = covariance[..., k, :]
    return (row[..., k] == np.inf) & (np.delete(row, k, -1) == 0).all(-1)


def variables(x: PyTree, origin: JsonObject) -> str:
    """A plain vector on one line; otherwise a line for each name, and for each row of a matrix."""
    leaves = named_leaves(x, origin)
    if [name for name, _ in leaves] == ["x"]:
        return _array(leaves[0][1], 200)
    shown = [(name, _array(leaf, _WIDTH)) for name, leaf in leaves[:_MOST_NAMES]]
    return _equations(shown, len(leaves))


def fit(
    x: PyTree, stderr: PyTree, on_bound: PyTree, covariance: AnyArray, origin: JsonObject
) -> dict[str, str]:
    """For one run: a line for each variable, and one for each strong correlation."""
    columns = [by_variable(tree, 0, origin) for tree in (x, stderr, on_bound)]
    names = [printable(name) for name, _ in columns[0]]
    numbers = zip(*([each.item() for _, each in column] for column in columns), strict=True)
    shown = [
        (name, _with_error(bool(lacks_slope(np.asarray(covariance), k)), *own))
        for k, (name, own) in enumerate(zip(names[:_MOST_NAMES], numbers, strict=False))
    ]
    errors = np.concatenate([each for _, each in columns[1]], dtype=float)
    with np.errstate(all="ignore"):
        correlation = np.nan_to_num(np.triu(np.asarray(covariance) / np.outer(errors, errors), 1))
    strong = np.argwhere(abs(correlation) >= _STRONG)
    strong = strong[np.argsort(-abs(correlation[*strong.T]), kind="stable")]
    pairs = [
        f"{names[i]} and {names[j]}: {correlation[i, j]:+.3f}" for i, j in strong[:_MOST_PAIRS]
    ]
    pairs += [f"and {len(strong) - len(pairs)} more"] if len(strong) > len(pairs) else []
    return {"x": _equations(shown, len(names))} | (
        {"correlated": "\n".join(pairs)} if pairs else {}
    )


def _with_error(is_flat: bool, value: float, error: float, on_bound: bool) -> str:
    """The value ends at the last digit that its error shows."""
    notes = ["on a bound"] if on_bound else []
    if error == np.inf:
        notes.append("no derivative" if is_flat else "not determined")
    if not 0 < error < np.inf:
        plain = f"{value:.7g}" + (" ± 0" if error == 0 else "")
        return plain + (f" ({', '.join(notes)})" if notes else "")
    place, size = (math.floor(math.log10(each)) for each in (error, max(abs(value), error)))
    digits = min(size - place + _ERROR_DIGITS, _MOST_DIGITS)
    if -4 <= place < _ERROR_DIGITS:
        decimals = _ERROR_DIGITS - 1 - place
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"{value:.{digits - 1}e} ± {error:.{_ERROR_DIGITS - 1}e}"


def _equations(shown: list[tuple[str, str]], count: int) -> str:
    width = max(len(printable(name)) for name, _ in shown)
    lines = [
        f"{printable(name):<{width}} = " + text.replace("\n", "\n" + " " * (width + 3))
        for name, text in shown
    ]
    return "\n".join(lines + ([f"and {count - len(shown)} more"] if count > len(shown) else []))


def _array(leaf: np.ndarray, width: int) -> str:
    if not leaf.ndim:
        return f"{leaf:.7g}"
    most, edge = (12, 3) if leaf.ndim == 1 else (25, 2 if leaf.ndim == 2 else 1)
    with np.printoptions(precision=6, threshold=most, edgeitems=edge, linewidth=width):
        return "\n".join(filter(None, str(leaf).splitlines()))
