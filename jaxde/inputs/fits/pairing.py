"""Checks that the pandas objects of a fit agree on what each row and each run is."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxde.aliases import PyTree
from jaxde.inputs.objectives import labels
from jaxde.numerics.order import mapped


class _Groups(list[Any]):
    """The data sets of a pandas `groupby`."""

    def __init__(self, grouped: Any) -> None:
        import pandas

        pairs = list(grouped)
        super().__init__(group for _, group in pairs)
        # A group by a list of one name has a tuple of one key.
        self.keys = pandas.Index(
            [k[0] if type(k) is tuple and len(k) == 1 else k for k, _ in pairs]
        )


def listed(by_run: PyTree) -> PyTree:
    """With a list in place of each `groupby`."""

    def own(part: Any) -> Any:
        return _Groups(part) if hasattr(part, "ngroups") else part

    return mapped(own, by_run, lambda node: isinstance(node, list))


def require_paired(
    shared: Mapping[str, PyTree], by_run: Mapping[str, PyTree], others: Mapping[str, PyTree]
) -> None:
    """`others` has the options that go with the runs, and the `args` of a JAX model."""
    common = _labels(shared)
    labels.require_paired(common, at_any_length=True)
    runs = _labels({name: tree for name, tree in others.items() if name != "args"})
    joined: dict[str, Any] = {}  # the observations of all runs, one after another
    for name, tree in by_run.items():
        for path, part in jax.tree.leaves_with_path(tree, lambda node: isinstance(node, list)):
            where = name + jax.tree_util.keystr(path)
            if isinstance(part, _Groups):
                runs[f"the groups of {where}"] = part.keys
            elif hasattr(part, "iloc"):
                runs[where] = part.index
                columns = {f"the columns of {where}": part.columns} if part.ndim > 1 else {}
                common |= {key: index for key, index in columns.items() if not _counts(index)}
            if isinstance(part, list):
                joined |= _joined(where, [labels.of("", each) for each in part], _labels(shared))
    labels.require_paired(runs)
    labels.require_paired(joined, at_any_length=True)
    labels.require_paired(common | labels.of("args", others.get("args")))


def _labels(trees: Mapping[str, PyTree]) -> dict[str, Any]:
    return {key: index for item in trees.items() for key, index in labels.of(*item).items()}


def _joined(where: str, sets: list[dict[str, Any]], common: labels.Labels) -> dict[str, Any]:
    for run, own in enumerate(sets) if common else ():
        own = {f"{where}[{run}]{part}": index for part, index in own.items()}
        labels.require_paired({**common, **own}, at_any_length=True)
    whole = [part for part in (sets[0] if sets else ()) if all(part in each for each in sets)]
    return {where + p: sets[0][p].append([each[p] for each in sets[1:]]) for p in whole}


def _counts(index: Any) -> bool:
    """Whether it only numbers the columns, as pandas does by itself."""
    return index.tolist() == list(range(len(index)))
