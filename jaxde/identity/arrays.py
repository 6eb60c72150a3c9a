"""Hashes of arrays."""

import hashlib
from typing import Any

import jax
import numpy as np


def bytes_of(leaf: Any) -> bytes:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    if array.dtype.kind == "O":  # an arbitrary object has no stable bytes; the tag stands for it
        return type(leaf).__name__.encode()
    return f"{array.dtype.name}{array.shape}".encode() + array.tobytes()


def fingerprint(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(bytes_of(leaf))
    return digest.hexdigest()
