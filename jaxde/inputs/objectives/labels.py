"""Rows are paired by position. So pandas' labels must not say that they belong otherwise."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax

from jaxde.aliases import PyTree
from jaxde.inputs.objectives.arguments import place

Labels = Mapping[str, Any]
"""Some pandas indexes, each under the name of its argument."""


def of(name: str, tree: PyTree) -> dict[str, Any]:
    """The index of each Series and DataFrame."""
    leaves = jax.tree.leaves_with_path(tree)
    return {place(name, path): leaf.index for path, leaf in leaves if hasattr(leaf, "iloc")}


def require_paired(labels: Labels, at_any_length: bool = False) -> None:
    """Indexes must be equal, or have no label in common.

    Those of different lengths are taken to be unrelated, unless they must pair `at_any_length`.
    """
    for (one, ours), (other, theirs) in itertools.combinations(labels.items(), 2):
        if (len(ours) != len(theirs) and not at_any_length) or ours.equals(theirs):
            continue
        ours, theirs = ours.tolist(), theirs.tolist()
        rows = (k for k, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1])
        row = next(rows, None)
        if (row is not None or len(ours) != len(theirs)) and not set(ours).isdisjoint(theirs):
            found = f"they have {len(ours)} and {len(theirs)} rows"
            if row is not None:
                found = f"row {row} is {ours[row]!r} in one and {theirs[row]!r} in the other"
            raise ValueError(
                f"{one} and {other} are paired by position, but their labels differ: {found}. To "
                "pair them by label, take both from one table, or sort or reindex them alike; "
                "leave gaps as NaN. To pair them by position, pass .to_numpy() of each"
            )
