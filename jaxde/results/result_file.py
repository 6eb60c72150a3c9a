"""The file format of a result: a NumPy archive with a JSON header, and no pickle.

The header holds an outline of each field's pytree, in which each leaf names one of the arrays.
"""

import collections
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np

from jaxde import files, migrations
from jaxde.aliases import JsonObject, PyTree

FORMAT = 1

_Outline: TypeAlias = JsonObject | str | None  # a container, the name of an array, or None


def write(path: Path, fields: Mapping[str, PyTree], about: JsonObject) -> None:
    """Stores these pytrees, and adds `about` to the header."""
    arrays: dict[str, np.ndarray] = {}
    outlines = {name: outline(tree, arrays) for name, tree in fields.items()}
    header = {"kind": "result", "format": FORMAT, "fields": outlines}
    files.write_archive(path, header | about, arrays)


def read(path: Path) -> tuple[dict[str, PyTree], JsonObject]:
    """The fields that `write` stored, and the header."""
    header, arrays = files.read_archive(path, "result", FORMAT)
    outlines = migrations.result_outlines(header)
    return {name: rebuild(shape, arrays) for name, shape in outlines.items()}, header


def outline(tree: PyTree, arrays: dict[str, np.ndarray]) -> _Outline:
    """The structure of `tree` as JSON data. Its leaves are added to `arrays` under new names."""
    if tree is None:
        return None
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [outline(child, arrays) for child in tree]}
    if jax.tree_util.all_leaves([tree]):
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = (getattr(k, "key", getattr(k, "name", getattr(k, "idx", None))) for (k,), _ in children)
    pairs = zip(keys, children, strict=True)
    kind = "dict" if type(tree) is dict else "ordered"
    return {kind: [[key, outline(child, arrays)] for key, (_, child) in pairs]}


def rebuild(shape: _Outline, arrays: Mapping[str, np.ndarray]) -> PyTree:
    if not isinstance(shape, dict):
        return None if shape is None else arrays[shape][()]
    ((kind, children),) = shape.items()
    # A class comes back as an OrderedDict. JAX would sort a plain dict, and so change the digest.
    if kind in ("dict", "ordered"):
        pairs = ((tuple(k) if isinstance(k, list) else k, rebuild(c, arrays)) for k, c in children)
        return (dict if kind == "dict" else collections.OrderedDict)(pairs)
    return (tuple if kind == "tuple" else list)(rebuild(child, arrays) for child in children)
