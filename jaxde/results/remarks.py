"""What a result's `origin` notes about its input, so that the message can name a cause."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxde import checks
from jaxde.aliases import JsonObject, PyTree
from jaxde.inputs.objectives import arguments, probe
from jaxde.inputs.objectives.objective import Objective
from jaxde.inputs.objectives.residuals import Misfit, Residuals
from jaxde.inputs.space.space import Space
from jaxde.run.task import Task

_MOST_NAMED = 3


def on_variables(bounds: PyTree, space: Space) -> JsonObject:
    """Their names, and their order if the names do not tell it."""
    found: JsonObject = {"variables": list(map(str, bounds))} if isinstance(bounds, Mapping) else {}
    is_told = found and not any(inner for _, inner in space.order)
    return found | ({"order": space.order} if space.order and not is_told else {})


def on_data(objective: Objective | None, **given: PyTree) -> JsonObject:
    """The places that hold NaN."""
    places = [place for name, tree in given.items() for place in _with_nan(name, tree)]
    if not places and objective is not None:
        inside = [leaf for leaf in [*objective.hoisted[0], *objective.constants] if np.ndim(leaf)]
        places = ["an array that the objective closes over"] if any(map(_has_nan, inside)) else []
    return {"holds_nan": places[:_MOST_NAMED]} if places else {}


def on_residuals(terms: Residuals | None, task: Task) -> JsonObject:
    found = terms.remarks if isinstance(terms, Misfit) else {}
    return found | (
        {"too_large_for_errors": True} if terms and not task.nature.has_residuals else {}
    )


def _with_nan(name: str, tree: PyTree) -> Iterator[str]:
    for path, leaf in jax.tree.leaves_with_path(tree):
        place = arguments.place(name, path)
        if hasattr(leaf, "columns") and hasattr(leaf, "items"):
            yield from (f"{place}[{key!r}]" for key, column in leaf.items() if _has_nan(column))
        elif _has_nan(leaf):
            yield place


def _has_nan(leaf: Any) -> bool:
    if isinstance(leaf, float):
        return leaf != leaf
    is_inexact = getattr(getattr(leaf, "dtype", None), "kind", None) in ("f", "c")
    is_dense = isinstance(leaf, np.ndarray | np.generic | jax.Array) or hasattr(leaf, "iloc")
    if not (is_inexact and is_dense) or checks.is_traced(leaf):
        return False
    values = leaf.compressed() if np.ma.isMaskedArray(leaf) else np.asarray(leaf)
    return bool((values != values).any()) if values.dtype.kind in "fc" else False


def on_gradient(task: Task) -> JsonObject:
    """For a run whose data hold NaN. It costs a compilation."""
    objective = task.objective
    if objective is None or objective.gradient is None or checks.is_traced(task):
        return {}
    is_nan = probe.has_nan_gradient(objective, task.space.fixed_points())
    return {"nan_gradient": True} if is_nan else {}
