"""A point as a printed result shows it."""

import numpy as np

from jaxde.aliases import JsonObject, PyTree
from jaxde.jobs.rows import named_leaves

_MOST_NAMES, _WIDTH = 12, 100


def variables(x: PyTree, origin: JsonObject) -> str:
    """A plain vector on one line; otherwise a line for each name, and for each row of a matrix."""
    leaves = named_leaves(x, origin)
    if [name for name, _ in leaves] == ["x"]:
        return _array(leaves[0][1], 200)
    shown = [
        (name if name.isprintable() else repr(name), leaf) for name, leaf in leaves[:_MOST_NAMES]
    ]
    width = max(len(name) for name, _ in shown)
    lines = [
        f"{name:<{width}} = " + _array(leaf, _WIDTH).replace("\n", "\n" + " " * (width + 3))
        for name, leaf in shown
    ]
    return "\n".join(lines + [f"and {len(leaves) - len(shown)} more"] * (len(leaves) > len(shown)))


def _array(leaf: np.ndarray, width: int) -> str:
    if not leaf.ndim:
        return f"{leaf:.7g}"
    most, edge = (12, 3) if leaf.ndim == 1 else (25, 2 if leaf.ndim == 2 else 1)
    with np.printoptions(precision=6, threshold=most, edgeitems=edge, linewidth=width):
        return "\n".join(filter(None, str(leaf).splitlines()))
