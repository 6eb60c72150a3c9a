"""Hashes of arrays."""

import hashlib

import jax
import numpy as np

from jaxde.aliases import PyTree


def bytes_of(leaf: object) -> bytes:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.asarray(leaf)
    # An arbitrary object has no stable bytes. The user marks a change in it by a new host tag.
    if array.dtype.kind == "O":
        return type(leaf).__name__.encode()
    return f"{array.dtype.name}{array.shape}".encode() + array.tobytes()


def fingerprint(tree: PyTree) -> str:
    """A SHA-256 of the dtypes, shapes and values of the leaves. The structure does not count."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(bytes_of(leaf))
    return digest.hexdigest()
